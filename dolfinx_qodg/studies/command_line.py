"""The options that the demos share, and errors as one line from one rank."""

import argparse
import contextlib
import io
import logging
import math
import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path

from mpi4py import MPI

from dolfinx import fem
from dolfinx.mesh import Mesh

from ..accuracy.errors import Errors
from ..accuracy.estimator import Estimate
from ..backend.mpi.failures import wait_for_all
from ..output.files import check_writable
from ..output.picture import plot
from ..output.vtk import write_vtk
from ..problems.problem import Problem
from ..solvers.continuation import ConvergenceError
from .convergence import adaptive_study, convergence_study, write_json
from .memory import check_memory, most_unknowns
from .plots import plot_adaptivity, plot_solved_study, plot_study

_PICTURES = ".png", ".pdf", ".svg"
_PATIENCE = 10  # The seconds for which a rank that has failed waits for the others.


def say(*values: object) -> None:
    """Print from rank 0."""
    if MPI.COMM_WORLD.rank == 0:
        print(*values, flush=True)


def count(text: str) -> int:
    """Parse 0, 1, 2, ..."""
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"must be 0, 1, 2, ..., not {text}")
    return int(text)


def positive(text: str) -> int:
    """Parse 1, 2, 3, ..."""
    if not text.isdecimal() or int(text) == 0:
        raise argparse.ArgumentTypeError(f"must be 1, 2, 3, ..., not {text}")
    return int(text)


def output_file(text: str) -> Path:
    """Parse the name of a file, and fail now if it could not be written at the end."""
    check_writable(MPI.COMM_WORLD, text)
    return Path(text)


def output_folder(text: str) -> Path:
    """Parse the name of a folder, and fail now if nothing can be written to it."""
    check_writable(MPI.COMM_WORLD, Path(text, "result"))
    return Path(text)


def picture_file(text: str) -> Path:
    """Parse the name of a picture, and fail now if it could not be written at the end."""
    if Path(text).suffix.lower() not in _PICTURES:
        raise argparse.ArgumentTypeError(f"must end with one of {', '.join(_PICTURES)}")
    return output_file(text)


def parser(description: str | None, levels: int) -> argparse.ArgumentParser:
    """Return a parser with `--levels` and `--verbose`."""
    layout = argparse.RawDescriptionHelpFormatter
    result = argparse.ArgumentParser(description=description, formatter_class=layout)
    add = result.add_argument
    add("--levels", type=count, default=levels, metavar="N", help=f"refine N times ({levels})")
    add("--verbose", action="store_true", help="report the solver's progress")
    return result


def study_parser(description: str | None, schemes: Sequence[str]) -> argparse.ArgumentParser:
    """Return the parser of a convergence study on the published benchmark."""
    result = parser(description, levels=3)
    add = result.add_argument
    add("--scheme", choices=schemes, default="ldg", help="the scheme (ldg)")
    add("--p", type=float, default=3.0, help="the exponent (3)")
    add("--rho", type=float, default=0.5, help="the rate that the smoothness allows (0.5)")
    add("--degree", type=positive, default=1, help="the polynomial degree k (1)")
    add("--alpha", type=float, help="the weight of the penalty (10 k^2, and 0 for cr)")
    add("--averaging", choices=["mean", "single"], default="mean", help="the nodal average (mean)")
    add("--json", type=output_file, metavar="FILE", help="write the table as JSON")
    add("--plot", type=picture_file, metavar="FILE", help="draw the solution and the errors")
    return result


def example_parser(description: str | None, levels: int, p: float) -> argparse.ArgumentParser:
    """Return the parser of a demo that solves one problem and writes it to a folder."""
    result = parser(description, levels)
    add = result.add_argument
    add("--p", type=float, default=p, help=f"the exponent ({p:g})")
    add("--output", type=output_folder, default="results", help="the folder (results)")
    return result


def with_adaptive(options: argparse.ArgumentParser) -> argparse.ArgumentParser:
    """Add `--adaptive` and `--max-dofs` to a parser, and return it."""
    add = options.add_argument
    add("--adaptive", type=float, metavar="TOL", help="refine until the estimated error is TOL")
    add("--max-dofs", type=positive, metavar="N", help="but to N unknowns at most (what fits)")
    return options


