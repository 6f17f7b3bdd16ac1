"""The term that keeps a gradient in the load from moving the fluid: -(q, div E z).

    q = -Σ ⟨f, w_j⟩ q_j        in each cell, with the q_j and w_j of `spaces/bubbles.py`

For f = ∇ψ this is the part of ψ that div E z sees and P_(k-1) does not hold. So the load acts
through (ψ, tr G z) alone, which the pressure takes up.
"""

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem, la

from ..backend.matrices.cellwise import BlockDiagonal
from ..backend.matrices.forms import assemble_into, set_form
from ..backend.matrices.products import Product
from ..backend.mpi.numbering import owned_vector
from ..backend.mpi.sharing import new_function, shared_space
from ..meshes.mapping import degree_of, jacobians, orientations
from ..operators.loads import CellIntegral, PointSource
from ..operators.smoothed_divergence import Work, work_of
from ..spaces.bubbles import bubbles
from ..spaces.discretization import Discretization
from ..spaces.quadrature import part_rule
from .load import LoadTerm
from .term import Blocks, PressureTerm

_FOR_LEAKS = {2: 2, 3: 1}  # Each further degree gains about a digit, and costs more in 3D.


class LoadPressure(PressureTerm):
    """That term, for the cell integrals and the point loads of a `load`."""

    def __init__(self, discrete: Discretization, load: LoadTerm, u: fem.Function) -> None:
        self._discrete = discrete
        self._load = load
        W = load.values.function_space
        self._bubbles = fields = bubbles(discrete.dim, discrete.degree, _extra_degree(discrete))
        Q = discrete.space(fields.degree - 1, True)
        self.value = new_function(Q)
        self._divergences = fields.divergences(Q.ufl_element().basix_element.points)
        self._signs = orientations(discrete.mesh)
        self._form = work_of(discrete, self.value, W)
        self._on_smoothed = new_function(W)
        self._smoothed_vector = owned_vector(self._on_smoothed)
        self._vector = load.test.createVecLeft()
        self._fixed_part = np.zeros((discrete.num_cells, fields.count))

        integrals = load.parts.in_cells()
        self._space = shared_space(discrete.mesh, fields.element)
        varying = [self._written(integral) for integral in integrals if integral.varies]
        fixed = [self._written(integral) for integral in integrals if not integral.varies]
        self._fixed = [discrete.compiler.form(form) for form in fixed]
        self._varying = [discrete.compiler.form(form) for form in varying]
        slopes = [ufl.algorithms.expand_derivatives(ufl.derivative(form, u)) for form in varying]
        self._slopes = [discrete.compiler.form(slope) for slope in slopes if not slope.empty()]
        if self._slopes:
            self._by_u = BlockDiagonal(Q, discrete.broken)
            self._tested = Work(discrete, Q, W)

    def read(self) -> None:
        """Evaluate the term with the current coefficients."""
        self._fixed_part = self._moments(self._fixed)
        for source in self._load.parts.sources:
            np.add.at(self._fixed_part, source.cells, self._at_points(source))
        self._evaluate()

    def is_affine(self) -> bool:
        """Tell whether the load is."""
        return self._load.is_affine()

    def add_residual(self, F: PETSc.Vec) -> None:
        """Add the term, unless the load is off."""
        if self._load.holds_u:
            self._evaluate()
        if self._load.is_on:
            F.axpy(-1.0, self._vector)

    def add_derivative(self, jacobian: list[Product]) -> None:
        """Add that by any u in the load."""
        if self._slopes:
            factors = [self._load.test, self._tested.matrix, self._by_u.shell()]
            jacobian.append((-1.0, factors))

    def linearize(self, blocks: Blocks, is_first: bool) -> None:
        """Assemble the derivative of q."""
        if self._slopes and (is_first or not self.is_affine()):
            by_part = BlockDiagonal(self._space, self._discrete.broken)
            set_form(by_part, *self._slopes)
            self._by_u.blocks[:] = self._nodes(self._summed(by_part.blocks))

    def _written(self, integral: CellIntegral) -> ufl.Form:
        """Test an integral with the w_j, part by part."""
        discrete = self._discrete
        (w,) = ufl.algorithms.extract_arguments(integral.integrand)
        degree = max(integral.degree, self._bubbles.degree + discrete.degree)
        degree += degree_of(discrete.mesh) - 1
        dx = ufl.Measure("dx", discrete.mesh)
        if integral.cells is not None:
            dx = dx(0, subdomain_data=[(0, integral.cells)])
        return sum(
            ufl.replace(integral.integrand, {w: field}) * dx(metadata=part_rule(corners, degree))
            for field, corners in zip(
                ufl.TestFunctions(self._space), self._bubbles.parts, strict=True
            )
        )

    def _at_points(self, source: PointSource) -> np.ndarray:
        """Return ⟨f, w_j⟩ for each point."""
        weights = source.weights()
        values = self._bubbles.values(source.coordinates)
        result = np.empty((len(weights), self._bubbles.count))
        for i, (cell, x) in enumerate(zip(source.cells, source.coordinates, strict=True)):
            J = jacobians(self._discrete.mesh, np.array([cell]), x[None, 1:])[0, 0]
            result[i] = weights[i] @ J @ values[i] / np.linalg.det(J)
        return result

    def _moments(self, forms: list[fem.Form]) -> np.ndarray:
        """Return ⟨f, w_j⟩ by owned cell and j."""
        result = np.zeros_like(self._fixed_part)
        for form in forms:
            nodes = self._space.dofmap.list[: len(result)]
            result += self._summed(fem.assemble_vector(form).array[nodes])
        return result

    def _summed(self, by_part: np.ndarray) -> np.ndarray:
        return np.asarray(sum(np.split(by_part, len(self._bubbles.parts), axis=1)))

    def _nodes(self, moments: np.ndarray) -> np.ndarray:
        """Turn those into the nodes of q. Piola's map has the sign of the cell."""
        return np.asarray(
            np.einsum("c,nj,cj...->cn...", -self._signs, self._divergences, moments, optimize=True)
        )

    def _evaluate(self) -> None:
        nodes = self._nodes(self._fixed_part + self._moments(self._varying))
        self.value.x.array[: nodes.size] = nodes.ravel()
        assemble_into(self._on_smoothed, self._form)
        self._on_smoothed.x.scatter_reverse(la.InsertMode.add)
        self._load.test.mult(self._smoothed_vector, self._vector)


def _extra_degree(discrete: Discretization) -> int:
    """Return what the degree of q gains on curved cells.

    In 2D div E z then sees no more of ψ. What E z leaks at a curved wall sees all of it.
    """
    leaks = discrete.is_curved and discrete.walls is not None
    return degree_of(discrete.mesh) - 1 + (_FOR_LEAKS[discrete.dim] if leaks else 0)
