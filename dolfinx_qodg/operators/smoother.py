"""The smoother as users have it, for any solver."""

from collections.abc import Sequence
from typing import Any

from petsc4py import PETSc

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from ..backend.matrices.products import multiplied_out
from ..backend.mpi.numbering import Numbering, owned_vector
from ..backend.mpi.ranks import collect_garbage
from ..spaces.crouzeix_raviart import CrouzeixRaviart
from ..spaces.dirichlet import Condition, as_conditions
from ..spaces.discretization import Choices, Discretization, check_space
from ..spaces.snapshot import Snapshot
from .loads import Load, RightSide
from .smoothing_map import applied, smoothing_map


class Smoother:
    """The smoother E of a DG or Crouzeix-Raviart space, for use with any solver. Collective.

    E z is continuous, vanishes on the Dirichlet boundary, equals z if z does both already, and
    has (T, ∇E z) = (T, G z) for all broken polynomials T of degree k - 1, if the cells are
    straight.

    The arguments are those of `PrimalProblem`. Of `dirichlet` the values do not count.

    Attributes:
        space: The continuous W_k that holds the range of E.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        *,
        averaging: str = "mean",
        dirichlet: Sequence[Condition] | None = None,
        singular_points: ArrayLike | None = None,
        quadrature_degree: int | None = None,
        form_compiler_options: dict[str, Any] | None = None,
        jit_options: dict[str, Any] | None = None,
    ) -> None:
        check_space(V)
        options = singular_points, quadrature_degree, form_compiler_options, jit_options
        self._V = V
        self._choices = Choices(as_conditions(dirichlet), *options)
        self._averaging = averaging
        self._snapshot: Snapshot | None = None
        self._refresh()
        self.space = self._E.space

    def _refresh(self) -> None:
        if (now := Snapshot(self._V, self._choices)).differs(self._snapshot):
            self._discrete = discrete = Discretization(self._V, self._choices)
            self._E = smoothing_map(discrete, self._averaging)
            self._transpose = multiplied_out(self._E.transpose)
            if discrete.is_cr:
                embedding = CrouzeixRaviart(discrete).embedding(Numbering.of(self._V))
                self._transpose = multiplied_out(embedding.matrix).transposeMatMult(self._transpose)
            self._matrix: PETSc.Mat | None = None
            self._snapshot = now

    @property
    def matrix(self) -> PETSc.Mat:
        """The PETSc matrix of E from V to `space`, with a row for each unknown of the latter."""
        self._refresh()
        if self._matrix is None:
            self._matrix = self._transpose.transpose(PETSc.Mat())
        return self._matrix

    def apply(self, u: fem.Function) -> fem.Function:
        """Return E u as a new, continuous Function in `space`."""
        if not isinstance(u, fem.Function) or u.ufl_function_space() != self._V:
            raise ValueError("The smoother applies to a Function in V: interpolate into V first.")
        self._refresh()
        return applied(self._transpose, u, self.space)

    def assemble(self, L: Load) -> PETSc.Vec:
        """Return the PETSc vector of ⟨f, E z⟩ for the basis z of V. It needs no ghost update."""
        self._refresh()
        collect_garbage(self._discrete.comm)
        vector = self._transpose.createVecLeft()
        values = RightSide(self._discrete, self.space, L).read()
        self._transpose.mult(owned_vector(values), vector)
        if not np.isfinite(vector.norm()):
            raise ValueError("The load is NaN or infinite somewhere: check its coefficients.")
        return vector
