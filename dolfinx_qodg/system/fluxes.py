"""What the equation leaves over when it is tested with functions of W_k that E z cannot be.

The flux through a part of Γ_D is that remainder for the function whose functionals are those of 1
on the part, and 0 elsewhere. So the fluxes through all parts balance the load on any mesh.
"""

import numpy as np
from dolfinx import fem, la
from numpy.typing import ArrayLike

from ..backend.mpi.ranks import local_size
from ..backend.mpi.sharing import new_function
from ..operators.smoothed_divergence import push_on_walls, work_of
from ..schemes.scheme import Stiffness
from ..spaces.boundary import Boundary
from ..spaces.layout import Layout
from .crouzeix_raviart import FreeNodes
from .system import System


def defect_of(system: System, stresses: list[Stiffness]) -> fem.Function:
    """Return ⟨f, w⟩ - (Σ stresses - π I, ∇w) for the basis w of W_k, as of the last solve."""
    load = system.terms.load.right_side
    result = new_function(load.values.function_space)
    for pressure in system.terms.pressures:
        fem.assemble_vector(
            result.x.array, work_of(system.discrete, pressure.value, system.E.space)
        )
    result.x.array[:] *= -1
    for stress in stresses:
        fem.assemble_vector(result.x.array, stress.against(result.function_space))
    result.x.scatter_reverse(la.InsertMode.add)
    result.x.array[:] = load.values.x.array - result.x.array
    result.x.scatter_forward()
    return result


def boundary_flux(system: System, facets: ArrayLike) -> np.ndarray:
    """Return ∫ S·n over some boundary facets, for each component. Off Γ_D it is the load's."""
    boundary = system.discrete.boundary
    load = system.terms.load.right_side
    chosen = boundary.select(facets)
    fixed = chosen & boundary.fixed
    defect = defect_of(system, system.terms.stress.scheme.stresses)

    W = defect.function_space
    layout = Layout.of(W)
    one = np.zeros(local_size(layout.index_map))
    one[layout.cells] = W.ufl_element().basix_element.interpolation_matrix.sum(axis=1)

    def tested(vector: fem.Function, weights: np.ndarray) -> np.ndarray:
        rows = vector.x.array.reshape(-1, system.width) * weights[:, None]
        return np.asarray(rows[: layout.index_map.size_local].sum(axis=0))

    flux = tested(load.on_sides(chosen & ~fixed), one)
    for pressure in system.terms.pressures:
        flux += push_on_walls(system.discrete, pressure.value, chosen)
    if isinstance(system.unknowns, FreeNodes):
        flux += _at_fixed_nodes(system, system.unknowns, defect, fixed)
    flux -= system.E.wall_forces(defect, chosen)
    # A ds term of the load on a fixed facet never acts, and is no part of the flux there.
    part = one * _shares(boundary, layout, fixed)
    flux += tested(load.on_sides(boundary.fixed), part) - tested(defect, part)
    for penalty in system.terms.penalties:
        flux -= penalty.on_sides(chosen & boundary.sides)
    return np.asarray(system.discrete.comm.allreduce(flux))


def _at_fixed_nodes(
    system: System, unknowns: FreeNodes, defect: fem.Function, sides: np.ndarray
) -> np.ndarray:
    """Return the residual at Crouzeix-Raviart's nodes on some sides, which are no unknowns."""
    residual = -system.E.tested(defect)
    for term in *system.terms.penalties, *system.terms.others:
        term.add_residual(residual)
    shares = _shares(system.discrete.boundary, unknowns.cr.layout, sides)
    z = unknowns.in_broken(shares[:, None]).reshape(-1, 1)
    return np.asarray((residual.array_r.reshape(-1, system.width) * z).sum(axis=0))


def _shares(boundary: Boundary, layout: Layout, sides: np.ndarray) -> np.ndarray:
    """Return the share of some sides among the fixed ones at each node."""
    return np.asarray(boundary.nodes(layout, sides) / np.maximum(boundary.nodes(layout), 1))
