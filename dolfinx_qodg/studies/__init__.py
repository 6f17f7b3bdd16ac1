"""The published benchmark, and what the demos share: studies, tables and command lines."""

from ..output.picture import write_figure
from . import command_line, memory, tables
from .benchmark import Benchmark, compiler_options, graded_integral, singular_solution, square_mesh
from .convergence import adaptive_study, convergence_study, write_json, write_text
from .plots import plot_adaptivity, plot_convergence, plot_study

__all__ = [
    "Benchmark", "adaptive_study", "command_line", "compiler_options", "convergence_study",
    "graded_integral", "memory", "plot_adaptivity", "plot_convergence", "plot_study",
    "singular_solution", "square_mesh", "tables", "write_figure", "write_json", "write_text",
]  # fmt: skip
