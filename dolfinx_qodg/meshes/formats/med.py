"""MED as Salome and Gmsh write it: each entity has one family, which lists its groups.

meshio's reader imports h5py, garbles names that are not ASCII, and fails on a family without
groups.
"""

import os
import re
import string
import warnings
from pathlib import Path

import numpy as np

from ..contents import Block, Contents
from . import hdf5
from .sets import grouped
from .strays import without_strays
from .text import decoded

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


def read(path: Path, name: str | None = None) -> Contents:
    """Read a mesh of a MED file, or raise a ValueError that says what is wrong with it."""
    try:
        arrays = hdf5.groups(path, "ENS_MAA", "FAS")
    except ValueError as error:
        raise ValueError(f"it is not HDF5, or is damaged or truncated ({error})") from error
    mesh = _chosen_mesh(arrays, name)
    step = _first_step(arrays, mesh)
    try:
        return _contents(arrays, mesh, step)
    except (LookupError, TypeError) as error:
        raise ValueError(f"its data are missing or damaged ({error})") from error


def _matches(arrays: _Arrays, start: str, pattern: str) -> list[re.Match[str]]:
    compiled = re.compile(re.escape(start) + pattern)
    return [match for key in sorted(arrays) if (match := compiled.fullmatch(key))]


def _chosen_mesh(arrays: _Arrays, name: str | None) -> str:
    """Return HDF5's name of the mesh that the user has named, or else of the only one."""
    keys = [match[1] for match in _matches(arrays, "ENS_MAA/", "([^/]*)@DIM")]
    if not keys:
        raise ValueError("it holds no MED mesh")
    if name is None and len(keys) == 1:
        return keys[0]
    meshes = {_name(os.fsencode(key)): key for key in keys}
    if name is None:
        raise ValueError(f"it holds several meshes, {list(meshes)}. Pass one of them as name=")
    if name not in meshes:
        raise ValueError(f"it holds no mesh {name!r}. Pass one of {list(meshes)} as name=")
    return meshes[name]


def _first_step(arrays: _Arrays, mesh: str) -> str:
    """Return the path of a mesh's first step."""
    root = f"ENS_MAA/{mesh}"
    if arrays.get(f"{root}@TYP", 0):
        raise ValueError("it holds a structured grid. Save it as an unstructured mesh")
    if arrays.get(f"{root}@REP", 0):
        raise ValueError("its coordinates are cylindrical or spherical. Save Cartesian ones")
    steps = _matches(arrays, root, "(.*)/NOE/COO")
    if not steps:
        raise ValueError("its mesh has no nodes")
    return root + steps[0][1]


def _contents(arrays: _Arrays, mesh: str, step: str) -> Contents:
    root = f"ENS_MAA/{mesh}"
    dim = int(arrays.get(f"{root}@ESP", arrays[f"{root}@DIM"]))  # Of the space, if it differs.
    points = _table(arrays, f"{step}/NOE/COO", dim)
    elements = []
    for match in _matches(arrays, step, r"/(?:MAI|FAC|ARE)/([^/]*)/(NOD|DES)"):
        code = match[1]
        if code not in _KINDS:
            shape = _OTHER_SHAPES.get(code, code)
            raise ValueError(f"it has {shape} cells. Mesh with triangles or tetrahedra")
        if match[2] == "DES":
            raise ValueError("its cells list faces (descending connectivity). Save them by nodes")
        kind = _KINDS[code]
        nodes = (
            _table(arrays, match[0], int(code.lstrip(string.ascii_uppercase))).astype(np.int64) - 1
        )
        families = _families(arrays, match[0].removesuffix("/NOD"), len(nodes))
        elements.append(Block(kind, nodes[:, _ORDERS.get(code, slice(None))], families))
    elements = without_strays(elements, len(points))

    element_sets = {}
    node_sets = {}
    node_families = _families(arrays, f"{step}/NOE", len(points))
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


def _table(arrays: _Arrays, key: str, width: int) -> np.ndarray:
    """Return a row for each entity. MED stores a column after the other."""
    count = int(arrays[f"{key}@NBR"])
    if arrays[key].size != count * width:
        raise ValueError(f"it is damaged, as {key} does not hold {count} rows of {width} numbers")
    return arrays[key].reshape(width, count).T


def _families(arrays: _Arrays, entities: str, count: int) -> np.ndarray:
    families = arrays.get(f"{entities}/FAM", np.zeros(count, dtype=int))
    if families.shape != (count,):
        raise ValueError(f"it is damaged, as {entities}/FAM does not hold {count} numbers")
    return families


def _groups(arrays: _Arrays, mesh: str) -> dict[str, list[int]]:
    """Return the numbers of the families in each group. Before version 3 the mesh holds them."""
    families: dict[str, list[int]] = {}
    for root in f"FAS/{mesh}", f"ENS_MAA/{mesh}/FAS":
        for match in _matches(arrays, root, "(/.*)/GRO/NOM"):
            data = arrays[match[0]].tobytes()
            for start in range(0, len(data), _NAME_LENGTH):
                name = _name(data[start : start + _NAME_LENGTH])
                families.setdefault(name, []).append(int(arrays[f"{root}{match[1]}@NUM"]))
    if strays := sorted(filter(_REVERSED.fullmatch, families)):
        warnings.warn(
            f"Gmsh has moved the entities that a group holds in reverse to {strays}: list them "
            "without a minus sign, or save the mesh as .msh.",
            stacklevel=2,
        )
    return {name: numbers for name, numbers in families.items() if name}


def _name(field: bytes) -> str:
    text = decoded(field.partition(b"\0")[0].strip())
    return text.name(text.string)
