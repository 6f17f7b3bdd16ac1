"""The shape that every scheme's left side has: a sum of test · response(trial u)."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from ..backend.matrices.cellwise import BlockDiagonal
from ..backend.matrices.products import Product
from ..laws.relaxation import Relaxation
from ..operators.gradient import Gradient, GradientMaps
from ..operators.smoothing_map import SmoothingMap
from ..spaces.discretization import Discretization


class Response(Protocol):
    """A cell-local law, tested with some space."""

    gradient: Gradient

    @property
    def tangent(self) -> PETSc.Mat:
        """The derivative by `gradient`."""

    def by_u(self) -> list[Product]:
        """Return the derivative by u, if the law holds it. `linearize` renews it from then on."""

    def evaluate(self) -> PETSc.Vec:
        """Return the flux against each basis function."""

    def linearize(self) -> None:
        """Bring `tangent` up to date with the last evaluation."""


class Stiffness(Response, Protocol):
    """A response that is tested with Σ_h, so that its tangent K has one block for each cell."""

    def write_cells(self, cells: BlockDiagonal) -> None:
        """Write ∇_hᵀ K ∇_h, for the K of the last `linearize`."""

    def energies(self, g: np.ndarray) -> np.ndarray:
        """Return (K g, g) for each component alone, for g by node, component and direction."""

    def against(self, W: fem.FunctionSpace) -> fem.Form:
        """Return the form of the flux against the gradients of W_k."""

    def own_tangent(self) -> np.ndarray:
        """Return the blocks of K at the current `gradient`, with no evaluation before."""

    def formula_tangent(self) -> np.ndarray:
        """Return the same for the user's formula, with `gradient` as its argument."""


class Pairing(NamedTuple):
    """The part sign · test · response of a residual, where `test` maps to the dual of V_h."""

    sign: float
    test: PETSc.Mat
    response: Response


class Scheme(NamedTuple):
    """What sets one scheme apart from another.

    Attributes:
        pairings: The residual, less the penalty and the load.
        stiffness: The response to the scheme's gradient g, tested with Σ_h.
        respond: Makes such a response to any other gradient.
        flux: Returns the flux in Σ_h, brought up to date.
        stresses: The fluxes whose products with ∇E z are all of the pairings, if z is constant.
        memory: Functions besides u and the gradients that outlast an evaluation.
        is_stable: Whether the pairings are monotone by themselves, as they are if g = G u.
        beyond: Returns what they test with T z - E z, on the broken W_k, if there is such a part.
    """

    pairings: list[Pairing]
    stiffness: Stiffness
    respond: Callable[[Gradient], Stiffness]
    flux: Callable[[], fem.Function]
    stresses: list[Stiffness]
    memory: list[fem.Function]
    is_stable: bool
    beyond: Callable[[], PETSc.Vec] | None = None


type Builder = Callable[[Discretization, Relaxation, GradientMaps, SmoothingMap], Scheme]
