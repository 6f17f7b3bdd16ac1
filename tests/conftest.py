"""The suite runs under plain pytest and, all ranks in step, under mpirun."""

import collections
import gc
import os
import shutil
import sys
import tempfile
from pathlib import Path

from mpi4py import MPI

import pytest
from hypothesis import settings

pytest_plugins = ["loop_checks"]
COMM = MPI.COMM_WORLD
settings.register_profile("seeded", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--part", default="1/1", help="under mpirun, run part i of n, as in 1/2")


def part_of(config):
    part, parts = map(int, config.option.part.split("/"))
    return part - 1, parts


def take_cores(job, jobs):
    """Keep to a share of the cores. Ranks that wait for each other are far slower without."""
    if hasattr(os, "sched_setaffinity") and len(cores := sorted(os.sched_getaffinity(0))) >= jobs:
        # A worker that replaces a crashed one has a higher number.
        os.sched_setaffinity(0, cores[job % jobs :: jobs])


@pytest.hookimpl(wrapper=True)
def pytest_cmdline_main(config):
    """Give each rank its own temporary folder. In a shared one all would clean up at once."""
    if COMM.size == 1:
        return (yield)
    with tempfile.TemporaryDirectory() as config.option.basetemp:
        return (yield)


@pytest.hookimpl(trylast=True)
def pytest_configure(config):
    if worker := getattr(config, "workerinput", None):
        take_cores(int(worker["workerid"].removeprefix("gw")), worker["workercount"])
    else:
        take_cores(*part_of(config))
    if COMM.rank:
        config.pluginmanager.get_plugin("terminalreporter")._tw.write = lambda *a, **k: None


def pytest_collection_modifyitems(config, items):
    seen = collections.Counter()

    def runs_in_parallel(item):
        seen[item.function] += 1
        is_skipped = item.get_closest_marker("sampled") and seen[item.function] % 5 != 1
        return not (is_skipped or item.get_closest_marker("serial"))

    if COMM.size > 1:
        part, parts = part_of(config)
        items[:] = list(filter(runs_in_parallel, items))[part::parts]


def pytest_collection_finish():
    gc.freeze()  # Or each full collection would go through all modules again.


@pytest.hookimpl(trylast=True)
def pytest_runtest_logreport(report):
    """A failure on one rank would leave the others waiting, so it ends the run."""
    if report.failed and COMM.size > 1:
        print(
            f"\nRank {COMM.rank}: {report.nodeid}\n{report.longreprtext}",
            file=sys.__stderr__,
            flush=True,
        )
        COMM.Abort(1)


@pytest.fixture
def folder():
    """A temporary folder that all ranks share."""
    path = Path(COMM.bcast(tempfile.mkdtemp(prefix="qodg ") if COMM.rank == 0 else None))
    yield path
    COMM.barrier()
    if COMM.rank == 0:
        shutil.rmtree(path)
