"""Quasi-optimal discontinuous Galerkin methods for -div S(∇u) = f, on DOLFINx."""

from . import requirements  # noqa: F401  (It must run ahead of the other imports.)

# isort: split
from .boundary import Dirichlet
from .errors import Errors, errors
from .laws import CarreauLaw, InverseLaw, InversePowerLaw, Law, PowerLaw
from .loads import PointLoad
from .meshes.flattening import flatten
from .meshes.reading import read_mesh
from .meshes.tagged import TaggedMesh, refine
from .nested import solve_nested
from .output.picture import plot
from .output.vtk import write_vtk
from .problems import MixedProblem, PrimalProblem
from .smoother import Smoother
from .solvers.continuation import ConvergenceError

__all__ = [
    "CarreauLaw",
    "ConvergenceError",
    "Dirichlet",
    "Errors",
    "InverseLaw",
    "InversePowerLaw",
    "Law",
    "MixedProblem",
    "PointLoad",
    "PowerLaw",
    "PrimalProblem",
    "Smoother",
    "TaggedMesh",
    "errors",
    "flatten",
    "plot",
    "read_mesh",
    "refine",
    "solve_nested",
    "write_vtk",
]
