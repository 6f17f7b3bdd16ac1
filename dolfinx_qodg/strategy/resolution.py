"""Refusing a root of the discrete equations that cannot be near the solution."""

import numpy as np
import ufl
from dolfinx import fem

from ..backend.mpi.ranks import extremes, maximum
from ..operators.lower_order import LowerOrder
from ..solvers.continuation import DataError
from ..system.flow import FlowSystem
from ..system.system import System
from ..terms.reaction import Reaction

_OPPOSED = 0.6  # For each degree. Up to this Péclet number, Lamé's tube is right to 0.5 %.
_DRIFTING = 1.0  # Above this Péclet number a flux in Σ_h oscillates.
_BLURRED = 1e-3  # Of a flow's stresses. No more of them may be rounding.


def check_resolved(system: System) -> None:
    """Raise if the current u is of that kind."""
    if isinstance(system, FlowSystem):
        _check_stresses(system)
        return
    load = system.terms.load
    if (
        isinstance(load, Reaction)
        and (peclet := load.opposition()) > _OPPOSED * system.discrete.degree
    ):
        raise DataError(
            "Two components are tied by terms with one gradient, and these outweigh the law on a "
            f"cell by {peclet:.2g}. The law sees the DG gradient and the load the broken one, so "
            "the result would be wrong. That happens where a stiff part of an energy is split "
            "between them, as for rubber in r and z, or for a thin plate: refine by "
            f"{peclet / (_OPPOSED * system.discrete.degree):.2g}, or raise the degree."
        )
    if (peclet := _drift_of_inverse_law(system)) > _DRIFTING:
        raise DataError(
            f"The inverse law holds a drift with the cell Péclet number {peclet:.2g}, which a "
            "mixed scheme cannot upwind: write it in the load, as u * dot(b, grad(v)) * dx."
        )


def _drift_of_inverse_law(system: System) -> float:
    """Return the largest |∂D/∂u| h / 2 at the flux 0."""
    discrete = system.discrete
    u = system.unknowns.broken
    if (law := system.relaxation.plain_inverse(u)) is None:
        return 0.0
    terms = LowerOrder(discrete, ufl.TestFunction(discrete.broken), u, ufl.zero(), law)
    own = [wind for (a, b), wind in terms.winds.items() if a == b]
    if not own:
        return 0.0
    square = sum(ufl.replace(w, {terms.direction: axis}) ** 2 for w in own for axis in terms.axes)
    form = ufl.sqrt(square) * ufl.TestFunction(discrete.constants) * discrete.operator_dx
    sums = fem.assemble_vector(discrete.compiler.form(form)).array[: discrete.num_cells]
    return maximum(discrete.comm, sums / discrete.volumes * discrete.spacings / 2)


def _check_stresses(system: FlowSystem) -> None:
    """Raise if a stiff material moves so fast that the rounding of u hides its stress."""
    discrete = system.discrete
    comm = discrete.comm
    viscosities = system.penalty.viscosities
    by_cell = system.unknowns.broken_vector.array_r.reshape(
        -1, discrete.broken.element.space_dimension
    )
    speeds = np.abs(by_cell).max(axis=1)
    noise = maximum(comm, np.finfo(float).eps * viscosities * speeds / discrete.spacings)
    (least,), _ = extremes(comm, viscosities[:, None])
    size = max(
        maximum(comm, np.abs(system.pressure.vector.array_r)),
        least * maximum(comm, speeds) / discrete.diameter,
    )
    if noise > _BLURRED * size and noise > _BLURRED * system.terms.stress.mean_flux().max():
        raise DataError(
            f"Rounding in the velocity leaves a stress of {noise:.1e} in the stiffest material, "
            f"beside {size:.1e} in the flow. Lower its viscosity: a millionfold contrast is "
            "as good as rigid."
        )
