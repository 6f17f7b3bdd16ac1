"""The published benchmark, and what the demos share: studies, tables and command lines."""

from . import command_line, memory, tables
from .benchmark import Benchmark, compiler_options, graded_integral, singular_solution, square_mesh
from .convergence import convergence_study, plot_convergence, plot_study, write_json, write_text

__all__ = [
    "Benchmark", "command_line", "compiler_options", "convergence_study", "graded_integral",
    "memory", "plot_convergence", "plot_study", "singular_solution", "square_mesh", "tables",
    "write_json", "write_text",
]  # fmt: skip
