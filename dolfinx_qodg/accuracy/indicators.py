"""Where the error is, with no exact solution and no load that is a function.

The residual is tested with the basis w_i of W_k, less the functions on Γ_D. With ω_i the support
of w_i, and |g| and the law's size c taken as means on it,

    R_i = ⟨f, w_i⟩ - (S(g), ∇w_i)            t_i = |R_i| / (c ‖∇w_i‖₂ |ω_i|^(1/2))
    η_i² = |ω_i| t_i² ((δ + |g|)^(p-1) + t_i)^(p'-2)

The cells of ω_i share η_i², and add α times the jump modular with their own |g| as the shift.
"""

import functools
from typing import NamedTuple

import basix
import numpy as np
from basix.finite_element import FiniteElement

from ..backend.mpi.ranks import local_size, summed
from ..backend.reference import mass
from ..laws.constitutive import InverseLaw
from ..laws.relaxation import Relaxation
from ..solvers.gauge import ratio
from ..spaces.discretization import Discretization
from ..system.fluxes import defect_of
from ..system.system import System

_WEIGHT = {2: 1.2, 3: 3.0}  # On the η_i², fitted to bring η near the error of smooth solutions.
_MIXED = 1.7  # The error of a mixed problem has a part for the flux too.
_LEAST_SLOPE = 1e-3  # Against max |u| / diam Ω. It keeps a size above rounding.
_TINY = 1e-150  # And this, or its square, keeps it above 0.


class Indicators(NamedTuple):
    """Squares in the units of ‖F(g)‖₂², by owned cell and component.

    Attributes:
        errors: Of the error, if the mesh resolves u.
        layers: What that would gain if it came from a layer that is thinner than the cell.
        solution: Of the solution, with the norm of each component's group.
    """

    errors: np.ndarray
    layers: np.ndarray
    solution: np.ndarray


def indicators(system: System) -> Indicators:
    """Return those of a system's current solution. Collective."""
    discrete = system.discrete
    slopes = system.terms.stress.gradient.cell_norms(system.relaxation.traits)
    sizes = system.measured.local_sizes()
    solution = _solution(system, slopes)
    weight = _WEIGHT[discrete.dim] * (_MIXED if isinstance(system.law, InverseLaw) else 1.0)
    residuals, layers = weight * _residuals(system, slopes, sizes)
    # An error in a stiff material spreads to the soft ones beside it, so it counts by its energy.
    shares = solution / discrete.comm.allreduce(solution.sum(axis=0))
    stiffness = np.maximum(1.0, sizes / discrete.comm.allreduce((shares * sizes).sum(axis=0)))
    jumps = jump_shares(system, slopes)
    layers += jumps * _layers_in_jumps(system, slopes, sizes)
    return Indicators(stiffness * (residuals + jumps), stiffness * layers, solution)


