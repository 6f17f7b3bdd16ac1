"""Solve a drawn problem in natural units with conforming elements, Newton's method and MUMPS.

It runs on one rank, and uses DOLFINx alone but for the mesh. Linear elasticity takes a stable pair
of displacement and pressure, so that it does not lock: MINI for degree 1, and else Taylor-Hood.
"""

import dataclasses
import enum
import math

from mpi4py import MPI
from petsc4py import PETSc

import basix.ufl
import numpy as np
import ufl
from conforming_constraints import constraints, free_turns
from dolfinx import fem, geometry
from dolfinx.fem import petsc
from drawn_domains import samples
from drawn_equations import Equations
from drawn_laws import FAMILIES, lame_modulus
from drawn_problems import ClockedDraw, Draw, Units

_MAX_STEPS = 50  # The default of PETSc's and DOLFINx's Newton solvers.
_TOLERANCE = 1e-6  # On a Newton step, relative to u. Far below any bound on the error.
_STAGE_TOLERANCE = 1e-2  # A stage of a continuation only has to start the next one.
_STAGES = 3, 12  # A continuation is tried in few stages, and then in many.
_DIVERGED = 1e12  # No solution is near this size in natural units.
_ROUNDING = 1e-12  # Of the Dirichlet data.
_LEAST_SIZE = 1e-4  # Stands for the size of a solution that vanishes,
_OF_PEAK = 1e-2  # as does this share of the largest one so far.
_SETTLED = 1e3  # For p < 2, the step before the last is within so many tolerances.
_IMBALANCE = 1e-3  # The net force that may be left, of a load of about 1.
_BISECTIONS = 30  # Enough to shorten a step by 1e9.
_FLAT = 0.2  # A line search ends at this share of the first slope.
_MUMPS_ROOM = 14, 100  # The control for spare memory, and the per cent that a saddle point needs.
_DELTAS = 1.0, 1e-1, 1e-2, 1e-3, 1e-5  # The stages of a power law's continuation,
_LEAST_DELTA = 1e-8  # and the δ that stands for 0 at its end.
_TIME_STEPS = 8  # For each factor, on the draw's own mesh. The fine one takes twice as many.
_JIT = {"cffi_extra_compile_args": ["-O1", "-g0"]}  # Compiling takes longer than assembling.


class Method(enum.StrEnum):
    """How a solution was found."""

    PLAIN = "plain Newton"
    CONTINUATION = "continuation"


@dataclasses.dataclass(frozen=True)
class Reference:
    """The conforming solutions for one factor of a sweep, by sample point and component.

    Attributes:
        fine: On a finer mesh, with at least degree 2.
        coarse: On the draw's own mesh and with its degree.
        method: How `fine` was found.
        newton_steps: The steps that this took.
        is_elliptic: Whether the law still resists every jump at `fine`.
    """

    fine: np.ndarray
    coarse: np.ndarray
    method: Method
    newton_steps: int
    is_elliptic: bool = True


def references(draw: Draw) -> list[Reference]:
    """Return the references along the sweep, up to the first factor for which none is found."""
    cells = draw.grid.cells
    degree = draw.grid.degree
    # Halving the cells in 3D would take most of the time.
    more = [2 * n if draw.dim == 2 else n + 2 for n in cells]
    if isinstance(draw, ClockedDraw):
        steps = draw.steps or _TIME_STEPS
        fine = ConformingInTime(draw, tuple(more), max(degree, 2), 2 * steps)
        coarse = ConformingInTime(draw, cells, degree, steps)
    else:
        fine = Conforming(draw, tuple(more), max(degree, 2))
        coarse = Conforming(draw, cells, degree)
    result = []
    for factor in draw.sweep:
        method = fine.solve(factor)
        # Should plain Newton reach another branch, the two differ, and the bound shows it.
        if not (method and coarse.solve(factor, plain=not FAMILIES[draw.family].has_branches)):
            break
        values = fine.sampled(), coarse.sampled()
        result.append(Reference(*values, method, fine.newton_steps, fine.is_elliptic()))
    fine.destroy()
    coarse.destroy()
    return result


