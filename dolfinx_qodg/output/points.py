"""The values of a function at points."""

import numpy as np
from dolfinx import fem
from dolfinx.mesh import CellType
from numpy.typing import ArrayLike

from ..meshes.location import as_points, locate_all
from ..spaces.coefficients import values_at


def evaluate(function: fem.Function, points: ArrayLike) -> np.ndarray:
    """Return a row of values for each point, on all ranks. Collective.

    Where a point lies on a facet or a vertex, the result is the mean over the cells there.
    Mixed and quadrature spaces are refused.

    Args:
        function: A Function on triangles or tetrahedra, such as `problem.u`.
        points: One point in each row, the same on all ranks.
    """
    if not isinstance(function, fem.Function):
        raise TypeError("evaluate takes a Function, such as problem.u or problem.flux.")
    check_point_values(function, "evaluate")
    mesh = function.function_space.mesh
    width = int(np.prod(function.ufl_shape))
    is_simplicial = mesh.topology.cell_type in (CellType.triangle, CellType.tetrahedron)
    if not is_simplicial or mesh.geometry.dim > mesh.topology.dim:
        raise ValueError("evaluate needs triangles in the plane, or tetrahedra.")
    x = as_points(points, mesh)
    found, cells, coordinates, hits = locate_all(mesh, x, "point")
    sums = np.zeros((len(x), width))
    np.add.at(sums, found, values_at(function, cells, coordinates[:, 1:]))
    return np.asarray(mesh.comm.allreduce(sums) / hits[:, None])


def check_point_values(function: fem.Function, caller: str) -> None:
    """Raise unless a Function has one real value at each point."""
    element = function.ufl_element()
    if element.is_mixed:
        raise ValueError(
            f"{caller} cannot take the Function {function.name!r} in a mixed space: "
            "pass one part of it, such as function.sub(0)."
        )
    if element.has_custom_quadrature:
        raise ValueError(
            f"{caller} cannot take the Function {function.name!r} in a quadrature space, which has "
            "values at its own points only: project it on a DG space."
        )
    if np.iscomplexobj(function.x.array):
        raise ValueError(f"{caller} cannot take the complex Function {function.name!r}.")