def _layers_in_jumps(system: System, slopes: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return what a jump's share gains, as a factor, if it stands for a layer of width √(ν / r)."""
    discrete = system.discrete
    relaxation = system.relaxation
    viscosities = sizes * relaxation.viscosity(np.maximum(slopes, relaxation.numbers.floor))
    rates = system.terms.load.sizes() / discrete.volumes[:, None]
    diameters = discrete.degree * discrete.spacings[:, None]
    return np.asarray(
        (np.sqrt(1 + ratio(rates, viscosities) * diameters**2) - 1) / system.default_alpha
    )


def _solution(system: System, slopes: np.ndarray) -> np.ndarray:
    """Return about ∫ |F(g)|² over each cell."""
    discrete = system.discrete
    law = system.law
    traits = system.relaxation.traits
    values = traits.tied(discrete.components.peaks(system.unknowns.broken_vector))
    t = np.maximum(slopes, np.maximum(_LEAST_SLOPE * values / discrete.diameter, _TINY))
    squares = (t / (law.delta + t)) ** 2 * (law.delta + t) ** law.p
    return np.asarray(np.maximum(discrete.volumes[:, None] * squares, _TINY**2))


def _residuals(system: System, slopes: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return each owned cell's share of the η_i², and of what a layer would add to them."""
    discrete = system.discrete
    defect = defect_of(system, system.terms.stress.scheme.stresses[:1])
    dofmap = defect.function_space.dofmap
    element = defect.ufl_element().basix_element
    nodes = dofmap.list[: discrete.num_cells]
    size = local_size(dofmap.index_map)

    def on_supports(values: np.ndarray) -> np.ndarray:
        """Add up values by cell, basis function and component over each ω_i."""
        columns = np.moveaxis(np.broadcast_to(values, (*nodes.shape, values.shape[2])), 2, 0)
        sums = [np.bincount(nodes.ravel(), column.ravel(), size) for column in columns]
        return summed(dofmap.index_map, np.column_stack(sums))

    volumes = discrete.volumes[:, None, None]
    energies = _energies(discrete, element)[..., None]
    support = on_supports(volumes)
    energy = on_supports(energies)
    shift = on_supports(volumes * slopes[:, None]) / support
    weighted = on_supports(energies * sizes[:, None])
    reaction = on_supports(system.terms.load.sizes()[:, None] * np.diag(mass(element))[:, None])

    R = np.abs(system.E.admissible(defect))
    t = R * np.sqrt(energy / support) / weighted
    fluidity = _fluidity(system.relaxation, t, shift)
    # Terms in u take up their share of R_i: r ‖w‖² beside the viscosity times ‖∇w‖². The root of
    # that ratio is also the cell's width over a layer's, by which a layer's gradient² is larger.
    damping = 1 + reaction * fluidity / weighted
    densities = (t / damping) ** 2 * fluidity * system.relaxation.numbers.viscosity
    both = np.stack([densities, densities * (np.sqrt(damping) - 1)])
    return np.asarray(discrete.volumes[:, None] * both[:, nodes].sum(axis=2))


def _fluidity(relaxation: Relaxation, t: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """Return ((δ + shift)^(p-1) + |t|)^(p'-2), where all is relative to the law at its pivot.

    Times t² it is like the conjugate of φ_shift.
    """
    p = relaxation.law.p
    delta = relaxation.law.delta
    reference = relaxation.numbers.reference
    norm = np.sqrt(relaxation.traits.combined(t * t))
    flux = np.where(norm > 0, ((delta + shift) / reference) ** (p - 1) + norm / reference, 1.0)
    return np.asarray(flux ** (p / (p - 1) - 2))


def _energies(discrete: Discretization, element: FiniteElement) -> np.ndarray:
    """Return ∫ |∇w|² by owned cell and basis function."""
    slopes = discrete.slopes[:, 1:]
    metric = np.einsum("cax,cbx->cab", slopes, slopes) * discrete.volumes[:, None, None]
    return np.asarray(np.einsum("cab,abi->ci", metric, _reference_energies(element)))


@functools.cache
def _reference_energies(element: FiniteElement) -> np.ndarray:
    points, weights = basix.make_quadrature(element.cell_type, 2 * element.embedded_superdegree)
    gradients = element.tabulate(1, points)[1:, :, :, 0]
    return np.asarray(np.einsum("aqi,bqi,q->abi", gradients, gradients, weights / weights.sum()))


def jump_shares(system: System, slopes: np.ndarray) -> np.ndarray:
    """Return each owned cell's share of α m(u), with (a + t)^(p-2) t² / 2 for φ_a(t)."""
    discrete = system.discrete
    law = system.law
    u = system.unknowns.broken
    sides = discrete.sides
    sizes = discrete.facet_sizes
    squares = (discrete.jumps(u) / sizes.lengths[..., None, None]) ** 2
    t = np.sqrt(system.relaxation.traits.combined(squares))
    shifted = np.where(t > 0, law.delta + slopes[:, None, None] + t, 1.0)
    densities = squares / shifted**2 * shifted**law.p / 2
    weights = sizes.lengths * sizes.areas * np.where(sides.slots, 1, 0.5)
    shares = np.einsum("cfqa,q,cf->ca", densities, sides.tables.weights, weights)
    alpha = system.alpha if law.is_built_in else None  # Any other α holds the size of its law.
    return np.asarray((alpha or system.default_alpha) * shares)
