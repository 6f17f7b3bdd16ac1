"""Quasi-optimal discontinuous Galerkin methods for -div S(∇u) = f, on DOLFINx."""

from . import requirements  # noqa: F401  # isort: skip  (It must run before the other imports.)
from .boundary import Dirichlet
from .errors import Errors, errors
from .laws import CarreauLaw, InverseLaw, InversePowerLaw, Law, PowerLaw
from .loads import PointLoad
from .problems import MixedProblem, PrimalProblem
from .smoother import Smoother
from .solvers.continuation import ConvergenceError
from .meshes.reading import read_mesh
from .meshes.tagged import TaggedMesh, refine
from .nested import solve_nested
