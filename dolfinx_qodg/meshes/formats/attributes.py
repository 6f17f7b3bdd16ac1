"""The choice of the attribute that holds the tags, among the data on a file's cells."""

import re
import warnings
from collections.abc import Collection

import numpy as np

# What Gmsh, ParaView and other meshers call their regions.
_USUAL = re.compile(r"CellEntityIds|(Material|Region|Object|Block)_?(Ids?)?|medit:ref", re.I)


def can_be_tags(values: np.ndarray) -> bool:
    """Tell whether all values are whole numbers."""
    return bool(np.isfinite(values).all() and np.all(values == np.round(values)))


def check_chosen(chosen: list[str], known: Collection[str]) -> None:
    """Raise unless the file has each attribute that the user has named."""
    for name in chosen:
        if name not in known:
            raise ValueError(
                f"it has no whole-numbered cell attribute {name!r}, only {sorted(known)}"
            )


def guess(attributes: dict[str, np.ndarray]) -> str | None:
    """Take Gmsh's groups, or else an attribute of integers, and name a doubtful choice."""
    if "gmsh:physical" in attributes:
        return "gmsh:physical"
    names = [name for name in attributes if name != "gmsh:geometrical"]
    integers = [name for name in names if attributes[name].dtype.kind in "iu"]
    choice = next(iter([*filter(_USUAL.fullmatch, names), *integers, *names]), None)
    if names and integers != [choice]:
        warnings.warn(
            f"The tags are taken from the attribute {choice!r}, of {names}: "
            "confirm or change that with attribute=.",
            stacklevel=2,
        )
    return choice
