"""The published benchmark, and what the demos share: studies, tables and command lines."""

from .benchmark import Benchmark, singular_solution, square_mesh
from .convergence import convergence_study, plot_convergence, plot_study, write_json

__all__ = [
    "Benchmark",
    "convergence_study",
    "plot_convergence",
    "plot_study",
    "singular_solution",
    "square_mesh",
    "write_json",
]
