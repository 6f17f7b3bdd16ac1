"""The Dirichlet boundary: its facets, and the data on them."""

import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.common import IndexMap
from dolfinx.mesh import Mesh, exterior_facet_indices
from numpy.typing import ArrayLike
from ufl.core.expr import Expr

from ..backend.compilation.compiler import Compiler
from ..backend.loops.sides import Sides
from ..backend.mpi.failures import require, together
from ..backend.mpi.ranks import lasting_comm, local_size, maximum, num_cells, summed
from ..backend.mpi.sharing import new_function, shared_space
from ..backend.reference import lagrange, tabulate
from ..meshes.geometry import cell_entities, marked_facets
from ..meshes.mapping import cell_nodes, element_of
from ..meshes.shaped import shifts_of
from .dirichlet import Condition, Dirichlet, Slip, as_expression, fixes_all, is_zero, value_shape
from .elements import polynomials, shaped
from .facet_geometry import FacetGeometry, by_side
from .side_conditions import combined, holders, holders_of_whole


class Layout(NamedTuple):
    """Where the nodes of a space are: those of each cell, and of these the ones on each facet."""

    index_map: IndexMap
    cells: np.ndarray
    closure: np.ndarray

    @classmethod
    def of(cls, V: fem.FunctionSpace) -> "Layout":
        """Return the layout of a function space."""
        closure = V.ufl_element().basix_element.entity_closure_dofs[V.mesh.topology.dim - 1]
        return cls(V.dofmap.index_map, V.dofmap.list, np.array(closure))

    @classmethod
    def of_vertices(cls, mesh: Mesh) -> "Layout":
        """Return that of continuous P_1, which needs no space."""
        dim = mesh.topology.dim
        closure = np.array(lagrange(dim, 1).entity_closure_dofs[dim - 1])
        return cls(mesh.topology.index_map(0), cell_entities(mesh, 0), closure)


class _Part(NamedTuple):
    """The sides on which the same conditions hold, with their `Combined` value and frame."""

    value: Expr
    frame: Expr | None
    cells: np.ndarray
    facets: np.ndarray  # Local to each cell.


