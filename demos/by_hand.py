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
from dolfinx.mesh import create_unit_square, exterior_facet_indices

import dolfinx_qodg as qodg
from dolfinx_qodg.studies import command_line
from dolfinx_qodg.studies.memory import check_memory


def by_hand(V: fem.FunctionSpace, S: qodg.Law, L: ufl.Form, bc: qodg.Dirichlet) -> fem.Function:
    """Return the solution, for a V of degree 1 or 2."""
    mesh, k = V.mesh, V.ufl_element().degree
    element = basix.ufl.element("DG", "triangle", k - 1, basix.LagrangeVariant.legendre, shape=(2,))
    u, g = fem.Function(V), fem.Function(fem.functionspace(mesh, element))
    E, beta = qodg.Smoother(V, dirichlet=bc), fem.Constant(mesh, 0.0)

    # The Legendre basis is orthonormal, so testing with T / |det J| gives the values of g = G u.
    T = ufl.TestFunction(g.function_space) / abs(ufl.JacobianDeterminant(mesh))
    gradient = qodg.forms.gradient(u, T, bc)
    stress = ufl.inner(S(g), ufl.grad(ufl.TestFunction(E.space))) * ufl.dx(degree=2 * k + 2)
    penalty = qodg.forms.penalty(u, ufl.TestFunction(V), S, shift=beta, dirichlet=bc)
    G, dS, dJ = (fem.form(ufl.derivative(*of)) for of in [(gradient, u), (stress, g), (penalty, u)])
    gradient, stress, penalty = fem.form([gradient, stress, penalty])
    squares = fem.Expression(ufl.inner(g, g), basix.geometry(mesh.basix_cell()))  # At the corners.
    cells = np.arange(mesh.topology.index_map(2).size_local, dtype=np.int32)
    load = E.assemble(L)

    def residual(snes: PETSc.SNES, x: PETSc.Vec, F: PETSc.Vec) -> None:
        x.copy(u.x.petsc_vec)
        u.x.scatter_forward()
        vector(gradient).copy(g.x.petsc_vec)
        if S.p > 2:  # The max-shift. The Jacobian takes it as fixed.
            largest = squares.eval(mesh, cells).max(initial=0)
            beta.value = mesh.comm.allreduce(largest, MPI.MAX) ** 0.5
        E.matrix.multTranspose(vector(stress), F)
        F += vector(penalty) - load

    def jacobian(snes: PETSc.SNES, x: PETSc.Vec, J: PETSc.Mat, P: PETSc.Mat) -> None:
        J.zeroEntries()
        J += E.matrix.transposeMatMult(matrix(dS) @ matrix(G)) + matrix(dJ)

    snes = PETSc.SNES().create(mesh.comm)
    snes.setFunction(residual, load.duplicate())
    snes.setJacobian(jacobian, matrix(dJ))
    snes.setTolerances(rtol=1e-15, atol=0, stol=1e-12, max_it=100)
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
    check_memory(coarse, args.levels, args.degree, factor=16)  # That leaves room for LU.
    mesh = qodg.refine(coarse, args.levels)
    V, S = fem.functionspace(mesh, ("DG", args.degree)), qodg.PowerLaw(args.p, delta=1.0)
    # A source on the line x = 1/2, written as the divergence of a step.
    x, v = ufl.SpatialCoordinate(mesh), ufl.TestFunction(V)
    L = ufl.conditional(x[0] < 0.5, 10, 0) * v.dx(0) * ufl.dx
    mesh.topology.create_connectivity(1, 2)
    bc = qodg.Dirichlet(x[1] / 2, exterior_facet_indices(mesh.topology))

    u = by_hand(V, S, L, bc)
    problem = qodg.PrimalProblem(V, S, L, dirichlet=bc, petsc_options={"snes_rtol": 1e-12})
    theirs = problem.solve().x.petsc_vec
    gap = (u.x.petsc_vec - theirs).norm() / theirs.norm()
    command_line.say(f"The solution by hand differs from PrimalProblem's by {gap:.1e} of its size.")
    command_line.report(problem, args.output, "by_hand")


if __name__ == "__main__":
    parser = command_line.example_parser(__doc__, levels=1, p=3.0)
    parser.add_argument("--degree", type=int, choices=[1, 2], default=1, help="the degree k (1)")
    command_line.run(main, parser)
