"""The current values of boundary data, at points of the sides."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike
from ufl.core.expr import Expr

from ..backend.compilation.compiler import Compiler
from ..backend.loops.sides import Sides
from ..backend.mpi.ranks import maximum
from ..backend.reference import tabulate
from ..meshes.mapping import cell_nodes, element_of
from .facet_geometry import FacetGeometry
from .layout import Layout


class Part(NamedTuple):
    """The sides on which the same conditions hold, with their `Combined` value and frame."""

    value: Expr
    frame: Expr | None
    cells: np.ndarray
    facets: np.ndarray  # Local to each cell.


class SideData:
    """The Dirichlet data by slot: `at_points` of the rule, and their projection `at_nodes`.

    Attributes:
        are_zero: Whether they were 0 on all ranks when they were last read.
    """

    def __init__(self, mesh: Mesh, parts: list[Part], sides: Sides, compiler: Compiler) -> None:
        self._mesh = mesh
        self._slots = [sides.slots[part.cells, part.facets] for part in parts]
        rule = sides.tables
        self._samplers = [side_sampler(mesh, part, rule.points, compiler) for part in parts]
        self.at_points = np.zeros((1 + sides.slots.max(initial=0), len(rule.weights), sides.width))
        self._projection = rule.projection
        self.at_nodes = self._projection @ self.at_points
        self.are_zero = True

    def read(self) -> float:
        """Read the current data, and return their largest size on all ranks."""
        for slots, sample in zip(self._slots, self._samplers, strict=True):
            self.at_points[slots] = sample()
        self.at_nodes[:] = self._projection @ self.at_points
        sizes = np.where(np.isnan(self.at_points), np.inf, np.abs(self.at_points))
        largest = maximum(self._mesh.comm, sizes)
        self.are_zero = largest == 0
        return largest


def side_sampler(
    mesh: Mesh, part: Part, points: np.ndarray, compiler: Compiler
) -> Callable[[], np.ndarray]:
    """Return the same as `sampler`, for points by facet, of which each side takes its own."""
    if isinstance(part.value, fem.Constant):
        return sampler(mesh, part, points[0], compiler)
    sample = sampler(mesh, part, points.reshape(-1, points.shape[2]), compiler)
    shape = len(part.cells), *points.shape[:2], int(np.prod(part.value.ufl_shape))
    return lambda: sample().reshape(shape)[np.arange(len(part.cells)), part.facets]


def sampler(
    mesh: Mesh, part: Part, points: np.ndarray, compiler: Compiler
) -> Callable[[], np.ndarray]:
    """Return an action that gives a part's data by cell, reference point and component."""
    value = part.value
    cells = part.cells.astype(np.int32)
    shape = len(cells), len(points), int(np.prod(value.ufl_shape))
    if isinstance(value, fem.Constant):
        return lambda: np.broadcast_to(value.value, shape)
    geometry = FacetGeometry(mesh, value)
    expression = compiler.expression(geometry.value, points)
    if not geometry.is_needed:
        return lambda: expression.eval(mesh, cells).reshape(shape)

    def by_facet() -> np.ndarray:
        values = np.empty(shape)
        for facet in np.unique(part.facets):
            rows = part.facets == facet
            geometry.select(cells[rows], facet)
            values[rows] = expression.eval(mesh, cells[rows]).reshape(-1, *shape[1:])
        return values

    return by_facet


def interpolate(function: Callable[..., ArrayLike], part: Part) -> None:
    """Set a part's Function at the nodes on its facets."""
    if len(part.cells):
        V = part.value.function_space
        shape = part.value.ufl_shape
        layout = Layout.of(V)
        element = V.ufl_element().basix_element
        closure = layout.closure[part.facets]
        x = tabulate(element_of(V.mesh), element.points)[closure] @ cell_nodes(V.mesh, part.cells)
        x = np.pad(x.reshape(-1, x.shape[2]), ((0, 0), (0, 3 - x.shape[2])))
        values = np.asarray(function(x.T.copy()))
        if values.dtype.kind not in "biuf":
            raise TypeError(
                f"A callable Dirichlet value must return real numbers, not {values.dtype} values."
            )
        is_one_row = not shape and values.shape == (1, len(x))
        if values.shape not in ((*shape, len(x)), (), shape) and not is_one_row:
            raise ValueError(
                f"A callable Dirichlet value must return the shape {(*shape, len(x))} for "
                f"{len(x)} points, not {values.shape}."
            )
        nodes = layout.cells[part.cells[:, None], closure].ravel()
        rows = values.reshape(-1, len(x)).T if values.ndim > len(shape) else values
        part.value.x.array.reshape(-1, V.dofmap.bs)[nodes] = rows