class Boundary:
    """The Dirichlet boundary Γ_D, as one part for each combination of conditions.

    Attributes:
        sides: Marks its facets, by owned cell.
        fixed: Marks those on which all of u is fixed.
        walls: Marks the others.
        has_walls: Whether any rank has some.
        has_slip: Whether a condition is a `Slip`.
        is_homogeneous: Whether every value is the number 0, and so will stay 0.
    """

    def __init__(
        self,
        mesh: Mesh,
        shape: tuple[int, ...],
        degree: int,
        conditions: Sequence[Condition] | None,
    ) -> None:
        self._mesh = mesh
        self._width = int(np.prod(shape))
        comm = lasting_comm(mesh.comm)
        dim = mesh.topology.dim
        are_given = conditions is not None
        # With none, a part without facets gives the forms their usual shape.
        everywhere = np.zeros(0, int) if are_given else exterior_facet_indices(mesh.topology)
        given = conditions or [Dirichlet(0.0, everywhere)]
        shapes = [value_shape(condition, shape, dim) for condition in given]
        marks = np.array([_on_boundary(mesh, c.facets, type(c).__name__) for c in given])
        facets = cell_entities(mesh, dim - 1)[: num_cells(mesh)]
        self.sides = marks.any(axis=0)[facets]
        self.has_slip = any(isinstance(condition, Slip) for condition in given)
        self.is_homogeneous = bool(comm.allreduce(all(is_zero(c.value) for c in given), MPI.LAND))
        cells, local = np.nonzero(self.sides)
        table = holders(given, marks[:, facets[cells, local]], self._width)

        values = []
        self._callables: list[tuple[Callable[..., ArrayLike], _Part]] = []
        for i, (condition, its_shape) in enumerate(zip(given, shapes, strict=True)):
            value: Any = condition.value
            if callable(value) and not isinstance(value, Expr):
                element = shaped(polynomials(dim, degree + 2, False), its_shape)
                function = new_function(shared_space(mesh, element))
                holds = (table == i).any(axis=1)
                self._callables.append((value, _Part(function, None, cells[holds], local[holds])))
                value = function
            values.append(as_expression(value, mesh, its_shape))
        if conditions:
            _warn_if_empty(mesh, marks)

        kinds = [holders_of_whole(i, self._width) for i, c in enumerate(given) if fixes_all(c)]
        if len(kinds) < len(given):
            found = set().union(*comm.allgather(set(map(tuple, table.tolist()))))
            kinds += sorted(found.difference(kinds))
        self._parts = []
        self.walls = np.zeros_like(self.sides)
        for kind in kinds:
            is_here = (table == kind).all(axis=1)
            part = _Part(*combined(mesh, kind, values), cells[is_here], local[is_here])
            self.walls[part.cells, part.facets] = part.frame is not None
            self._parts.append(part)
        if not kinds:  # No condition names a facet.
            self._parts.append(_Part(as_expression(0.0, mesh, shape), None, cells, local))
        self.has_walls = any(part.frame is not None for part in self._parts)
        self.fixed = self.sides & ~self.walls if self.has_walls else self.sides

    def read(self) -> None:
        """Interpolate the callables."""
        for function, part in self._callables:
            together(self._mesh.comm, functools.partial(_interpolate, function, part))

    def select(self, facets: ArrayLike) -> np.ndarray:
        """Mark boundary facets as `sides` marks those of Γ_D: by owned cell and its facet."""
        marks = _on_boundary(self._mesh, facets, "given")
        return marks[cell_entities(self._mesh, self._mesh.topology.dim - 1)[: len(self.sides)]]

    def frames(self, points: np.ndarray, compiler: Compiler) -> np.ndarray:
        """Return each wall's frame, at reference points that are given by facet."""
        walls = np.flatnonzero(self.walls)
        frames = np.empty((len(walls), points.shape[1], self._width, self._width))
        for part in self._parts:
            if part.frame is not None:
                sample = _side_sampler(
                    self._mesh, part._replace(value=part.frame), points, compiler
                )
                rows = np.searchsorted(walls, part.cells * len(points) + part.facets)
                frames[rows] = sample().reshape(-1, *frames.shape[1:])
        return frames

    def integral(
        self, integrand: Callable[[Expr, Expr | None], Expr], degree: int, sides: np.ndarray | None
    ) -> ufl.Form:
        """Integrate over Γ_D, or over some `sides` of it.

        The integrand takes the data, and the projector on the fixed directions if there are walls.
        """
        # A mark on each side of a cell, in place of tags, leaves users' own tags on ds free.
        marks = np.zeros(self.sides.shape)
        for number, part in enumerate(self._parts, 1):
            marks[part.cells, part.facets] = number
        mark = by_side(self._mesh, marks if sides is None else marks * sides)
        data = ufl.zero(*self._parts[0].value.ufl_shape)
        projector = ufl.Identity(self._width) if self.has_walls else None
        for number, part in enumerate(self._parts, 1):
            is_here = ufl.eq(mark, number)
            data = ufl.conditional(is_here, part.value, data)
            if part.frame is not None:
                projector = ufl.conditional(is_here, part.frame.T * part.frame, projector)
        indicator = ufl.conditional(ufl.gt(mark, 0), 1, 0)
        return indicator * integrand(data, projector) * ufl.ds(self._mesh, degree=degree)

    def side_data(self, sides: Sides, compiler: Compiler) -> "SideData":
        """Return the data at the points of the sides' rule."""
        return SideData(self._mesh, self._parts, sides, compiler)

    def nodes(self, layout: Layout, sides: np.ndarray | None = None) -> np.ndarray:
        """Count, for each owned and ghost node, the `fixed` facets or the `sides` that hold it."""
        cells, facets = np.nonzero(self.fixed if sides is None else sides)
        nodes = layout.cells[cells[:, None], layout.closure[facets]]
        return summed(
            layout.index_map, np.bincount(nodes.ravel(), None, local_size(layout.index_map))
        )

    def setter(
        self, layout: Layout, points: np.ndarray, matrix: np.ndarray, compiler: Compiler
    ) -> Callable[[np.ndarray], None]:
        """Return an action that writes the current data to an array's nodes on `fixed` facets.

        The value at node i of a cell is row i of `matrix` times the data at `points`. Where
        several facets meet it is their mean.
        """
        parts = [part for part in self._parts if part.frame is None]
        expressions = [_sampler(self._mesh, part, points, compiler) for part in parts]
        counts = self.nodes(layout)[:, None]

        def apply(array: np.ndarray) -> None:
            totals = np.zeros((len(counts), self._width))
            for part, expression in zip(parts, expressions, strict=True):
                # Off the facet the data may be undefined, and have the weight 0.
                data = np.nan_to_num(expression(), posinf=0, neginf=0)
                closure = layout.closure[part.facets]
                np.add.at(
                    totals, layout.cells[part.cells[:, None], closure], matrix[closure] @ data
                )
            totals = summed(layout.index_map, totals)
            np.divide(totals, counts, out=array.reshape(totals.shape), where=counts > 0)

        return apply


