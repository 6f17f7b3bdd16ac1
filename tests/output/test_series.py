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
from dolfinx_qodg.output import files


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


def names(folder):
    found = sorted(file.relative_to(folder).as_posix() for file in folder.rglob("*.*"))
    COMM.barrier()
    return found


def test_a_fresh_series_sets_the_latest_one_aside_whole(problem, folder):
    path, previous = folder / "run.1.pvd", folder / "run.1.previous.pvd"
    write(qodg.TimeSeries(path), problem, 1, 2, 3)
    qodg.write_vtk(folder / "run.1/mine.vtu", problem)
    write(qodg.TimeSeries(path), problem, 4, 5)
    assert (frames(previous), frames(path)) == ([1, 2, 3], [4, 5])
    write(qodg.TimeSeries(path), problem, 6)
    assert (frames(previous), frames(path)) == ([4, 5], [6])
    assert [name for name in names(folder) if name.endswith(".vtu")] == [
        *(f"run.1.previous/0000{i}.vtu" for i in (0, 1)),
        *("run.1/00000.vtu", "run.1/mine.vtu"),
    ]
    write(qodg.TimeSeries(previous, append=True), problem, 7)
    assert frames(previous) == [4, 5, 7]


def rename(folder, old, new):
    if COMM.rank == 0:
        (folder / old).replace(folder / new)
    COMM.barrier()


def test_the_previous_series_is_restored_by_renaming_it(problem, folder):
    path = folder / "a.pvd"
    write(qodg.TimeSeries(path), problem, 1, 2, 3)
    write(qodg.TimeSeries(path), problem, 9)
    rename(folder, "a.previous.pvd", "a.pvd")
    write(qodg.TimeSeries(path, append=True), problem, 4)
    assert frames(path) == [1, 2, 3, 4]
    write(qodg.TimeSeries(path), problem, 50)
    assert (frames(folder / "a.previous.pvd"), frames(path)) == ([1, 2, 3, 4], [50])


@pytest.mark.parametrize(("name", "times"), [("a.pvd", [3, 4]), ("a.previous.pvd", [1, 2])])
def test_a_renamed_series_keeps_its_frames(problem, folder, name, times):
    path = folder / "a.pvd"
    for run in [1, 2], [3, 4], None, [5, 6, 7], [8], [9, 10]:
        if run is None:
            rename(folder, name, "good.pvd")
        else:
            write(qodg.TimeSeries(path), problem, *run)
            assert frames(path) == run
    assert (frames(folder / "good.pvd"), frames(folder / "a.previous.pvd")) == (times, [8])


def test_setting_aside_goes_on_where_it_was_cut_short(problem, folder, monkeypatch):
    def move_one(*paths):
        monkeypatch.setattr(shutil, "move", lambda *_: 1 / 0)
        move(*paths)

    path, move = folder / "a.pvd", shutil.move
    write(qodg.TimeSeries(path), problem, 1, 2, 3)
    monkeypatch.setattr(shutil, "move", move_one)
    with pytest.raises(ZeroDivisionError):
        write(qodg.TimeSeries(path), problem, 4)
    monkeypatch.undo()
    write(qodg.TimeSeries(path), problem, 4)
    assert (frames(folder / "a.previous.pvd"), frames(path)) == ([1, 2, 3], [4])


def test_a_read_only_series_stays(problem, folder):
    path = folder / "a.pvd"
    write(qodg.TimeSeries(path), problem, 1, 2)
    path.chmod(0o444)
    for append in False, True:
        with refused("a.pvd: it is read-only", PermissionError):
            write(qodg.TimeSeries(path, append=append), problem, 0)
    assert frames(path) == [1, 2]


@pytest.mark.parametrize("append", [False, True])
def test_the_next_run_removes_the_drafts_of_a_killed_one(problem, folder, append):
    path = folder / "a.pvd"
    write(qodg.TimeSeries(path), problem, 1)
    if COMM.rank == 0:
        for target in path, folder / "a/00007.vtu":
            files._draft(target)
    write(qodg.TimeSeries(path, append=append), problem, 2)
    assert [name for name in names(folder) if "draft" in name] == []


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
    COMM.barrier()
    write(qodg.TimeSeries(path), problem, 1)
    assert (folder / "a.previous.pvd").read_text() == text
