"""Set the default solver against conforming elements and plain Newton, on random problems.

python benchmarks/against_conforming.py --draws 800 --output results/draws.jsonl
python benchmarks/against_conforming.py --seeds 3 17    # these draws, in full

The package must never disagree in silence, and must converge wherever plain Newton does. The exit
status is 1 if it does either wrong, or if it warns or refuses: every draw is a valid problem. A
warning is due only where a hyperelastic law is not elliptic at the conforming solution either, or
where there is none. The seeds from 500 on add curved cells, periodic sides, rollers and slip walls.
Those from 700 on step through time.

At each factor of a sweep, each component's distance from the fine conforming solution is at most

    4 gap + 0.01 spread + 0.0001 peak,

in root mean squares over the box. The gap is the distance between the conforming solutions on the
draw's own mesh and on the fine one. The spread is the component's deviation from its mean. The
peak is its largest size in the sweep, and matters only where the solution is constant or zero.
Sizes leave out a constant offset in the data. A bound near the size itself proves nothing, so the
draw then counts as unchecked.
"""

import argparse
import collections
import dataclasses
import enum
import json
import pprint
import statistics
import sys
import time
from collections.abc import Sequence
from pathlib import Path

from mpi4py import MPI

import numpy as np
from conforming_reference import Method, Reference, references
from drawn_domains import samples
from drawn_laws import FAMILIES
from drawn_problems import Draw, draw
from drawn_solutions import Attempt, attempt

from dolfinx_qodg.studies.command_line import count, output_file, positive, say

COMM = MPI.COMM_WORLD
# Two quasi-optimal methods on one mesh have like errors. A right answer is about one gap off.
GAPS = 4.0
# A conforming solution can be all but exact where a discontinuous one is not.
OF_SPREAD = 1e-2
# Where the load vanishes, a degenerate law turns the rounding of the flux into this much of u.
OF_PEAK = 1e-4
# In natural units the data are about 1, so a smaller difference is rounding.
ROUNDING = 1e-10
# A solution near zero is measured against this share of the sweep's peak.
LEAST_SIZE = 1e-2
# A wider bound, relative to the size, would pass a solution that is half of the right one.
WIDEST_BOUND = 0.5


class Outcome(enum.StrEnum):
    """The verdicts on a draw."""

    AGREES = "agrees"
    DISAGREES = "silently disagrees"
    WARNED = "we warned"
    RAISED = "we raised"  # where plain Newton converged, or not for want of convergence
    BOTH_FAILED = "both failed"  # we and plain Newton, though a continuation may have succeeded
    UNCHECKED = "unchecked"  # we converged, and the reference is missing or too vague


FAULTS = Outcome.DISAGREES, Outcome.WARNED, Outcome.RAISED


@dataclasses.dataclass(frozen=True)
class Record:
    """The verdict on a draw, and the work that it took. Lists run along the sweep.

    Attributes:
        problem: The draw in full, which tells whether its seed still means the same.
        errors: For each component, the error relative to its size.
        bounds: What those errors may be.
        methods: How the fine reference was found.
    """

    seed: int
    family: str
    summary: str
    outcome: str
    message: str
    errors: list[list[float]]
    bounds: list[list[float]]
    newton_steps: list[int]
    linear_iterations: list[int]
    seconds: float
    methods: list[str]
    reference_steps: list[int]
    reference_seconds: float
    problem: str = dataclasses.field(repr=False)

    def __str__(self) -> str:
        return f"{self.seed}: {self.outcome} ({self.summary}) {self.message}"


def check(problem: Draw) -> Record:
    """Solve a draw both ways, and judge it. Collective; rank 0 computes the references."""
    began = time.perf_counter()
    theirs = COMM.bcast(references(problem) if COMM.rank == 0 else None)
    seconds = time.perf_counter() - began
    return COMM.bcast(judge(problem, attempt(problem, COMM), theirs, seconds))


def judge(problem: Draw, ours: Attempt, theirs: Sequence[Reference], seconds: float = 0) -> Record:
    """Return the verdict on an attempt, given the references and the time that they took."""
    errors, bounds = _errors_and_bounds(problem, ours, theirs)
    outcome, message = _outcome(problem, ours, theirs, errors, bounds)
    return Record(
        seed=problem.seed,
        family=problem.family,
        summary=str(problem),
        outcome=outcome.value,
        message=" ".join(message.split()),
        errors=errors.tolist(),
        bounds=bounds.tolist(),
        newton_steps=ours.newton_steps,
        linear_iterations=ours.linear_iterations,
        seconds=round(ours.seconds, 3),
        methods=[reference.method.value for reference in theirs],
        reference_steps=[reference.newton_steps for reference in theirs],
        reference_seconds=round(seconds, 3),
        problem=repr(problem),
    )


def _errors_and_bounds(
    problem: Draw, ours: Attempt, theirs: Sequence[Reference]
) -> tuple[np.ndarray, np.ndarray]:
    """Return both relative to the solution's size, by solve and component."""
    weights = samples(problem)[1]

    def norm(values: np.ndarray) -> np.ndarray:
        return np.sqrt(weights @ values**2)

    sizes = [norm(reference.fine - problem.data.offset) for reference in theirs]
    peak = np.max(sizes or [0], axis=0)
    errors = np.zeros((min(len(ours.values), len(theirs)), problem.components))
    bounds = np.zeros_like(errors)
    for step in range(len(errors)):
        fine = theirs[step].fine
        gap = norm(theirs[step].coarse - fine)
        spread = norm(fine - weights @ fine)
        size = np.maximum(sizes[step], LEAST_SIZE * (peak + ROUNDING / OF_PEAK))
        errors[step] = norm(ours.values[step] - fine) / size
        bounds[step] = (GAPS * gap + OF_SPREAD * spread + OF_PEAK * peak + ROUNDING) / size
    return np.where(np.isnan(errors), np.inf, errors), bounds


