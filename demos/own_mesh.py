r"""Solve -div((delta + |grad u|)^(p-2) grad u) = f on your own mesh.

    python demos/own_mesh.py demos/meshes/plate.msh --p 3 --load 0 \
        --dirichlet left=0 --dirichlet right=1 --neumann hole=0.5

Groups go by name or by number. Without --dirichlet, u = 0 on the whole boundary. With it, the
rest of the boundary has no flux, except where --neumann gives one. Curved cells stay
curved, and --periodic joins the sides that a Gmsh file links.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import ufl
from dolfinx import fem

import dolfinx_qodg as qodg
from dolfinx_qodg import studies
from dolfinx_qodg.studies import command_line
from dolfinx_qodg.studies.memory import check_memory, most_unknowns


def assignment(text: str) -> tuple[str, float]:
    """Parse GROUP=NUMBER."""
    name, _, value = text.rpartition("=")
    try:
        if name:
            return name, float(value)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"must be GROUP=NUMBER, such as left=1.5, not {text!r}")


def main(args: argparse.Namespace) -> None:
    """Solve, and write the results."""
    law = (qodg.InversePowerLaw if args.mixed else qodg.PowerLaw)(args.p, args.delta)
    coarse = qodg.read_mesh(
        args.mesh,
        MPI.COMM_WORLD,
        facets=args.facets,
        attribute=args.attribute,
        name=args.name,
        simplices=args.simplices,
        periodic=args.periodic,
    )
    if args.shift:
        coarse = qodg.periodic(coarse, args.shift)
    is_costly = args.scheme == "cr" or args.p < 2
    check_memory(coarse.mesh, args.levels, args.degree, factor=2 if is_costly else 1)

    def group(name: str) -> str | int:
        return int(name) if name.isdecimal() and name not in coarse.physical_groups else name

    def pose(domain: qodg.TaggedMesh) -> qodg.PrimalProblem | qodg.MixedProblem:
        mesh = domain.mesh
        V = fem.functionspace(mesh, ("DG", args.degree))
        v = ufl.TestFunction(V)
        L = [fem.Constant(mesh, args.load) * v * ufl.dx]
        for terms, measure in (
            (args.source, domain.dx),
            (args.neumann, domain.ds),
            (args.line, domain.dS),
        ):
            L += [fem.Constant(mesh, value) * v * measure(group(name)) for name, value in terms]
        L += [qodg.PointLoad([point], weight) for *point, weight in args.point]
        fixed = [
            qodg.Dirichlet(value, domain.facets(group(name))) for name, value in args.dirichlet
        ]
        kind = qodg.MixedProblem if args.mixed else qodg.PrimalProblem
        return kind(V, law, L, scheme=args.scheme, alpha=args.alpha, dirichlet=fixed or None)

    records, estimate = [], None

    def record(problem: qodg.PrimalProblem | qodg.MixedProblem, eta: qodg.Estimate) -> None:
        dofs = problem.u.function_space.dofmap.index_map.size_global
        records.append({"level": len(records), "dofs": dofs, "estimate": eta.total})

    if args.adaptive is None:
        problem = qodg.solve_nested(pose, coarse, args.levels)
        if args.json:
            record(problem, qodg.estimate(problem))
    else:
        most = args.max_dofs or most_unknowns(coarse.mesh, args.degree)
        first = qodg.refine(coarse, args.levels)
        problem = qodg.solve_adaptive(pose, first, args.adaptive, most, record)
        estimate = qodg.estimate(problem)
    command_line.report(problem, args.output, args.mesh.stem, estimate)
    if args.json:
        studies.write_json(args.json, records)


if __name__ == "__main__":
    parser = command_line.example_parser(__doc__, levels=0, p=3.0)
    add = parser.add_argument
    add("mesh", type=Path, help="a Gmsh, XDMF, VTK, Abaqus, MED or Medit file")
    add("--facets", type=Path, metavar="FILE", help="a second .xdmf file, with the facets' tags")
    add("--attribute", action="append", default=[], help="the XDMF or VTK data that hold the tags")
    add("--name", help="the mesh to read, of a MED file that holds several")
    add("--simplices", action="store_true", help="straighten curved cells and split other shapes")
    add("--periodic", action="store_true", help="join the sides that Gmsh's $Periodic names")
    add(
        "--shift",
        type=float,
        nargs="+",
        action="append",
        default=[],
        help="join the sides that this vector matches: X Y [Z]",
    )
    add("--delta", type=float, default=0.0, help="the law's delta (0)")
    add("--load", type=float, default=1.0, help="a source everywhere (1)")
    for option, meaning in {
        "--dirichlet": "the value of u on boundary facets",
        "--neumann": "the flux into the domain through boundary facets",
        "--source": "a further source in cells",
        "--line": "a source on interior facets",
    }.items():
        add(
            option,
            type=assignment,
            action="append",
            default=[],
            metavar="GROUP=NUMBER",
            help=meaning,
        )
    add(
        "--point",
        type=float,
        nargs="+",
        action="append",
        default=[],
        help="a source: X Y [Z] WEIGHT",
    )
    add("--scheme", choices=["ldg", "iidg", "sip", "cr"], default="ldg", help="the scheme (ldg)")
    add("--mixed", action="store_true", help="use the mixed formulation")
    add("--degree", type=command_line.positive, default=1, help="the polynomial degree (1)")
    add("--alpha", type=float, help="the weight of the penalty (10 k^2)")
    add("--json", type=command_line.output_file, metavar="FILE", help="write the estimates")
    command_line.run(main, command_line.with_adaptive(parser))
