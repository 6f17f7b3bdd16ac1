"""A damaged count in a mesh file costs neither memory nor time."""

import base64
import itertools
import re
import struct
import tracemalloc
import zlib

import pytest
from mesh_files import (
    FILES,
    saved,
    square,
)

from dolfinx_qodg.meshes import formats

pytestmark = [pytest.mark.serial, pytest.mark.filterwarnings("ignore")]
MEMORY = 5e6  # Bytes: a thousand times the size of a sample.


def outcome(path):
    """Read a file within `MEMORY`, and return the message if it is refused."""
    tracemalloc.start()
    try:
        formats.read([path], [], True)
        message = ""
    except ValueError as error:
        message = str(error)
    finally:
        _, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
    assert peak < MEMORY
    return message


@pytest.mark.parametrize("count", ["2000000000", "-1", "9" * 30])
@pytest.mark.parametrize(
    ("name", "before"),
    [
        *(("../halves_2.2_text.msh", rf"\${name}\n") for name in ("Nodes", "Elements")),
        *(("../halves_2.2_binary.msh", rf"\${name}\n") for name in ("Nodes", "Elements")),
        ("../halves_2.2_text.msh", r"\$Elements\n\d+\n\d+ \d+ "),
        *(("../halves_4.1_text.msh", rf"\${name}\n") for name in ("Entities", "Nodes", "Elements")),
        ("../halves_4.1_text.msh", r"\$Entities\n.*\n(\S+ ){4}"),
        ("../halves_4.1_text.msh", r"\$Nodes\n.*\n(\S+ ){3}"),
        ("../halves_4.1_text.msh", r"\$Elements\n.*\n(\S+ ){3}"),
        *((f"../periodic_{v}_text.msh", r"\$Periodic\n") for v in ("2.2", "4.1")),
        *(("halves.mesh", rf"{name}\s+") for name in ("Dimension", "Vertices", "Triangles")),
        *itertools.product(
            ["halves.vtk", "halves_binary.vtk", "halves_5.1_binary.vtk"],
            ["POINTS ", "CELLS ", r"CELLS \d+ ", "CELL_TYPES ", "CELL_DATA "],
        ),
        ("halves.vtk", r"CELLS .*\n"),
        *itertools.product(["halves_polygons.vtk", "halves_5.1_binary.vtk"], ["notes 1 ", "flow "]),
        *itertools.product(["halves_appended.vtu", "halves_raw.vtu"], ['Points="', 'Cells="']),
        ("../base.xdmf", 'Dimensions="'),
    ],
)
def test_a_count_in_text(name, before, count, folder):
    data = (FILES / name).read_bytes()
    place = re.search(rf"{before}(?P<count>\d+)".encode(), data).span("count")
    path = folder / (FILES / name).name
    assert "damaged" in outcome(saved(path, data[: place[0]] + count.encode() + data[place[1] :]))


@pytest.mark.parametrize("count", [2**31 - 1, -1])
@pytest.mark.parametrize(
    ("name", "section", "offset"),
    [
        *(("2.2", b"$Elements\n", offset) for offset in (7, 11)),
        *(("4.1", b"$Entities\n", offset) for offset in (0, 60)),
        *itertools.product(["4.1"], [b"$Nodes\n", b"$Elements\n"], [0, 44]),
    ],
)
def test_a_count_in_binary_gmsh(name, section, offset, count, folder):
    data = bytearray((FILES.parent / f"halves_{name}_binary.msh").read_bytes())
    struct.pack_into("i", data, data.index(section) + len(section) + offset, count)
    assert "damaged" in outcome(saved(folder / "a.msh", data))


@pytest.mark.parametrize(("dim", "count"), [(2, 2**31 - 1), (2, -1), (2**28, 1)])
def test_a_count_in_binary_medit(dim, count, folder):
    data = struct.pack("<8i2di2i", 1, 2, 3, 20, dim, 4, 52, count, 0, 0, 0, 54, 0)
    assert "damaged" in outcome(saved(folder / "a.meshb", data))


@pytest.mark.parametrize(("blocks", "size"), [(1, 96), (1, 2 * 10**7), (2**32 - 1, 96)])
def test_a_packed_array_that_is_larger_than_its_grid(blocks, size, folder):
    square().write(folder / "a.vtu", compression="zlib")
    packed = zlib.compress(bytes(2 * 10**7))
    array = b"".join(
        map(base64.b64encode, [struct.pack("4I", blocks, size, size, len(packed)), packed])
    )
    data = re.sub(rb'(?<=format="binary">)[^<]*', array, (folder / "a.vtu").read_bytes(), count=1)
    assert "announces" in outcome(saved(folder / "a.vtu", data))
