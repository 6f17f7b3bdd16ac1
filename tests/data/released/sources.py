"""A point source and a line sink in the unit square, with u = 0 on its boundary.

    mpirun -n 2 python demos/sources.py

Neither load is a function. The point source is admissible because p > 2, and the line lies on
facets, exactly where an ordinary DG test function has two values.
"""

import argparse

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import create_unit_square, locate_entities, meshtags

import dolfinx_qodg as qodg
from dolfinx_qodg.studies import command_line
from dolfinx_qodg.studies.memory import check_memory


def main(args: argparse.Namespace) -> None:
    """Solve, and write the results."""
    mesh = create_unit_square(MPI.COMM_WORLD, 16, 16)
    check_memory(mesh, args.levels)
    line = locate_entities(mesh, 1, lambda x: np.isclose(x[0], 0.75) & (abs(x[1] - 0.5) < 0.26))
    coarse = qodg.TaggedMesh(mesh, facet_tags=meshtags(mesh, 1, line, 1))

    def pose(domain: qodg.TaggedMesh) -> qodg.PrimalProblem:
        V = fem.functionspace(domain.mesh, ("DG", 1))
        source = qodg.PointLoad([[0.3, 0.55]], weights=[1.0])
        sink = -3.0 * ufl.TestFunction(V) * domain.dS(1)
        return qodg.PrimalProblem(V, qodg.PowerLaw(args.p), [source, sink])

    command_line.report(qodg.solve_nested(pose, coarse, args.levels), args.output, "sources")


if __name__ == "__main__":
    command_line.run(main, command_line.example_parser(__doc__, levels=2, p=3.0))
