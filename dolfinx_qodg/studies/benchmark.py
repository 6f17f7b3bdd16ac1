"""The published benchmark: its mesh, its exact solution and its four schemes."""

import math
from dataclasses import dataclass
from importlib import resources
from typing import Any

from mpi4py import MPI

import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from ..accuracy.errors import Errors, errors
from ..backend.compilation.compiler import Compiler
from ..laws.constitutive import CarreauLaw, InversePowerLaw, PowerLaw, power
from ..meshes.reading import read_mesh
from ..problems.problem import MixedProblem, PrimalProblem, Problem
from ..spaces.quadrature import CellQuadrature

DELTA = 0.01
ORIGIN = [[0.0, 0.0]]


def square_mesh(comm: MPI.Comm = MPI.COMM_WORLD) -> Mesh:
    """Return the paper's coarsest mesh of (-1, 1)²: 456 triangles, with a vertex at the origin."""
    with resources.as_file(resources.files(__package__) / "data" / "square.msh") as path:
        return read_mesh(path, comm).mesh


def singular_solution(mesh: Mesh, p: float, rho: float) -> Expr:
    """Return the benchmark's exact solution.

    It is (1 - x²)(1 - y²) |x|^b, with the b that allows the rate ρ and little more.
    """
    if not 0 < rho < math.inf:
        raise ValueError(f"rho must be positive, not {rho}: the paper takes 1, 0.5 and 0.2.")
    x = ufl.SpatialCoordinate(mesh)
    half_b = fem.Constant(mesh, (1.01 - 2 * (1 - rho) / p) / 2)
    return (1 - x[0] ** 2) * (1 - x[1] ** 2) * power(ufl.inner(x, x), half_b)


def graded_integral(integrand: Expr, mesh: Mesh, degree: int) -> ufl.Form:
    """Return an integral over the cells that resolves a singularity at the origin."""
    form, *others = CellQuadrature(mesh, ORIGIN).integrals(integrand, degree)
    if others:
        raise ValueError("graded_integral needs a mesh with a vertex at the origin.")
    return form


def compiler_options() -> dict[str, Any]:
    """Return the package's keyword arguments for `fem.form`, which a graded integral needs."""
    return Compiler(MPI.COMM_SELF).options()


@dataclass(frozen=True)
class Benchmark:
    """One case of the benchmark.

    Args:
        scheme: `"ldg"`, `"iidg"`, `"sip"`, or `"cr"`, which has α = 0 unless `alpha` is given.
        p: The exponent.
        rho: The rate that the solution's smoothness allows.
        mixed: Whether to take the mixed formulation, with the paper's inverse law.
        degree: The polynomial degree k.
        alpha: As in `PrimalProblem`.
        averaging: As in `PrimalProblem`.
    """

    scheme: str
    p: float
    rho: float
    mixed: bool = False
    degree: int = 1
    alpha: float | None = None
    averaging: str = "mean"

    def exact(self, mesh: Mesh) -> tuple[Expr, Expr]:
        """Return the exact gradient and the exact flux."""
        law = (CarreauLaw if self.mixed else PowerLaw)(self.p, DELTA)
        gradient = ufl.grad(singular_solution(mesh, self.p, self.rho))
        flux = law(gradient)
        return InversePowerLaw(self.p, DELTA)(flux) if self.mixed else gradient, flux

    def pose(self, mesh: Mesh) -> Problem:
        """Return the problem on a mesh."""
        is_cr = self.scheme == "cr"
        V = fem.functionspace(mesh, ("CR" if is_cr and self.degree == 1 else "DG", self.degree))
        L = ufl.inner(self.exact(mesh)[1], ufl.grad(ufl.TestFunction(V))) * ufl.dx
        return (MixedProblem if self.mixed else PrimalProblem)(
            V,
            (InversePowerLaw if self.mixed else PowerLaw)(self.p, DELTA),
            L,
            scheme=self.scheme,
            alpha=0.0 if is_cr and self.alpha is None else self.alpha,
            averaging=self.averaging,
            singular_points=ORIGIN,
        )

    def errors(self, problem: Problem) -> Errors:
        """Return the errors of a problem that `pose` made."""
        return errors(problem, *self.exact(problem.u.function_space.mesh))
