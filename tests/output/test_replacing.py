"""Writing over a file: its permissions, and a disk that several machines share."""

import errno
import fcntl
import stat

import pytest
from dolfinx import fem
from helpers import COMM, shuffled_mesh, space
from refusals import refused
from transients import LINEAR

import dolfinx_qodg as qodg
from dolfinx_qodg.output import shared_files

WRITERS = {
    "a.state": lambda path, problem: qodg.save(path, problem.u.function_space.mesh, u=problem.u),
    "a.vtu": qodg.write_vtk,
    "a.png": lambda path, problem: qodg.plot(path, problem.u),
}
SHARED = ["a.state", "a.vtu"]


@pytest.fixture
def path(name, folder):
    if COMM.rank == 0:
        (folder / name).write_text("old")
    COMM.barrier()
    return folder / name


def write(path):
    V = space(shuffled_mesh(2, 3))
    WRITERS[path.name](path, qodg.PrimalProblem(V, LINEAR, [], u=fem.Function(V)))


def contents(folder):
    COMM.barrier()
    return [file.read_bytes() for file in folder.iterdir()]


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_keeps_its_mode_and_a_read_only_one_is_refused(path):
    path.chmod(0o400)
    with refused(f"Cannot write .*{path.name}: it is read-only", PermissionError):
        write(path)
    assert contents(path.parent) == [b"old"]
    path.chmod(0o600)
    write(path)
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
    assert path.read_bytes() != b"old"


@pytest.mark.parametrize("name", SHARED)
def test_a_page_that_another_machine_overwrites_does_not_replace_the_file(path, monkeypatch):
    def write_a_stale_page(draft, *arguments):
        usual(draft, *arguments)
        COMM.barrier()
        if COMM.rank == COMM.size - 1:
            with draft.open("r+b") as file:
                file.write(bytes(4096))

    usual = shared_files._write
    monkeypatch.setattr(shared_files, "_write", write_a_stale_page)
    with refused(f"Cannot write .*{path.name}: .*checksum", OSError):
        write(path)
    assert contents(path.parent) == [b"old"]


@pytest.mark.parametrize("name", SHARED)
def test_each_byte_is_written_under_a_lock_if_the_disk_has_any(path, monkeypatch):
    def note(file, kind, length, start):
        locked.extend(range(start, start + length) if kind == fcntl.LOCK_EX else [])
        usual(file, kind, length, start)

    def lack(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    usual, locked = fcntl.lockf, []
    monkeypatch.setattr(fcntl, "lockf", note)
    write(path)
    with_locks = path.read_bytes()
    assert sorted(COMM.allreduce(locked)) == list(range(len(with_locks)))
    monkeypatch.setattr(fcntl, "lockf", lack)
    write(path)
    assert path.read_bytes() == with_locks
