"""A sample of the random draws, and checks of the verdict itself."""

import dataclasses
import itertools

from mpi4py import MPI

import against_conforming as benchmark
import numpy as np
import pytest
from against_conforming import Outcome, check, judge
from conforming_reference import Method, references
from drawn_laws import FAMILIES
from drawn_problems import FIRST_WITH_CLOCK, FIRST_WITH_FEATURES, draw
from drawn_solutions import Attempt

COMM = MPI.COMM_WORLD
# Each family takes seconds to compile, and each further draw of it a fraction of one.
SAMPLED_FAMILIES = "cross-diffusion", "elastic", "St Venant", "vector Carreau"
DRAWS_OF_EACH = 4
# Plain Newton wanders on this draw, so that rounding decides whether there is a reference.
WITHOUT_REFERENCE = {138}
# A floating torus, a roller in its own unit, slip on a bent wall, and two planes of symmetry.
WITH_FEATURES = 506, 517, 526, 527
WITH_CLOCK = (703,)  # Two materials in a curved box.


def quick_draws(family):
    """Yield the draws of a family that share one element, one scheme's forms and one load."""
    seeds = (seed for seed in itertools.count() if seed not in WITHOUT_REFERENCE)
    for problem in (draw(seed, plain=True) for seed in seeds):
        grid = problem.grid
        is_simple = (problem.dim, grid.degree, grid.is_mixed) == (2, 1, False)
        has_linear_terms = problem.terms and problem.terms.cubic is None
        if problem.family == family and is_simple and grid.scheme != "sip" and has_linear_terms:
            yield problem


SAMPLE = [
    problem
    for family in SAMPLED_FAMILIES
    for problem in itertools.islice(quick_draws(family), DRAWS_OF_EACH)
] + [draw(seed) for seed in WITH_FEATURES + WITH_CLOCK]


@pytest.mark.parametrize("problem", SAMPLE, ids=lambda problem: f"{problem.family}-{problem.seed}")
def test_a_draw_agrees_with_conforming_elements(problem):
    record = check(problem)
    assert record.outcome == Outcome.AGREES, str(record)


@pytest.fixture(scope="module")
def problem():
    """Two components in their own units, with an offset that must not hide an error."""
    base = next(one for one in quick_draws("cross-diffusion") if one.scaling == "separate")
    data = dataclasses.replace(base.data, offset=30.0)
    return dataclasses.replace(base, data=data, sweep=(1.0, 0.0, -1.0))


@pytest.fixture(scope="module")
def theirs(problem):
    return COMM.bcast(references(problem) if COMM.rank == 0 else None)


@pytest.fixture
def ours(theirs):
    """A right answer: the conforming one on the draw's own mesh."""
    return Attempt([reference.coarse.copy() for reference in theirs])


def test_the_error_of_a_discretisation_passes(problem, ours, theirs):
    assert judge(problem, ours, theirs).outcome == Outcome.AGREES


@pytest.mark.parametrize("factor", [0.9, 0.0, np.nan])
@pytest.mark.parametrize("component", [0, 1])
def test_one_wrong_component_of_one_solve_is_caught(problem, ours, theirs, component, factor):
    offset = problem.data.offset
    values = ours.values[2][:, component]
    values[:] = offset + factor * (values - offset)
    record = judge(problem, ours, theirs)
    assert record.outcome == Outcome.DISAGREES
    assert f"solve 3, factor -1: component {component}" in record.message


def test_a_solution_left_from_the_last_solve_is_caught(problem, ours, theirs):
    ours.values[1] = ours.values[0]
    assert judge(problem, ours, theirs).outcome == Outcome.DISAGREES


@pytest.mark.parametrize(
    ("method", "has_diverged", "outcome"),
    [
        (Method.PLAIN, True, Outcome.RAISED),
        (Method.CONTINUATION, True, Outcome.BOTH_FAILED),
        (Method.CONTINUATION, False, Outcome.RAISED),
    ],
)
def test_we_may_diverge_only_where_plain_newton_does(
    problem, theirs, method, has_diverged, outcome
):
    found = [dataclasses.replace(reference, method=method) for reference in theirs]
    failed = Attempt(error="an error", has_diverged=has_diverged)
    assert judge(problem, failed, found).outcome == outcome


def test_a_warning_is_a_fault(problem, ours, theirs):
    ours.warnings.append("a warning")
    assert judge(problem, ours, theirs).outcome in benchmark.FAULTS


def test_a_missing_or_vague_reference_is_no_agreement(problem, ours, theirs):
    vague = [dataclasses.replace(reference, coarse=2 * reference.fine) for reference in theirs]
    for found in [], theirs[:1], vague:
        assert judge(problem, ours, found).outcome == Outcome.UNCHECKED


def test_a_run_resumes_with_the_whole_records_of_the_same_draws(problem, ours, theirs, folder):
    path = folder / "draws.jsonl"
    of_another_draw = judge(problem, ours, theirs)
    kept = dataclasses.replace(of_another_draw, seed=0, problem=repr(draw(0)))
    if COMM.rank == 0:
        path.write_text('{"seed": 1, "fam', encoding="utf-8")
    benchmark.append(path, kept)
    benchmark.append(path, of_another_draw)
    assert benchmark.read(path) == {0: kept}


def features_of(problem):
    features = problem.features
    has = {
        "curved": any(features.bends),
        "periodic": features.periodic,
        "component": any(support.component is not None for support in features.supports),
        "slip": features.slips,
    }
    return {name for name in has if has[name]}


@pytest.mark.serial
def test_the_later_draws_and_the_sample_cover_every_feature():
    every = {"curved", "periodic", "component", "slip"}
    later = [draw(seed) for seed in range(FIRST_WITH_FEATURES, FIRST_WITH_CLOCK)]
    assert not any(features_of(draw(seed)) for seed in range(FIRST_WITH_FEATURES))
    assert all(map(features_of, later))
    for group in SAMPLE, *([one for one in later if one.dim == dim] for dim in (2, 3)):
        assert set().union(*map(features_of, group)) == every


@pytest.mark.serial
def test_the_draws_cover_every_family_and_kind_of_unit():
    problems = [draw(seed) for seed in range(500)]
    units = [unit for one in problems for unit in one.units.unknowns]
    assert problems[7] == draw(7)
    assert {one.family for one in problems} == set(FAMILIES)
    assert {one.grid.scheme for one in problems} == {"ldg", "iidg", "cr", "sip"}
    assert {one.scaling for one in problems} == {"natural", "common", "separate"}
    assert min(units) < 1e-11 < 1e11 < max(units)
