"""HDF5 files, read in a process of its own: in this one h5py may bind to DOLFINx's HDF5."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

_DATASET = "arrays = [read(file[names[0]])]"
_GROUPS = """
found = {}
def visit(_, item):
    name = os.fsdecode(item.name)[1:]
    for key, value in item.attrs.items():
        if isinstance(value, numpy.integer):
            found[f"{name}@{key}"] = value
    if isinstance(item, h5py.Dataset):
        found[name] = read(item)
for name in names:
    if name in file:
        file[name].visititems(visit)
arrays = [numpy.array(list(found), dtype=str), *found.values()]
"""
# HDF5 makes up the values that an array's shape announces and the file lacks. So an array may be
# larger than the file only if it is packed, with every chunk there, or if other files hold it.
_SCRIPT = """
import math, os, sys, h5py, numpy
copy, path, *names = sys.argv[1:]
file = h5py.File(path)
def is_stored(item):
    if item.chunks:
        chunks = math.prod(-(-n // chunk) for n, chunk in zip(item.shape, item.chunks))
        if item.id.get_num_chunks() >= chunks:
            return True
    size = math.prod(item.shape) * item.dtype.itemsize
    return size <= os.path.getsize(item.file.filename) or item.is_virtual or item.external
def read(item):
    if not is_stored(item):
        sys.exit(f"{{item.name}} announces the shape {{item.shape}}, which the file does not hold")
    return item[()]
{}
numpy.savez(copy, *arrays)
"""


def dataset(path: Path, name: str) -> np.ndarray:
    """Return one array."""
    return _run(_DATASET, path, name)[0]


def groups(path: Path, *names: str) -> dict[str, np.ndarray]:
    """Return the arrays under some groups by their path, and integer attributes by path@name."""
    keys, *arrays = _run(_GROUPS, path, *names)
    return dict(zip(keys.tolist(), arrays, strict=True))


def _run(body: str, path: Path, *names: str) -> list[np.ndarray]:
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "arrays.npz")
        command = [sys.executable, "-P", "-c", _SCRIPT.format(body), str(copy), str(path), *names]
        result = subprocess.run(command, capture_output=True, text=True, errors="replace")
        if result.returncode:
            raise ValueError(result.stderr.strip().rpartition("\n")[2] or "HDF5 has crashed")
        with np.load(copy) as arrays:
            return [arrays[f"arr_{i}"] for i in range(len(arrays))]