class Conforming:
    """A draw in a conforming space. Each solve starts from the last solution, or the guess."""

    def __init__(self, draw: Draw, cells: tuple[int, ...], degree: int) -> None:
        self._draw = draw
        self._family = FAMILIES[draw.family]
        ones = (1.0,) * draw.components
        self._equations = Equations(draw, MPI.COMM_SELF, cells, Units(1.0, ones, ones))
        W = fem.functionspace(self._equations.mesh, self._element(degree))
        self._w = fem.Function(W)
        self._old = fem.Function(W)
        self._weight = fem.Constant(W.mesh, 1.0)  # On u - old, in the rate.
        self._data = fem.Function(W)
        self._part(self._w).interpolate(self._equations.guess())
        self._part(self._old).interpolate(self._equations.initial_state())
        residual = self._residual(2 * degree + (draw.dim == 2))
        self._F = fem.form(residual, jit_options=_JIT)
        self._J = fem.form(ufl.derivative(residual, self._w), jit_options=_JIT)
        self._matrix = petsc.create_matrix(self._J)
        self._frame, self._fixed = constraints(self._equations, W, self._part)
        self._system = self._matrix  # The Jacobian in that frame.
        if draw.features.slips:
            frame = self._frame
            csr = frame.indptr, frame.indices, frame.data
            self._turn = PETSc.Mat().createAIJ(frame.shape, csr=csr, comm=MPI.COMM_SELF)
            petsc.assemble_matrix(self._matrix, self._J).assemble()
            self._system = self._matrix.ptap(self._turn)
        self._ksp = PETSc.KSP().create(MPI.COMM_SELF)
        self._ksp.setType("preonly")
        self._ksp.pc.setType("lu")
        self._ksp.pc.setFactorSolverType("mumps")
        self._ksp.setOperators(self._system)
        self._ksp.pc.setFactorSetUpSolverType()
        self._ksp.pc.getFactorMatrix().setMumpsIcntl(*_MUMPS_ROOM)
        self._unknowns = W.sub(0).dofmap.list.ravel() if self._has_pressure else slice(None)
        self._last_factor: float | None = None
        self._least_size = _LEAST_SIZE
        self.newton_steps = 0

    def solve(self, factor: float, plain: bool = True) -> Method | None:
        """Solve for a factor of the sweep, and return the method that succeeded, if any."""
        w = self._w.x.array
        self.newton_steps = 0
        start = w.copy()
        method = Method.PLAIN
        with np.errstate(all="ignore"):
            if not (plain and self._newton(factor)):
                method = Method.CONTINUATION
                self.newton_steps = 0
                if not any(self._continue(start, factor, stages) for stages in _STAGES):
                    return None
        self._old.x.array[:] = w
        self._last_factor = factor
        self._least_size = max(self._least_size, _OF_PEAK * self._size())
        return method

    def sampled(self) -> np.ndarray:
        """Return u at the sample points. A floating body neither moves nor turns."""
        draw = self._draw
        box = self._equations.mesh
        points, weights = samples(draw)
        x = np.pad(points, ((0, 0), (0, 3 - draw.dim)))
        near = geometry.compute_collisions_points(geometry.bb_tree(box, draw.dim), x)
        cells = geometry.compute_colliding_cells(box, near, x)
        if not np.diff(cells.offsets).all():
            raise RuntimeError(f"A sample point of seed {draw.seed} is in no cell.")
        values = self._part(self._w).eval(x, cells.array[cells.offsets[:-1]]).reshape(len(x), -1)
        if draw.boundary != "floating":
            return values
        values = values - weights @ values
        arms = points - weights @ points
        for i, j in free_turns(self._equations):
            turn = np.zeros_like(arms)
            turn[:, i] = -arms[:, j]
            turn[:, j] = arms[:, i]
            values -= turn * (weights @ (turn * values)).sum() / (weights @ turn**2).sum()
        return values

    def is_elliptic(self) -> bool:
        """Tell whether det(n · S′ n) is positive at all vertices, for a sample of normals."""
        if not self._family.has_branches:
            return True
        dim = self._draw.dim
        A = ufl.variable(ufl.grad(self._w))
        tangent = ufl.diff(self._equations.flux(A, self._w), A)
        corners = basix.geometry(self._equations.mesh.basix_cell())
        cells = np.arange(self._equations.mesh.topology.index_map(dim).size_local, dtype=np.int32)
        expression = fem.Expression(tangent, corners, MPI.COMM_SELF, jit_options=_JIT)
        values = expression.eval(self._equations.mesh, cells).reshape(-1, *[dim] * 4)
        normals = np.random.default_rng(0).normal(size=(30, dim))
        acoustic = np.einsum("ni,caibj,nj->cnab", normals, values, normals, optimize=True)
        return bool((np.linalg.det(acoustic) > 0).all())

    def destroy(self) -> None:
        """Free the matrix and its factors."""
        self._ksp.destroy()
        self._matrix.destroy()
        if self._draw.features.slips:
            self._system.destroy()
            self._turn.destroy()

    @property
    def _has_pressure(self) -> bool:
        return self._family.flux_at_pressure is not None

    def _part(self, w: fem.Function) -> fem.Function:
        return w.sub(0) if self._has_pressure else w

    def _element(self, degree: int) -> ufl.AbstractFiniteElement:
        cell = self._equations.mesh.basix_cell()
        shape = self._equations.shape
        element = basix.ufl.element("Lagrange", cell, degree)
        if self._has_pressure and degree == 1:
            bubble = basix.ufl.element("Bubble", cell, self._draw.dim + 1)
            element = basix.ufl.enriched_element([element, bubble])
        if shape:
            element = basix.ufl.blocked_element(element, shape)
        if not self._has_pressure:
            return element
        pressure = basix.ufl.element("Lagrange", cell, max(degree - 1, 1))
        return basix.ufl.mixed_element([element, pressure])

    def _residual(self, degree: int) -> ufl.Form:
        equations = self._equations
        test = ufl.TestFunction(self._w.function_space)
        if not self._has_pressure:
            u = self._w
            old = self._old
            v = test
            dx = ufl.dx(degree=degree)
            work = ufl.inner(equations.flux(ufl.grad(u), u), ufl.grad(v))
        else:
            u, pressure = ufl.split(self._w)
            old = ufl.split(self._old)[0]
            v, q = ufl.split(test)
            stress = self._family.flux_at_pressure(ufl.grad(u), pressure, equations.numbers)
            excess = ufl.div(u) - pressure / lame_modulus(equations.numbers)
            dx = ufl.dx
            work = ufl.inner(stress, ufl.grad(v)) + excess * q
        return work * dx - equations.load(u, self._weight * (u - old), v, degree + 1)

    def _continue(self, start: np.ndarray, factor: float, stages: int) -> bool:
        """Lower δ in stages for a power law, and else raise the load in stages."""
        self._w.x.array[:] = start
        if "delta" in self._draw.law:
            delta = self._equations.numbers["delta"]
            exact = self._draw.law["delta"]
            for value in (value for value in _DELTAS if value > exact):
                delta.value = value
                self._newton(factor, damped=True, tolerance=_STAGE_TOLERANCE * _STAGES[0] / stages)
            delta.value = max(exact, _LEAST_DELTA)
            has_converged = self._newton(factor, damped=True)
            delta.value = exact
            return has_converged
        if self._last_factor is None:
            self._w.x.array[:] = self._draw.data.offset
        factors = np.linspace(self._last_factor or 0.0, factor, stages + 1)[1:]
        damped = not self._family.has_branches
        is_near = all(self._newton(t, damped, _STAGE_TOLERANCE) for t in factors[:-1])
        return is_near and self._newton(factor, damped)

    def _newton(self, factor: float, damped: bool = False, tolerance: float = _TOLERANCE) -> bool:
        """Run Newton's method, with full steps unless damped, and tell whether it converged."""
        w = self._w.x.array
        fixed = self._fixed
        last = math.inf
        self._equations.factor.value = factor
        self._part(self._data).interpolate(self._equations.boundary_field())
        for _ in range(_MAX_STEPS):
            gaps = ((self._data.x.array - w) @ self._frame)[fixed]
            step = self._step(gaps)
            is_on_data = np.abs(gaps).max(initial=0) < _ROUNDING
            w += step * (self._step_length(step) if damped and is_on_data else 1)
            self.newton_steps += 1
            size = self._size()
            if not size < _DIVERGED:
                return False
            change = np.abs(step[self._unknowns]).max() / max(size, self._least_size)
            # For p < 2 the steps away from a zero gradient are tiny at first, but they grow.
            is_settling = min(self._draw.exponents) >= 2 or change <= last <= _SETTLED * tolerance
            if change <= tolerance and is_settling and self._is_balanced():
                return True
            last = change
        return False

    def _size(self) -> float:
        return np.abs(self._w.x.array[self._unknowns] - self._draw.data.offset).max()

    def _is_balanced(self) -> bool:
        """Tell a solution from a state in which a huge viscosity only makes the steps small."""
        if min(self._draw.exponents) >= 2 and not self._family.reads_u:
            return True
        residual = self._assemble() @ self._frame
        residual[self._fixed] = 0
        if self._family.reads_u:  # Where k(u) is 1e20, rounding leaves more than the whole load.
            return bool(np.abs(residual).sum() < 1)
        return bool(abs((self._frame @ residual).sum()) < _IMBALANCE)

    def _step(self, gaps: np.ndarray) -> np.ndarray:
        """Return Newton's step that closes some gaps to the Dirichlet data, or NaN."""
        residual = self._assemble() @ self._frame
        step = np.zeros_like(self._w.x.array)
        self._matrix.zeroEntries()
        petsc.assemble_matrix(self._matrix, self._J)
        self._matrix.assemble()
        if not np.isfinite(residual.sum() + self._matrix.norm()):
            return step + np.nan
        if self._draw.features.slips:
            self._matrix.ptap(self._turn, result=self._system)
        step[self._fixed] = gaps
        x = PETSc.Vec().createWithArray(step, comm=MPI.COMM_SELF)
        b = PETSc.Vec().createWithArray(-residual, comm=MPI.COMM_SELF)
        self._system.zeroRowsColumns(self._fixed, 1.0, x, b)
        try:
            self._ksp.solve(b, x)
        except PETSc.Error:  # MUMPS may fail in the solve, after a singular factorisation.
            return step + np.nan
        return self._frame @ step if self._ksp.getConvergedReason() > 0 else step + np.nan

    def _step_length(self, step: np.ndarray) -> float:
        """Return about where the residual along a step changes its sign, or 1 if that is later."""
        w = self._w.x.array
        start = w.copy()

        def slope(length: float) -> float:
            w[:] = start + length * step
            return self._assemble() @ step

        first = slope(0)
        low = 0.0
        high = 1.0
        length = 1.0
        for _ in range(_BISECTIONS if first < 0 else 0):
            value = slope(length)
            if abs(value) < -_FLAT * first or (length == 1 and value < 0):
                break
            if value < 0:
                low = length
            else:
                high = length
            length = (low + high) / 2
        w[:] = start
        return length

    def _assemble(self) -> np.ndarray:
        return fem.assemble_vector(self._F).array.copy()


class ConformingInTime(Conforming):
    """The same in even steps of BDF2, of which the first is implicit Euler's."""

    def __init__(self, draw: Draw, cells: tuple[int, ...], degree: int, steps: int) -> None:
        super().__init__(draw, cells, degree)
        self._steps = steps
        self._w.x.array[:] = self._old.x.array
        self._earlier: np.ndarray | None = None

    def solve(self, factor: float, plain: bool = True) -> Method | None:
        """Step to the next factor, and return the most that any step needed."""
        methods = set()
        for value in np.linspace(self._last_factor or 0.0, factor, self._steps + 1)[1:]:
            last = self._w.x.array.copy()
            self._weight.value = self._steps
            if self._earlier is not None:
                self._weight.value = 3 / 2 * self._steps
                self._old.x.array[:] = (4 * last - self._earlier) / 3
            if (method := super().solve(value, plain)) is None:
                return None
            methods.add(method)
            self._earlier = last
        return Method.PLAIN if methods == {Method.PLAIN} else Method.CONTINUATION
