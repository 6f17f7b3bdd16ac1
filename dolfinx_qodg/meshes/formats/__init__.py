"""A reader for each format of mesh files. Each returns the file's `Contents`.

meshio names the types of cells. Its readers of whole files drop pieces, cells or sets in silence.
"""

from pathlib import Path

from ..contents import Contents
from . import abaqus, gmsh, med, medit, vtk_legacy, vtu, xdmf

_WITH_ATTRIBUTES = {".vtu": vtu.read, ".pvtu": vtu.read, ".vtk": vtk_legacy.read}
_WITH_GROUPS = {".inp": abaqus.read, ".med": med.read, ".mesh": medit.read, ".meshb": medit.read}


def read(paths: list[Path], attributes: list[str], with_links: bool) -> Contents:
    """Read the format that the suffix tells, or raise a ValueError that says what is wrong."""
    if {path.suffix.lower() for path in paths} <= {".xdmf", ".xmf"}:
        return xdmf.read(paths, attributes)
    if len(paths) > 1:
        raise ValueError("facets= is for .xdmf files")
    (path,) = paths
    suffix = path.suffix.lower()
    if suffix in _WITH_ATTRIBUTES:
        return _WITH_ATTRIBUTES[suffix](path, attributes)
    if suffix not in (known := [".msh", *_WITH_GROUPS]):
        raise ValueError(f"save the mesh as {', '.join([*known, *_WITH_ATTRIBUTES])} or .xdmf")
    if attributes:
        raise ValueError("attribute= is for XDMF and VTK files")
    return gmsh.read(path, with_links) if suffix == ".msh" else _WITH_GROUPS[suffix](path)
