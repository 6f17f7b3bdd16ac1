"""The paper's mixed benchmark: the flux is an unknown, and the law is given by its inverse.

    mpirun -n 2 python demos/mixed.py --p 1.5 --rho 0.5 --levels 4

On the square (-1, 1)^2 we solve

    D(sigma) = grad u,    -div sigma = f,    u = 0 on the boundary,

where D(sigma) = (delta^(2(p-1)) + |sigma|^2)^((p'-2)/2) sigma. Read demos/primal.py first.
"""

import argparse

from mpi4py import MPI

import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

import dolfinx_qodg as qodg
from dolfinx_qodg import studies
from dolfinx_qodg.studies import command_line


def main(args: argparse.Namespace) -> None:
    """Run the convergence study."""
    inverse_law = qodg.InversePowerLaw(args.p, delta=0.01)

    def exact_flux(mesh: Mesh) -> ufl.core.expr.Expr:
        # The paper prescribes the flux, and takes D of it for the gradient.
        u = studies.singular_solution(mesh, args.p, args.rho)
        return qodg.CarreauLaw(args.p, delta=0.01)(ufl.grad(u))

    def pose(mesh: Mesh) -> qodg.MixedProblem:
        V = fem.functionspace(mesh, ("DG", args.degree))
        L = ufl.inner(exact_flux(mesh), ufl.grad(ufl.TestFunction(V))) * ufl.dx
        options = {"scheme": args.scheme, "alpha": args.alpha, "averaging": args.averaging}
        return qodg.MixedProblem(V, inverse_law, L, singular_points=[[0.0, 0.0]], **options)

    def measure(problem: qodg.MixedProblem) -> qodg.Errors:
        sigma = exact_flux(problem.u.function_space.mesh)
        return qodg.errors(problem, inverse_law(sigma), flux=sigma)

    title = f"mixed {args.scheme}, k = {args.degree}, p = {args.p:g}, rho = {args.rho:g}"
    command_line.run_study(args, pose, measure, studies.square_mesh(MPI.COMM_WORLD), title)


if __name__ == "__main__":
    parser = command_line.study_parser(__doc__, ["ldg", "iidg"])
    command_line.run(main, command_line.with_adaptive(parser))
