"""MED as Salome and Gmsh write it: each entity has one family, which lists its groups.

meshio's reader imports h5py, garbles names that are not ASCII, and fails on a family without
groups.
"""

import re
import warnings
from pathlib import Path

import numpy as np

from ..contents import Block, Contents
from . import hdf5
from .sets import grouped
from .text import decoded, readable

# MED's solids are mirror images of VTK's, with the nodes on their edges in the same order.
_KINDS = {
    **{"PO1": "vertex", "SE2": "line", "SE3": "line3", "SE4": "line4"},
    **{"TR3": "triangle", "TR6": "triangle6", "TR7": "triangle7"},
    **{"QU4": "quad", "QU8": "quad8", "QU9": "quad9", "TE4": "tetra", "T10": "tetra10"},
    **{"PY5": "pyramid", "P13": "pyramid13", "PE6": "wedge", "P15": "wedge15", "P18": "wedge18"},
    **{"HE8": "hexahedron", "H20": "hexahedron20", "H27": "hexahedron27"},
}
_OTHER_SHAPES = {"POG": "polygon", "PO2": "polygon", "POE": "polyhedron"}
_ORDERS = {"H27": [*range(20), 24, 22, 21, 23, 20, 25, 26]}
_NAME_LENGTH = 80
_REVERSED = re.compile(r"G_\dD_-\d+")

type _Arrays = dict[str, np.ndarray]


def read(path: Path) -> Contents:
    """Read a MED file, or raise a ValueError that says what is wrong with it."""
    try:
        arrays = hdf5.groups(path, "ENS_MAA", "FAS")
    except ValueError as error:
        raise ValueError(f"it is not HDF5, or is damaged or truncated ({error})") from error
    mesh, step = _only_mesh(arrays)
    try:
        return _contents(arrays, mesh, step)
    except (KeyError, IndexError) as error:
        raise ValueError(f"its data are missing or damaged ({error})") from error


def _matches(arrays: _Arrays, start: str, pattern: str) -> list[re.Match[str]]:
    compiled = re.compile(re.escape(start) + pattern)
    return [match for key in sorted(arrays) if (match := compiled.fullmatch(key))]


def _only_mesh(arrays: _Arrays) -> tuple[str, str]:
    """Return the mesh's name, and the path of its first step."""
    meshes = [match[1] for match in _matches(arrays, "ENS_MAA/", "([^/]*)@DIM")]
    if len(meshes) > 1:
        raise ValueError(f"it holds several meshes, {meshes}. Save exactly one")
    if not meshes:
        raise ValueError("it holds no MED mesh")
    root = f"ENS_MAA/{meshes[0]}"
    if arrays.get(f"{root}@TYP", 0):
        raise ValueError("it holds a structured grid. Save it as an unstructured mesh")
    if arrays.get(f"{root}@REP", 0):
        raise ValueError("its coordinates are cylindrical or spherical. Save Cartesian ones")
    steps = _matches(arrays, root, "(.*)/NOE/COO")
    if not steps:
        raise ValueError("its mesh has no nodes")
    return meshes[0], root + steps[0][1]


def _contents(arrays: _Arrays, mesh: str, step: str) -> Contents:
    points = _table(arrays, f"{step}/NOE/COO")
    elements = []
    for match in _matches(arrays, step, r"/(?:MAI|FAC|ARE)/([^/]*)/(NOD|DES)"):
        code = match[1]
        if code not in _KINDS:
            shape = _OTHER_SHAPES.get(code, code)
            raise ValueError(f"it has {shape} cells. Mesh with triangles or tetrahedra")
        if match[2] == "DES":
            raise ValueError("its cells list faces (descending connectivity). Save them by nodes")
        nodes = _table(arrays, match[0]).astype(np.int64)[:, _ORDERS.get(code, slice(None))] - 1
        families = arrays.get(match[0].removesuffix("NOD") + "FAM", np.zeros(len(nodes), int))
        elements.append(Block(_KINDS[code], nodes, families))

    element_sets = {}
    node_sets = {}
    node_families = arrays.get(f"{step}/NOE/FAM", np.zeros(0))
    for name, numbers in _groups(arrays, mesh).items():
        element_sets[name] = [
            Block(kind, nodes[np.isin(np.asarray(tags), numbers)], None)
            for kind, nodes, tags in elements
        ]
        if len(found := np.flatnonzero(np.isin(node_families, numbers))):
            node_sets[name] = found
    # MED's own families of elements are negative, so positive ones are tags that meshio wrote.
    if not element_sets and any(np.any(np.asarray(block.tags) > 0) for block in elements):
        return Contents(points, elements, [])
    untagged = [block._replace(tags=None) for block in elements]
    return grouped(points, untagged, element_sets, node_sets)


def _table(arrays: _Arrays, key: str) -> np.ndarray:
    """Return a row for each entity. MED stores a column after the other."""
    return arrays[key].reshape(-1, int(arrays[f"{key}@NBR"])).T


def _groups(arrays: _Arrays, mesh: str) -> dict[str, list[int]]:
    """Return the numbers of the families in each group. Before version 3 the mesh holds them."""
    families: dict[str, list[int]] = {}
    for root in f"FAS/{mesh}", f"ENS_MAA/{mesh}/FAS":
        for match in _matches(arrays, root, "(/.*)/GRO/NOM"):
            data = arrays[match[0]].tobytes()
            for start in range(0, len(data), _NAME_LENGTH):
                name = decoded(data[start : start + _NAME_LENGTH].partition(b"\0")[0]).strip()
                families.setdefault(name, []).append(int(arrays[f"{root}{match[1]}@NUM"]))
    if strays := sorted(filter(_REVERSED.fullmatch, families)):
        warnings.warn(
            f"Gmsh has moved the entities that a group holds in reverse to {strays}: list them "
            "without a minus sign, or save the mesh as .msh.",
            stacklevel=2,
        )
    return {readable(name): numbers for name, numbers in families.items() if name}
