"""The Jacobian Gᵀ K G + J' in one pass over the cells, where its factors would take four."""

from collections.abc import Sequence

from petsc4py import PETSc

from ..loops.lifting import add_jacobian
from .cellwise import BlockDiagonal
from .compact import Compact
from .lifting import Lifting
from .products import Product, SumOfProducts
from .sparse import owner_of, shell


class Fused:
    """The `products`, of which the first two have become one if they are J' and Gᵀ K G."""

    def __init__(self, products: Sequence[Product]) -> None:
        self.products = list(products)
        match [(scale, *map(_owner, factors)) for scale, factors in products[:2]]:
            case [(1, Compact() as J), (1, Lifting() as G, BlockDiagonal() as K, Lifting() as g)]:
                if G.is_plain_gradient and g.is_plain_gradient and G.liftings is not None:
                    self._sides = G.sides
                    self._tables = *G.tables(), g.liftings, K.blocks, J.exact
                    self._apart = products[:2]
                    sizes = J.matrix.getSizes()
                    matrix = shell(K.comm, sizes, mult=self._mult, multiplied_out=self._expand)
                    self.products[:2] = [(1.0, [matrix])]

    def _mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        sides = self._sides
        u = sides.with_ghosts(x.array_r)
        with sides.summing(y.array) as sums:
            add_jacobian(sides.comm, *self._tables, u, sums)

    def _expand(self) -> PETSc.Mat:
        return SumOfProducts(self._apart).multiplied_out()


def _owner(matrix: PETSc.Mat) -> object:
    is_transpose = matrix.getType() == PETSc.Mat.Type.TRANSPOSE
    return owner_of(matrix.getTransposeMat() if is_transpose else matrix)
