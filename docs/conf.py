"""Sphinx's settings for the manual: `make docs`. Neither the build nor the site uses a network."""

import re
import sys
import tomllib
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT))

project = "dolfinx_qodg"
release = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]["version"]
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosectionlabel",
    "sphinx.ext.napoleon",
    "sphinx-mathjax-offline",
]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
smartquotes_action = "D"  # Dashes only, as a docstring's p' is a prime.

# A docstring links to a section by :ref:`text <page:Heading>`, and to a name by `name`.
autosectionlabel_prefix_document = True
default_role = "py:obj"
add_module_names = False
autoclass_content = "both"
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
autodoc_typehints = "none"  # Many of them name internal types.
napoleon_attr_annotations = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"{project} {release}"
html_static_path = ["static"]
html_css_files = ["manual.css"]
html_show_copyright = False
html_copy_source = False


def front_page(app: Any, name: str, source: list[str]) -> None:
    """Open the front page with the README, whose relative links then start from docs/."""
    if name == "index":
        readme = (ROOT / "README.md").read_text(encoding="utf-8")
        readme = re.sub(r"\]\((?!#|\w+:)", "](../", readme).replace("](../docs/", "](")
        source[0] = f"{readme}\n{source[0]}"


def plain_formulas(*arguments: Any) -> None:
    """Typeset the formulas of a docstring, such as |∇_h u|^(p-2), which are written for help()."""

    def typeset(text: str) -> str:
        text = re.sub(r"[|*]", r"\\\g<0>", text)
        text = re.sub(r"\^(?:\(((?:[^()]|\([^()]*\))*)\)|(\w))", r"\\ :sup:`\1\2`\\ ", text)
        return re.sub(r"(?<=(?<!\w)[\w∇])_([A-Za-z])(?![A-Za-z])", r"\\ :sub:`\1`\\ ", text)

    lines = arguments[-1]
    parts = re.split(r"(`[^`]*`)", "\n".join(lines))
    parts[::2] = map(typeset, parts[::2])
    lines[:] = "".join(parts).split("\n")


def setup(app: Any) -> None:
    """Connect the two functions above, the second ahead of Napoleon."""
    app.connect("source-read", front_page)
    app.connect("autodoc-process-docstring", plain_formulas, priority=400)
