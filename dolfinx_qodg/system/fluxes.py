"""What the equation leaves over when it is tested with functions of W_k that E z cannot be.

The flux through a part of Γ_D is that remainder for the function whose functionals are those of 1
on the part, and 0 elsewhere. So the fluxes through all parts balance the load on any mesh.
"""

from typing import NamedTuple

from petsc4py import PETSc

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from ..backend.mpi.numbering import owned_vector
from ..backend.mpi.ranks import local_size
from ..backend.mpi.sharing import new_function
from ..operators.loads import write_load
from ..operators.smoothed_divergence import push_on_walls, work_of
from ..schemes.scheme import Stiffness
from ..spaces.boundary import Boundary
from ..spaces.layout import Layout
from ..terms.reaction import Reaction
from .crouzeix_raviart import FreeNodes
from .system import System


class _Leftover(NamedTuple):
    """The residual without the penalties, and with the load's sign.

    Attributes:
        smoothed: What it tests with E z, on W_k.
        blended: What it tests with θ z, on the broken W_k, if there is a blend.
    """

    smoothed: fem.Function
    blended: PETSc.Vec | None


def defect_of(system: System, stresses: list[Stiffness]) -> fem.Function:
    """Return ⟨f, w⟩ - (Σ stresses - π I, ∇w) for the basis w of W_k, as of the last solve."""
    return _less(system.terms.load.on_continuous(_forces(system)), stresses)


def _forces(system: System) -> fem.Function:
    """Return the load and the work of any pressure, on the load's space."""
    load = system.terms.load.values
    result = new_function(load.function_space)
    works = [work_of(system.discrete, p.value, load.function_space) for p in system.terms.pressures]
    write_load(result, works)
    result.x.array[:] += load.x.array
    return result


def _less(functional: fem.Function, stresses: list[Stiffness]) -> fem.Function:
    """Take (Σ stresses, ∇w) from a functional on W_k."""
    result = new_function(functional.function_space)
    write_load(result, [stress.against(result.function_space) for stress in stresses])
    result.x.array[:] = functional.x.array - result.x.array
    result.x.scatter_forward()
    return result


def _leftover(system: System) -> _Leftover:
    load = system.terms.load
    scheme = system.terms.stress.scheme
    if not isinstance(load, Reaction):
        return _Leftover(defect_of(system, scheme.stresses), None)
    forces = _forces(system)
    blended = owned_vector(forces).copy()
    if load.load.beyond is not None:
        blended.axpy(1.0, owned_vector(load.load.beyond))
    if scheme.beyond is not None:
        blended.axpy(-1.0, scheme.beyond())
    smoothed = load.blend.on_continuous(owned_vector(forces) - load.blend.weighted(blended))
    return _Leftover(_less(smoothed, scheme.stresses), blended)


def boundary_flux(system: System, facets: ArrayLike) -> np.ndarray:
    """Return ∫ S·n over some boundary facets, for each component. Off Γ_D it is the load's."""
    boundary = system.discrete.boundary
    load = system.terms.load
    chosen = boundary.select(facets)
    fixed = chosen & boundary.fixed
    defect, blended = _leftover(system)

    W = defect.function_space
    layout = Layout.of(W)
    one = np.zeros(local_size(layout.index_map))
    one[layout.cells] = W.ufl_element().basix_element.interpolation_matrix.sum(axis=1)

    def tested(vector: fem.Function, weights: np.ndarray) -> np.ndarray:
        rows = vector.x.array.reshape(-1, system.width) * weights[:, None]
        return np.asarray(rows[: layout.index_map.size_local].sum(axis=0))

    flux = tested(load.on_sides(chosen & ~fixed), one)
    for pressure in system.terms.pressures:
        flux += push_on_walls(system.discrete, pressure.value, load.values.function_space, chosen)
    if isinstance(load, Reaction):
        flux -= load.load.outflow(chosen)
    if isinstance(system.unknowns, FreeNodes) and system.discrete.fixes_nodes:
        flux += _at_fixed_nodes(system, system.unknowns, _residual(system, defect, blended), fixed)
    if isinstance(load, Reaction) and load.blend.projection is not None:
        flux += _at_normal_part(system, load, defect, blended, chosen)
    flux -= system.E.wall_forces(defect, chosen)
    # A ds term of the load on a fixed facet never acts, and is no part of the flux there.
    part = one * _shares(boundary, layout, fixed)
    flux += tested(load.on_sides(boundary.fixed), part) - tested(defect, part)
    for penalty in system.terms.penalties:
        flux -= penalty.on_sides(chosen & boundary.sides)
    return np.asarray(system.discrete.comm.allreduce(flux))


def _residual(system: System, defect: fem.Function, blended: PETSc.Vec | None) -> PETSc.Vec:
    """Return the residual on all of V_h, for a `_Leftover`."""
    residual = -system.E.tested(defect)
    if isinstance(load := system.terms.load, Reaction):
        residual.axpy(-1.0, load.blend.on_own(blended))
    for term in *system.terms.penalties, *system.terms.others:
        term.add_residual(residual)
    return residual


def _at_normal_part(
    system: System, load: Reaction, defect: fem.Function, blended: PETSc.Vec, sides: np.ndarray
) -> np.ndarray:
    """Return the residual at the part of 1 that the BDM interpolant lacks on some sides."""
    projection = load.blend.projection
    assert projection is not None
    residual = -load.blend.on_unprojected(blended)
    if system.terms.normal_jumps is not None:
        residual.axpy(1.0, _residual(system, defect, blended))
    one = residual.duplicate()
    forces = np.empty(system.width)
    for a, unit in enumerate(np.eye(system.width)):
        one.array.reshape(-1, system.width)[:] = unit
        forces[a] = residual.array_r @ projection.removed(one, sides).array_r
    return forces


def _at_fixed_nodes(
    system: System, unknowns: FreeNodes, residual: PETSc.Vec, sides: np.ndarray
) -> np.ndarray:
    """Return the residual at Crouzeix-Raviart's nodes on some sides, which are no unknowns."""
    shares = _shares(system.discrete.boundary, unknowns.cr.layout, sides)
    z = unknowns.in_broken(shares[:, None]).reshape(-1, 1)
    return np.asarray((residual.array_r.reshape(-1, system.width) * z).sum(axis=0))


def _shares(boundary: Boundary, layout: Layout, sides: np.ndarray) -> np.ndarray:
    """Return the share of some sides among the fixed ones at each node."""
    return np.asarray(boundary.nodes(layout, sides) / np.maximum(boundary.nodes(layout), 1))
