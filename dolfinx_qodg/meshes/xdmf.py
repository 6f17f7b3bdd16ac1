"""XDMF as DOLFINx writes it, with a grid for each set of tags, and as meshio does, in one grid.

h5py reads the arrays, and meshio knows the cell types. Its own reader refuses a second grid.
"""

import re
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from meshio.xdmf.common import translate_mixed_cells, xdmf_to_meshio_type

from .contents import Block, Contents, Group

_KINDS = {name.lower(): kind for name, kind in xdmf_to_meshio_type.items()}


def read(path: Path) -> Contents:
    """Read an XDMF file, or raise a ValueError that says what is wrong with it."""
    try:
        root = ElementTree.fromstring(path.read_bytes().lstrip())
    except ElementTree.ParseError as error:
        raise ValueError(f"its XML is damaged or truncated ({error})") from error
    grids = [grid for grid in root.findall("Domain/Grid") if grid.find("Topology") is not None]
    geometries = [g for grid in grids for g in grid.findall("Geometry")]
    if len(geometries) != 1:
        raise ValueError(f"it holds {len(geometries)} meshes. Save exactly one")

    def array(parent: ElementTree.Element) -> np.ndarray:
        item = parent.findall("DataItem")[0]
        if item.get("Format") == "HDF":
            name, dataset = (item.text or "").strip().rsplit(":", 1)
            return _dataset(path.resolve().parent / name, dataset)
        if item.get("Format", "XML") != "XML" or "Reference" in item.attrib:
            raise ValueError("an array is neither in HDF5 nor in the XML")
        shape = [int(size) for size in item.attrib["Dimensions"].split()]
        return np.array((item.text or "").split(), dtype=np.float64).reshape(shape)

    try:
        blocks = [block for grid in grids for block in _blocks(grid, array)]
        points = array(geometries[0])
    except Exception as error:
        raise ValueError(
            f"its data are missing, damaged or truncated ({error}). An .h5 file that came with "
            "it must stay beside it"
        ) from error
    # meshio keeps the names of Gmsh's groups as <map key="name" dim="d">tag</map>.
    text = "".join("".join(note.itertext()) for note in root.iter("Information"))
    maps = re.findall(r'<map key="([^"]*)" dim="(\d)">(\d+)<', text)
    return Contents(points, blocks, [(name, Group(int(d), int(tag))) for name, d, tag in maps])


def _dataset(path: Path, name: str) -> np.ndarray:
    """Read an array in a process of its own: in this one h5py may bind to DOLFINx's HDF5."""
    script = "import sys, h5py, numpy; numpy.save(sys.argv[1], h5py.File(sys.argv[2])[sys.argv[3]])"
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "array.npy")
        command = [sys.executable, "-P", "-c", script, str(copy), str(path), name]
        result = subprocess.run(command, capture_output=True, text=True, errors="replace")
        if result.returncode:
            raise ValueError(result.stderr.strip().rpartition("\n")[2])
        return np.asarray(np.load(copy))


def _blocks(
    grid: ElementTree.Element, array: Callable[[ElementTree.Element], np.ndarray]
) -> list[Block]:
    (topology,) = grid.findall("Topology")
    name = (topology.get("TopologyType") or topology.get("Type", "")).lower()
    nodes = array(topology).astype(np.int64)
    if name == "mixed":
        runs = [(run.type, run.data) for run in translate_mixed_cells(nodes)]
    else:
        runs = [(_KINDS.get(name, name), nodes)]

    # The tags are the first whole-numbered cell attribute, and Gmsh's groups if they are there.
    attributes = [a for a in grid.findall("Attribute") if a.get("Center") == "Cell"]
    for attribute in sorted(attributes, key=lambda a: a.get("Name") != "gmsh:physical"):
        values = array(attribute).ravel()
        sizes = [len(run) for _, run in runs]
        is_tag = attribute.get("Name") != "gmsh:geometrical" and len(values) == sum(sizes)
        if is_tag and np.array_equal(values, np.round(values)):
            parts = np.split(values.astype(np.int64), np.cumsum(sizes)[:-1])
            return [Block(*run, tags) for run, tags in zip(runs, parts, strict=True)]
    return [Block(*run, None) for run in runs]
