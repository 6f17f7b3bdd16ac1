"""Sums of products of matrices, applied factor by factor."""

from collections.abc import Sequence

from petsc4py import PETSc

type Product = tuple[float, Sequence[PETSc.Mat]]


def transposed(matrix: PETSc.Mat) -> PETSc.Mat:
    """Return the transpose of a matrix, without a copy."""
    return PETSc.Mat().createTranspose(matrix)


def sum_of_products(products: Sequence[Product]) -> PETSc.Mat:
    """Return Σ cᵢ Aᵢ₁ Aᵢ₂ ... as a shell matrix that follows the values of its factors."""
    factors = products[0][1]
    sizes = factors[0].getSizes()[0], factors[-1].getSizes()[1]
    matrix = PETSc.Mat().createPython(sizes, _Shell(products), comm=factors[0].comm)
    matrix.setUp()
    return matrix


def multiplied_out(matrix: PETSc.Mat) -> PETSc.Mat:
    """Return a new AIJ matrix with the entries of a shell, a transpose or an AIJ matrix."""
    if matrix.getType() == PETSc.Mat.Type.TRANSPOSE:
        return multiplied_out(matrix.getTransposeMat()).transpose(PETSc.Mat())
    if matrix.getType() == PETSc.Mat.Type.PYTHON:
        return matrix.getPythonContext().multiplied_out()
    return matrix.copy()


class _Shell:
    def __init__(self, products: Sequence[Product]) -> None:
        self._products = products
        self._inner = [[f.createVecLeft() for f in factors[1:]] for _, factors in products]
        self._term = products[0][1][0].createVecLeft()

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y to the matrix times x."""
        for i, ((scale, factors), inner) in enumerate(
            zip(self._products, self._inner, strict=True)
        ):
            vectors = [self._term if i else y, *inner, x]
            for j in reversed(range(len(factors))):
                factors[j].mult(vectors[j + 1], vectors[j])
            if i:
                y.axpy(scale, self._term)
            else:
                y.scale(scale)

    def multiplied_out(self) -> PETSc.Mat:
        """Return a new AIJ matrix with the same entries."""
        terms = []
        for scale, factors in self._products:
            term = multiplied_out(factors[-1])
            for factor in reversed(factors[:-1]):
                term = multiplied_out(factor).matMult(term)
            term.scale(scale)
            terms.append(term)
        for term in terms[1:]:
            terms[0].axpy(1.0, term, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        return terms[0]
