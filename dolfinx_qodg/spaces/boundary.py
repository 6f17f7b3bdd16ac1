"""The Dirichlet boundary: its facets, and the data on them."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx.mesh import Mesh, exterior_facet_indices
from numpy.typing import ArrayLike
from ufl.core.expr import Expr

from ..backend.compilation.compiler import Compiler
from ..backend.loops.sides import Sides
from ..backend.mpi.failures import require, together
from ..backend.mpi.ranks import lasting_comm, local_size, num_cells, on_all, summed
from ..backend.mpi.sharing import new_function, shared_space
from ..meshes.geometry import cell_entities, marked_facets
from ..meshes.shaped import shifts_of
from .dirichlet import Condition, Dirichlet, Slip, as_expression, fixes_all, is_zero, value_shape
from .elements import polynomials, shaped
from .facet_geometry import by_side
from .layout import Layout
from .side_conditions import NONE, combined, holders, holders_of_whole
from .side_data import CallableData, Part, SideData, sampler, side_sampler


class Boundary:
    """The Dirichlet boundary Γ_D, as one part for each combination of conditions.

    Attributes:
        sides: Marks its facets, by owned cell.
        fixed: Marks those on which all of u is fixed.
        walls: Marks the others.
        sliding: Marks those of these that have a `Slip` alone.
        has_walls: Whether any rank has some.
        has_slip: Whether a condition is a `Slip`.
        is_homogeneous: Whether every value is the number 0, and so will stay 0.
        callables: The values that are given as such.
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
        self.is_homogeneous = on_all(comm, all(is_zero(c.value) for c in given))
        cells, local = np.nonzero(self.sides)
        table = holders(given, marks[:, facets[cells, local]], self._width)

        values = []
        self.callables: list[CallableData] = []
        for i, (condition, its_shape) in enumerate(zip(given, shapes, strict=True)):
            value: Any = condition.value
            if callable(value) and not isinstance(value, Expr):
                element = shaped(polynomials(dim, degree + 2, False), its_shape)
                function = new_function(shared_space(mesh, element))
                holds = (table == i).any(axis=1)
                part = Part(function, None, cells[holds], local[holds])
                self.callables.append(CallableData(value, part))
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
        self.sliding = np.zeros_like(self.sides)
        for kind in kinds:
            is_here = (table == kind).all(axis=1)
            part = Part(*combined(mesh, kind, values), cells[is_here], local[is_here])
            self.walls[part.cells, part.facets] = part.frame is not None
            self.sliding[part.cells, part.facets] = set(kind[:-1]) == {NONE}
            self._parts.append(part)
        if not kinds:  # No condition names a facet.
            self._parts.append(Part(as_expression(0.0, mesh, shape), None, cells, local))
        self.has_walls = any(part.frame is not None for part in self._parts)
        self.fixed = self.sides & ~self.walls if self.has_walls else self.sides

    def read(self) -> None:
        """Interpolate the callables."""
        for given in self.callables:
            together(self._mesh.comm, given.interpolate)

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
                sample = side_sampler(self._mesh, part._replace(value=part.frame), points, compiler)
                rows = np.searchsorted(walls, part.cells * len(points) + part.facets)
                frames[rows] = sample().reshape(-1, *frames.shape[1:])
        return frames

    def integral(
        self, integrand: Callable[[Expr, Expr | None], Expr], degree: int, sides: np.ndarray | None
    ) -> ufl.Form:
        """Integrate over Γ_D, or over some `sides` of it.

        The integrand takes the data, and the projector on the fixed directions if there are walls.
        """
        mark = self._mark(sides)
        data = ufl.zero(*self._parts[0].value.ufl_shape)
        for number, part in enumerate(self._parts, 1):
            data = ufl.conditional(ufl.eq(mark, number), part.value, data)
        indicator = ufl.conditional(ufl.gt(mark, 0), 1, 0)
        projector = self._projector(mark) if self.has_walls else None
        return indicator * integrand(data, projector) * ufl.ds(self._mesh, degree=degree)

    def free_part(self, v: Expr) -> Expr:
        """Return a function on the boundary, less the directions that a condition fixes there."""
        mark = self._mark(None)
        is_held = ufl.conditional(ufl.gt(mark, 0), 1, 0)
        if not self.has_walls:
            return (1 - is_held) * v
        return (ufl.Identity(self._width) - is_held * self._projector(mark)) * v

    def _mark(self, sides: np.ndarray | None) -> Expr:
        """Return the number of each side's part. Unlike tags, it leaves users' own on ds free."""
        marks = np.zeros(self.sides.shape)
        for number, part in enumerate(self._parts, 1):
            marks[part.cells, part.facets] = number
        return by_side(self._mesh, marks if sides is None else marks * sides)

    def _projector(self, mark: Expr) -> Expr:
        projector = ufl.Identity(self._width)
        for number, part in enumerate(self._parts, 1):
            if part.frame is not None:
                is_here = ufl.eq(mark, number)
                projector = ufl.conditional(is_here, part.frame.T * part.frame, projector)
        return projector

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
        expressions = [sampler(self._mesh, part, points, compiler) for part in parts]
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


def _warn_if_empty(mesh: Mesh, marks: np.ndarray) -> None:
    """Warn on all ranks of a condition that names no facet on any."""
    counts = lasting_comm(mesh.comm).allreduce(marks.sum(axis=1))
    for i in np.flatnonzero(counts == 0):
        warnings.warn(
            f"The Dirichlet condition at index {i} names no facet, on any rank: check how its "
            "facets were located. For a natural boundary, leave it out.",
            stacklevel=2,
        )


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
