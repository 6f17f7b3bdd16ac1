"""The shifted penalty and the jump modular, over the interior facets and Γ_D.

    J(u; z) = α ⟨c S_β([[u ⊗ n]] / h_F), [[z ⊗ n]]⟩        m(u) = Σ_F h_F ∫_F φ_β(|[[u]]| / h_F)

c is the size of the law, for each component. Since |[[u ⊗ n]]| = |[[u]]|, the normals drop out.
"""

from collections.abc import Callable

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
from ..laws.constitutive import Scalar, n_function, norm
from ..laws.relaxation import Relaxation
from ..spaces.discretization import Discretization


def default_alpha(degree: int) -> float:
    """Return 10 k²."""
    return 10.0 * degree**2


class Penalty:
    """J(u; ·) and its derivative at a fixed shift. `forms` states it, and a loop computes it.

    A given `alpha` stands for α c. `has_reaction` adds the term that a `Reaction` needs.

    Attributes:
        lagged: The arrays of c and of r |K|, as far as they are used.
    """

    def __init__(
        self,
        discrete: Discretization,
        relaxation: Relaxation,
        u: fem.Function,
        alpha: float | None,
        has_reaction: bool,
    ) -> None:
        self._discrete = discrete
        self._relaxation = relaxation
        self._u = u
        self._alpha = default_alpha(discrete.degree) if alpha is None else alpha
        is_sized = alpha is None and not relaxation.law.is_built_in
        self._c = new_function(discrete.vertices) if is_sized else None
        self._r = new_function(discrete.vertices) if has_reaction else None
        self._fields = self._field(self._c), self._field(self._r)
        self.lagged = [f.x.array for f in (self._c, self._r) if f is not None]
        self._last: LastStep | None = None
        self._facets = penalized_facets(discrete)
        self.resize()

    def forms(self, sides: np.ndarray | None = None) -> tuple[ufl.Form, ufl.Form]:
        """Return J(u; z) on the interior facets, and on Γ_D or some `sides` of it."""
        discrete, u, z = self._discrete, self._u, ufl.TestFunction(self._discrete.broken)
        alpha, (inner, outer) = fem.Constant(discrete.mesh, self._alpha), discrete.facet_lengths()

        def density(jump: Expr, test: Expr, h: Expr, side: Callable[[Expr], Expr]) -> Expr:
            jump, test = (e if e.ufl_shape else ufl.as_vector([e]) for e in (jump, test))
            sizes = None if self._c is None else side(self._c)
            flux = alpha * self._relaxation.shifted_flux(jump / h, sizes)
            if self._r is not None:
                flux += ufl.elem_mult(side(self._r / (2 * ufl.FacetArea(discrete.mesh))), jump)
            return ufl.inner(flux, test)

        def on_boundary(u_D: Expr) -> Expr:
            return density(u - u_D, z, outer, lambda f: f)

        degree = discrete.operator_degree
        inside = density(ufl.jump(u), ufl.jump(z), inner, lambda f: f("+"))
        return inside * ufl.dS(degree=degree), discrete.boundary.integral(
            on_boundary, degree, sides
        )

    def add_to(self, vector: np.ndarray) -> None:
        """Add J(u; ·) to the owned values of a vector."""
        add_penalty(self._discrete.comm, *self._arguments(), vector)

    def linearize(self, blocks: np.ndarray, is_first: bool) -> None:
        """Write J' by side. For p < 2 and after a first step, one that does not overshoot."""
        u = self._u.x.array
        if self._relaxation.numbers.exponent[0] >= 2:
            self._last = None
        elif is_first or self._last is None:
            shape = *blocks.shape[:2], len(self._facets.weights), self._discrete.width
            self._last = LastStep(u.copy(), np.ones(shape))
        linearize_penalty(self._discrete.comm, *self._arguments(), self._last, blocks)
        if self._last is not None:
            self._last.u[:] = u

    def on_sides(self, sides: np.ndarray) -> np.ndarray:
        """Return this rank's part of J(u; 1) over some sides of Γ_D, for each component."""
        form = self._discrete.compiler.form(self.forms(sides)[1])
        return np.asarray(
            fem.assemble_vector(form).array.reshape(-1, self._discrete.width).sum(axis=0)
        )

    def resize(self) -> None:
        """Set c from the law's sizes in the cells."""
        _spread(self._c, self._relaxation.sizes()[: self._discrete.num_cells])

    def react(self, sizes: np.ndarray) -> None:
        """Set r |K| from its values by cell and component."""
        _spread(self._r, sizes)

    def _field(self, function: fem.Function | None) -> VertexField | None:
        if function is None:
            return None
        return VertexField(
            values=function.x.array.reshape(-1, self._discrete.width),
            vertices=read_only(function.function_space.dofmap.list),
            corners=self._discrete.sides.tables.corners,
        )

    def _arguments(self) -> tuple[object, ...]:
        discrete, numbers = self._discrete, self._relaxation.numbers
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
    sides, sizes, rule = discrete.sides, discrete.facet_sizes, discrete.sides.tables
    is_outer = (sides.opposite == np.arange(len(sides.opposite))).reshape(sides.slots.shape)
    is_natural = is_outer & (sides.slots == 0)
    areas = np.where(is_natural, 0.0, sizes.areas) if is_natural.any() else sizes.areas
    return Facets(
        rule.on, sides.across, sides.slots, rule.weights, rule.basis, sizes.lengths, areas
    )


def _spread(function: fem.Function | None, sizes: np.ndarray) -> None:
    """Give each vertex the largest value of its cells, as E carries a jump into all of them."""
    if function is None:
        return
    dofmap = function.function_space.dofmap
    for a, column in enumerate(sizes.T):
        values = np.zeros(local_size(dofmap.index_map))
        for corner in dofmap.list[: len(sizes)].T:
            np.maximum.at(values, corner, column)
        function.x.array[a :: dofmap.bs] = largest(dofmap.index_map, values)


def jump_modular(discrete: Discretization, u: fem.Function, p: Scalar, offset: Scalar) -> ufl.Form:
    """Return m(u), for the offset δ + β."""

    def density(jump: Expr, h: Expr) -> Expr:
        return h * n_function(norm(jump) / h, p, offset)

    # φ has a kink where a jump changes sign, which asks for many points.
    degree, (inner, outer) = discrete.quadrature_degree + 10, discrete.facet_lengths()
    interior = density(ufl.jump(u), inner) * ufl.dS(discrete.mesh, degree=degree)
    return interior + discrete.boundary.integral(lambda u_D: density(u - u_D, outer), degree)
