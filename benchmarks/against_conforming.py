"""Set the default solver against conforming elements and plain Newton, on random problems.

python benchmarks/against_conforming.py --draws 500 --output results/draws.jsonl
python benchmarks/against_conforming.py --seeds 3 17    # these draws, in full

The package must never disagree in silence, and must converge wherever plain Newton does. The exit
status is 1 if it does either wrong, or warns: every draw is a valid problem.

At each factor of a sweep, each component's distance from the fine conforming solution is at most

    4 gap + 0.01 spread + 0.0001 peak,

in root mean squares over the box. The gap is the distance between the conforming solutions on the
draw's own mesh and on the fine one. The spread is the component's deviation from its mean. The
peak is its largest size in the sweep, and matters only where the solution is constant or zero.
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
from conforming_reference import Reference, references
from drawn_equations import samples
from drawn_laws import FAMILIES
from drawn_problems import Draw, draw
from drawn_solutions import Attempt, attempt

from dolfinx_qodg.studies.command_line import count, output_file, positive, say

COMM = MPI.COMM_WORLD
GAPS = 4.0
OF_SPREAD = 1e-2
OF_PEAK = 1e-4


class Outcome(enum.StrEnum):
    """The verdicts on a draw."""

    AGREES = "agrees"
    DISAGREES = "silently disagrees"
    WARNED = "we warned"
    RAISED = "we raised"  # where plain Newton converged
    BOTH_FAILED = "both failed"  # we and plain Newton, though a continuation may have succeeded
    UNCHECKED = "no reference"  # we converged, and nothing conforming did


FAULTS = Outcome.DISAGREES, Outcome.WARNED, Outcome.RAISED


@dataclasses.dataclass(frozen=True)
class Record:
    """The verdict on a draw, and the work that it took. Lists run along the sweep.

    Attributes:
        errors: The error of the component that is worst against its bound, relative to its size.
        bounds: That component's bound, likewise.
        methods: How the fine reference was found.
    """

    seed: int
    family: str
    summary: str
    outcome: str
    message: str
    errors: list[float]
    bounds: list[float]
    newton_steps: list[int]
    linear_iterations: list[int]
    seconds: float
    methods: list[str]
    reference_steps: list[int]
    reference_seconds: float

    def __str__(self) -> str:
        return f"{self.seed}: {self.outcome} ({self.summary}) {self.message}".rstrip()


def judge(problem: Draw, ours: Attempt, theirs: Sequence[Reference], seconds: float = 0) -> Record:
    """Return the verdict on an attempt, given the references and the time that they took."""
    weights = samples(problem)[1]

    def size(values: np.ndarray) -> np.ndarray:
        return np.sqrt(weights @ values**2)

    peak = np.max([size(reference.fine) for reference in theirs] or [0], axis=0)
    errors = []
    bounds = []
    misses = []
    for step, (values, reference) in enumerate(zip(ours.values, theirs, strict=False)):
        fine = reference.fine
        error = np.nan_to_num(size(values - fine), nan=np.inf)
        bound = GAPS * size(reference.coarse - fine) + OF_SPREAD * size(fine - weights @ fine)
        bound += OF_PEAK * peak + 1e-12
        worst = np.argmax(error / bound)
        scale = max(size(fine)[worst], 1e-2 * peak[worst], 1e-12)
        errors.append(float(error[worst] / scale))
        bounds.append(float(bound[worst] / scale))
        if errors[-1] > bounds[-1]:
            off = f"is off by {errors[-1]:.3g} of its size, and may be by {bounds[-1]:.3g}"
            misses.append(f"{_place(problem, step)}: component {worst} {off}")
    outcome, message = _outcome(problem, ours, theirs, misses)
    return Record(
        seed=problem.seed,
        family=problem.family,
        summary=str(problem),
        outcome=outcome,
        message=message,
        errors=errors,
        bounds=bounds,
        newton_steps=ours.newton_steps,
        linear_iterations=ours.linear_iterations,
        seconds=round(ours.seconds, 3),
        methods=[reference.method for reference in theirs],
        reference_steps=[reference.newton_steps for reference in theirs],
        reference_seconds=round(seconds, 3),
    )


def _place(problem: Draw, step: int) -> str:
    return f"solve {step + 1}, factor {problem.sweep[step]:.3g}"


def _outcome(
    problem: Draw, ours: Attempt, theirs: Sequence[Reference], misses: list[str]
) -> tuple[Outcome, str]:
    """Return the gravest outcome that applies, and its cause."""
    if misses and not ours.warnings:
        return Outcome.DISAGREES, misses[0]
    step = len(ours.values)
    failure = f"{_place(problem, step)}: {ours.error}" if ours.error else ""
    if failure and step < len(theirs) and theirs[step].method == "plain Newton":
        return Outcome.RAISED, failure
    if ours.warnings:
        return Outcome.WARNED, "; ".join([*misses[:1], *ours.warnings])
    if failure:
        return Outcome.BOTH_FAILED, failure
    if len(theirs) < step:
        return Outcome.UNCHECKED, _place(problem, len(theirs))
    return Outcome.AGREES, ""


def check(problem: Draw) -> Record:
    """Solve a draw both ways, and judge it. Collective; rank 0 computes the references."""
    began = time.perf_counter()
    theirs = COMM.bcast(references(problem) if COMM.rank == 0 else None)
    seconds = time.perf_counter() - began
    return COMM.bcast(judge(problem, attempt(problem, COMM), theirs, seconds))


def table(records: Sequence[Record]) -> str:
    """Return the outcomes by family, with medians over the solves and the total seconds."""
    columns = ["law", *Outcome, "bound", "Newton", "Krylov", "seconds", "reference"]
    lines = [" | ".join(columns), "|".join(["---"] + ["--:"] * (len(columns) - 1))]
    groups = {name: [record for record in records if record.family == name] for name in FAMILIES}
    for name, group in (groups | {"all": records}).items():
        if group:
            outcomes = collections.Counter(record.outcome for record in group)
            bound, newton, krylov = (
                statistics.median([x for record in group for x in getattr(record, field)] or [0])
                for field in ("bounds", "newton_steps", "linear_iterations")
            )
            entries = [name, *(str(outcomes[outcome]) for outcome in Outcome)]
            entries += [f"{bound:.1%}", f"{newton:g}", f"{krylov:g}"]
            entries += [f"{sum(record.seconds for record in group):.0f}"]
            entries += [f"{sum(record.reference_seconds for record in group):.0f}"]
            lines.append(" | ".join(entries))
    return "\n".join(f"| {line} |" for line in lines)


def read(path: Path | None) -> dict[int, Record]:
    """Return the records of earlier runs by seed."""
    is_there = COMM.rank == 0 and path and path.exists()
    text = COMM.bcast(path.read_text(encoding="utf-8") if is_there else "")
    records = (Record(**json.loads(line)) for line in text.splitlines())
    return {record.seed: record for record in records}


def main() -> None:
    """Check the draws, and print those that do not agree and a table."""
    layout = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=layout)
    add = parser.add_argument
    add("--draws", type=positive, default=500, help="how many seeds (500)")
    add("--first", type=count, default=0, help="the first seed (0)")
    add("--seeds", type=count, nargs="+", help="take these instead, and print them in full")
    add("--output", type=output_file, help="add a JSON line for each seed that the file lacks")
    args = parser.parse_args()
    known = read(args.output)
    records = []
    for seed in args.seeds or range(args.first, args.first + args.draws):
        if args.seeds:
            say(pprint.pformat(draw(seed), width=100))
        record = known.get(seed) or check(draw(seed))
        records.append(record)
        if args.output and seed not in known and COMM.rank == 0:
            with args.output.open("a", encoding="utf-8") as file:
                file.write(json.dumps(dataclasses.asdict(record)) + "\n")
        if args.seeds:
            say(pprint.pformat(record, width=100))
        elif record.outcome != Outcome.AGREES:
            say(record)
    say(table(records))
    sys.exit(any(record.outcome in FAULTS for record in records))


if __name__ == "__main__":
    main()
