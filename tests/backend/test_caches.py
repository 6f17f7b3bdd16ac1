"""Compiled code: where it is kept, and that it is never stale."""

import json
import os
import shutil

import numpy as np
import pytest
import ufl
from helpers import COMM, ROOT, rectangle, run

from dolfinx_qodg.backend.compilation.compiler import Compiler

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
TWIN = "print(apply_to_cells(MPI.COMM_WORLD, np.eye(1), np.ones((1, 1, 1))).sum())"
LOOP = f"import os; os.environ['DOLFINX_QODG_ALWAYS_COMPILE'] = '1'; {TWIN}"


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
    (source,) = package.glob("backend/loops/blocks.py")
    dates = source.stat()
    source.write_text(source.read_text().replace("total = 0.0", "total = 1.0"))
    os.utime(source, ns=(dates.st_atime_ns, dates.st_mtime_ns))
    assert run("-c", SCRIPT + LOOP, **options).stdout.split()[1] == "2.0"


def test_code_is_compiled_once_with_the_users_flags_and_a_damaged_library_heals(tmp_path):
    options = {"cache_dir": "cache", "cffi_extra_compile_args": ["-DMINE"], "cffi_verbose": True}
    (tmp_path / "dolfinx_jit_options.json").write_text(json.dumps(options))
    assert run("-c", SCRIPT, cwd=tmp_path).stdout.count("-DMINE") == 2
    first, _ = (tmp_path / "cache").iterdir()
    first.write_bytes(b"")
    output = run("-c", SCRIPT, cwd=tmp_path).stdout
    assert output.count("-DMINE") == 1
    assert float(output.split()[-1]) == pytest.approx(3)


@pytest.mark.parametrize(
    ("variables", "cause"),
    [
        ({"CC": "no-compiler"}, "install it or set CC"),
        ({"CFLAGS": "--bad"}, "(?s)failed.*bad"),
    ],
)
def test_a_compiler_that_is_missing_or_fails(tmp_path, monkeypatch, variables, cause):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    compiler = Compiler(COMM, jit_options={"cache_dir": tmp_path})
    with pytest.raises(RuntimeError, match=cause):
        compiler.integral(3 * ufl.dx(rectangle(1, 1, 1, 1)))
    assert not list(tmp_path.iterdir())


def test_a_compiler_that_fails_without_reading_a_long_form(tmp_path):
    """Its code is more than a pipe holds, and PETSc ends the process at a broken pipe."""
    script = """
from mpi4py import MPI
import ufl
from dolfinx import fem, mesh
from dolfinx_qodg.backend.compilation.compiler import Compiler
u = fem.Function(fem.functionspace(mesh.create_unit_cube(MPI.COMM_WORLD, 1, 1, 1), ("DG", 4)))
try:
    Compiler(MPI.COMM_WORLD).form(ufl.grad(u) ** 2 * ufl.dx(degree=10))
except RuntimeError as error:
    print("C compiler failed" in str(error))
"""
    output = run("-c", script, ranks=3, CFLAGS="--bad", XDG_CACHE_HOME=str(tmp_path)).stdout
    assert output.count("True") == 3


def test_points_that_print_alike_get_their_own_code():
    square = rectangle(1, 1, 1, 1)
    x, cell = ufl.SpatialCoordinate(square), np.zeros(1, np.int32)
    near, far = (
        Compiler(COMM).expression(x, np.array([[0.25 + shift, 0.25]])).eval(square, cell)
        for shift in (0, 1e-10)
    )
    assert abs(near - far).max() == pytest.approx(1e-10, rel=1e-3)


def test_little_work_compiles_no_loop_but_takes_one_that_is_cached(tmp_path):
    package, options = installed(tmp_path)
    source = package / "backend/loops/blocks.py"
    source.write_text(source.read_text().replace("total = 0.0", "total = 1.0"))
    sums = [run("-c", SCRIPT + call, **options).stdout.split()[1] for call in (TWIN, LOOP, TWIN)]
    assert sums == ["1.0", "2.0", "2.0"]


def test_an_upgrade_between_the_import_and_the_first_call(tmp_path):
    package, options = installed(tmp_path)
    (source,) = package.glob("backend/loops/blocks.py")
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
