"""The rules of the layout, and the interface that has been released."""

import ast
import inspect
import re

import pytest
from helpers import ROOT

import dolfinx_qodg as qodg
from dolfinx_qodg import studies

pytestmark = pytest.mark.serial
PACKAGE = ROOT / "dolfinx_qodg"
# A folder imports only from itself and from those before it.
ORDER = """
    backend solvers laws meshes spaces forms operators schemes probing terms system strategy
    accuracy problems evolution output checkpoints studies
"""
SMOOTHER = "averaging dirichlet singular_points quadrature_degree form_compiler_options jit_options"
PROBLEM = f"V law L * scheme alpha petsc_options petsc_options_prefix {SMOOTHER}"
# Each name with its parameters. Those after a star are keywords.
RELEASED = {
    "PrimalProblem": PROBLEM,
    "MixedProblem": PROBLEM,
    "PrimalProblem.solve": "self * start",
    "PrimalProblem.smoothed": "self",
    "solve_nested": "pose mesh levels",
    "errors": "problem gradient flux",
    "Errors": "natural jumps flux",
    "Dirichlet": "value facets",
    "PointLoad": "points weights",
    **dict.fromkeys(["PowerLaw", "CarreauLaw", "InversePowerLaw"], "p delta"),
    **dict.fromkeys(["Law", "InverseLaw"], "formula p delta"),
    "InversePowerLaw.flux": "self A",
    "Smoother": f"V * {SMOOTHER}",
    "Smoother.apply": "self u",
    "Smoother.assemble": "self L",
    "read_mesh": "path comm * facets attribute name simplices periodic",
    "TaggedMesh": "mesh cell_tags facet_tags physical_groups",
    "refine": "mesh times",
    "write_vtk": "path problem",
    "plot": "path function title",
    "studies.Benchmark": "scheme p rho mixed degree alpha averaging",
    "studies.convergence_study": "pose measure mesh levels * expected_rate tolerance",
    "studies.plot_convergence": "path sizes curves rate title comm",
    "studies.plot_study": "path records rate title",
    "studies.singular_solution": "mesh p rho",
    "studies.square_mesh": "comm",
    "studies.write_json": "path data comm",
    "studies.memory.check_memory": "mesh levels degree components",
    "studies.command_line.run": "main options",
    "studies.command_line.report": "problem folder name",
    "studies.command_line.parser": "description levels",
    "studies.command_line.study_parser": "description schemes",
    "studies.command_line.example_parser": "description levels p",
    "output.files.write_on_root": "comm path write",
}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield node


def test_imports_between_folders_run_one_way():
    order = ORDER.split()
    for path in PACKAGE.glob("*/*.py"):
        for node in imports(path):
            if node.level == 2:
                assert order.index(node.module.split(".")[0]) < order.index(path.parent.name), path
    assert [path.name for path in PACKAGE.glob("*.py")] == ["__init__.py"]


def documented():
    """Return the dotted names, from the package on, that the directives of the API page show."""
    text, module, names = (ROOT / "docs/api.md").read_text(encoding="utf-8"), "", set()
    for kind, name, options in re.findall(r"^\.\. (\w+):: (\S+)\n((?: +.*\n)*)", text, re.M):
        if kind.endswith("module"):
            module = name
        else:
            name = f"{module}.{name}"
        members = re.search(r":members:([^:]*)", options)
        listed = re.findall(r"\w+", members[1]) if members else []
        shows_all = (members and not listed) or ":inherited-members:" in options
        assert not shows_all, f"{name} would show internal members: list the public ones"
        names |= {name, *(f"{name}.{member}" for member in listed)}
    return {name.partition(".")[2] for name in names}


def test_demos_import_documented_names_only():
    known = {name.split(".")[-1] for name in documented()}
    for path in ROOT.glob("demos/*.py"):
        source = path.read_text(encoding="utf-8")
        names = re.findall(r"\b(?:qodg|studies|command_line|tables)\.(\w+)", source)
        for node in imports(path):
            if node.module.startswith("dolfinx_qodg"):
                assert node.module.split(".")[1:2] in ([], ["studies"]), path
                names += [alias.name for alias in node.names]
        assert [n for n in names if n != "md" and n not in known] == [], path


@pytest.mark.parametrize("name", RELEASED)
def test_a_released_signature_still_binds(name):
    target = qodg
    for part in name.split("."):
        target = getattr(target, part)
    positional, _, keywords = (part.split() for part in RELEASED[name].partition("*"))
    signature = inspect.signature(target)
    assert list(signature.parameters)[: len(positional)] == positional
    signature.bind(*positional, **dict.fromkeys(keywords))


def test_the_reference_covers_the_public_names():
    public = {*qodg.__all__, *(f"studies.{name}" for name in studies.__all__)}
    assert public - documented() == set()