class SideData:
    """The Dirichlet data by slot: `at_points` of the rule, and their projection `at_nodes`.

    Attributes:
        are_zero: Whether they were 0 on all ranks when they were last read.
    """

    def __init__(self, mesh: Mesh, parts: list[_Part], sides: Sides, compiler: Compiler) -> None:
        self._mesh = mesh
        self._parts = parts
        self._slots = sides.slots
        rule = sides.tables
        self._samplers = [_side_sampler(mesh, part, rule.points, compiler) for part in parts]
        self.at_points = np.zeros((1 + sides.slots.max(initial=0), len(rule.weights), sides.width))
        self._projection = rule.projection
        self.at_nodes = self._projection @ self.at_points
        self.are_zero = True

    def read(self) -> float:
        """Read the current data, and return their largest size on all ranks."""
        for part, sample in zip(self._parts, self._samplers, strict=True):
            self.at_points[self._slots[part.cells, part.facets]] = sample()
        self.at_nodes[:] = self._projection @ self.at_points
        sizes = np.nan_to_num(np.abs(self.at_points), nan=np.inf, posinf=np.inf)
        largest = maximum(self._mesh.comm, sizes)
        self.are_zero = largest == 0
        return largest


def _warn_if_empty(mesh: Mesh, marks: np.ndarray) -> None:
    """Warn on all ranks of a condition that names no facet on any."""
    counts = lasting_comm(mesh.comm).allreduce(marks.sum(axis=1))
    for i in np.flatnonzero(counts == 0):
        warnings.warn(
            f"The Dirichlet condition at index {i} names no facet, on any rank: check how its "
            "facets were located. For a natural boundary, leave it out.",
            stacklevel=2,
        )


def _side_sampler(
    mesh: Mesh, part: _Part, points: np.ndarray, compiler: Compiler
) -> Callable[[], np.ndarray]:
    """Return the same as `_sampler`, for points by facet, of which each side takes its own."""
    sample = _sampler(mesh, part, points.reshape(-1, points.shape[2]), compiler)
    shape = len(part.cells), *points.shape[:2], int(np.prod(part.value.ufl_shape))
    return lambda: sample().reshape(shape)[np.arange(len(part.cells)), part.facets]


def _sampler(
    mesh: Mesh, part: _Part, points: np.ndarray, compiler: Compiler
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


def _interpolate(function: Callable[..., ArrayLike], part: _Part) -> None:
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


def _on_boundary(mesh: Mesh, facets: ArrayLike, name: str) -> np.ndarray:
    """Mark the facets on all ranks that hold them, or raise if they are not boundary facets."""
    marked = marked_facets(mesh, facets, f"The {name} facets")
    inside = marked[: mesh.topology.index_map(mesh.topology.dim - 1).size_local].copy()
    inside[exterior_facet_indices(mesh.topology)] = False
    advice = "find them with locate_entities_boundary, or with the tag of a boundary"
    if len(shifts_of(mesh)):
        advice += ". Those that qodg.periodic has joined are interior ones"
    require(mesh.comm, not inside.any(), f"Some {name} facets are not on the boundary: {advice}.")
    return marked
