"""What a user would write in plain DOLFINx: the paper's recipe, and conforming P1 and P2.

They take their meshes, graded quadrature and compiler flags from the package,
so that all contenders solve one problem and differ only in the solver.
"""

import math
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.fem.petsc import NonlinearProblem
from dolfinx.mesh import Mesh, exterior_facet_indices
from ufl.core.expr import Expr

import dolfinx_qodg as qodg
from dolfinx_qodg.backend.compilation.compiler import Compiler
from dolfinx_qodg.backend.mpi.ranks import num_cells
from dolfinx_qodg.backend.requirements import PETSC_PACKAGES
from dolfinx_qodg.meshes.refinement import child_corners
from dolfinx_qodg.solvers import recipes
from dolfinx_qodg.studies.benchmark import DELTA, ORIGIN, graded_integral, singular_solution
from dolfinx_qodg.system import unknowns

ALPHA = 10.0
OPTIONS = Compiler(MPI.COMM_WORLD).options()
STRICT = {"snes_rtol": 1e-6, "snes_stol": 0, "snes_error_if_not_converged": True}
ALGEBRAIC = recipes.boomeramg("") if "hypre" in PETSC_PACKAGES else {"pc_type": "gamg"}
MULTIGRID = {"ksp_type": "cg", "ksp_rtol": 1e-2, **ALGEBRAIC}


@dataclass
class Result:
    """A solution and the work that it took."""

    u: fem.Function
    newton_steps: int = 0
    linear_iterations: int = 0

    def count(self, problem: NonlinearProblem) -> None:
        """Add the work of a problem's last solve."""
        self.newton_steps += problem.solver.getIterationNumber()
        self.linear_iterations += problem.solver.getLinearSolveIterations()


def flux(A: Expr, p: fem.Constant, shift: Expr | float = 0.0) -> Expr:
    """Return the shifted power law."""
    return (DELTA + shift + ufl.sqrt(ufl.inner(A, A) + 1e-30)) ** (p - 2) * A


def stages(p: float) -> np.ndarray:
    """Return exponents from 2 to p, at most 0.5 apart."""
    return np.linspace(2.0, p, 1 + int(np.ceil(abs(p - 2) / 0.5)))


def recipe(mesh: Mesh, p: float, rho: float) -> Result:
    """Solve IIDG on one mesh: continuation in p, Newton with nleqerr, and MUMPS's LU."""
    V = fem.functionspace(mesh, ("DG", 1))
    u, z = fem.Function(V), ufl.TestFunction(V)
    exponent, shift = fem.Constant(mesh, 2.0), fem.Constant(mesh, 0.0)
    n, h, S = ufl.FacetNormal(mesh), ufl.FacetArea(mesh), flux(ufl.grad(u), exponent)
    ds, dS = ufl.ds(degree=4), ufl.dS(degree=4)
    F = ufl.inner(S, ufl.grad(z)) * ufl.dx(degree=0)
    F -= ufl.inner(ufl.avg(S), ufl.jump(z, n)) * dS + ufl.inner(S, z * n) * ds
    F += ALPHA * flux(ufl.jump(u) / h("+"), exponent, shift) * ufl.jump(z) * dS
    F += ALPHA * flux(u / h, exponent, shift) * z * ds
    solver = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    problem = NonlinearProblem(
        F,
        u,
        petsc_options_prefix="recipe_",
        petsc_options={**STRICT, **solver, "snes_linesearch_type": "nleqerr"},
        **OPTIONS,
    )
    # The load follows the exponent, so that all stages share one exact solution.
    exact = qodg.PowerLaw(exponent, DELTA)(ufl.grad(singular_solution(mesh, p, rho)))
    E, L = qodg.Smoother(V, singular_points=ORIGIN), ufl.inner(exact, ufl.grad(z)) * ufl.dx

    slope = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    magnitude = fem.Expression(
        ufl.sqrt(ufl.inner(ufl.grad(u), ufl.grad(u))), np.full((1, 2), 1 / 3)
    )

    def move_lagged(snes: object, step: int) -> None:
        """Renew the shift between Newton steps, a fixed-point iteration as in the paper."""
        if exponent.value > 2:
            slope.interpolate(magnitude)
            shift.value = mesh.comm.allreduce(slope.x.array.max(initial=0.0), op=MPI.MAX)
            problem.solver.computeFunction(problem.x, problem.b)

    problem.solver.setUpdate(move_lagged)
    result = Result(u)
    for exponent.value in stages(p):
        problem.solver.solve(E.assemble(L), problem.x)
        result.count(problem)
    problem.x.copy(u.x.petsc_vec)
    u.x.scatter_forward()
    return result


