"""Assembly of UFL forms into arrays that exist already."""

import numpy as np
from dolfinx import fem

from ..compilation.compiler import Form
from ..loops.kernels import Kernel, add_blocks, current_constants, kernels
from ..mpi.ranks import lasting_comm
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


class CellForm:
    """A form over all cells, of a Function `g` that is numbered cell by cell.

    If it holds no other Function, its kernel reads g where it lies, and nothing is packed.
    """

    def __init__(self, form: Form, g: fem.Function) -> None:
        self._form = form
        self._comm = lasting_comm(form.mesh.comm)
        self._in_place: list[Kernel] | None = None
        if len(form.packed) == 1 and form.packed[0] is g:
            values = g.x.array.reshape(-1, g.function_space.element.space_dimension)
            self._in_place = [
                kernel._replace(coefficients=values[: len(kernel.entities)])
                for kernel in kernels(form)
            ]

    def write(self, blocks: np.ndarray) -> None:
        """Write each owned cell's tensor, as a matrix."""
        blocks[:] = 0
        for kernel in self._in_place or ():
            kernel.constants[:] = current_constants(self._form)
        for kernel in self._in_place or kernels(self._form):
            add_blocks(self._comm, kernel, blocks)
