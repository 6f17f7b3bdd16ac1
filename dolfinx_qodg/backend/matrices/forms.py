"""Assembly of UFL forms into arrays that exist already."""

from dolfinx import fem

from ..loops.kernels import add_blocks, kernels
from .cellwise import BlockDiagonal


def assemble_into(result: fem.Function, form: fem.Form) -> None:
    """Overwrite a function's local values with this rank's share of a linear form."""
    result.x.array[:] = 0
    fem.assemble_vector(result.x.array, form)


def set_form(matrix: BlockDiagonal, *forms: fem.Form) -> None:
    """Overwrite a matrix with the sum of some bilinear forms."""
    matrix.blocks[:] = 0
    for form in forms:
        for kernel in kernels(form):
            add_blocks(matrix.comm, kernel, matrix.blocks)