def conforming(meshes: list[Mesh], p: float, rho: float) -> Result:
    """Solve with continuous P1, Newton and multigrid, starting each mesh from the one before."""
    result = None
    for mesh in meshes:
        V = fem.functionspace(mesh, ("Lagrange", 1))
        u, v, exponent = fem.Function(V), ufl.TestFunction(V), fem.Constant(mesh, p)
        exact = qodg.PowerLaw(p, DELTA)(ufl.grad(singular_solution(mesh, p, rho)))
        L = graded_integral(ufl.inner(exact, ufl.grad(v)), mesh, 4)
        load = fem.Function(V)
        fem.assemble_vector(load.x.array, fem.form(L, **OPTIONS))
        load.x.scatter_reverse(la.InsertMode.add)
        mesh.topology.create_connectivity(1, 2)
        boundary = fem.locate_dofs_topological(V, 1, exterior_facet_indices(mesh.topology))
        load.x.array[boundary] = 0
        problem = NonlinearProblem(
            ufl.inner(flux(ufl.grad(u), exponent), ufl.grad(v)) * ufl.dx(degree=0),
            u,
            bcs=[fem.dirichletbc(0.0, boundary, V)],
            petsc_options_prefix="conforming_",
            petsc_options={**STRICT, **MULTIGRID},
            **OPTIONS,
        )
        if result is not None:
            coarse = result.u.x.array[result.u.function_space.dofmap.list[: num_cells(mesh) // 4]]
            values = coarse @ child_corners(2).reshape(-1, 3).T
            u.x.array[V.dofmap.list[: num_cells(mesh)].ravel()] = values.ravel()
            u.x.petsc_vec.copy(problem.x)
        exponents, result = stages(p) if result is None else [p], Result(u)
        for exponent.value in exponents:
            problem.solver.solve(load.x.petsc_vec, problem.x)
            result.count(problem)
        problem.x.copy(u.x.petsc_vec)
        u.x.scatter_forward()
    assert result is not None
    return result


def sines(mesh: Mesh) -> Expr:
    """Return the gradient of a product of sines."""
    return ufl.grad(math.prod(ufl.sin(ufl.pi * x) for x in ufl.SpatialCoordinate(mesh)))


def inherit(child: fem.Function, parent: fem.Function) -> None:
    """Interpolate from the mesh that was refined."""
    unknowns.inherit(child, parent, "The parent", "the child's")
    child.x.scatter_forward()


def conforming_p2(meshes: list[Mesh], p: float) -> Result:
    """Solve for `sines` in 3D with continuous P2, Newton and multigrid, nested like P1."""
    result = None
    for mesh in meshes:
        V = fem.functionspace(mesh, ("Lagrange", 2))
        u, v, exponent = fem.Function(V), ufl.TestFunction(V), fem.Constant(mesh, p)
        gap = flux(ufl.grad(u), exponent) - flux(sines(mesh), exponent)
        mesh.topology.create_connectivity(2, 3)
        boundary = fem.locate_dofs_topological(V, 2, exterior_facet_indices(mesh.topology))
        problem = NonlinearProblem(
            ufl.inner(gap, ufl.grad(v)) * ufl.dx(degree=6),
            u,
            bcs=[fem.dirichletbc(0.0, boundary, V)],
            petsc_options_prefix="quadratic_",
            petsc_options={**STRICT, **MULTIGRID},
            **OPTIONS,
        )
        if result is not None:
            inherit(u, result.u)
        exponents, result = stages(p) if result is None else [p], Result(u)
        for exponent.value in exponents:
            problem.solve()
            result.count(problem)
    assert result is not None
    return result