def run_study(
    args: argparse.Namespace,
    pose: Callable[[Mesh], Problem],
    measure: Callable[[Problem], Errors],
    mesh: Mesh,
    title: str,
) -> None:
    """Run and save the study that the options of `with_adaptive(study_parser(...))` ask for."""
    has_penalized_cr = getattr(args, "scheme", None) == "cr" and getattr(args, "alpha", None)
    check_memory(mesh, args.levels, args.degree, factor=2 if has_penalized_cr else 1)
    say(title)
    last: list[fem.Function] = []

    def measure_and_keep(problem: Problem) -> Errors:
        last[:] = [problem.u]
        return measure(problem)

    if args.adaptive is None:
        rate = min(args.rho, args.degree)
        records = convergence_study(pose, measure_and_keep, mesh, args.levels, expected_rate=rate)
    else:
        limits = args.adaptive, args.max_dofs or most_unknowns(mesh, args.degree)
        records, problem = adaptive_study(pose, measure, mesh, *limits, expected_rate=args.degree)
    if args.json:
        write_json(args.json, records)
        say(f"Wrote {args.json}.")
    if args.plot:
        if args.adaptive is None and mesh.topology.dim == 2:
            plot_solved_study(args.plot, last[0], records, rate, title)
        elif args.adaptive is None:
            plot_study(args.plot, records, rate, title)
        else:
            uniform = convergence_study(pose, measure, mesh, args.levels)
            plot_adaptivity(args.plot, problem.u, {"uniform": uniform, "adaptive": records}, title)
        say(f"Wrote {args.plot}.")


def report(problem: Problem, folder: Path, name: str, estimate: Estimate | None = None) -> None:
    """Print the range of a solution, write it for ParaView, and in 2D draw it.

    With an estimate, the file holds the indicators and the picture shows the mesh.
    """
    mesh = problem.u.function_space.mesh
    values = problem.u.x.array
    low = mesh.comm.allreduce(values.min(initial=math.inf), op=MPI.MIN)
    high = mesh.comm.allreduce(values.max(initial=-math.inf), op=MPI.MAX)
    say(f"u ranges from {low:.6g} to {high:.6g}, after {problem.newton_steps} Newton steps.")
    write_vtk(folder / f"{name}.vtu", problem, estimate)
    say(f"Wrote {folder / name}.vtu.")
    if mesh.geometry.dim == 2:
        plot(folder / f"{name}.png", problem.u, name, mesh=estimate is not None)
        say(f"Wrote {folder / name}.png.")


def run(main: Callable[[argparse.Namespace], None], options: argparse.ArgumentParser) -> None:
    """Parse the command line and run a demo. Bad input ends it with one line and the status 1."""
    comm = MPI.COMM_WORLD
    try:
        with contextlib.ExitStack() as stack:
            if comm.rank:
                stack.enter_context(contextlib.redirect_stdout(io.StringIO()))
                stack.enter_context(contextlib.redirect_stderr(io.StringIO()))
            arguments = options.parse_args()
        # A script without `with_adaptive` may pose Crouzeix-Raviart in ("CR", 1) at any --degree.
        is_cr = getattr(arguments, "scheme", None) == "cr" and not hasattr(arguments, "adaptive")
        if is_cr and arguments.degree != 1:
            raise ValueError("This script has Crouzeix-Raviart of degree 1 only: drop --degree.")
        if comm.rank:  # All ranks warn alike.
            warnings.simplefilter("ignore", UserWarning)
        warnings.formatwarning = lambda message, *_, **__: f"warning: {message}\n"
        if arguments.verbose:
            logging.basicConfig(format="%(message)s")
            logging.getLogger("dolfinx_qodg").setLevel(logging.INFO)
        main(arguments)
    except (ValueError, OSError, MemoryError, ConvergenceError) as error:
        _fail(comm, error)


def _fail(comm: MPI.Comm, error: Exception) -> None:
    """Exit on all ranks. The package raises on all, but a rank may run out of memory alone."""
    arrived = wait_for_all(comm, patience=_PATIENCE)
    if comm.rank == 0 or not arrived:
        print(f"error: {error}", file=sys.stderr, flush=True)
    if not arrived:
        comm.Abort(1)
    sys.exit(1)
