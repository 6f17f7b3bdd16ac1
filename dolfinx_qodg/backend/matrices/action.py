"""A form's matrix from a discontinuous space to any other: stored, or applied by FFCx's kernel.

A large block takes longer to assemble and to read than the kernel takes to apply it.
"""

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from ..compilation.compiler import Form
from ..loops.kernels import Kernel, add_blocks, kernels
from ..mpi.numbering import Numbering, owned_sizes
from ..mpi.ranks import lasting_comm, num_cells
from .cell_values import CellValues
from .cellwise import BlockDiagonal
from .forms import set_form
from .products import transposed
from .sparse import shell


class Action:
    """The `matrix` that takes a discontinuous `argument` to a linear form on all cells.

    The form must be linear in that Function, whose own values do not count.
    """

    def __init__(self, form: Form, argument: fem.Function, rows: fem.FunctionSpace) -> None:
        self._form = form
        self._comm = lasting_comm(rows.mesh.comm)
        self._rows = rows
        self._columns = argument.function_space
        self._cells = num_cells(rows.mesh)
        self._nodes = CellValues(Numbering.of(rows), self._cells)
        ends = np.cumsum([0, *(f.function_space.element.space_dimension for f in form.packed)])
        # A form that is zero may have dropped the argument.
        found = [i for i, f in enumerate(form.packed) if f is argument]
        self._places = slice(ends[found[0]], ends[found[0] + 1]) if found else None
        self._kernels: list[Kernel] = []
        sizes = owned_sizes(rows), owned_sizes(self._columns)
        self.matrix = shell(self._comm, sizes, mult=self._mult, multiplied_out=self._expand)

    def assemble(self) -> None:
        """Take the present values of all else that the form reads."""
        if self._places is not None:
            self._kernels = list(kernels(self._form))

    def apply(self, x: np.ndarray, y: np.ndarray) -> None:
        """Set y to the matrix times x."""
        by_cell = x.reshape(self._cells, self._columns.element.space_dimension)
        self._nodes.scatter(self._images(by_cell), y)

    def _images(self, by_cell: np.ndarray) -> np.ndarray:
        """Return each cell's vector, for the argument's values on it."""
        images = np.zeros((self._cells, 1, self._rows.element.space_dimension))
        for kernel in self._kernels:
            if self._cells:
                kernel.coefficients[:, self._places] = by_cell
            add_blocks(self._comm, kernel, images)
        return images[:, 0]

    def _mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.apply(x.array_r, y.array)

    def _expand(self) -> PETSc.Mat:
        transpose = BlockDiagonal(self._columns, self._rows)
        for k, unit in enumerate(np.eye(transpose.blocks.shape[1])):
            transpose.blocks[:, k] = self._images(unit)
        return transpose.multiplied_out().transpose(PETSc.Mat())


class Stored:
    """The same `matrix` from the bilinear form of its transpose, with stored blocks."""

    def __init__(self, form: Form, columns: fem.FunctionSpace, rows: fem.FunctionSpace) -> None:
        self._form = form
        self._transpose = BlockDiagonal(columns, rows)
        self.matrix = transposed(self._transpose.shell())

    def assemble(self) -> None:
        """Take the present values of all that the form reads."""
        set_form(self._transpose, self._form)
