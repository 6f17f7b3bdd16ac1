"""The paper's LDG scheme by hand, from `qodg.forms`, the smoother and a plain SNES.

    mpirun -n 2 python demos/by_hand.py

It solves (S(G u), grad E z) + J(u; z) = <f, E z> on the unit square for a line source, and sets
the result beside that of `PrimalProblem`. Start from here to try a scheme of your own.
"""

import argparse

from mpi4py import MPI
from petsc4py import PETSc

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from dolfinx.mesh import create_unit_square

import dolfinx_qodg as qodg
from dolfinx_qodg.studies import command_line
from dolfinx_qodg.studies.memory import check_memory


def solve_by_hand(V: fem.FunctionSpace, S: qodg.Law, L: ufl.Form) -> fem.Function:
    """Return the solution with u = 0 on the boundary, for a V of degree 1 or 2."""
    mesh, k = V.mesh, V.ufl_element().degree
    legendre = basix.LagrangeVariant.legendre
    Sigma = fem.functionspace(
        mesh, basix.ufl.element("DG", "triangle", k - 1, legendre, shape=(2,))
    )
    u, g, beta = fem.Function(V), fem.Function(Sigma), fem.Constant(mesh, 0.0)
    E, z = qodg.Smoother(V), ufl.TestFunction(V)

    # The Legendre basis is orthonormal, so testing with T / |det J| gives the values of G u.
    T = ufl.TestFunction(Sigma) / abs(ufl.JacobianDeterminant(mesh))
    G = matrix(fem.form(qodg.forms.gradient(ufl.TrialFunction(V), T)))
    stress = ufl.inner(S(g), ufl.grad(ufl.TestFunction(E.space))) * ufl.dx(degree=2 * k + 2)
    penalty = qodg.forms.penalty(u, z, S, shift=beta)
    forms = fem.form([stress, penalty, ufl.derivative(stress, g), ufl.derivative(penalty, u)])
    g_at_corners, load = fem.Expression(abs(g**2), basix.geometry(mesh.basix_cell())), E.assemble(L)
    cells = np.arange(mesh.topology.index_map(2).size_local, dtype=np.int32)

    def residual(snes: PETSc.SNES, x: PETSc.Vec, F: PETSc.Vec) -> None:
        x.copy(u.x.petsc_vec)
        G.mult(x, g.x.petsc_vec)
        u.x.scatter_forward()
        if S.p > 2:  # The max-shift. The Jacobian takes it as fixed.
            square = g_at_corners.eval(mesh, cells).max(initial=0.0)
            beta.value = np.sqrt(mesh.comm.allreduce(square, op=MPI.MAX))
        E.matrix.multTranspose(vector(forms[0]), F)
        F += vector(forms[1]) - load

    def jacobian(snes: PETSc.SNES, x: PETSc.Vec, J: PETSc.Mat, P: PETSc.Mat) -> None:
        J.zeroEntries()
        J += E.matrix.transposeMatMult(matrix(forms[2]) @ G) + matrix(forms[3])

    snes = PETSc.SNES().create(mesh.comm)
    snes.setFunction(residual, load.duplicate())
    snes.setJacobian(jacobian, matrix(forms[3]))
    snes.setTolerances(rtol=1e-12, atol=0, stol=1e-12, max_it=100)
    snes.getLineSearch().setType("cp")
    snes.getKSP().setType("preonly")
    snes.getKSP().getPC().setType("lu")
    snes.solve(None, u.x.petsc_vec.copy())
    if not snes.is_converged:
        raise qodg.ConvergenceError("Plain Newton did not converge: take a p nearer to 2.")
    return u


def vector(form: fem.Form) -> PETSc.Vec:
    """Assemble a linear form over all ranks."""
    b = petsc.assemble_vector(form)
    b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    return b


def matrix(form: fem.Form) -> PETSc.Mat:
    """Assemble a bilinear form over all ranks."""
    A = petsc.assemble_matrix(form)
    A.assemble()
    return A


def main(args: argparse.Namespace) -> None:
    """Solve both ways, and compare."""
    coarse = create_unit_square(MPI.COMM_WORLD, 8, 8)
    check_memory(coarse, args.levels + 2, args.degree)  # Factors take as much as two more levels.
    mesh = qodg.refine(coarse, args.levels)
    V, S = fem.functionspace(mesh, ("DG", args.degree)), qodg.PowerLaw(args.p, delta=1.0)
    # A source on the line x = 1/2, written as the divergence of a step.
    x, v = ufl.SpatialCoordinate(mesh), ufl.TestFunction(V)
    L = ufl.conditional(x[0] < 0.5, 10, 0) * v.dx(0) * ufl.dx

    u = solve_by_hand(V, S, L)
    problem = qodg.PrimalProblem(V, S, L, petsc_options={"snes_rtol": 1e-12})
    theirs = problem.solve().x.petsc_vec
    gap = (u.x.petsc_vec - theirs).norm() / theirs.norm()
    command_line.say(f"The solution by hand differs from PrimalProblem's by {gap:.1e} of its size.")
    command_line.report(problem, args.output, "by_hand")


if __name__ == "__main__":
    parser = command_line.example_parser(__doc__, levels=1, p=3.0)
    parser.add_argument("--degree", type=int, choices=[1, 2], default=1, help="the degree k (1)")
    command_line.run(main, parser)
