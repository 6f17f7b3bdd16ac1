"""Recompute the paper's twelve tables of convergence rates, beside the published values.

    mpirun -n 2 python demos/paper_tables.py --levels 4
    python demos/paper_tables.py --scheme iidg cr --rho 0.5 --p 2 3

Each finished column is kept in the output folder, so a run that is killed goes on from there.
"""

import argparse
import datetime

from dolfinx_qodg import studies
from dolfinx_qodg.studies import command_line, tables
from dolfinx_qodg.studies.command_line import say
from dolfinx_qodg.studies.memory import check_memory


def duration(seconds: float) -> datetime.timedelta:
    """Round a time for printing."""
    return datetime.timedelta(seconds=round(seconds))


def main(args: argparse.Namespace) -> None:
    """Compute the chosen columns that are missing, and print all the chosen ones."""
    if not 1 <= args.levels <= 6:
        raise ValueError(f"The tables have the levels 1 to 6: --levels {args.levels} is not one.")
    chosen = [
        column
        for column in tables.published_rates()
        if column.scheme in args.scheme and column.rho in args.rho and column.p in args.p
    ]
    mesh, report = studies.square_mesh(), args.output / "tables.md"
    results = tables.load(chosen, args.output, args.levels, mesh)
    missing = [column for column in chosen if column not in results]
    say(f"{len(results)} of {len(chosen)} columns are already in {args.output}.")
    if missing:
        check_memory(mesh, args.levels)

    spent = 0.0
    for done, column in enumerate(missing, start=1):
        result = results[column] = tables.compute(column, mesh, args.levels)
        tables.save(column, result, args.output, mesh)
        spent += result.seconds
        say(
            f"[{len(results)}/{len(chosen)}] {column.scheme}, rho = {column.rho:g}, "
            f"p = {column.p:g}: rate {result.rate(args.levels):.3f} in {result.seconds:.1f} s, "
            f"about {duration(spent / done * (len(missing) - done))} left"
        )

    lines = [
        "Each entry is: computed, published, difference.",
        *tables.markdown({column: results[column] for column in chosen}, args.levels),
        f"\nComputing these columns took {duration(sum(r.seconds for r in results.values()))}.\n",
    ]
    text = "\n".join(lines)
    say(text)
    studies.write_text(report, text)
    tables.plot(args.output / "paper_tables.png", results, args.levels, mesh)


if __name__ == "__main__":
    parser = command_line.parser(__doc__, levels=4)
    for name, kind in ("scheme", str), ("rho", float), ("p", float):
        known = list(dict.fromkeys(getattr(column, name) for column in tables.published_rates()))
        parser.add_argument(f"--{name}", type=kind, nargs="+", choices=known, default=known)
    parser.add_argument(
        "--output",
        type=command_line.output_folder,
        default="results/tables",
        help="the folder (results/tables)",
    )
    command_line.run(main, parser)
