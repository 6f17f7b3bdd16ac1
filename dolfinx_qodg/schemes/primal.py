"""The primal schemes: (S(g), ∇E z) + J(u; z) = ⟨f, E z⟩ for all z.

ldg    g = G u
iidg   g = ∇_h u
sip    g = G u, and the left side gains (S(R u) - S(0), ∇_h(E z - z))
"""

from functools import partial

from ..backend.matrices.products import transposed
from ..laws.relaxation import Relaxation
from ..operators.gradient import GradientMaps
from ..operators.smoothing_map import SmoothingMap
from ..spaces.discretization import Discretization
from .flux import Flux, LeanFlux, SmoothedFlux, is_large
from .scheme import Pairing, Scheme, Stiffness


def primal_scheme(
    name: str,
    discrete: Discretization,
    relaxation: Relaxation,
    gradients: GradientMaps,
    E: SmoothingMap,
) -> Scheme:
    """Return a primal scheme."""
    g = gradients.broken if name == "iidg" and not discrete.is_cr else gradients.dg
    respond = partial(LeanFlux if is_large(discrete) else Flux, discrete, relaxation)
    stiffness = respond(g)

    def against_smoothed(flux: Flux) -> Pairing:
        if discrete.degree == 1 and relaxation.is_constant and not discrete.is_curved:
            # Then it lies in Σ_h, where ∇E z acts as G z does.
            return Pairing(1.0, transposed(gradients.dg.matrix), flux)
        return Pairing(1.0, E.transpose, SmoothedFlux(discrete, flux, E.space))

    pairings = [against_smoothed(stiffness)]
    stresses: list[Stiffness] = [stiffness]
    if name == "sip" and not discrete.is_cr:
        lifted = respond(gradients.lifting, has_offset=False)
        pairings += [
            against_smoothed(lifted),
            Pairing(-1.0, transposed(gradients.broken.matrix), lifted),
        ]
        stresses.append(lifted)
    is_stable = name == "ldg" or discrete.is_cr
    return Scheme(pairings, stiffness, respond, stiffness.projection, stresses, [], is_stable)
