"""`StokesProblem`: the flow of an incompressible fluid."""

import numpy as np
from dolfinx import fem

from ..backend.mpi.sharing import new_function
from ..laws.constitutive import Law
from ..operators import bdm
from ..schemes.primal import primal_scheme
from ..solvers.saddle import SaddleNewton
from ..spaces.discretization import Discretization
from ..system.flow import FlowSystem
from ..system.posing import Recipe, pose_flow
from .problem import Problem


class StokesProblem(Problem):
    """The :doc:`flow </flow>` -div(S(sym ∇u) - π I) = f with div u = 0.

    It has the arguments and the members of `PrimalProblem`, with these differences:

    - V is a space of vectors with a component for each direction.
    - The law is handed the strain rate sym ∇u. So `flux` is the viscous stress, without π.
    - The natural condition is zero traction, and `boundary_flux` is the force ∫ (S - π I) n.
    - The schemes are `"ldg"` and `"cr"`. `alpha` is by default 3 k² and 2, and must be
      positive.
    """

    _law_type = Law
    _schemes = ("ldg", "cr")
    _build = staticmethod(primal_scheme)
    _law_advice = "a law S of the strain rate, such as qodg.Law(lambda D: 2 * mu * D, p=2)"
    _newton_type = SaddleNewton
    _pressure: fem.Function | None = None
    _velocity: fem.Function | None = None
    system: FlowSystem

    def _check_space(self, V: fem.FunctionSpace) -> None:
        super()._check_space(V)
        dim = V.mesh.topology.dim
        if tuple(V.value_shape) != (dim,):
            raise ValueError(f'V must hold a velocity: use ("DG", k, ({dim},)).')

    def _pose(self, discrete: Discretization, recipe: Recipe) -> FlowSystem:
        if recipe.alpha == 0:
            raise ValueError("A flow needs alpha > 0: without jumps Korn's inequality fails.")
        if self._pressure is None:
            self._pressure = new_function(discrete.space(discrete.degree - 1, True), "pressure")
        return pose_flow(discrete, recipe, self._pressure)

    def _copy_results(self) -> None:
        super()._copy_results()
        if self._velocity is not None:
            self._interpolate(self._velocity)

    def _interpolate(self, velocity: fem.Function) -> None:
        system = self.system
        bdm.interpolate(system.discrete, system.divergence, system.unknowns.broken, velocity)

    @property
    def velocity(self) -> fem.Function:
        """The velocity that carries things: a Function in BDM_k that every solve updates.

        Its normal component is continuous, and its divergence is 0 at every point, to the solver's
        tolerance. Before the first solve it is 0. Read it on all ranks, as the first reading
        computes it.
        """
        if self._velocity is None:
            self._velocity = bdm.new_velocity(self.system.discrete)
            if self.is_solved:
                with self.as_solved():
                    self._interpolate(self._velocity)
        return self._velocity

    def _result_arrays(self) -> list[np.ndarray]:
        own = [] if self._velocity is None else [self._velocity.x.array]
        return [*super()._result_arrays(), *own]

    def fields(self) -> dict[str, fem.Function]:
        """Return what a file holds of the solution, by name."""
        return super().fields() | {"pressure": self.pressure}

    @property
    def pressure(self) -> fem.Function:
        """The pressure π, a Function of one degree less than u that every solve updates.

        Its mean is zero where no boundary fixes it.
        """
        assert self._pressure is not None
        return self._pressure
