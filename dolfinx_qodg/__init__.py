"""Quasi-optimal discontinuous Galerkin methods for -div S(∇u) = f, on DOLFINx."""

from .backend import requirements  # noqa: F401  (It must run ahead of the other imports.)

# isort: split
from . import forms
from .accuracy.errors import Errors, errors
from .accuracy.estimator import Estimate, estimate
from .backend.mpi import threads
from .checkpoints.checkpoint import load, save
from .evolution.clock import Clock
from .laws.constitutive import CarreauLaw, InverseLaw, InversePowerLaw, Law, PowerLaw
from .meshes.creation import flatten
from .meshes.curving import curve
from .meshes.joining import periodic
from .meshes.reading import read_mesh
from .meshes.selection import locate_entities, locate_entities_boundary
from .meshes.tagged import TaggedMesh, refine
from .operators.loads import PointLoad
from .operators.smoother import Smoother
from .output.picture import plot
from .output.points import evaluate
from .output.series import TimeSeries
from .output.vtk import write_vtk
from .problems.adaptive import solve_adaptive
from .problems.nested import solve_nested
from .problems.problem import MixedProblem, PrimalProblem
from .problems.stokes import StokesProblem
from .solvers.continuation import ConvergenceError
from .spaces.dirichlet import Dirichlet, Slip

__all__ = [
    "CarreauLaw", "Clock", "ConvergenceError", "Dirichlet", "Errors", "Estimate", "InverseLaw",
    "InversePowerLaw", "Law", "MixedProblem", "PointLoad", "PowerLaw", "PrimalProblem", "Slip",
    "Smoother", "StokesProblem", "TaggedMesh", "TimeSeries", "curve", "errors", "estimate",
    "evaluate", "flatten", "forms", "load", "locate_entities", "locate_entities_boundary",
    "periodic", "plot", "read_mesh", "refine", "save", "solve_adaptive", "solve_nested",
    "write_vtk",
]  # fmt: skip

threads.limit_threads()
