"""Compare the package with the paper's recipe and with conforming P1, in one go.

    python benchmarks/compare.py               # level 5, with level 6 for the memory
    python benchmarks/compare.py --level 3     # a quick look

Start it without mpirun, on an idle machine: it gives each contender its own MPI job.
"""

import argparse
import json
import subprocess
import sys
from pathlib import Path

PUBLISHED = ["iidg", "ldg", "mixed", "cr"]


def measure(name: str, level: int, ranks: int, repeats: int = 1) -> dict[str, float]:
    """Run a contender, and print and return the run with the median time."""
    script = Path(__file__).with_name("contender.py")
    command = ["mpirun", "-n", str(ranks), sys.executable, str(script), name, str(level)]
    runs = [json.loads(subprocess.check_output(command).splitlines()[-1]) for _ in range(repeats)]
    run = sorted(runs, key=lambda run: run["seconds"])[len(runs) // 2]
    print(
        f"| {name:12} | {level:5} | {ranks:5} | {run['seconds']:7.1f} | {run['gigabytes']:5.2f} "
        f"| {run['newton_steps']:6} | {run['linear_iterations']:6} | {run['error']:.4e} |",
        flush=True,
    )
    return run


def main() -> None:
    """Print the measurements and their ratios."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--level", type=int, default=5)
    parser.add_argument("--ranks", type=int, default=2)
    parser.add_argument("--repeats", type=int, default=1, help="of the iidg runs on --level")
    args = parser.parse_args()
    level, ranks = args.level, args.ranks
    print("| contender    | level | ranks | seconds |    GB | Newton | Krylov | error      |")
    print("|---|--:|--:|--:|--:|--:|--:|--:|")
    runs = {"iidg": measure("iidg", level, ranks, args.repeats)}
    alone = measure("iidg", level, 1, args.repeats)
    for name in [*PUBLISHED[1:], "one-mesh", "conforming", "recipe"]:
        runs[name] = measure(name, level, ranks)
    finer = {name: measure(name, level + 1, ranks) for name in PUBLISHED}

    print()
    for name, run in [*list(runs.items())[1:], ("iidg on 1 rank", alone)]:
        print(f"time of {name} / iidg: {run['seconds'] / runs['iidg']['seconds']:.2f}")
    for name, run in finer.items():
        time, memory = (run[key] / runs[name][key] for key in ("seconds", "gigabytes"))
        print(f"{name}, level {level + 1} / {level}: time {time:.2f}, memory {memory:.2f}")


if __name__ == "__main__":
    main()
