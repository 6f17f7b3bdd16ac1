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
        given: The user's data at the points.
        carried: What the walls add to these, as they move with a motion that they leave free.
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
        self.given, self.carried = np.zeros((2, *self.at_points.shape))
        self.are_zero = True

    def read(self) -> float:
        """Read the current data, and return their largest size on all ranks."""
        for slots, sample in zip(self._slots, self._samplers, strict=True):
            self.given[slots] = sample()
        self.carried[:] = 0
        self.add_up()
        sizes = np.where(np.isnan(self.at_points), np.inf, np.abs(self.at_points))
        largest = maximum(self._mesh.comm, sizes)
        self.are_zero = largest == 0
        return largest

    def add_up(self) -> None:
        """Bring the data up to date with their two parts."""
        np.add(self.given, self.carried, out=self.at_points)
        self.at_nodes[:] = self._projection @ self.at_points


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


class CallableData:
    """A user's callable, and the Function of a part that it fills.

    Attributes:
        points: The nodes on this rank's facets of the part, as columns.
        width: The number of its components.
    """

    def __init__(self, function: Callable[..., ArrayLike], part: Part) -> None:
        self._function = function
        self._target = part.value
        V = part.value.function_space
        layout = Layout.of(V)
        closure = layout.closure[part.facets]
        element = V.ufl_element().basix_element
        x = tabulate(element_of(V.mesh), element.points)[closure] @ cell_nodes(V.mesh, part.cells)
        self.points = np.pad(x.reshape(-1, x.shape[2]), ((0, 0), (0, 3 - x.shape[2]))).T
        self.width = V.dofmap.bs
        self._nodes = layout.cells[part.cells[:, None], closure].ravel()

    def values(self) -> np.ndarray:
        """Call it, and return a row for each point."""
        shape = self._target.ufl_shape
        count = len(self._nodes)
        if not count:
            return np.zeros((0, self.width))
        values = np.asarray(self._function(self.points.copy()))
        if values.dtype.kind not in "biuf":
            raise TypeError(
                f"A callable Dirichlet value must return real numbers, not {values.dtype} values."
            )
        is_one_row = not shape and values.shape == (1, count)
        if values.shape not in ((*shape, count), (), shape) and not is_one_row:
            raise ValueError(
                f"A callable Dirichlet value must return the shape {(*shape, count)} for "
                f"{count} points, not {values.shape}."
            )
        if values.ndim > len(shape):
            return values.reshape(-1, count).T
        return np.broadcast_to(values, (count, self.width))

    def interpolate(self) -> None:
        """Set the Function at those nodes."""
        self._target.x.array.reshape(-1, self.width)[self._nodes] = self.values()
