"""The term of the shifted penalty, over the interior facets and Γ_D.

    J(u; z) = α ⟨c S_β([[u]] / h_F), [[z]]⟩ + ½ ⟨r (|K| / |F|) [[u]], [[z]]⟩

For each component, c is the size of the law, and r that of the load's derivative by u.
"""

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from ..backend.compilation.loop import read_only
from ..backend.loops.jump_law import (
    Facets,
    JumpLaw,
    LastStep,
    VertexField,
    add_penalty,
    linearize_penalty,
)
from ..backend.mpi.ranks import largest, local_size
from ..backend.mpi.sharing import new_function
from ..forms.statements import Facet, default_alpha, facet_length, penalty
from ..laws.relaxation import Relaxation
from ..spaces.discretization import Discretization
from .load import FixedLoad
from .term import Blocks, Term


class Penalty(Term):
    """J(u; ·) and its derivative at a fixed shift. `form` states it, and a loop computes it.

    A given `alpha` stands for α c. Both c and r lag. Of the terms on the jumps this one comes
    first, and so sets the blocks of the sides.
    """

    def __init__(
        self,
        discrete: Discretization,
        relaxation: Relaxation,
        u: fem.Function,
        alpha: float | None,
        load: FixedLoad,
    ) -> None:
        self._discrete = discrete
        self._relaxation = relaxation
        self._u = u
        self._load = load
        self._alpha = default_alpha(discrete.degree) if alpha is None else alpha
        is_sized = alpha is None and not relaxation.law.is_built_in
        self._c = new_function(discrete.vertices) if is_sized else None
        self._r = new_function(discrete.vertices) if load.holds_u else None
        self._fields = self._field(self._c), self._field(self._r)
        self._last: LastStep | None = None
        self._facets = penalized_facets(discrete)
        if self._c is not None:
            _spread(self._c, relaxation.sizes())

    def form(self, sides: np.ndarray | None = None) -> ufl.Form:
        """Return J(u; z), or its part on some `sides` of Γ_D."""
        discrete = self._discrete
        alpha = fem.Constant(discrete.mesh, self._alpha)

        def flux(A: Expr, F: Facet) -> Expr:
            slope = A if A.ufl_shape else ufl.as_vector([A])
            sizes = None if self._c is None else F.mean(self._c)
            value = alpha * self._relaxation.shifted_flux(slope, sizes)
            if self._r is not None:
                r = F.mean(self._r / (2 * ufl.FacetArea(discrete.mesh)))
                value += ufl.elem_mult(r, facet_length(discrete, F) * slope)
            return value if A.ufl_shape else value[0]

        return penalty(discrete, self._u, ufl.TestFunction(discrete.broken), flux, sides)

    def follow(self) -> None:
        """Set c and r |K| from their values in the cells."""
        if self._c is not None:
            _spread(self._c, self._relaxation.sizes())
        if self._r is not None:
            _spread(self._r, self._load.sizes())

    def lagged(self) -> list[np.ndarray]:
        """Return the arrays of c and of r |K|, as far as they are used."""
        return [f.x.array for f in (self._c, self._r) if f is not None]

    def is_affine(self) -> bool:
        """Tell whether p = 2."""
        return self._relaxation.law.p == 2

    def add_residual(self, F: PETSc.Vec) -> None:
        """Add J(u; ·)."""
        add_penalty(self._discrete.comm, *self._arguments(), F.array)

    def linearize(self, blocks: Blocks, is_first: bool) -> None:
        """Write J' by side. For p < 2 and after a first step, one that does not overshoot."""
        u = self._u.x.array
        if self._relaxation.numbers.exponent[0] >= 2:
            self._last = None
        elif is_first or self._last is None:
            shape = *blocks.sides.shape[:2], len(self._facets.weights), self._discrete.width
            self._last = LastStep(u.copy(), np.ones(shape))
        linearize_penalty(self._discrete.comm, *self._arguments(), self._last, blocks.sides)
        if self._last is not None:
            self._last.u[:] = u

    def on_sides(self, sides: np.ndarray) -> np.ndarray:
        """Return this rank's part of J(u; 1) over some sides of Γ_D, for each component."""
        form = self._discrete.compiler.form(self.form(sides))
        return np.asarray(
            fem.assemble_vector(form).array.reshape(-1, self._discrete.width).sum(axis=0)
        )

    def _field(self, function: fem.Function | None) -> VertexField | None:
        if function is None:
            return None
        return VertexField(
            values=function.x.array.reshape(-1, self._discrete.width),
            vertices=read_only(function.function_space.dofmap.list),
            corners=self._discrete.sides.tables.corners,
        )

    def _arguments(self) -> tuple[object, ...]:
        discrete = self._discrete
        numbers = self._relaxation.numbers
        ones = np.ones(discrete.width)
        is_sized = self._c is not None
        law = JumpLaw(
            power=numbers.exponent[0] - 2,
            lift=numbers.lift[0],
            delta=numbers.delta[0],
            gain=tuple(self._alpha * (ones if is_sized else numbers.viscosity)),
            offset=tuple(numbers.delta + numbers.shift),
            reference=tuple(numbers.reference),
            floor=tuple(numbers.floor),
            give=tuple(numbers.give if is_sized else 0 * ones),
            pivot=tuple(numbers.pivot),
            metric=tuple(self._relaxation.traits.metric.ravel()),
        )
        state = discrete.data.at_points, self._u.x.array
        return discrete.sides.sizes, self._facets, law, *self._fields, *state


def penalized_facets(discrete: Discretization) -> Facets:
    """Return the tables of the sides, in which the natural ones have no area."""
    sides = discrete.sides
    sizes = discrete.facet_sizes
    rule = discrete.sides.tables
    is_outer = (sides.opposite == np.arange(len(sides.opposite))).reshape(sides.slots.shape)
    is_natural = is_outer & (sides.slots == 0)
    areas = np.where(is_natural, 0.0, sizes.areas) if is_natural.any() else sizes.areas
    return Facets(
        rule.on, sides.across, sides.slots, rule.weights, rule.basis, sizes.lengths, areas
    )


def _spread(function: fem.Function, sizes: np.ndarray) -> None:
    """Give each vertex the largest value of its cells, as E carries a jump into all of them."""
    dofmap = function.function_space.dofmap
    for a, column in enumerate(sizes.T):
        values = np.zeros(local_size(dofmap.index_map))
        for corner in dofmap.list[: len(sizes)].T:
            np.maximum.at(values, corner, column)
        function.x.array[a :: dofmap.bs] = largest(dofmap.index_map, values)
