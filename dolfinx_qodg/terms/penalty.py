"""The term of the shifted penalty, over the interior facets and the fixed ones.

    J(u; z) = α ⟨c S_β([[u]] / h_F), [[z]]⟩

For each component, c is the size of the law.
"""

from typing import Any

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from ..backend.compilation.loop import read_only
from ..backend.loops.jump_law import add_penalty, linearize_penalty
from ..backend.loops.jump_tables import Facets, JumpLaw, LastStep, VertexField
from ..backend.loops.twins.indices import add_sides
from ..backend.mpi.ranks import largest, local_size
from ..backend.mpi.sharing import new_function
from ..forms.statements import Facet, default_alpha, penalty
from ..laws.relaxation import Relaxation
from ..spaces.discretization import Discretization
from .term import Blocks, Term


class Penalty(Term):
    """J(u; ·) and its derivative at a fixed shift. `form` states it, and a loop computes it.

    A given `alpha` stands for α c. The size c lags. Of the terms on the jumps this one comes
    first, and so sets the blocks of the sides.
    """

    def __init__(
        self,
        discrete: Discretization,
        relaxation: Relaxation,
        u: fem.Function,
        alpha: float | None,
    ) -> None:
        self._discrete = discrete
        self._relaxation = relaxation
        self._u = u
        self._alpha = default_alpha(discrete.degree) if alpha is None else alpha
        is_sized = alpha is None and not relaxation.law.is_built_in
        self._c = new_function(discrete.vertices) if is_sized else None
        self._facets = penalized_facets(discrete)
        if discrete.boundary.has_walls:  # They have a term of their own.
            self._facets = _only(self._facets, ~discrete.boundary.walls)
        self._sides = PenalizedSides(discrete, self._facets, self.field())
        if self._c is not None:
            _spread(self._c, relaxation.sizes())

    def form(self) -> ufl.Form:
        """Return J(u; z), with its part on any walls."""
        discrete = self._discrete
        alpha = fem.Constant(discrete.mesh, self._alpha)

        def flux(A: Expr, F: Facet) -> Expr:
            slope = A if A.ufl_shape else ufl.as_vector([A])
            sizes = None if self._c is None else F.mean(self._c)
            value = alpha * self._relaxation.shifted_flux(slope, sizes)
            return value if A.ufl_shape else value[0]

        return penalty(discrete, self._u, ufl.TestFunction(discrete.broken), flux)

    def follow(self) -> None:
        """Set c from its values in the cells."""
        if self._c is not None:
            _spread(self._c, self._relaxation.sizes())

    def lagged(self) -> list[np.ndarray]:
        """Return the array of c, if it is used."""
        return [] if self._c is None else [self._c.x.array]

    def is_affine(self) -> bool:
        """Tell whether p = 2."""
        return self._relaxation.law.p == 2

    def add_residual(self, F: PETSc.Vec) -> None:
        """Add J(u; ·)."""
        self._sides.add(self.law(), *self._state(), F.array)

    def linearize(self, blocks: Blocks, is_first: bool) -> None:
        """Write J' by side."""
        self._sides.linearize(self.law(), *self._state(), is_first, blocks.sides)

    def add_by_shift(self, vector: PETSc.Vec) -> None:
        """Add ∂J/∂(ln β), which is the penalty of a law with a lower power."""
        law = self.law()
        numbers = self._relaxation.numbers
        gain = law.power * numbers.shift / numbers.reference * law.gain
        lower = law._replace(power=law.power - 1, gain=_floats(gain))
        self._sides.add(lower, *self._state(), vector.array)

    def on_sides(self, sides: np.ndarray) -> np.ndarray:
        """Return this rank's part of J(u; 1) over some sides of Γ_D, for each component."""
        residual = np.zeros_like(self._u.x.array)
        chosen = PenalizedSides(self._discrete, _only(self._facets, sides), self.field())
        chosen.add(self.law(), *self._state(), residual)
        return np.asarray(residual.reshape(-1, self._discrete.width).sum(axis=0))

    def field(self, cells: np.ndarray | slice = slice(None)) -> VertexField | None:
        """Return c for the loops, on some cells."""
        if self._c is None:
            return None
        return VertexField(
            values=self._c.x.array.reshape(-1, self._discrete.width),
            vertices=read_only(self._c.function_space.dofmap.list[cells]),
            corners=self._discrete.sides.tables.corners,
        )

    def law(self) -> JumpLaw:
        """Return the current law of the jumps, for the loops."""
        numbers = self._relaxation.numbers
        width = self._discrete.width
        is_sized = self._c is not None
        return JumpLaw(
            power=numbers.exponent.item(0) - 2,
            lift=numbers.lift.item(0),
            delta=numbers.delta.item(0),
            gain=_floats(self._alpha * (np.ones(width) if is_sized else numbers.viscosity)),
            offset=_floats(numbers.delta + numbers.shift),
            reference=_floats(numbers.reference),
            floor=_floats(numbers.floor),
            give=_floats(numbers.give) if is_sized else (0.0,) * width,
            pivot=_floats(numbers.pivot),
            metric=_floats(self._relaxation.traits.metric.ravel()),
        )

    def _state(self) -> tuple[np.ndarray, np.ndarray]:
        return self._discrete.data.at_points, self._u.x.array


