"""Whether a number of refinements fits in memory, told before the work starts."""

import contextlib
import math
import resource
from pathlib import Path

from mpi4py import MPI

import psutil
from dolfinx.mesh import Mesh

_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"
_FOR_SOLVE = 0.4  # The share of the memory that an adaptive loop's meshes leave to its solve.


def bytes_needed(cells: float, dim: int, degree: int, components: int = 1) -> float:
    """Estimate a solve's peak memory beyond the imports, as fitted by `benchmarks/memory.py`."""
    unknowns = math.comb(degree + dim, dim) * components  # In a cell.
    if degree == 1:
        return cells * unknowns * (560 + 48 * unknowns)
    return cells * unknowns * (400 + 97 * unknowns)


def bytes_available(comm: MPI.Comm) -> float:
    """Return the free memory of all the machines of a run, within the limits set on it."""
    available = float(psutil.virtual_memory().available)
    for limit in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            available = min(available, int(Path(limit).read_text()))
    machine = comm.Split_type(MPI.COMM_TYPE_SHARED)
    share = available / machine.size
    machine.Free()
    address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
    if address_space != resource.RLIM_INFINITY:
        share = min(share, address_space - psutil.Process().memory_info().vms)
    return float(comm.allreduce(share, op=MPI.MIN) * comm.size)


def check_memory(
    mesh: Mesh, levels: int, degree: int = 1, components: int = 1, factor: float = 1.0
) -> None:
    """Raise a MemoryError on all ranks if the mesh cannot be refined `levels` times and solved.

    The estimate takes a `factor`: about 2 for time steps, for p < 2 with a small δ, or for
    Crouzeix-Raviart with a penalty, and more for a direct solver.
    """
    dim = mesh.topology.dim
    cells = mesh.topology.index_map(dim).size_global
    coarse = factor * bytes_needed(cells, dim, degree, components)
    available = bytes_available(mesh.comm)
    most = math.floor(math.log2(max(available, 1.0) / coarse) / dim)
    if levels > most:
        needed = coarse * 2.0 ** (dim * min(levels, 100))
        advice = f"ask for at most {most} levels" if most >= 0 else "take a coarser mesh"
        raise MemoryError(
            f"Level {levels} needs about {needed / 1e9:.3g} GB of memory, and "
            f"{available / 1e9:.3g} GB are free: {advice}, or use more machines."
        )


def most_unknowns(mesh: Mesh, degree: int = 1) -> int:
    """Return the unknowns that an adaptive solve has room for, beside the meshes that it holds."""
    dim = mesh.topology.dim
    cells = _FOR_SOLVE * bytes_available(mesh.comm) / bytes_needed(1, dim, degree)
    return int(cells * math.comb(degree + dim, dim))
