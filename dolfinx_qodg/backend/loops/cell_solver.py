"""A monotone equation P(σ) = g that couples no cells, from its UFL to `cell_newton.py`."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from ..compilation.compiler import Form
from .cell_newton import CellForm, Masses, new_iterate, solve_cells, write_weighted_inverses
from .kernels import kernels


class Units(NamedTuple):
    """What lets the solver treat all entries of a cell alike.

    Attributes:
        g: The typical size of each entry of g.
        sigma: That of σ, by cell, or in one row for all cells.
        sets: Each row marks some entries that P couples with no others.
    """

    g: np.ndarray
    sigma: np.ndarray
    sets: np.ndarray


class CellSolver:
    """Solves P(σ) = g, where P(0) = 0.

    `forms` are P and its derivative, each one integral over all cells. P is monotone in the inner
    product `mass` on each. The discontinuous `sigma` holds the start, and then the solution.
    """

    def __init__(
        self, comm: MPI.Comm, forms: list[Form], sigma: fem.Function, mass: np.ndarray
    ) -> None:
        self._comm = comm
        self._value, self._slope = forms
        self._sigma = sigma
        self._mass = mass

    def solve(self, g: np.ndarray, units: Units) -> np.ndarray:
        """Return σ by owned cell, with NaN where Newton fails."""
        sigma = self._sigma.x.array[: g.size].reshape(g.shape)
        value = self._cell_form(self._value)
        slope = self._cell_form(self._slope)
        by_set = units.sets[:, :, None] * self._mass
        masses = Masses(whole=by_set.sum(axis=0), by_set=by_set)
        solve_cells(self._comm, value, slope, masses, new_iterate(units.g), units.sigma, g, sigma)
        self._sigma.x.scatter_forward()
        return sigma

    def weighted_inverse(self, units: Units, out: np.ndarray) -> None:
        """Write mass · P'(σ)⁻¹ for each owned cell."""
        (slope,) = kernels(self._slope)
        work = np.empty((2, *self._mass.shape))
        write_weighted_inverses(self._comm, slope, self._mass, units.sigma, *work, out)

    def _cell_form(self, form: Form) -> CellForm:
        (kernel,) = kernels(form)
        place = [function is self._sigma for function in form.packed].index(True)
        before = form.packed[:place]
        return CellForm(kernel, sum(f.function_space.element.space_dimension for f in before))
