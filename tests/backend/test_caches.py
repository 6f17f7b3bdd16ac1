"""Compiled code: where it is kept, and that it is never stale."""

import fcntl
import json
import os
import shutil

import pytest
from helpers import ROOT, run

pytestmark = pytest.mark.serial
SCRIPT = """
from mpi4py import MPI
import numpy as np, ufl
from dolfinx.mesh import create_unit_square
from dolfinx_qodg.backend.matrices.cellwise import apply_to_cells
from dolfinx_qodg.backend.compilation.compiler import Compiler
mesh, compiler = create_unit_square(MPI.COMM_WORLD, 1, 1), Compiler(MPI.COMM_WORLD)
compiler.expression(ufl.SpatialCoordinate(mesh), np.zeros((1, 2)))
print(compiler.integral(3 * ufl.dx(mesh)))
"""
LOOP = "print(apply_to_cells(MPI.COMM_WORLD, np.eye(1), np.ones((1, 1, 1))).sum())"


def installed(tmp_path):
    """Return a copy of the package, and the options that run it with an empty cache."""
    package = shutil.copytree(
        ROOT / "dolfinx_qodg",
        tmp_path / "dolfinx_qodg",
        ignore=shutil.ignore_patterns("__pycache__"),
    )
    options = {
        "cwd": tmp_path,
        "NUMBA_CACHE_DIR": str(tmp_path / "cache"),
        "PYTHONDONTWRITEBYTECODE": "1",
    }
    return package, options


def test_a_home_folder_that_cannot_be_written(tmp_path):
    nowhere = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), "/proc/nowhere")
    output = run("-c", SCRIPT + LOOP, TMPDIR=str(tmp_path), **nowhere).stdout
    assert list(map(float, output.split())) == pytest.approx([3, 1])
    assert list(tmp_path.rglob("*.nbi"))


def test_a_new_version_with_the_old_dates_and_sizes_compiles_anew(tmp_path):
    package, options = installed(tmp_path)
    assert run("-c", SCRIPT + LOOP, **options).stdout.split()[1] == "1.0"
    (source,) = package.rglob("blocks.py")
    dates = source.stat()
    source.write_text(source.read_text().replace("total = 0.0", "total = 1.0"))
    os.utime(source, ns=(dates.st_atime_ns, dates.st_mtime_ns))
    assert run("-c", SCRIPT + LOOP, **options).stdout.split()[1] == "2.0"


def test_code_is_compiled_once_with_the_users_flags_and_loaded_without_the_lock(tmp_path):
    options = {"cache_dir": "cache", "cffi_extra_compile_args": ["-O1", "-DMINE"], "timeout": 1}
    (tmp_path / "dolfinx_jit_options.json").write_text(json.dumps(options))
    run("-c", SCRIPT, cwd=tmp_path)
    logs = sorted((tmp_path / "cache").glob("*.cached"))
    assert ["-DMINE" in log.read_text() for log in logs] == [True, True]
    with open(tmp_path / "cache/qodg.lock") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        run("-c", SCRIPT, cwd=tmp_path)
    logs[1].unlink()  # As a run leaves it that is killed while it compiles.
    assert float(run("-c", SCRIPT, cwd=tmp_path).stdout) == pytest.approx(3)


def test_an_upgrade_between_the_import_and_the_first_call(tmp_path):
    package, options = installed(tmp_path)
    (source,) = package.rglob("blocks.py")
    upgrade = f"""
import pathlib
source = pathlib.Path({str(source)!r})
source.write_text(source.read_text().replace("total = 0.0", "total = 1.0"))
"""
    assert run("-c", SCRIPT + upgrade + LOOP, **options).stdout.split()[1] == "1.0"
    assert run("-c", SCRIPT + LOOP, **options).stdout.split()[1] == "2.0"


def test_two_jobs_fill_one_cache_at_once_and_a_damaged_one_heals(tmp_path):
    """Each rank acts as a job, and compiles one loop for another type at the same moment."""
    script = """
import time
from mpi4py import MPI
import numpy as np
from numba.core.caching import IndexDataCacheFile as Files
from dolfinx_qodg.backend.compilation.loop import Loop, _SharedCache

@Loop
def half(x):
    return x[0] / 2

if MPI.COMM_WORLD.size > 1:
    save, write = _SharedCache.save_overload, Files._save_index
    _SharedCache.save_overload = lambda *a: (MPI.COMM_WORLD.barrier(), save(*a))
    Files._save_index = lambda *a: (time.sleep(0.3), write(*a))
    half(MPI.COMM_SELF, np.ones(1, [float, int][MPI.COMM_WORLD.rank]))
else:
    print([half(MPI.COMM_SELF, np.ones(1, kind)) for kind in (float, int)])
    print(sum(half._compiled.stats.cache_hits.values()))
"""
    (tmp_path / "job.py").write_text(script)
    options = {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    run(tmp_path / "job.py", ranks=2, **options)
    assert run(tmp_path / "job.py", **options).stdout.splitlines() == ["[0.5, 0.5]", "2"]
    first, second = sorted(tmp_path.rglob("*.nbc"))
    first.write_bytes(second.read_bytes())
    second.write_bytes(b"")
    assert run(tmp_path / "job.py", **options).stdout.splitlines()[0] == "[0.5, 0.5]"
