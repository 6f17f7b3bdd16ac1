"""The Dirichlet boundary: its facets, and the data on them."""

import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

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
from ..backend.reference import barycentric
from ..meshes.geometry import cell_corners, cell_entities
from .dirichlet import Dirichlet, as_expression, is_zero
from .elements import polynomials, shaped
from .facet_geometry import FacetGeometry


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


class _Part(NamedTuple):
    value: Expr
    cells: np.ndarray
    facets: np.ndarray  # Local to each cell.


class Boundary:
    """The Dirichlet boundary Γ_D, as one part for each condition.

    Attributes:
        sides: Marks its facets, by owned cell.
        is_homogeneous: Whether every value is the number 0, and so will stay 0.
    """

    def __init__(
        self,
        mesh: Mesh,
        shape: tuple[int, ...],
        degree: int,
        conditions: Sequence[Dirichlet] | None,
    ) -> None:
        self._mesh = mesh
        self._width = int(np.prod(shape))
        are_given = conditions is not None
        if conditions is None:
            conditions = [Dirichlet(0.0, exterior_facet_indices(mesh.topology))]
        dim = mesh.topology.dim
        holder = np.full(local_size(mesh.topology.index_map(dim - 1)), -1, dtype=np.int32)
        marks = [_marked_facets(mesh, condition.facets, "Dirichlet") for condition in conditions]
        for i, marked in enumerate(marks):
            holder[marked] = i
        holder = holder[cell_entities(mesh, dim - 1)[: num_cells(mesh)]]
        self.sides = holder >= 0
        are_zero = all(is_zero(condition.value) for condition in conditions)
        self.is_homogeneous = bool(lasting_comm(mesh.comm).allreduce(are_zero, op=MPI.LAND))
        self._parts: list[_Part] = []
        self._callables: list[tuple[Callable[..., ArrayLike], _Part]] = []
        for i, condition in enumerate(conditions):
            value: Any = condition.value
            if is_callable := callable(value) and not isinstance(value, Expr):
                element = shaped(polynomials(dim, degree + 2, False), shape)
                value = new_function(shared_space(mesh, element))
            self._parts.append(_Part(as_expression(value, mesh, shape), *np.nonzero(holder == i)))
            if is_callable:
                self._callables.append((cast(Any, condition.value), self._parts[-1]))
        if are_given:
            _warn_if_empty(mesh, marks)
        if not conditions:  # A part without facets gives the forms their usual shape.
            self._parts.append(_Part(as_expression(0.0, mesh, shape), *np.nonzero(self.sides)))

    def read(self) -> None:
        """Interpolate the callables."""
        for function, part in self._callables:
            together(self._mesh.comm, functools.partial(_interpolate, function, part))

    def select(self, facets: ArrayLike) -> np.ndarray:
        """Mark boundary facets as `sides` marks those of Γ_D: by owned cell and its facet."""
        marks = _marked_facets(self._mesh, facets, "given")
        return marks[cell_entities(self._mesh, self._mesh.topology.dim - 1)[: len(self.sides)]]

    def integral(
        self, integrand: Callable[[Expr], Expr], degree: int, sides: np.ndarray | None = None
    ) -> ufl.Form:
        """Return the integral of a function of the data over Γ_D, or over some `sides` of it."""
        dim = self._mesh.topology.dim
        # A mark on each side of a cell, in place of tags, leaves users' own tags on ds free.
        marks = new_function(
            shared_space(self._mesh, shaped(polynomials(dim, 0, True), (dim + 1,)))
        )
        by_side = marks.x.array.reshape(-1, dim + 1)[: len(self.sides)]
        for number, part in enumerate(self._parts, 1):
            by_side[part.cells, part.facets] = number
        if sides is not None:
            by_side[~sides] = 0
        mark = _on_this_side(marks)
        data = ufl.zero(*self._parts[0].value.ufl_shape)
        for number, part in enumerate(self._parts, 1):
            data = ufl.conditional(ufl.eq(mark, number), part.value, data)
        indicator = ufl.conditional(ufl.gt(mark, 0), 1, 0)
        return indicator * integrand(data) * ufl.ds(self._mesh, degree=degree)

    def side_data(self, sides: Sides, compiler: Compiler) -> "SideData":
        """Return the data at the points of the sides' rule."""
        return SideData(self._mesh, self._parts, sides, compiler)

    def nodes(self, layout: Layout, sides: np.ndarray | None = None) -> np.ndarray:
        """Count, for each owned and ghost node, the facets of Γ_D or of `sides` that hold it."""
        cells, facets = np.nonzero(self.sides if sides is None else sides)
        nodes = layout.cells[cells[:, None], layout.closure[facets]]
        return summed(
            layout.index_map, np.bincount(nodes.ravel(), None, local_size(layout.index_map))
        )

    def setter(
        self, layout: Layout, points: np.ndarray, matrix: np.ndarray, compiler: Compiler
    ) -> Callable[[np.ndarray], None]:
        """Return an action that writes the current data to an array's nodes on Γ_D.

        The value at node i of a cell is row i of `matrix` times the data at `points`. Where
        several facets meet it is their mean.
        """
        expressions = [_sampler(self._mesh, part, points, compiler) for part in self._parts]
        counts = self.nodes(layout)[:, None]

        def apply(array: np.ndarray) -> None:
            totals = np.zeros((len(counts), self._width))
            for part, expression in zip(self._parts, expressions, strict=True):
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
        points = rule.points.reshape(-1, rule.points.shape[2])
        self._samplers = [_sampler(mesh, part, points, compiler) for part in parts]
        self.at_points = np.zeros((1 + sides.slots.max(initial=0), len(rule.weights), sides.width))
        moments = rule.basis.T * rule.weights
        self._projection = np.linalg.solve(moments @ rule.basis, moments)
        self.at_nodes = self._projection @ self.at_points
        self.are_zero = True

    def read(self) -> float:
        """Read the current data, and return their largest size on all ranks."""
        for (_, cells, facets), sample in zip(self._parts, self._samplers, strict=True):
            values = sample().reshape(len(cells), self._slots.shape[1], *self.at_points.shape[1:])
            self.at_points[self._slots[cells, facets]] = values[np.arange(len(cells)), facets]
        self.at_nodes[:] = self._projection @ self.at_points
        sizes = np.nan_to_num(np.abs(self.at_points), nan=np.inf, posinf=np.inf)
        largest = maximum(self._mesh.comm, sizes)
        self.are_zero = largest == 0
        return largest


