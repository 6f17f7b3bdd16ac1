"""Continuing a series."""

import shutil
from xml.etree import ElementTree

import meshio
import pytest
from dolfinx import fem
from helpers import COMM, ROOT, shuffled_mesh, space
from refusals import refused
from transients import LINEAR

import dolfinx_qodg as qodg


@pytest.fixture(scope="module")
def problem():
    V = space(shuffled_mesh(2, 2))
    return qodg.PrimalProblem(V, LINEAR, [], u=fem.Function(V))


def write(series, problem, *times):
    for time in times:
        problem.u.x.array[:] = time
        series.write(problem, time)


def frames(path):
    """The listed times, once each file has been found to hold its own."""
    listed = ElementTree.parse(path).findall(".//DataSet")
    times = [float(entry.get("timestep")) for entry in listed]
    values = [meshio.read(path.parent / e.get("file")).point_data["u"].max() for e in listed]
    COMM.barrier()
    assert values == pytest.approx(times)
    return times


def test_a_write_drops_what_is_not_before_it(problem, folder):
    path = folder / "a & b.pvd"
    write(qodg.TimeSeries(path, append=True), problem, 0.1, 0.2, 0.3, 0.4)
    series = qodg.TimeSeries(path, append=True)
    assert frames(path) == [0.1, 0.2, 0.3, 0.4]
    write(series, problem, 0.1 + 0.2, 0.35)
    assert frames(path) == [0.1, 0.2, 0.1 + 0.2, 0.35]
    write(series, problem, 0.15)
    assert frames(path) == [0.1, 0.15]
    write(qodg.TimeSeries(path), problem, 3, 1, 2)
    assert frames(path) == [3, 1, 2]
    write(qodg.TimeSeries(path, append=True), problem, 2.5)
    assert frames(path) == [1, 2, 2.5]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_series_of_the_release_is_continued(problem, folder, encoding):
    path = folder / "series.pvd"
    if COMM.rank == 0:
        shutil.copytree(ROOT / "tests/data/released/series", folder, dirs_exist_ok=True)
        path.write_text(path.read_text(), encoding=encoding, newline="\r\n")
    write(qodg.TimeSeries(path, append=True), problem, 3, 4)
    assert frames(path) == [1, 2, 3, 4]


@pytest.mark.parametrize("text", ["", "<VTKFile><Collection><Data", "<VTKFile/>"])
def test_a_broken_series_is_left_alone(problem, folder, text):
    path = folder / "a.pvd"
    if COMM.rank == 0:
        path.write_text(text)
    with refused("Cannot append to .*a.pvd"):
        write(qodg.TimeSeries(path, append=True), problem, 1)
    assert path.read_text() == text
