"""Sums of products of matrices, applied factor by factor."""

from collections.abc import Sequence

from petsc4py import PETSc

from .rank_one import RankOne
from .sparse import owner_of, shell

type Product = tuple[float, Sequence[PETSc.Mat]]


def transposed(matrix: PETSc.Mat) -> PETSc.Mat:
    """Return the transpose of a matrix, without a copy."""
    return PETSc.Mat().createTranspose(matrix)


def multiplied_out(matrix: PETSc.Mat) -> PETSc.Mat:
    """Return a new AIJ matrix with the entries of a shell, a transpose or an AIJ matrix."""
    if matrix.getType() == PETSc.Mat.Type.TRANSPOSE:
        return multiplied_out(matrix.getTransposeMat()).transpose(PETSc.Mat())
    if matrix.getType() == PETSc.Mat.Type.PYTHON:
        return matrix.getPythonContext().multiplied_out()
    return matrix.copy()


class SumOfProducts:
    """Σ cᵢ Aᵢ₁ Aᵢ₂ ..., following the values of its factors.

    Args:
        products: The cᵢ, each with its factors.
        workspace: A vector in the range that any product may overwrite, if there is one to spare.

    Attributes:
        matrix: The sum as a shell matrix, which works for as long as this object lives.
    """

    def __init__(self, products: Sequence[Product], workspace: PETSc.Vec | None = None) -> None:
        self._products = products
        _, first = products[0]
        self._inner = [[f.createVecLeft() for f in factors[1:]] for _, factors in products]
        self._workspace = first[0].createVecLeft() if workspace is None else workspace
        self._rank_ones = [_rank_one(*product) for product in products]
        sizes = first[0].getSizes()[0], first[-1].getSizes()[1]
        self.matrix = shell(
            first[0].comm, sizes, mult=self._mult, multiplied_out=self.multiplied_out
        )

    def _mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        for i, (scale, factors) in enumerate(self._products):
            if i and (rank_one := self._rank_ones[i]):
                rank_one.add_image(x, y)
                continue
            vectors = [self._workspace if i else y, *self._inner[i], x]
            for j in reversed(range(len(factors))):
                factors[j].mult(vectors[j + 1], vectors[j])
            if i:
                y.axpy(scale, self._workspace)
            elif scale != 1:
                y.scale(scale)

    def multiplied_out(self) -> PETSc.Mat:
        """Return a new AIJ matrix with the entries of the sum."""
        terms = []
        for scale, factors in self._products:
            term = multiplied_out(factors[-1])
            for factor in reversed(factors[:-1]):
                term = multiplied_out(factor).matMult(term)
            term.scale(scale)
            terms.append(term)
        total = terms[0]
        for term in terms[1:]:
            total.axpy(1.0, term, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        # A matrix that has grown keeps the inodes that it had, and PETSc's LU crashes on these.
        return PETSc.Mat().createAIJ(total.getSizes(), csr=total.getValuesCSR(), comm=total.comm)


def _rank_one(scale: float, factors: Sequence[PETSc.Mat]) -> RankOne | None:
    """Return the `RankOne` that a product is, if any. It adds its image without a pass over y."""
    owner = owner_of(factors[0])
    return owner if (scale, len(factors)) == (1, 1) and isinstance(owner, RankOne) else None