class PenalizedSides:
    """The penalty's loops on the sides that have an area in some tables."""

    def __init__(self, discrete: Discretization, facets: Facets, field: VertexField | None) -> None:
        self._discrete = discrete
        self._facets = facets
        self._field = field
        self._last: LastStep | None = None

    def add(self, law: JumpLaw, data: np.ndarray, u: np.ndarray, residual: np.ndarray) -> None:
        """Add J(u; ·)."""
        add_penalty(*self._arguments(law), data, u, residual)

    def linearize(
        self, law: JumpLaw, data: np.ndarray, u: np.ndarray, is_first: bool, blocks: np.ndarray
    ) -> None:
        """Write J' by side. For p < 2 and after a first step, one that does not overshoot."""
        if law.power >= 0:
            self._last = None
        elif is_first or self._last is None:
            shape = *blocks.shape[:2], len(self._facets.weights), self._discrete.width
            self._last = LastStep(u.copy(), np.ones(shape))
        linearize_penalty(*self._arguments(law), data, u, self._last, blocks)
        if self._last is not None:
            self._last.u[:] = u

    def _arguments(self, law: JumpLaw) -> tuple[Any, ...]:
        discrete = self._discrete
        return discrete.comm, discrete.sides.sizes, self._facets, law, self._field


def penalized_facets(discrete: Discretization) -> Facets:
    """Return the tables of the sides, in which the natural ones have no area."""
    sides = discrete.sides
    sizes = discrete.facet_sizes
    rule = discrete.sides.tables
    is_natural = sides.is_outer & (sides.slots == 0)
    areas = np.where(is_natural, 0.0, sizes.areas) if is_natural.any() else sizes.areas
    return Facets(
        rule.on, sides.across, sides.slots, rule.weights, rule.basis, sizes.lengths, areas
    )


def add_by_side(discrete: Discretization, forces: np.ndarray, F: PETSc.Vec) -> None:
    """Add to a residual values by owned cell, facet, node of the side and component."""
    add_sides(discrete.sides.sizes.numbers, forces, F.array)


def _floats(values: np.ndarray) -> tuple[float, ...]:
    return tuple(values.tolist())


def _only(facets: Facets, sides: np.ndarray) -> Facets:
    return facets._replace(areas=np.where(sides, facets.areas, 0.0))


def _spread(function: fem.Function, sizes: np.ndarray) -> None:
    """Give each vertex the largest value of its cells, as E carries a jump into all of them."""
    V = function.function_space
    for a, column in enumerate(sizes.T):
        function.x.array[a :: V.dofmap.bs] = largest_around(V, column)


def largest_around(V: fem.FunctionSpace, by_cell: np.ndarray) -> np.ndarray:
    """Return for each local node the largest of its cells' values, which are not negative."""
    values = np.zeros(local_size(V.dofmap.index_map))
    for nodes in V.dofmap.list[: len(by_cell)].T:
        np.maximum.at(values, nodes, by_cell)
    return largest(V.dofmap.index_map, values)
