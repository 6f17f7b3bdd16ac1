"""The nonlinear system of a scheme, with its Jacobian and the matrix that preconditions it.

    residual    Σ sign · test · response(trial u) + J(u; ·) - Eᵀ f(u)
    Jacobian    Σ sign · test · tangent · trial + J' + derivatives by u    applied factor by factor
    compact     ∇_hᵀ K ∇_h + J' + the reaction's blocks                    K: the tangent on Σ_h

The shift β and the sizes of the law and of the reaction lag: they are fixed in the Jacobian.
"""

from collections.abc import Iterator
from functools import partial

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from ..backend.cellwise import BlockDiagonal
from ..backend.compact import Compact
from ..backend.numbering import owned_vector
from ..backend.parallel import maximum
from ..backend.products import Product, SumOfProducts, multiplied_out, transposed
from ..backend.transfer import Restricted
from ..laws.formula import Formula
from ..laws.relaxation import Relaxation
from ..operators.gradient import Differentiation
from ..operators.loads import Load, RightSide
from ..operators.penalty import Penalty
from ..operators.reaction import Reaction
from ..operators.smoother import Enrichment
from ..spaces.setting import Setting
from .floating import Floating
from .hierarchy import CoarseSpaces
from .law_size import LawSize
from .terms import Builder
from .unknowns import Unknowns


