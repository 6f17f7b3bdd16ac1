"""The matrix of any bilinear forms on two discontinuous spaces, as dense blocks by cell.

A cell's rows reach its own columns, and those of the cell across each facet. So the matrix needs no
sparsity pattern, and its assembly no search.
"""

from petsc4py import PETSc

import numpy as np
from dolfinx import fem, la

from ..compilation.compiler import integral_range
from ..compilation.loop import read_only
from ..loops.blocks import multiply
from ..loops.kernels import add_blocks, facet_kernels, kernels
from ..loops.sides import Sides
from ..mpi.numbering import Numbering, owned_sizes
from ..mpi.sharing import new_vector
from .sparse import Sparse, shell


class Neighbours:
    """The sum of some forms.

    Attributes:
        own: The block of each owned cell with itself.
        across: By owned cell, row, facet and column, the blocks with its neighbours. Without an
            integral over interior facets there are none.
        matrix: The whole, as a shell.
    """

    def __init__(
        self,
        rows: fem.FunctionSpace,
        columns: fem.FunctionSpace,
        sides: Sides,
        forms: list[fem.Form],
    ) -> None:
        self._sides = sides
        self._rows = rows
        self._columns = columns
        self._ghosted = new_vector(columns.dofmap.index_map, columns.dofmap.index_map_bs)
        self._forms = forms
        kind = fem.IntegralType.interior_facet
        self._on_facets = [form for form in forms if integral_range(form.ufcx_form, kind)]
        topology = rows.mesh.topology
        cells, facets = sides.is_outer.shape
        m, n = (V.element.space_dimension for V in (rows, columns))
        # A facet's owner also computes the rows of the ghost cell beside it.
        shapes = [(m, n), (m, facets, n)][: 1 + bool(self._on_facets)]
        cell_map = topology.index_map(topology.dim)
        self._stores = [new_vector(cell_map, int(np.prod(shape))) for shape in shapes]
        self._local = [v.array.reshape(-1, *s) for v, s in zip(self._stores, shapes, strict=True)]
        self.own = self._local[0][:cells]
        self.across = self._local[1][:cells] if self._on_facets else None
        self._neighbours = sides.opposite.reshape(cells, facets) // facets
        sizes = owned_sizes(rows), owned_sizes(columns)
        self.matrix = shell(sides.comm, sizes, mult=self._mult, multiplied_out=self._expand)

    def assemble(self) -> None:
        """Bring the blocks up to date."""
        for blocks in self._local:
            blocks[:] = 0
        for form in self._forms:
            for kernel in kernels(form):
                add_blocks(self._sides.comm, kernel, self._local[0])
        for form in self._on_facets:
            self._add_facets(form)
        for store in self._stores:
            store.scatter_reverse(la.InsertMode.add)

    def _add_facets(self, form: fem.Form) -> None:
        own, across = self._local
        _, m, facets, n = across.shape
        for kernel, places in facet_kernels(form):
            tensors = np.zeros((len(places), 2 * m, 2 * n))
            add_blocks(self._sides.comm, kernel, tensors)
            by_side = tensors.reshape(-1, 2, m, 2, n)
            for side in 0, 1:
                for facet in range(facets):  # No cell then comes twice.
                    chosen = np.flatnonzero(places[:, side, 1] == facet)
                    cells = places[chosen, side, 0]
                    own[cells] += by_side[chosen, side, :, side]
                    across[cells, :, facet] += by_side[chosen, side, :, 1 - side]

    def _mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        comm = self._sides.comm
        multiply(comm, self.own, read_only(x.array_r), y.array)
        if self.across is not None:
            cells, m, facets, n = self.across.shape
            self._ghosted.array[: cells * n] = x.array_r
            self._ghosted.scatter_forward()
            outside = self._ghosted.array.reshape(-1, n).take(self._neighbours, axis=0)
            image = np.empty(cells * m)
            blocks = self.across.reshape(cells, m, facets * n)
            multiply(comm, blocks, read_only(outside.ravel()), image)
            y.array[:] += image

    def _expand(self) -> PETSc.Mat:
        cells, m, n = self.own.shape
        numbering = Numbering.of(self._columns)
        by_cell = numbering.unknowns(numbering.cells).reshape(-1, n)
        columns, values = by_cell[:cells, None], self.own[:, :, None]
        if self.across is not None:
            outside = np.where(self._sides.is_outer[..., None], -1, by_cell[self._neighbours])
            columns = np.concatenate([columns, outside], axis=1)
            values = np.concatenate([values, self.across], axis=2)
        candidates = columns.reshape(cells, columns.shape[1] * n).repeat(m, axis=0)
        return Sparse(candidates, numbering, self._rows.dofmap.index_map_bs).fill(values).copy()
