"""The strong form -div Φ of a flux in each cell, from its values at the points of the cell's rule.

A load that is tested with T z balances a flux that is tested with E z only if the flux gains

    (-div Π Φ, T z - E z)        Π: the projection on P_(k+1) in each cell

So a solution that lies in the space stays exact. The term is 0 for a flux in Σ_h. On a curved cell
it is that of Piola's transform of Φ on the reference cell.
"""

import functools

from petsc4py import PETSc

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from ..backend.matrices.cellwise import BlockDiagonal
from ..backend.matrices.sparse import shell
from ..backend.mpi.numbering import owned_sizes
from ..backend.mpi.sharing import shared_space
from ..backend.reference import SIMPLEX, legendre, tabulate
from ..spaces.discretization import Discretization
from ..spaces.elements import fields_element


class StrongForm:
    """Takes a flux's moments against the fields of a `space` to (-div Π Φ, w) on the broken W_k.

    Attributes:
        matrix: That map.
    """

    def __init__(self, discrete: Discretization, W: fem.FunctionSpace) -> None:
        self._spaces = W, shared_space(discrete.mesh, _element(discrete))
        self.space = self._spaces[1]
        self._shape = discrete.shape
        element = W.ufl_element().basix_element
        points, weights = basix.make_quadrature(element.cell_type, 2 * element.embedded_superdegree)
        moments = tabulate(element, points).T * weights @ legendre(discrete.degree, points)
        by_component = np.einsum("ji,ab->jabi", moments, np.eye(discrete.width))
        self._block = by_component.reshape(len(moments) * discrete.width, -1)
        sizes = [owned_sizes(space) for space in self._spaces]
        self.matrix = shell(discrete.comm, sizes, mult=self._mult, multiplied_out=self._expand)

    def field(self, test: Expr) -> Expr:
        """Return a test function of `space` in the shape of a flux."""
        if not self._shape:
            return test
        entries = np.arange(test.ufl_shape[0]).reshape(*self._shape, -1).tolist()
        return ufl.as_tensor([[test[i] for i in row] for row in entries])

    def _mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        rows, columns = self._block.shape
        np.matmul(x.array_r.reshape(-1, columns), self._block.T, out=y.array.reshape(-1, rows))

    def _expand(self) -> PETSc.Mat:
        whole = BlockDiagonal(*self._spaces)
        whole.blocks[:] = self._block
        return whole.multiplied_out()


def _element(discrete: Discretization) -> basix.ufl._ElementBase:
    fields = _fields(discrete.dim, discrete.degree)
    return fields if discrete.width == 1 else basix.ufl.mixed_element([fields] * discrete.width)


@functools.cache
def _fields(dim: int, k: int) -> basix.ufl._ElementBase:
    """Return the Λ_i in P_(k+1) with (Λ_i, Φ) = -(ψ_i, div Φ), for the orthonormal ψ_i of P_k."""
    points, weights = basix.make_quadrature(SIMPLEX[dim], 2 * k)
    slopes = basix.polynomials.tabulate_polynomial_set(
        SIMPLEX[dim], basix.PolysetType.standard, k + 1, 1, points
    )[1:]
    coefficients = -slopes * weights @ legendre(k, points)
    return fields_element(coefficients, k + 1, basix.MapType.covariantPiola)