def _outcome(
    problem: Draw,
    ours: Attempt,
    theirs: Sequence[Reference],
    errors: np.ndarray,
    bounds: np.ndarray,
) -> tuple[Outcome, str]:
    """Return the gravest outcome that applies, and its cause."""

    def place(step: int) -> str:
        return f"solve {step + 1}, factor {problem.sweep[step]:.3g}"

    def worst(measure: np.ndarray) -> str:
        at = np.unravel_index(np.argmax(measure), measure.shape)
        off = f"is off by {errors[at]:.2g} of its size, and may be by {bounds[at]:.2g}"
        return f"{place(at[0])}: component {at[1]} {off}"

    solved = len(ours.values)
    misses = [worst(errors / bounds)] if (errors > bounds).any() else []
    failures = [f"{place(solved)}: {ours.error}"] if ours.error else []
    causes = "; ".join([*misses, *failures, *ours.warnings])
    is_easy = solved < len(theirs) and theirs[solved].method == Method.PLAIN
    if misses and not ours.warnings:
        return Outcome.DISAGREES, causes
    if failures and (is_easy or not ours.has_diverged):
        return Outcome.RAISED, causes
    is_in_range = len(theirs) >= solved and all(reference.is_elliptic for reference in theirs)
    may_warn = FAMILIES[problem.family].has_branches and not is_in_range
    if ours.warnings and (misses or not may_warn):
        return Outcome.WARNED, causes
    if failures:
        return Outcome.BOTH_FAILED, causes
    if len(theirs) < solved:
        return Outcome.UNCHECKED, f"{place(len(theirs))}: no reference"
    if bounds.max() > WIDEST_BOUND:
        return Outcome.UNCHECKED, worst(bounds)
    return Outcome.AGREES, worst(errors / bounds)


def table(records: Sequence[Record]) -> str:
    """Return the outcomes by family, with medians over the solves and the total seconds."""
    columns = ["law", *Outcome, "bound", "Newton", "Krylov", "seconds", "reference"]
    lines = [" | ".join(columns), "|".join(["---"] + ["--:"] * (len(columns) - 1))]
    groups = {name: [record for record in records if record.family == name] for name in FAMILIES}
    for name, group in (groups | {"all": records}).items():
        if group:
            lines.append(" | ".join([name, *_entries(group)]))
    return "\n".join(f"| {line} |" for line in lines)


def _entries(group: Sequence[Record]) -> list[str]:
    outcomes = collections.Counter(record.outcome for record in group)
    bounds = [max(row) for record in group for row in record.bounds]
    steps = [number for record in group for number in record.newton_steps]
    iterations = [number for record in group for number in record.linear_iterations]
    return [
        *(str(outcomes[outcome]) for outcome in Outcome),
        f"{statistics.median(bounds or [0]):.1%}",
        f"{statistics.median(steps or [0]):g}",
        f"{statistics.median(iterations or [0]):g}",
        f"{sum(record.seconds for record in group):.0f}",
        f"{sum(record.reference_seconds for record in group):.0f}",
    ]


def read(path: Path | None) -> dict[int, Record]:
    """Return the records of earlier runs by seed, but for those cut off or of another draw."""
    is_there = COMM.rank == 0 and path and path.exists()
    text = COMM.bcast(path.read_text(encoding="utf-8") if is_there else "")
    records = {}
    for line in text.splitlines():
        try:
            record = Record(**json.loads(line))
        except json.JSONDecodeError:
            continue
        if record.problem == repr(draw(record.seed)):
            records[record.seed] = record
    return records


def append(path: Path, record: Record) -> None:
    """Add a record on a line of its own, even after one that was cut off."""
    if COMM.rank == 0:
        with path.open("a+", encoding="utf-8") as file:
            file.seek(0)
            if file.read()[-1:] not in ("", "\n"):
                file.write("\n")
            file.write(json.dumps(dataclasses.asdict(record)) + "\n")


def main() -> None:
    """Check the draws, and print a line for each and a table."""
    layout = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=layout)
    add = parser.add_argument
    add("--draws", type=positive, default=800, help="how many seeds (800)")
    add("--first", type=count, default=0, help="the first seed (0)")
    add("--seeds", type=count, nargs="+", help="solve these anew instead, and print them in full")
    add("--output", type=output_file, help="a file of JSON lines; seeds that it has are skipped")
    args = parser.parse_args()
    known = {} if args.seeds else read(args.output)
    records = []
    for seed in args.seeds or range(args.first, args.first + args.draws):
        if args.seeds:
            say(pprint.pformat(draw(seed), width=100))
        record = known.get(seed) or check(draw(seed))
        records.append(record)
        if args.output and seed not in known:
            append(args.output, record)
        if args.seeds:
            say(pprint.pformat(record, width=100))
        say(record)
    say(table(records))
    sys.exit(any(record.outcome in FAULTS for record in records))


if __name__ == "__main__":
    main()
