"""The nonlinear system of a scheme, with its Jacobian and the matrix that preconditions it.

    residual    Σ sign · test · response(trial u) + J(u; ·) - Eᵀ f(u)
    Jacobian    Σ sign · test · tangent · trial + J' + derivatives by u    applied factor by factor
    compact     ∇_hᵀ K ∇_h + J' + the reaction's blocks                    K: the tangent on Σ_h

The shift β and the sizes of the law and of the reaction lag: they are fixed in the Jacobian.
"""

from collections.abc import Iterator

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from ..backend.matrices.by_component import Factors, peaks
from ..backend.matrices.cellwise import BlockDiagonal
from ..backend.matrices.compact import Compact
from ..backend.matrices.products import Product, SumOfProducts, multiplied_out, transposed
from ..backend.matrices.transfer import Restricted
from ..backend.mpi.numbering import owned_sizes, owned_vector
from ..backend.mpi.sharing import new_function
from ..laws.formula import Formula
from ..laws.relaxation import Relaxation
from ..operators.gradient import GradientMaps
from ..operators.loads import Load, RightSide
from ..operators.penalty import Penalty
from ..operators.reaction import Reaction
from ..operators.smoother import SmoothingMap
from ..operators.stiff_penalty import StiffPenalty
from ..probing.own_law import BuiltInLaw, OwnLaw
from ..schemes.scheme import Builder
from ..solvers.gauge import ROUNDING
from ..spaces.discretization import Discretization
from ..terms.floating import Floating, Resistance
from ..terms.load_rounding import resolutions
from ..terms.motions import families
from .hierarchy import CoarseSpaces
from .unknowns import Unknowns

# Where else a term in u is asked whether it holds u, against u's size: a contact may be far off.
# The first is irrational enough to miss the special values of such a term.
_SHIFTS = 0.739, -0.739, 1e6, -1e6, 1e30, -1e30
# A time step's mass term counts for this little in u's size, or the tolerance would hide the step.
_MASS_SHARE = 1e-10
_NUDGED = 1e-85  # Against the pivot: all that the nudge of a zero gradient may leave in u.
_USUAL_ROUNDING = 1e-12  # Against u. Any tolerance allows for this much.
_LEAST_VALUE = 1e-140  # The square of less would underflow.


