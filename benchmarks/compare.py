"""Compare the package with the paper's recipe and with conforming elements, in one go.

    python benchmarks/compare.py                           # level 5, with level 6 for the memory
    python benchmarks/compare.py --level 3 --repeats 1     # a quick look

Start it without mpirun, on an idle machine: it gives each contender its own MPI job. The contenders
take turns, and a ratio compares runs of one round, so that a machine's drift largely cancels.
Independent jobs, run side by side, show how far the machine itself lets more ranks help.
"""

import argparse
import json
import statistics
import subprocess
import sys
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

PUBLISHED = ["iidg", "ldg", "mixed", "cr"]

type Run = dict[str, float]


class Entry(NamedTuple):
    """A contender, on a level and a number of ranks, in one job or in several at once."""

    name: str
    level: int
    ranks: int
    jobs: int = 1


def measure(entry: Entry) -> Run:
    """Run a contender, and return the measurements of its slowest job."""
    script = Path(__file__).with_name("contender.py")
    command = ["mpirun", "-n", entry.ranks, sys.executable, script, entry.name, entry.level]
    with ThreadPoolExecutor(entry.jobs) as pool:
        outputs = pool.map(subprocess.check_output, [list(map(str, command))] * entry.jobs)
    run = max((json.loads(text.splitlines()[-1]) for text in outputs), key=lambda r: r["seconds"])
    print(f"{entry}: {run['seconds']:.1f} s", file=sys.stderr, flush=True)
    return run


def spread(values: Sequence[float], digits: int) -> str:
    """Format the median, and the range if there are several values."""
    median, low, high = (f"{f(values):.{digits}f}" for f in (statistics.median, min, max))
    return f"{median} ({low}–{high})" if len(values) > 1 else median


def report(runs: dict[Entry, list[Run]], pairs: list[tuple[str, Entry, Entry]]) -> None:
    """Print a table of the runs, and one of the ratios between the labelled pairs."""
    print("| Contender | Level | Ranks | Seconds | GB | Newton | Krylov | Error |")
    print("|---|--:|--:|--:|--:|--:|--:|--:|")
    for (name, level, ranks, jobs), rounds in runs.items():
        cores = f"{jobs} jobs of {ranks}" if jobs > 1 else ranks
        run = max(rounds, key=lambda run: run["gigabytes"])
        print(
            f"| `{name}` | {level} | {cores} | {spread([r['seconds'] for r in rounds], 1)} "
            f"| {run['gigabytes']:.2f} | {run['newton_steps']} | {run['linear_iterations']} "
            f"| {run['error']:.4e} |"
        )
    print("\n| Ratio | Time | Memory |\n|---|--:|--:|")
    for label, first, second in pairs:
        time, memory = (
            [a[key] / b[key] for a, b in zip(runs[first], runs[second], strict=False)]
            for key in ("seconds", "gigabytes")
        )
        print(f"| {label} | {spread(time, 2)} | {statistics.median(memory):.2f} |")


def main() -> None:
    """Measure, and print the measurements and their ratios."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--level", type=int, default=5)
    parser.add_argument("--ranks", type=int, default=2)
    parser.add_argument("--repeats", type=int, default=3, help="the number of rounds (3)")
    args = parser.parse_args()
    if args.ranks < 1 or args.repeats < 1 or args.level < 0:
        parser.error("--ranks and --repeats must be at least 1, and --level at least 0")

    iidg = Entry("iidg", args.level, args.ranks)
    alone = iidg._replace(ranks=1)
    pairs = [
        ("`iidg` on 1 rank / `iidg`", alone, iidg),
        (f"{args.ranks} jobs side by side / one alone", alone._replace(jobs=args.ranks), alone),
    ]
    conforming, cube = (
        iidg._replace(name="conforming"),
        Entry("3d", max(args.level - 2, 0), args.ranks),
    )
    for name in PUBLISHED:
        pairs.append((f"`{name}` / `conforming`", iidg._replace(name=name), conforming))
    for name in "one-mesh", "recipe":
        pairs.append((f"`{name}` / `iidg`", iidg._replace(name=name), iidg))
    pairs.append(("`3d` / `3d-conforming`", cube, cube._replace(name="3d-conforming")))
    for name in PUBLISHED:
        coarse = iidg._replace(name=name)
        fine = coarse._replace(level=args.level + 1)
        pairs.append((f"`{name}`, level {fine.level} / {coarse.level}", fine, coarse))

    runs: dict[Entry, list[Run]] = {entry: [] for _, *pair in pairs for entry in pair}
    for _ in range(args.repeats):
        for entry, rounds in runs.items():
            is_slow = entry.level != args.level or entry.name == "recipe"
            if not (is_slow and rounds):
                rounds.append(measure(entry))
    report(runs, pairs)


if __name__ == "__main__":
    main()
