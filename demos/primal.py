"""The paper's primal benchmark: the p-Laplacian with a singular solution and a rough load.

    mpirun -n 8 python demos/primal.py
    python demos/primal.py --scheme iidg --p 1.5 --rho 0.2 --levels 4 --plot errors.png
    python demos/primal.py --degree 2 --adaptive 1e-2 --plot adaptive.png

On the square (-1, 1)^2 we solve

    -div S(grad u) = f,    S(A) = (delta + |A|)^(p-2) A,    u = 0 on the boundary,

for an exact solution that is singular at the origin. Its smoothness allows the rate rho and
hardly more. The load f is no function, only a functional: <f, v> = (S(grad u), grad v). An
ordinary DG method cannot apply that to its discontinuous test functions. Here it acts on their
smoothed versions E v, and the error then falls at the best rate there is.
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
    # The law holds p and delta in Constants, so other values compile nothing new.
    law = qodg.PowerLaw(args.p, delta=0.01)

    def exact_gradient(mesh: Mesh) -> ufl.core.expr.Expr:
        # u = (1 - x^2)(1 - y^2) |x|^b, where b = 1.01 - 2 (1 - rho) / p.
        return ufl.grad(studies.singular_solution(mesh, args.p, args.rho))

    def pose(mesh: Mesh) -> qodg.PrimalProblem:
        # Step 1: the space. The paper's Crouzeix-Raviart scheme has no penalty.
        is_cr = args.scheme == "cr"
        V = fem.functionspace(mesh, ("CR" if is_cr and args.degree == 1 else "DG", args.degree))
        alpha = 0.0 if is_cr and args.alpha is None else args.alpha

        # Step 2: the load, written as for a conforming method. The problem puts E v for v.
        v = ufl.TestFunction(V)
        L = ufl.inner(law(exact_gradient(mesh)), ufl.grad(v)) * ufl.dx

        # Step 3: the problem. Naming the singular point grades the quadrature towards it; a
        # fixed rule would miss the same share of the load and of the error on every level.
        return qodg.PrimalProblem(
            V,
            law,
            L,
            scheme=args.scheme,
            alpha=alpha,
            averaging=args.averaging,
            singular_points=[[0.0, 0.0]],
        )

    def measure(problem: qodg.PrimalProblem) -> qodg.Errors:
        # Step 4: the error. It adds |F(g) - F(grad u)| in L2 and the size of the jumps.
        return qodg.errors(problem, exact_gradient(problem.u.function_space.mesh))

    # Step 5: solve. On one mesh that would be `pose(mesh).solve()`. The study refines the paper's
    # coarse mesh, everywhere or with --adaptive where the estimated error is. It starts each mesh
    # from the one before, and prints each as it finishes.
    title = f"{args.scheme}, k = {args.degree}, p = {args.p:g}, rho = {args.rho:g}"
    command_line.run_study(args, pose, measure, studies.square_mesh(MPI.COMM_WORLD), title)


if __name__ == "__main__":
    # See --help for the options. Bad input ends the run with one line, from one rank.
    parser = command_line.study_parser(__doc__, ["ldg", "iidg", "sip", "cr"])
    command_line.run(main, command_line.with_adaptive(parser))
