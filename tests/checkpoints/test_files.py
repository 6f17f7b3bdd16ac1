"""The file of a checkpoint: the stored sample, damage, and a save that is killed."""

import pickle

import numpy as np
import pytest
import ufl
from helpers import COMM, ROOT, assert_same, integral, run
from refusals import refused
from transients import finish, heated

import dolfinx_qodg as qodg

SAMPLE = ROOT / "tests/data/format_1.state"


def test_the_sample_of_format_1_opens_and_resumes():
    """Three ranks saved du/dt = Δu + 2 t on a curved periodic cell, after steps of 1/4 to t = 1."""
    domain, fields = qodg.load(SAMPLE)
    u, clock = fields["u"], fields["clock"]
    assert (fields["count"], fields["note"], clock.steps, float(clock.time)) == (7, "Zürich", 4, 1)
    assert integral(1 * domain.dx("inclusion")) == pytest.approx(np.pi * 0.3**2, rel=2e-3)
    assert integral(1 * ufl.ds(domain.mesh)) == 0
    assert_same(qodg.evaluate(fields["x"], [[0.3, 0.8]]), [[0.3, 0.8]])
    problem = heated(u, ufl.TestFunction(u.function_space), clock, 2 * clock.time)
    assert finish(clock, problem, 1.5, step=0.25) == [1.25, 1.5]
    # BDF2 is exact for t², and what Euler's first step adds to it settles by thirds.
    assert_same(integral(u * ufl.dx), 1.5**2 + 1.5 * (1 - 3.0**-6) / 16)


def flipped(data, place):
    return data[:place] + bytes([data[place] ^ 1]) + data[place:][1:]


DAMAGE = {
    "truncated, with 0 ": lambda data: b"",
    "truncated, with 12 ": lambda data: data[:12],
    "truncated, with 99 ": lambda data: data[:99],
    "truncated": lambda data: data[:-1],
    "no checkpoint": lambda data: pickle.dumps({"u": 1}),
    "use read_mesh": lambda data: (ROOT / "demos/meshes/plate.msh").read_bytes(),
    "newer format 2": lambda data: data[:8] + b"\2" + data[9:],
    "checksum of its header": lambda data: flipped(data, 60),
    "checksum of an array": lambda data: flipped(data, -3),
}


@pytest.mark.parametrize("message", DAMAGE)
def test_a_bad_file_is_refused_by_name(message, folder):
    if COMM.rank == 0:
        (folder / "state").write_bytes(DAMAGE[message](SAMPLE.read_bytes()))
    COMM.barrier()
    with refused(f"Cannot load .*state: .*{message}"):
        qodg.load(folder / "state")


def test_a_missing_file_and_a_folder(folder):
    with refused("There is no checkpoint", FileNotFoundError):
        qodg.load(folder / "state")
    with refused("is a folder", OSError):
        qodg.load(folder)


KILLED = """
from mpi4py import MPI
import os, signal, sys
import dolfinx_qodg as qodg

domain, _ = qodg.load(sys.argv[1])
qodg.save("state", domain, count=1)
if MPI.COMM_WORLD.rank == 1:
    os.fsync = lambda _: os.kill(os.getpid(), signal.SIGKILL)
qodg.save("state", domain, count=2)
"""


@pytest.mark.serial
def test_a_save_that_is_killed_leaves_the_last_one(tmp_path):
    assert run("-c", KILLED, SAMPLE, ranks=2, cwd=tmp_path, check=False).returncode
    domain, fields = qodg.load(tmp_path / "state")
    assert (fields, len(list(tmp_path.iterdir()))) == ({"count": 1}, 2)
    qodg.save(tmp_path / "state", domain, count=3)
    assert [file.name for file in tmp_path.iterdir()] == ["state"]
