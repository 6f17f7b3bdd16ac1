"""The inclusion of a continuous space in the broken one with the same nodes, without a matrix."""

from petsc4py import PETSc

from ..mpi.numbering import Numbering
from .cell_values import CellValues
from .sparse import shell


class Inclusion:
    """The `matrix` that copies each node of `columns` to its cells among the broken `rows`.

    On a large mesh an AIJ matrix would take longer to build than all its products do.
    """

    def __init__(self, rows: Numbering, columns: Numbering) -> None:
        self._values = CellValues(columns, rows.num_owned // rows.cells.shape[1])
        methods = {"mult": self._mult, "multAdd": self._add, "multTranspose": self._transposed}
        self.matrix = shell(rows.comm, [rows.sizes, columns.sizes], **methods)

    def _mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.zeroEntries()
        self._values.add_to_cells(x.array_r, y.array)

    def _add(self, matrix: PETSc.Mat, x: PETSc.Vec, start: PETSc.Vec, y: PETSc.Vec) -> None:
        start.copy(y)
        self._values.add_to_cells(x.array_r, y.array)

    def _transposed(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._values.scatter(x.array_r, y.array)
