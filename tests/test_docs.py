"""The manual: its code runs, its links lead somewhere, and it covers the public names.

Python blocks run here, page by page. The shell blocks that run a script of the project run at a
small level. The others build environments and images: scripts/check_release.sh runs those.
"""

import re
import shlex
import shutil

import pytest
from helpers import ROOT, run

from dolfinx_qodg.studies import square_mesh, tables

pytestmark = pytest.mark.serial
PAGES = {path.name: path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}


def blocks(page, language):
    text = PAGES[page].read_text(encoding="utf-8")
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.MULTILINE | re.DOTALL)


def commands():
    for page in PAGES:
        for line in "".join(blocks(page, "sh")).replace("\\\n", "").splitlines():
            yield shlex.split(line, comments=True)


def scripts():
    for words in commands():
        if words[0] in ("python", "mpirun"):
            yield " ".join(words[words.index("python") + 1 :])


@pytest.fixture
def checkout(tmp_path):
    for folder in "demos", "benchmarks":
        shutil.copytree(ROOT / folder, tmp_path / folder)
    return tmp_path


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")])
def test_python_blocks(page, checkout):
    (checkout / "page.py").write_text("\n".join(blocks(page, "python")), encoding="utf-8")
    assert run("page.py", ranks=2, cwd=checkout).stdout


@pytest.mark.parametrize("command", sorted(set(scripts())))
def test_shell_commands_that_run_a_script(command, checkout):
    small = "--scheme iidg --rho 1 --p 2 --levels 1" if "tables" in command else "--levels 0"
    assert run(*command.split(), *small.split(), cwd=checkout).stdout


def test_the_other_shell_commands_are_those_of_the_release_check():
    script = (ROOT / "scripts/check_release.sh").read_text().replace("\\\n", "")
    checked = [shlex.split(line, comments=True) for line in script.splitlines()]
    for words in commands():
        assert words[0] in ("python", "mpirun") or words in checked, words


@pytest.mark.parametrize("page", PAGES)
def test_links(page):
    text = PAGES[page].read_text(encoding="utf-8")
    targets = re.findall(r"\]\(([^)#]+)", text)
    assert [t for t in targets if not (PAGES[page].parent / t).exists()] == []
    if page not in ("README.md", "index.md"):  # The latter is the site's frame for the former.
        assert f"docs/{page}" in PAGES["README.md"].read_text(encoding="utf-8")


@pytest.mark.parametrize("page", PAGES)
def test_formulas_survive_plain_markdown(page):
    """GitHub reads escapes, emphasis and a table's bars before it looks for formulas."""
    text = re.sub(r"```.*?```|`[^`]*`", "", PAGES[page].read_text(encoding="utf-8"), flags=re.S)
    formula = r"^\$\$\n[^$]+\n\$\$$|(?<![^\s(])\$(?! )[^$\n]+(?<! )\$(?!\w)"
    formulas = re.findall(formula, text, re.MULTILINE)
    assert [f for f in formulas if re.search(r"[|*]|\\[^A-Za-z]|\W_|\]\(|<\w", f)] == []
    assert "$" not in re.sub(formula, "", text, flags=re.MULTILINE)


def test_the_printed_rates_are_the_stored_ones_and_meet_their_tolerances():
    text, published = PAGES["reproduction.md"].read_text(encoding="utf-8"), tables.published_rates()
    stored = tables.load(published, ROOT / "benchmarks/tables", 6, square_mesh())
    assert len(stored) == 60
    assert "\n".join(tables.markdown(stored, 6)) in text
    tolerances = {"iidg": 0.01, "ldg": 0.01, "mixed": 0.025, "cr": 0.035}
    for column, result in stored.items():
        for level in 4, 5, 6:
            miss = abs(result.rate(level) - published[column][level])
            assert miss <= tolerances[column.scheme], (column, level)
