"""The order of the backend's folders, and what its loops can rely on."""

import ast
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import pytest
from helpers import ROOT

from dolfinx_qodg.backend.compilation.fixed import Fixed
from dolfinx_qodg.backend.compilation.loop import Loop
from dolfinx_qodg.backend.loops.scratch import scratch

pytestmark = pytest.mark.serial
BACKEND = ROOT / "dolfinx_qodg/backend"
ORDER = ["private", "reference", "mpi", "compilation", "loops", "matrices"]


def nodes(path):
    return ast.walk(ast.parse(path.read_text(encoding="utf-8")))


def test_imports_run_one_way():
    for path in BACKEND.glob("*/*.py"):
        for node in nodes(path):
            if isinstance(node, ast.ImportFrom) and node.level > 1:
                assert node.level == 2, path
                assert ORDER.index(node.module.split(".")[0]) < ORDER.index(path.parent.name), path


def test_all_compiled_code_lies_in_the_folder_whose_text_versions_the_cache():
    for path in BACKEND.parent.rglob("*.py"):
        for node in nodes(path):
            names = {ast.unparse(d).split("(")[0] for d in getattr(node, "decorator_list", [])}
            if names & {"Loop", "twin_of", "inlined", "intrinsic"}:
                assert path.parent == BACKEND / "loops", path


class Shape(NamedTuple):
    rows: int
    order: tuple

    @property
    def columns(self):
        return len(self.order)


@Loop
def permute(shape, factor, x, out):
    work = scratch((shape.rows, shape.columns))
    for i in range(shape.rows):
        for j in range(shape.columns):
            work[i, shape.order[j]] = x[i, j]
    for i in range(shape.rows):
        for j in range(shape.columns):
            out[i, j] = work[i, j]
            if factor is not None:
                out[i, j] *= factor


def test_a_loop_is_compiled_for_each_value_of_its_constants_and_each_absent_part():
    x, out = np.arange(6.0).reshape(2, 3), np.empty((2, 3))
    for order, factor in ((2, 0, 1), None), ((1, 0, 2), None), ((1, 0, 2), 2.0):
        permute(MPI.COMM_SELF, Fixed(Shape(2, order)), factor, x, out)
        assert np.array_equal(out[:, order], (factor or 1) * x)
    assert len(permute._ready) == 3