class System:
    """F(x) = 0 for the vector x of `unknowns`, at the current stage of `relaxation`.

    Attributes:
        jacobian: F', a shell matrix.
        compact: A positive definite matrix near F', which couples only neighbours.
        holds_u: Whether the law or the load depends on the unknown u.
        is_solving: Whether the sizes may follow x. Outside a solve F' is F's derivative.
        load_factor: Multiplies the load.
        least_energy: Keeps `energy` above rounding where the solution vanishes.
    """

    def __init__(
        self,
        setting: Setting,
        formula: Formula,
        loads: Load,
        build: Builder,
        alpha: float | None,
        averaging: str,
        u: fem.Function,
        is_unknown: bool,
    ) -> None:
        self.setting, self.law, self.alpha, V = setting, formula.law, alpha, setting.broken
        self.load_factor, self.least_energy, self.is_solving = 1.0, 0.0, False
        self.unknowns, self.E = Unknowns(setting, u), Enrichment(setting, averaging)
        self.broken = self.unknowns.broken
        unknown = {u: self.broken} if is_unknown else {}
        self.load = load = RightSide(setting, self.E.space, loads, unknown)
        self.relaxation, gradients = (
            Relaxation(setting.mesh, formula, unknown),
            Differentiation(setting),
        )
        self._maps = gradients  # Their matrices work for as long as they live.
        self._scheme = scheme = build(setting, self.relaxation, gradients, self.E)
        self._stiffness, self.stresses = scheme.stiffness, scheme.stresses
        self.gradient, self._tangent = self._stiffness.gradient, self._stiffness.blocks
        self.g, self.flux, self.has_points = self.gradient.value, scheme.flux, load.has_points
        responses = self._stiffness, *(term.response for term in scheme.terms)
        self._responses = list(dict.fromkeys(responses))
        self._gradients = list(dict.fromkeys(response.gradient for response in self._responses))

        self._reaction = (
            Reaction(setting, load.in_u, self.broken, self.E.space) if load.in_u else None
        )
        self._floating = Floating(setting, self.relaxation) if setting.unanchored[0] else None
        self.penalty = None
        if alpha != 0 or load.in_u:
            self.penalty = Penalty(setting, self.relaxation, self.broken, alpha, bool(load.in_u))
        self.law_size = LawSize(setting, self.relaxation, scheme, self.penalty)
        self.local_sizes = self.law_size.local

        self._tested_load, self._load_vector = (
            owned_vector(load.values),
            self.E.transpose.createVecLeft(),
        )
        self._cell_part = BlockDiagonal(V, V)
        self._compact = Compact(setting.sides, self._cell_part) if self.penalty else None
        by_u = [(s * sign, [test, *f]) for sign, test, r in scheme.terms for s, f in r.by_u()]
        self._law_holds_u, self.holds_u = bool(by_u), bool(by_u or load.in_u)
        self._sums = [SumOfProducts([*self._products(), *by_u])]
        self.jacobian = self._sums[0].matrix
        if self._floating:
            self.jacobian = self._floating.constrained(self.jacobian)
        Z, cr = self.unknowns.embedding, self.unknowns.cr
        if cr is None:
            assert self._compact is not None
            self.compact = self._compact.matrix
            return
        self._sums.append(SumOfProducts([(1.0, [transposed(Z), self.jacobian, Z])]))
        self.jacobian = self._sums[-1].matrix
        if self._compact:
            self._embedding = multiplied_out(Z)
            self.compact = self._compact.sparse().ptap(self._embedding)
        else:
            self._restricted = Restricted(self._cell_part, self.unknowns.numbering, cr.to_broken)
            self.compact = self._restricted.matrix

    def _products(self) -> Iterator[Product]:
        for sign, test, response in self._scheme.terms:
            yield sign, [test, response.tangent, response.gradient.matrix]
        if self._compact:
            yield 1.0, [self._compact.jump_part]
        if self._reaction:
            yield -1.0, [self.E.transpose, self._reaction.matrix]

    @property
    def shift(self) -> float:
        """β."""
        return self.relaxation["shift"]

    def read_data(self) -> tuple[PETSc.Vec, float]:
        """Read the Dirichlet data. Return the unknowns of the current u, and the data's norm."""
        boundary, data = self.setting.boundary, self.setting.data
        boundary.read()
        return self.unknowns.read(), data.read()

    def read_load(self) -> float:
        """Read the load at the current u, and return its norm."""
        self.load.read()
        self.E.transpose.mult(self._tested_load, self._load_vector)
        if self._reaction:
            self._reaction.forget(only_u_changed=False)
        return float(self._load_vector.norm())

    def read_motions(self) -> None:
        """Find out what nothing holds in place."""
        if self._floating:
            self._floating.read(
                partial(self._resistance, self._reaction) if self._reaction else None
            )

    def _resistance(self, reaction: Reaction, is_shifted: bool) -> tuple[PETSc.Mat, np.ndarray]:
        values, saved = self.broken.x.array, self.broken.x.array.copy()
        if is_shifted:
            values += 0.739 * (maximum(self.setting.comm, np.abs(values)) or 1.0)
            reaction.forget(only_u_changed=True)
        reaction.update()
        values[:] = saved
        reaction.forget(only_u_changed=True)
        self._resisting = SumOfProducts([(1.0, [self.E.transpose, reaction.matrix])])
        return self._resisting.matrix, reaction.sizes

    def imbalance(self) -> str | None:
        """Say by how much the load is out of balance on a piece that nothing holds, if it is."""
        return self._floating.imbalance(self._load_vector) if self._floating else None

    def reactions(self) -> np.ndarray:
        """Return r |K| for each owned cell."""
        return self._reaction.sizes if self._reaction else np.zeros(self.setting.num_cells)

    def clear(self, x: PETSc.Vec) -> None:
        """Take the solution 0."""
        x.zeroEntries()
        self.assign(x)
        for function in self._scheme.memory:
            function.x.array[:] = 0

    def share_ghosts(self) -> None:
        """Give g its values on the ghost cells, which only users read."""
        self.g.x.scatter_forward()

    def smoothed(self) -> fem.Function:
        """Return E u, with the Dirichlet data on Γ_D."""
        return self.E.apply_with_data(self.broken)

    def hierarchy(self, enough: int) -> CoarseSpaces:
        """Return the coarse spaces of the multigrid method."""
        matrices = self._cell_part, self.compact
        spaces = CoarseSpaces(self.setting, self.relaxation, self.unknowns, *matrices, enough)
        spaces.sweep = self._compact.sweep if self._compact and self.unknowns.cr is None else None
        return spaces

    def state(self) -> list[np.ndarray]:
        """Return the arrays that make up a solution, to be saved and written back."""
        functions = [self.load.values, *self._scheme.memory, *(g.value for g in self._gradients)]
        return [f.x.array for f in functions] + self.unknowns.arrays() + self.lagged()

    def lagged(self) -> list[np.ndarray]:
        """Return the arrays that hold β and the sizes."""
        return self.relaxation.arrays() + (self.penalty.lagged if self.penalty else [])

    def assign(self, x: PETSc.Vec, move_lagged: bool = True) -> None:
        """Set u and its gradients from x, and unless told otherwise β and the sizes."""
        self.unknowns.assign(x)
        for gradient in self._gradients:
            gradient.update(self.broken)
        if self._reaction:
            self._reaction.forget(only_u_changed=self.is_solving)
        if move_lagged:
            is_exact, is_own = self.relaxation["theta"] == 1, not self.law.is_built_in
            follows = self.is_solving and is_own and (is_exact or self._law_holds_u)
            top = self.gradient.max_norm() if self.law.p > 2 or follows else 0.0
            self.relaxation.set_shift(top if self.law.p > 2 else 0.0)
            if follows and (top > 0 or not is_exact):
                self.law_size.follow(top)
            if self._reaction and self.penalty and self.is_solving:
                self._reaction.update()
                self.penalty.react(self._reaction.sizes)

    def mean_flux(self) -> float:
        """Return the root mean square of the cells' mean fluxes."""
        return self.setting.mean(self.setting.cell_means(self._stiffness.evaluate()) ** 2) ** 0.5

    def residual(self, out: PETSc.Vec) -> None:
        """Evaluate F at the x last assigned."""
        if self._reaction:
            self.load.update()
            self.E.transpose.mult(self._tested_load, self._load_vector)
        Z = self.unknowns.embedding
        total, work = out if Z is None else self._load_vector.duplicate(), self._sums[0].workspace
        total.axpby(-self.load_factor, 0.0, self._load_vector)
        if self.penalty:
            self.penalty.add_to(total.array)
        for sign, test, response in self._scheme.terms:
            test.mult(response.evaluate(), work)
            total.axpy(sign, work)
        if self._floating:
            self._floating.constrain(total, self.unknowns.broken_vector)
        if Z is not None:
            Z.multTranspose(total, out)
            total.destroy()

    def linearize(self, is_first: bool = True) -> None:
        """Bring the matrices up to date with the last residual.

        For p < 2 the steps after the first lean towards the secant where the tangent overshoots.
        """
        for response in self._responses:
            response.linearize()
        self.gradient.sandwich(self._tangent, self._cell_part)
        if self._reaction:
            self._reaction.update()
            self._cell_part.add(self._reaction.blocks)
        if self._floating:
            self._floating.hold(self._cell_part)
        if self._compact is None or self.penalty is None:
            self._restricted.assemble()
            return
        self.penalty.linearize(self._compact, is_first)
        self._compact.changed()
        if self.unknowns.embedding is not None:
            self._compact.sparse().ptap(self._embedding, result=self.compact)

    def sparse(self) -> PETSc.Mat:
        """Return `compact` as an AIJ matrix, which follows it from now on."""
        return (
            self._compact.sparse() if self._compact and self.unknowns.cr is None else self.compact
        )

    def energy(self) -> float:
        """Return (K g, g), the square of the size of u in the norm of the linearised law.

        A time step's mass term counts for little, or the tolerance would hide the whole step.
        """
        energy = self._tangent.quadratic_form(self.gradient.by_cell()) + self.least_energy
        if self._reaction:
            energy += 1e-10 * abs(
                self._reaction.blocks.quadratic_form(self.unknowns.broken_vector.array_r)
            )
        return energy