def _warn_if_empty(mesh: Mesh, marks: list[np.ndarray]) -> None:
    """Warn on all ranks of a condition that names no facet on any."""
    counts = lasting_comm(mesh.comm).allreduce(np.array([marked.sum() for marked in marks]))
    for i in np.flatnonzero(counts == 0):
        warnings.warn(
            f"The Dirichlet condition at index {i} names no facet, on any rank: check how its "
            "facets were located. For a natural boundary, leave it out.",
            stacklevel=2,
        )


def _on_this_side(by_facet: fem.Function) -> Expr:
    """Return the entry of a cell's vector that has the local number of the current facet.

    On the reference cell, facet f > 0 alone has a normal that points against axis f - 1.
    """
    normal = ufl.classes.ReferenceNormal(by_facet.function_space.mesh)
    entry = by_facet[0]
    for axis in range(len(normal)):
        entry = ufl.conditional(ufl.lt(normal[axis], 0), by_facet[axis + 1], entry)
    return entry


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
        x = barycentric(element.points)[closure] @ cell_corners(V.mesh, part.cells)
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


def _marked_facets(mesh: Mesh, facets: ArrayLike, name: str) -> np.ndarray:
    """Mark the facets on all ranks that hold them, or raise if they are not boundary facets."""
    index_map = mesh.topology.index_map(mesh.topology.dim - 1)
    advice = "find them with locate_entities_boundary, or with the tag of a boundary"

    def mark() -> np.ndarray:
        indices = np.asarray(facets)
        marks = np.zeros(local_size(index_map))
        if indices.size and (
            indices.dtype.kind not in "iu" or indices.min() < 0 or indices.max() >= len(marks)
        ):
            raise ValueError(f"The {name} facets must be this rank's facet indices: {advice}.")
        marks[indices.astype(int)] = 1
        return marks

    marked = summed(index_map, together(mesh.comm, mark)) > 0
    inside = marked[: index_map.size_local].copy()
    inside[exterior_facet_indices(mesh.topology)] = False
    require(mesh.comm, not inside.any(), f"Some {name} facets are not on the boundary: {advice}.")
    return marked
