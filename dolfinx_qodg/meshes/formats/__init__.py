"""A reader for each format of mesh files. Each returns the file's `Contents`.

meshio names the types of cells. Its readers of whole files drop pieces, cells or sets in silence.
"""

from pathlib import Path

from ..contents import Contents
from . import abaqus, gmsh, med, medit, vtk_legacy, vtu, xdmf

_WITH_ATTRIBUTES = {".vtu": vtu.read, ".pvtu": vtu.read, ".vtk": vtk_legacy.read}
_WITH_GROUPS = [".msh", ".inp", ".med", ".mesh", ".meshb"]
_LFS_POINTER = b"version https://git-lfs"


def read(
    paths: list[Path], attributes: list[str], with_links: bool, name: str | None = None
) -> Contents:
    """Read the format that the suffix tells, or raise a ValueError that says what is wrong."""
    for path in paths:
        with path.open("rb") as file:
            if file.read(len(_LFS_POINTER)) == _LFS_POINTER:
                raise ValueError("it is only Git LFS's pointer to the file. Run git lfs pull")
    if name is not None and paths[0].suffix.lower() != ".med":
        raise ValueError("name= is for MED files")
    if {path.suffix.lower() for path in paths} <= {".xdmf", ".xmf"}:
        return xdmf.read(paths, attributes)
    if len(paths) > 1:
        raise ValueError("facets= is for .xdmf files")
    (path,) = paths
    suffix = path.suffix.lower()
    if suffix in _WITH_ATTRIBUTES:
        return _WITH_ATTRIBUTES[suffix](path, attributes)
    if suffix not in _WITH_GROUPS:
        known = ", ".join([*_WITH_GROUPS, *_WITH_ATTRIBUTES])
        raise ValueError(f"save the mesh as {known} or .xdmf")
    if attributes:
        raise ValueError("attribute= is for XDMF and VTK files")
    if suffix == ".msh":
        return gmsh.read(path, with_links)
    if suffix == ".med":
        return med.read(path, name)
    return abaqus.read(path) if suffix == ".inp" else medit.read(path)
