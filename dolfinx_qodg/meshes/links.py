"""The shifts that a file's periodic links amount to."""

from typing import NamedTuple

import numpy as np

from .contents import Contents, Simplices
from .joining import are_independent
from .mapping import spelled

_SAME_SHIFT = 1e-6  # Against its length. A file may hold single precision.


class Periods(NamedTuple):
    """Independent `shifts`, and the `vertices` of the sides that they are meant for."""

    shifts: np.ndarray
    vertices: np.ndarray


def periods(contents: Contents, mesh: Simplices) -> Periods:
    """Return those of a file, or raise if it has no links, or any that is no translation."""
    dim = mesh.points.shape[1]
    links = sorted((link for link in contents.links if len(link)), key=len, reverse=True)
    if not links:
        raise ValueError(
            "it has no $Periodic section that pairs any nodes. Save it from Gmsh with Periodic "
            "lines, and with those sides in physical groups, or join them with qodg.periodic"
        )
    shifts = np.zeros((0, dim))
    for link in links:
        if link.min() < 0:
            raise ValueError("its $Periodic section refers to a node that is not in the file")
        shift = _translation(contents.points[link][:, :, :dim])
        if are_independent(more := np.vstack([shifts, shift])):
            shifts = more
            continue
        factors = np.clip(np.rint(shift @ np.linalg.pinv(shifts)), -1, 1)
        if np.linalg.norm(factors @ shifts - shift) > _SAME_SHIFT * np.linalg.norm(shift):
            raise ValueError(
                f"its periodic shift {spelled(shift)} is no sum or difference of the others, "
                f"{', '.join(map(spelled, shifts))}. Choose among them with qodg.periodic"
            )
    return Periods(shifts, np.flatnonzero(np.isin(mesh.numbers, np.concatenate(links))))


def _translation(x: np.ndarray) -> np.ndarray:
    """Return the one vector between the two points of each pair."""
    vectors = x[:, 0] - x[:, 1]
    shift = vectors.mean(axis=0)
    gaps = np.linalg.norm(vectors - shift, axis=1)
    if not gaps.max() < _SAME_SHIFT * np.linalg.norm(shift):
        copy, original = map(spelled, x[gaps.argmax()])
        raise ValueError(
            f"the periodic link that takes {original} to {copy} is no translation, and only those "
            "can be joined. For a sector of a symmetric part, use natural or Slip walls"
        )
    return np.asarray(shift)
