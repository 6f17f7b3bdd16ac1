"""What gives the normal jumps of a Crouzeix-Raviart flow a mass.

    ½ ⟨h_F Σ_w (n · R_w n) [[w · n]], [[z · n]]⟩        R_w = -∂f₀/∂w; w: u and its earlier values

(u, Π z) is not definite, and H(div) would lock. A rate acts on the rate of the jumps, so no
short step stiffens them.
"""

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from ..backend.matrices.neighbours import Neighbours
from ..backend.matrices.products import Product
from ..backend.mpi.numbering import owned_vector
from ..backend.mpi.sharing import new_function
from ..forms.statements import Facet, facet_length, over_boundary, over_facets
from ..operators.loads import write_load
from ..operators.lower_order import LowerOrder, substitutes
from ..operators.traces import trace
from ..spaces.discretization import Discretization
from .term import Blocks, Term


class JumpInertia(Term):
    """That term. On Γ_D the present data stand for the earlier ones."""

    def __init__(self, discrete: Discretization, terms: LowerOrder) -> None:
        self._discrete = discrete
        self._terms = terms
        V = discrete.broken
        form = over_facets(discrete, self._integrand, discrete.operator_degree)
        slope = ufl.algorithms.expand_derivatives(ufl.derivative(form, terms.u))
        self._form = discrete.compiler.form(form)
        self._derivative = Neighbours(V, V, discrete.sides, [discrete.compiler.form(slope)])
        self._is_affine = terms.u not in slope.coefficients()
        self._values = new_function(V)

    def is_affine(self) -> bool:
        """Tell whether its derivative is free of u."""
        return self._is_affine

    def add_residual(self, F: PETSc.Vec) -> None:
        """Add the term."""
        write_load(self._values, [self._form])
        F.axpy(1.0, owned_vector(self._values))

    def add_derivative(self, jacobian: list[Product]) -> None:
        """Add its matrix."""
        jacobian.append((1.0, [self._derivative.matrix]))

    def linearize(self, blocks: Blocks, is_first: bool) -> None:
        """Assemble that."""
        self._derivative.assemble()

    def is_nodal(self) -> bool:
        """It adds nothing to the blocks."""
        return True

    def on_sides(self, sides: np.ndarray) -> np.ndarray:
        """Return this rank's part of the term for z = 1 on some sides, for each component."""
        discrete = self._discrete
        form = over_boundary(discrete, self._integrand, discrete.operator_degree, sides)
        values = fem.assemble_vector(discrete.compiler.form(form)).array
        return np.asarray(values.reshape(-1, discrete.width).sum(axis=0))

    def _integrand(self, F: Facet) -> Expr:
        terms = self._terms
        n = F.normal
        test = ufl.dot(F.jump(ufl.TestFunction(self._discrete.broken)), n) * n
        sides = ("+", "-") if F.is_interior else (None,)
        total = ufl.zero()
        for w, slope in terms.by_values.items():
            values = substitutes(slope, terms.step, ufl.dot(F.misfit(w), n) * n) | {terms.v: test}
            total -= sum(trace(slope, side, values) for side in sides) / len(sides)
        return facet_length(self._discrete, F) * total / 2
