"""The derivative of the terms in u: exact for the Jacobian, and in upwind DG's blocks beside it.

The blocks are those that θ = 1 would give, in the shape of the compact matrix: one on each cell,
and one on the jump of each side. On continuous functions they are exact for any θ.
"""

from collections.abc import Callable
from typing import NamedTuple

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.algorithms.map_integrands import map_integrands
from ufl.core.expr import Expr

from ..backend.matrices.cellwise import BlockDiagonal, apply_to_cells
from ..backend.matrices.forms import set_form
from ..backend.matrices.neighbours import Neighbours
from ..backend.matrices.products import Product
from ..backend.mpi.changes import Seen, inputs_of
from ..spaces.discretization import Discretization
from .blend import Blend
from .blended_load import BlendedLoad
from .lower_order import part, with_value


class Convection(NamedTuple):
    """What the terms with a gradient add to the compact matrix.

    Attributes:
        cells: The blocks of their strong form, by owned cell.
        sides: The blocks on the jumps, by owned cell and facet.
        driving: What the positive blocks lack of the terms without a gradient.
    """

    cells: np.ndarray
    sides: np.ndarray
    driving: np.ndarray


class LoadDerivative:
    """∂L/∂u for a blended load.

    Args:
        discrete: That of the problem.
        blend: Its test functions.
        load: The load.
        in_law: The law's copy of u.

    Attributes:
        blocks: A positive matrix near -∂L/∂u on each cell, without any term that has a gradient.
        convection: The rest, if there is any.
        varies: Whether the derivative holds u.
        has_gradients: Whether there is a rest.
        has_facet_gradients: Whether a term on facets holds the gradient of u.
    """

    def __init__(
        self, discrete: Discretization, blend: Blend, load: BlendedLoad, in_law: fem.Function | None
    ) -> None:
        self._discrete = discrete
        self._blend = blend
        V = discrete.broken
        u = load.terms.u
        du = ufl.TrialFunction(V)

        def derivatives(forms: list[ufl.Form], by: fem.Function | None) -> list[ufl.Form]:
            return _nonzero([expand_derivatives(ufl.derivative(form, by, du)) for form in forms])

        written = derivatives(load.in_u, u)
        on_facets = _on(written, "exterior_facet", "interior_facet") + derivatives(load.upwind, u)
        elsewhere = _on(written, "cell", "ridge", "vertex")
        # A neighbour's gradient is not among the jumps, and has no place in the blocks.
        near = elsewhere + _mapped(on_facets, lambda slope: part(slope, du, value=du))
        far = _mapped(on_facets, lambda slope: with_value(slope, du, ufl.zero(*du.ufl_shape)))
        drift = derivatives(load.drift, in_law), derivatives(load.drift, u)
        self._near, self._far, self._drift, self._far_drift = (
            Neighbours(blend.space, V, discrete.sides, list(map(discrete.compiler.form, forms)))
            if forms
            else None
            for forms in (near, far, *drift)
        )

        def local(slope: Expr) -> Expr:
            return part(part(slope, du, value=du), load.terms.v, value=ufl.TestFunction(V))

        in_cells = _mapped(elsewhere + _on(written, "exterior_facet"), local)
        self._local = [discrete.compiler.form(form) for form in in_cells]
        self.blocks = BlockDiagonal(V, V)
        self.has_gradients = any(m is not None and m.across is not None for m in self._in_blocks())
        self.has_facet_gradients = bool(far)
        self.convection: Convection | None = None

        everything = [*elsewhere, *on_facets, *drift[0], *drift[1]]
        self.varies = any({u, in_law} & set(slope.coefficients()) for slope in everything)
        self._inputs = inputs_of(everything)
        self._seen = Seen(discrete.comm)

    def products(self, thawed: PETSc.Mat) -> list[Product]:
        """Return the derivative on V_h, with a factor on that by the law's copy of u."""
        T, D = self._blend.transpose, self._blend.departure
        pieces = [
            (T, self._near, []),
            (T, self._far, []),
            (D, self._far_drift, []),
            (D, self._drift, [thawed]),
        ]
        return [
            (1.0, [test, piece.matrix, *factors])
            for test, piece, factors in pieces
            if piece is not None
        ]

    def of_values(self, x: PETSc.Vec) -> PETSc.Vec:
        """Return the derivative of the load's `values` for a change of u."""
        result = self._blend.transpose.createVecRight()
        for piece in self._near, self._far:
            if piece is not None:
                result.axpy(1.0, piece.matrix @ x)
        return result

    def update(self) -> None:
        """Bring all of it up to date."""
        if not self._seen.is_new(*self._inputs):
            return
        for piece in self._near, self._far, self._drift, self._far_drift:
            if piece is not None:
                piece.assemble()
        set_form(self.blocks, *self._local)
        signed = self.blocks.blocks.copy() if self.has_gradients else None
        width = self._discrete.width
        cells, size, _ = self.blocks.blocks.shape
        blocks = self.blocks.blocks.reshape(cells, size // width, width, size // width, width)
        blocks *= np.where(np.einsum("ciaia->ca", blocks) > 0, 1, -1)[:, None, :, None, None]
        if signed is not None:
            self.convection = self._convection(signed)

    def _in_blocks(self) -> list[Neighbours | None]:
        return [self._near, self._drift]

    def _convection(self, local: np.ndarray) -> Convection:
        """Write the blocks with the neighbours as blocks on the jumps, less the `local` terms."""
        discrete = self._discrete
        sides = discrete.sides
        cells = local.copy()
        count = len(cells)
        components = np.arange(discrete.width, dtype=np.uint32)
        inside, outside = (
            (nodes[..., None] * discrete.width + components).reshape(
                *nodes.shape[:-1], nodes.shape[-1] * discrete.width
            )
            for nodes in (sides.tables.on, sides.across % sides.sizes.numbers.nodes)
        )
        jumps = np.zeros((count, *inside.shape, inside.shape[1]))
        for piece in self._in_blocks():
            if piece is None:
                continue
            cells -= self._tested(piece.own)
            for f, rows in enumerate(inside if piece.across is not None else ()):
                assert piece.across is not None
                facing = np.take_along_axis(piece.across[:, :, f], outside[:, f, None], axis=2)
                jumps[:, f] += self._tested(facing)[:, rows]
        for f, rows in enumerate(inside):
            cells[:, rows[:, None], rows] -= jumps[:, f]
        return Convection(cells, jumps, -local - self.blocks.blocks)

    def _tested(self, blocks: np.ndarray) -> np.ndarray:
        """Return blocks with rows in the broken W_k as blocks with rows in V_h."""
        reference = self._blend.polynomials.T
        cells, rows, columns = blocks.shape
        width = self._discrete.width
        by_node = blocks.reshape(cells, rows // width, width * columns)
        tested = apply_to_cells(self._discrete.comm, reference, by_node)
        return tested.reshape(cells, len(reference) * width, columns)


def _on(forms: list[ufl.Form], *kinds: str) -> list[ufl.Form]:
    return [form for form in forms if form.integrals()[0].integral_type() in kinds]


def _mapped(forms: list[ufl.Form], change: Callable[[Expr], Expr]) -> list[ufl.Form]:
    return _nonzero([map_integrands(change, form) for form in forms])


def _nonzero(forms: list[ufl.Form]) -> list[ufl.Form]:
    return [form for form in forms if not form.empty() and len(form.arguments()) == 2]
