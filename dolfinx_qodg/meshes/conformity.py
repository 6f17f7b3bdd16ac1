"""The check that cells meet face to face, and that none lies over another."""

import warnings
import weakref

import numpy as np
from dolfinx.mesh import Mesh

from ..backend.mpi.failures import together
from ..backend.mpi.ranks import lasting_comm, local_size, on_all
from .contacts import contacts
from .descent import Descendant
from .geometry import cell_corners, cell_entities, volumes_and_slopes
from .mapping import spelled
from .refinement import RefinedMesh

_passed: weakref.WeakSet[Mesh] = weakref.WeakSet()


def has_passed(mesh: Mesh) -> bool:
    """Tell whether a mesh has. Our refinements have by their parents. Collective."""
    is_refined = isinstance(mesh, RefinedMesh | Descendant)
    return is_refined or on_all(lasting_comm(mesh.comm), mesh in _passed)


def let_pass(mesh: Mesh) -> None:
    """Spare a mesh that is made from one that has passed.

    Local refinement leaves the two sides of a slit unlike, which the check would take for a fault.
    """
    _passed.add(mesh)


def check_conforming(mesh: Mesh) -> None:
    """Raise on all ranks if cells overlap or hide a crack, and warn of one that may be meant."""
    if has_passed(mesh):
        return
    _check_not_folded(mesh)
    places, is_matched, is_between_pieces, is_stitched, is_buried = contacts(mesh)

    def place(marks: np.ndarray) -> str:
        return spelled(places[marks.argmax()])

    if is_buried.any():
        raise ValueError(
            f"Two parts of the mesh overlap at {place(is_buried)}, so their cells do not meet face "
            "to face: remove a part that is there twice, or mesh them together."
        )
    if (is_misfit := ~is_matched & is_stitched).any():
        raise ValueError(
            f"The cells at {place(is_misfit)} do not meet face to face, as at a hanging node or at "
            "diagonals that cross: mesh again without these."
        )
    if (is_misfit := ~is_matched & is_between_pieces).any():
        raise ValueError(
            f"Two parts of the mesh touch or overlap at {place(is_misfit)}, where their cells do "
            "not meet face to face: mesh them together, with common nodes."
        )
    if is_between_pieces.any():
        warnings.warn(
            f"Two parts of the mesh touch at {place(is_between_pieces)}, each with its own nodes, "
            "so nothing passes between them. If they are one body, merge those nodes.",
            stacklevel=2,
        )
    elif not is_matched.all():
        warnings.warn(
            f"The mesh touches itself at {place(~is_matched)}, where its cells do not meet face to "
            "face. That counts as a slit, through which nothing passes.",
            stacklevel=2,
        )
    let_pass(mesh)


def _check_not_folded(mesh: Mesh) -> None:
    """Raise if two cells lie on one side of their facet. Their normals cancel otherwise."""
    dim = mesh.topology.dim
    slopes = volumes_and_slopes(mesh)[1].reshape(-1, dim)
    normals = slopes.T / np.sqrt(np.einsum("sx,sx->s", slopes, slopes))
    facets = cell_entities(mesh, dim - 1).ravel()
    count = local_size(mesh.topology.index_map(dim - 1))
    squares = sum(np.bincount(facets, component, count) ** 2 for component in normals)
    folded = np.flatnonzero(np.asarray(squares)[facets] > 2) // (dim + 1)  # They are 0, 1 or 4.

    def check() -> None:
        if len(folded):
            raise ValueError(
                f"The cell at {spelled(cell_corners(mesh, folded[:1])[0].mean(axis=0))} overlaps "
                "its neighbour, as one of them is inverted: move their nodes back, or mesh again."
            )

    together(mesh.comm, check)
