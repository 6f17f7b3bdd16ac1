"""The shifted penalty and the jump modular, over the interior facets and Γ_D.

    J(u; z) = α ⟨c S_β([[u ⊗ n]] / h_F), [[z ⊗ n]]⟩        m(u) = Σ_F h_F ∫_F φ_β(|[[u]]| / h_F)

c is the size of the law. Since |[[u ⊗ n]]| = |[[u]]|, the normals drop out of both.
"""

from collections.abc import Callable

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from ..backend.compact import Compact
from ..backend.jump_law import penalize
from ..backend.loops import read_only
from ..backend.parallel import largest, local_size
from ..laws.constitutive import Scalar, n_function, norm
from ..laws.relaxation import Relaxation
from ..spaces.setting import Setting


def default_alpha(degree: int) -> float:
    """Return 10 k²."""
    return 10.0 * degree**2


class Penalty:
    """J(u; ·) and its derivative at a fixed shift. `forms` states it, and a loop computes it.

    A given `alpha` stands for α c. `has_reaction` adds the term that a `Reaction` needs.

    Attributes:
        lagged: The arrays of c and of r |K|, each continuous and piecewise linear if it is used.
    """

    def __init__(
        self,
        setting: Setting,
        relaxation: Relaxation,
        u: fem.Function,
        alpha: float | None,
        has_reaction: bool,
    ) -> None:
        self._setting, self._relaxation, self._u = setting, relaxation, u
        self._alpha = default_alpha(setting.degree) if alpha is None else alpha
        is_sized = alpha is None and not relaxation.law.is_built_in
        self._c = fem.Function(setting.vertices) if is_sized else None
        self._r = fem.Function(setting.vertices) if has_reaction else None
        self.lagged = [np.zeros(0) if f is None else f.x.array for f in (self._c, self._r)]
        self.resize(np.ones(setting.num_cells))
        self._before, self._shares = np.zeros(0), np.zeros((0, 0, 0))

        sides, sizes = setting.sides, setting.facet_sizes
        is_natural = (sides.opposite == np.arange(len(sides.opposite))).reshape(
            sides.slots.shape
        ) & (sides.slots == 0)
        areas = np.where(is_natural, 0.0, sizes.areas) if is_natural.any() else sizes.areas
        vertices = (
            setting.vertices.dofmap.list if is_sized or has_reaction else np.zeros((0, 0), np.int32)
        )
        on, _, _, *rule = sides.tables
        self._weights = rule[0]
        self._tables = (
            sides.sizes,
            on,
            sides.across,
            sides.slots,
            *rule,
            sizes.lengths,
            areas,
            read_only(vertices),
        )

    def forms(self, sides: np.ndarray | None = None) -> tuple[ufl.Form, ufl.Form]:
        """Return J(u; z) on the interior facets, and on Γ_D or some `sides` of it."""
        setting, u, z = self._setting, self._u, ufl.TestFunction(self._setting.broken)
        alpha, (inner, outer) = fem.Constant(setting.mesh, self._alpha), setting.facet_lengths()

        def density(jump: Expr, h: Expr, side: Callable[[Expr], Expr]) -> Expr:
            flux = alpha * self._relaxation.shifted_flux(
                jump / h, None if self._c is None else side(self._c)
            )
            if self._r is not None:
                flux += side(self._r / (2 * ufl.FacetArea(setting.mesh))) * jump
            return flux

        def on_boundary(u_D: Expr) -> Expr:
            return ufl.inner(density(u - u_D, outer, lambda f: f), z)

        inside, degree = (
            ufl.inner(density(ufl.jump(u), inner, lambda f: f("+")), ufl.jump(z)),
            setting.operator_degree,
        )
        return inside * ufl.dS(degree=degree), setting.boundary.integral(on_boundary, degree, sides)

    def add_to(self, vector: np.ndarray) -> None:
        """Add J(u; ·) to the owned values of a vector."""
        self._run(np.zeros(0), vector, np.zeros((0, 0, 0, 0)))

    def linearize(self, matrix: Compact, is_first: bool) -> None:
        """Write J'. For p < 2 and after a first step, write a matrix that does not overshoot."""
        is_careful = self._relaxation["exponent"] < 2
        shape = matrix.blocks.shape[0] * is_careful, matrix.blocks.shape[1], len(self._weights)
        if self._shares.shape != shape:
            self._shares, is_first = np.empty(shape), True
        self._run(self._before[: 0 if is_first else None], np.zeros(0), matrix.blocks)
        self._before = self._u.x.array[: None if is_careful else 0].copy()

    def on_sides(self, sides: np.ndarray) -> np.ndarray:
        """Return this rank's part of J(u; 1) over some sides of Γ_D, for each component."""
        form = self._setting.compiler.form(self.forms(sides)[1])
        return np.asarray(
            fem.assemble_vector(form).array.reshape(-1, self._setting.width).sum(axis=0)
        )

    def resize(self, sizes: np.ndarray) -> None:
        """Set c from its values in the cells."""
        _spread(self._c, sizes)

    def react(self, sizes: np.ndarray) -> None:
        """Set r |K| from its values in the cells."""
        _spread(self._r, sizes)

    def _run(self, before: np.ndarray, vector: np.ndarray, blocks: np.ndarray) -> None:
        law, data = self._relaxation.shifted_numbers(self._alpha), self._setting.data
        state = data.at_points, self._u.x.array, before, self._shares
        penalize(self._setting.comm, *self._tables, *self.lagged, law, *state, vector, blocks)


def _spread(function: fem.Function | None, sizes: np.ndarray) -> None:
    """Give each vertex the largest value of its cells, as E carries a jump into all of them."""
    if function is not None:
        dofmap = function.function_space.dofmap
        values = np.zeros(local_size(dofmap.index_map))
        for corner in dofmap.list[: len(sizes)].T:
            np.maximum.at(values, corner, sizes)
        function.x.array[:] = largest(dofmap.index_map, values)


def jump_modular(setting: Setting, u: fem.Function, p: Scalar, offset: Scalar) -> ufl.Form:
    """Return m(u), for the offset δ + β."""

    def density(jump: Expr, h: Expr) -> Expr:
        return h * n_function(norm(jump) / h, p, offset)

    # φ has a kink where a jump changes sign, which asks for many points.
    degree, (inner, outer) = setting.quadrature_degree + 10, setting.facet_lengths()
    interior = density(ufl.jump(u), inner) * ufl.dS(setting.mesh, degree=degree)
    return interior + setting.boundary.integral(lambda u_D: density(u - u_D, outer), degree)
