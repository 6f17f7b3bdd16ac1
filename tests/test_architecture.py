import ast
from pathlib import Path

import pytest

import dolfinx_qodg

pytestmark = pytest.mark.serial
# A module imports only from itself and from those before it.
ORDER = """requirements parallel failures caches loops compiler laws relaxation elements meshes
quadrature algebra boundary snapshot facet_sizes setting loads smoother gradient penalty unknowns
terms law_size primal mixed system solvers problems nested errors output studies __init__"""


def test_imports_run_one_way():
    order, package = ORDER.split(), Path(dolfinx_qodg.__file__).parent
    for path in package.rglob("*.py"):
        parts = path.relative_to(package).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                for name in [node.module] if node.module else [alias.name for alias in node.names]:
                    assert order.index(name.split(".")[0]) < order.index(parts[0]), (path, name)
