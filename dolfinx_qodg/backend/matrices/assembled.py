"""The PETSc matrix of any bilinear forms, by DOLFINx's own assembly."""

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from ..mpi.numbering import owned_sizes
from ..mpi.ranks import lasting_comm


class Assembled:
    """The sum of forms on two spaces with blocks of one size.

    `dolfinx.fem.petsc` would put the matrix on the mesh's communicator, where it would leak.
    """

    def __init__(
        self, rows: fem.FunctionSpace, columns: fem.FunctionSpace, forms: list[fem.Form]
    ) -> None:
        self._parts = [(fem.create_matrix(form), form) for form in forms]
        places: tuple[list[np.ndarray], ...] = [], []
        width = rows.dofmap.index_map_bs
        self._width = width
        for part, _ in self._parts:
            local = np.arange(len(part.indptr) - 1).repeat(np.diff(part.indptr)), part.indices
            for axis, within in enumerate(np.indices((width, width)).reshape(2, -1)):
                nodes = part.index_map(axis).local_to_global(local[axis].astype(np.int32))
                places[axis].append((width * nodes[:, None] + within).ravel())
        sizes = owned_sizes(rows), owned_sizes(columns)
        self.matrix = PETSc.Mat().create(lasting_comm(rows.mesh.comm))
        self.matrix.setSizes(sizes)
        self.matrix.setType(PETSc.Mat.Type.AIJ)
        self.matrix.setPreallocationCOO(*(np.concatenate(p).astype(PETSc.IntType) for p in places))
        self.matrix.assemble()

    def assemble(self) -> None:
        """Bring `matrix` up to date."""
        for part, form in self._parts:
            part.data[:] = 0
            fem.assemble_matrix(part, form)
        self.matrix.setValuesCOO(np.concatenate([part.data for part, _ in self._parts]))

    def row_squares(self) -> np.ndarray:
        """Return the sum of the squares by owned row, and by the component of the column."""
        offsets, columns, values = self.matrix.getValuesCSR()
        count = len(offsets) - 1
        width = self._width
        places = width * np.arange(count).repeat(np.diff(offsets)) + columns % width
        sums = np.bincount(places, values**2, count * width).astype(np.float64)
        return sums.reshape(count, width)
