"""What a primal scheme gains where the load is tested with T z: (-div Π S(g), T z - E z)."""

from petsc4py import PETSc

import ufl
from ufl.core.expr import Expr

from ..backend.matrices.products import SumOfProducts
from ..laws.relaxation import Relaxation
from ..operators.blend import Blend
from ..operators.gradient import GradientMaps
from ..operators.smoothing_map import SmoothingMap
from ..operators.strong_form import StrongForm
from ..spaces.discretization import Discretization
from .flux import Flux, SmoothedFlux
from .scheme import Builder, Pairing, Scheme


class StrongFlux(SmoothedFlux):
    """S(g) in its strong form. `test` takes that to T z - E z."""

    _name = "strong"

    def __init__(self, discrete: Discretization, flux: Flux, blend: Blend) -> None:
        self._strong = StrongForm(discrete, blend.space)
        super().__init__(discrete, flux, self._strong.space)
        self._product = SumOfProducts([(1.0, [blend.departure, self._strong.matrix])])
        self.test = self._product.matrix

    def on_broken(self) -> PETSc.Vec:
        """Return it against each basis function of the broken W_k."""
        return self._strong.matrix @ self.evaluate()

    def _tested(self, flux: Expr, w: Expr) -> Expr:
        return ufl.inner(flux, self._strong.field(w))


def balanced(
    build: Builder,
    blend: Blend,
    discrete: Discretization,
    relaxation: Relaxation,
    gradients: GradientMaps,
    E: SmoothingMap,
) -> Scheme:
    """Return a scheme with that term, unless its flux lies in Σ_h."""
    scheme = build(discrete, relaxation, gradients, E)
    is_plain = relaxation.is_constant and not discrete.is_curved
    if not isinstance(scheme.stiffness, Flux) or (
        is_plain and (discrete.degree == 1 or relaxation.is_linear)
    ):
        return scheme
    strong = StrongFlux(discrete, scheme.stiffness, blend)
    pairings = [*scheme.pairings, Pairing(1.0, strong.test, strong)]
    return scheme._replace(pairings=pairings, beyond=strong.on_broken)
