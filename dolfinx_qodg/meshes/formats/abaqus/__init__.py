"""The mesh in an Abaqus input file, as Abaqus/CAE, CalculiX's tools, Gmsh and meshio write it.

meshio's reader knows few types of element, and ignores surfaces, ties and the places of instances.
"""

from pathlib import Path

from ...contents import Contents
from ..faces import renumbered
from ..strays import warn_of_strays
from . import constraints
from .cards import cards
from .keywords import GENERATORS
from .merging import merged_indices
from .model import Model
from .scopes import Scope, scopes


def read(path: Path) -> Contents:
    """Read an .inp file, or raise a ValueError that says what is wrong with it."""
    deck = cards(path)
    by_meshio = any("written by meshio" in line for card in deck[:1] for line in card.lines)
    parts = scopes(deck)
    _check_all_is_listed(parts)
    model = Model(parts, by_meshio)
    # The groups are made first, so that a set of nodes on a tied face stands for that face.
    contents = model.contents()
    ties = list(constraints.ties(model, parts))
    links = list(constraints.links(model, parts))
    if ties or links:
        merged = merged_indices(model, ties, links)
        contents = contents._replace(blocks=renumbered(contents.blocks, merged))
    warn_of_strays(model.left_out)
    return contents


def _check_all_is_listed(parts: list[Scope]) -> None:
    for card in (card for scope in parts for card in scope.cards):
        # A *SYSTEM without data returns to the global coordinates.
        if card.keyword in GENERATORS and (card.lines or card.keyword != "SYSTEM"):
            raise ValueError(
                f"it makes or moves its mesh with *{card.keyword}. List all nodes and elements, in "
                "global coordinates"
            )