class System:
    """F(x) = 0 for the vector x of `unknowns`, at the current stage of `relaxation`.

    Attributes:
        jacobian: F', a shell matrix.
        compact: A positive definite matrix near F', which couples only neighbours.
        measured: What is known of the law.
        penalties: The terms on the jumps.
        holds_u: Whether the law or the load depends on the unknown u.
        is_solving: Whether the sizes may follow x. Outside a solve F' is F's derivative.
        load_factor: Multiplies the load.
        offset: Is taken from F, if there is one.
        is_frozen: Whether the law keeps the u that it saw last.
        unseen: The changes in u that rounding hides from the load, if they are known to matter.
    """

    def __init__(
        self,
        discrete: Discretization,
        formula: Formula,
        loads: Load,
        build: Builder,
        alpha: float | None,
        averaging: str,
        u: fem.Function,
        is_unknown: bool,
    ) -> None:
        V = discrete.broken
        self.discrete = discrete
        self.width = discrete.width
        self.dim = discrete.dim
        self.law = formula.law
        self.alpha = alpha
        self.is_solving = False
        self.load_factor = 1.0
        self.offset: PETSc.Vec | None = None
        self.is_frozen = False
        self.has_load = self.has_data = False
        self.unseen = np.zeros(discrete.width)
        self.unknowns = Unknowns(discrete, u)
        self.broken = self.unknowns.broken
        self.E = SmoothingMap(discrete, averaging)
        self.load = RightSide(discrete, self.E.space, loads, {u: self.broken} if is_unknown else {})
        self.has_points = self.load.has_points
        self._tested_load = owned_vector(self.load.values)
        self._load_vector = self.E.transpose.createVecLeft()

        seen = {u: new_function(V)} if is_unknown else {}
        self.relaxation = Relaxation(discrete.mesh, formula, seen, discrete.width)
        self.holds_u = bool(self.relaxation.u is not None or self.load.in_u)
        self._maps = GradientMaps(discrete)  # Their matrices work for as long as they live.
        self._scheme = scheme = build(discrete, self.relaxation, self._maps, self.E)
        self._stiffness = scheme.stiffness
        self.stresses = scheme.stresses
        self.flux = scheme.flux
        self.gradient = scheme.stiffness.gradient
        self.g = self.gradient.value
        responses = scheme.stiffness, *(term.response for term in scheme.terms)
        self._responses = list(dict.fromkeys(responses))
        self._gradients = list(dict.fromkeys(response.gradient for response in self._responses))

        self._reaction = None
        if self.load.in_u:
            self._reaction = Reaction(discrete, self.load.in_u, self.broken, self.E.space)
        self._floating = Floating(discrete, self.relaxation) if discrete.unanchored[0] else None
        self._add_penalties()
        self._add_matrices()

    def _add_penalties(self) -> None:
        discrete, has_reaction = self.discrete, self._reaction is not None
        self.penalty = stiff = None
        if self.alpha != 0 or has_reaction:
            self.penalty = Penalty(discrete, self.relaxation, self.broken, self.alpha, has_reaction)
        self.measured = BuiltInLaw(discrete, self.relaxation)
        if not self.law.is_built_in:
            if self.alpha is None and self.width > 1 and not self._scheme.is_stable:
                stiff = StiffPenalty(discrete, self.broken)
            self.measured = OwnLaw(discrete, self.relaxation, self._scheme, self.penalty, stiff)
        self.penalties = [term for term in (self.penalty, stiff) if term is not None]

    def _add_matrices(self) -> None:
        discrete, V = self.discrete, self.discrete.broken
        self._cell_part = BlockDiagonal(V, V)
        self._compact = Compact(discrete.sides, self._cell_part) if self.penalty else None
        self._per_row, self._per_column, self._thawed = (
            Factors(discrete.comm, owned_sizes(V), self.width) for _ in range(3)
        )
        self._sums = [SumOfProducts(list(self._products()))]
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
            for factor, matrices in response.by_u():
                yield factor * sign, [test, *matrices, self._thawed.matrix]
        if self._compact and self.width > 1:  # The compact matrix is scaled, and F' is not.
            yield 1.0, [self._per_row.matrix, self._compact.jump_part, self._per_column.matrix]
        elif self._compact:
            yield 1.0, [self._compact.jump_part]
        if self._reaction:
            yield -1.0, [self.E.transpose, self._reaction.matrix]

    @property
    def shift(self) -> float:
        """β, or the largest if the components have their own."""
        return float(self.relaxation.numbers.shift.max())

    @property
    def is_linear(self) -> bool:
        """Whether F seems to be affine in x."""
        has_linear_law = self.relaxation.traits.is_affine and self.law.p == 2
        has_linear_law &= self.relaxation.is_affine_in_u or self.is_frozen
        return has_linear_law and not (self._reaction and self._reaction.varies)

    def negligible(self) -> np.ndarray:
        """Return the value of each component that cannot be told from 0."""
        nudged = _NUDGED * self.relaxation.numbers.pivot * self.discrete.diameter
        return np.asarray(np.maximum(nudged, _LEAST_VALUE))

    def kinship(self) -> np.ndarray:
        """Return the P for which P e is the energy of each component's group, in its own units."""
        traits = self.relaxation.traits
        energies = traits.units * traits.flux_units
        return np.asarray((traits.groups[:, None] == traits.groups) * energies[:, None] / energies)

    def ties(self) -> np.ndarray:
        """Mark the pairs of components that must share one scale, as a rotation mixes them."""
        labels = families(self.relaxation.traits, self.width)
        return np.asarray(labels[:, None] == labels)

    def read_data(self) -> tuple[PETSc.Vec, float]:
        """Read the Dirichlet data. Return the unknowns of the current u, and the data's norm."""
        self.discrete.boundary.read()
        x, norm = self.unknowns.read(), self.discrete.data.read()
        self.has_data = norm > 0
        return x, norm

    def data_arrays(self) -> list[np.ndarray]:
        """Return the arrays through which the Dirichlet data enter F."""
        data = self.discrete.data
        return [data.at_points, data.at_nodes, *self.unknowns.fixed_nodes()]

    def data_of_guess(self) -> list[np.ndarray]:
        """Return what those arrays would hold if the data were the trace of the last u read."""
        sides, guess = self.discrete.sides, self.unknowns.guess_on_boundary
        at_nodes = np.zeros_like(self.discrete.data.at_nodes)
        at_nodes[1:] = guess[0]
        return [sides.tables.basis @ at_nodes, at_nodes, *guess[1:]]

    def read_load(self) -> float:
        """Read the load at the current u, and return its norm."""
        self.load.read()
        self.E.transpose.mult(self._tested_load, self._load_vector)
        if self._reaction:
            self._reaction.forget(only_u_changed=False)
        norm = float(self._load_vector.norm(PETSc.NormType.NORM_1))
        self.has_load = norm > 0
        return norm

    def tested_load(self) -> PETSc.Vec:
        """Return the load as last evaluated, on the unknowns. It stays as it is in this solve."""
        if (Z := self.unknowns.embedding) is not None:
            return transposed(Z) @ self._load_vector
        return self._load_vector.copy() if self._reaction else self._load_vector

    def read_rounding(self) -> bool:
        """Find out whether the rounding of the terms in u matters at the current u, and tell."""
        if self._reaction and self._reaction.varies:
            steps = resolutions(self.load, self._reaction, self.broken)
            sizes = peaks(self.unknowns.broken_vector, self.width)
            self.unseen = np.where(steps > _USUAL_ROUNDING * sizes, steps, 0.0)
        return bool(self.unseen.any())

    def read_motions(self, may_turn: bool = True) -> None:
        """Find out what nothing holds in place."""
        if self._floating:
            self._floating.read(self._resistances(), may_turn)

    def _resistances(self) -> Iterator[Resistance]:
        """Yield the derivative of the terms in u at the current u, and then at shifted ones."""
        reaction, values = self._reaction, self.broken.x.array
        if reaction is None:
            return
        product = SumOfProducts([(1.0, [self.E.transpose, reaction.matrix])])
        saved, sizes = values.copy(), peaks(self.unknowns.broken_vector, self.width)
        for shift in (0.0, *_SHIFTS) if reaction.varies else (0.0,):
            values.reshape(-1, self.width)[:] += shift * np.where(sizes > 0, sizes, 1.0)
            reaction.update()
            values[:] = saved
            reaction.forget(only_u_changed=True)
            yield Resistance(product.matrix, reaction.couplings)

    def imbalance(self, with_law: bool) -> str | None:
        """Say by how much the load is out of balance on a piece that nothing holds, if it is.

        `with_law` adds the law's forces at the current x, whose torque need not vanish.
        """
        if self._floating is None:
            return None
        excess = self._load_vector.copy()
        if with_law:
            self._add_stresses(excess, -1.0)
        return self._floating.imbalance(self._load_vector, excess)

    def reactions(self) -> np.ndarray:
        """Return r |K| by owned cell and component."""
        cells = self.discrete.num_cells
        if self._reaction is None:
            return np.zeros((cells, self.width))
        return self._reaction.sizes(self.relaxation.sizes()[:cells])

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
        spaces = CoarseSpaces(self.discrete, self.relaxation, self.unknowns, *matrices, enough)
        spaces.sweep = self._compact if self.unknowns.cr is None else None
        return spaces

    def state(self) -> list[np.ndarray]:
        """Return the arrays that make up a solution, to be saved and written back."""
        functions = [self.load.values, *self._scheme.memory, *(g.value for g in self._gradients)]
        if self.relaxation.u is not None:
            functions.append(self.relaxation.u)
        return [f.x.array for f in functions] + self.unknowns.arrays() + self.lagged()

    def lagged(self) -> list[np.ndarray]:
        """Return the arrays that hold β and the sizes."""
        return self.relaxation.arrays() + [a for term in self.penalties for a in term.lagged]

    def assign(self, x: PETSc.Vec, move_lagged: bool = True) -> None:
        """Set u and its gradients from x, and unless told otherwise β and the sizes."""
        self.unknowns.assign(x)
        if self.relaxation.u is not None and not self.is_frozen:
            self.relaxation.u.x.array[:] = self.broken.x.array
        for gradient in self._gradients:
            gradient.update(self.broken)
        if self._reaction:
            self._reaction.forget(only_u_changed=self.is_solving)
        if not move_lagged:
            return
        tops = np.zeros(self.width)
        if self.law.p > 2 or not self.law.is_built_in:
            tops = self.gradient.max_norm(self.relaxation.traits)
        self.relaxation.set_shift(tops)
        if self.is_solving:
            self.measured.follow(tops)
            if self._reaction and self.penalty:
                self._reaction.update()
                self.penalty.react(self.reactions())

    def mean_flux(self) -> np.ndarray:
        """Return the root mean square of the cells' mean fluxes, over each component's group."""
        traits, means = self.relaxation.traits, self.discrete.cell_means(self._stiffness.evaluate())
        squares = self.discrete.mean((means**2).sum(axis=2)) / traits.flux_units**2
        is_joined = traits.groups[:, None] == traits.groups
        return np.asarray(traits.flux_units * np.sqrt(is_joined @ squares))

    def residual(self, out: PETSc.Vec) -> None:
        """Evaluate F at the x last assigned."""
        if self._reaction:
            self.load.update()
            self.E.transpose.mult(self._tested_load, self._load_vector)
        Z = self.unknowns.embedding
        total = out if Z is None else self._load_vector.duplicate()
        total.axpby(-self.load_factor, 0.0, self._load_vector)
        for term in self.penalties:
            term.add_to(total.array)
        self._add_stresses(total, 1.0)
        if self._floating:
            self._floating.constrain(total, self.unknowns.broken_vector)
        if Z is not None:
            Z.multTranspose(total, out)
            total.destroy()
        if self.offset is not None:
            out.axpy(-1.0, self.offset)

    def _add_stresses(self, total: PETSc.Vec, factor: float) -> None:
        work = self._sums[0].workspace
        for sign, test, response in self._scheme.terms:
            test.mult(response.evaluate(), work)
            total.axpy(factor * sign, work)

    def linearize(self, is_first: bool = True) -> None:
        """Bring the matrices up to date with the last residual.

        For p < 2 the steps after the first lean towards the secant where the tangent overshoots.
        """
        self._thawed.values[:] = not self.is_frozen
        for response in self._responses:
            response.linearize()
        self.gradient.sandwich(self._stiffness.blocks, self._cell_part)
        if self._reaction:
            self._reaction.update()
            self._cell_part.add(self._reaction.blocks)
        if self._floating:
            self._floating.hold(self._cell_part, self._reaction.blocks if self._reaction else None)
        if self._compact:
            for term in self.penalties:
                term.linearize(self._compact.blocks, is_first)
        self._multiply_compact(1 / self._per_row.values, 1 / self._per_column.values)

    def rescale(self, rows: np.ndarray, columns: np.ndarray) -> None:
        """Let `compact` have these factors on its components, from now on."""
        self._multiply_compact(rows * self._per_row.values, columns * self._per_column.values)
        self._per_row.values[:] = 1 / rows
        self._per_column.values[:] = 1 / columns

    def _multiply_compact(self, rows: np.ndarray, columns: np.ndarray) -> None:
        if self.width > 1:
            for blocks in [m.blocks for m in (self._cell_part, self._compact) if m is not None]:
                nodes = blocks.shape[-1] // self.width
                blocks *= np.tile(np.outer(rows, columns), (nodes, nodes))
        if self._compact is None:
            self._restricted.assemble()
            return
        self._compact.changed()
        if self.unknowns.embedding is not None:
            self._compact.sparse().ptap(self._embedding, result=self.compact)

    def sparse(self) -> PETSc.Mat:
        """Return `compact` as an AIJ matrix, which follows it from now on."""
        return (
            self._compact.sparse() if self._compact and self.unknowns.cr is None else self.compact
        )

    def energies(self) -> tuple[np.ndarray, np.ndarray]:
        """Return (K g, g) for each component, and the energy of the parts that cancel in it.

        Those are the terms of the law at rest, a constant in u, its mass in a time step, and
        the terms in u whose rounding leaves changes `unseen`.
        """
        discrete, u = self.discrete, self.unknowns.broken_vector
        g = self.gradient.by_cell().reshape(-1, self.width, discrete.dim)
        own = np.abs(self._stiffness.blocks.quadratic_form(g))
        slopes = np.maximum(peaks(u, self.width) / discrete.diameter, self.measured.rest_slopes)
        softest = 1 / discrete.mean(1 / self.relaxation.sizes()[: discrete.num_cells])
        ambient = discrete.volume * softest * slopes**2
        if self._reaction:
            mass = np.abs(
                self._reaction.blocks.quadratic_form(u.array_r.reshape(-1, self.width, 1))
            )
            if self.unseen.any():
                r = discrete.mean(self.reactions() / discrete.volumes[:, None])
                stiffness = r + softest / discrete.diameter**2
                ambient += discrete.volume * (r * self.unseen / ROUNDING) ** 2 / stiffness
            return own + _MASS_SHARE * mass, ambient + mass
        return own, ambient
