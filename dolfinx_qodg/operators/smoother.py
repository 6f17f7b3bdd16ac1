"""The moment-preserving smoother E of Veeser and Zanotti.

E z is the function of W_k whose nodal values are the averages of z, whose facet moments are
those of {z}, whose cell moments are those of z, and which vanishes on Γ_D. So E is one reference
interpolation matrix, scattered with one weight for each functional of each cell.
"""

from collections.abc import Sequence
from typing import Any

from petsc4py import PETSc

import basix.ufl
import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from ..backend.numbering import Numbering, owned_vector
from ..backend.parallel import largest, local_size, summed
from ..backend.transfer import transfer
from ..meshes.geometry import cell_corners
from ..spaces.boundary import Dirichlet, as_conditions
from ..spaces.elements import interpolation, smoother_element
from ..spaces.setting import Setting
from ..spaces.snapshot import Snapshot
from .loads import Load, Loads

# Its components are rationally independent, so that no two cells of a regular grid tie.
_OBLIQUE = np.array([1.0, np.sqrt(0.5), np.sqrt(1 / 3)])


class Smoothing:
    """E on the broken space of a setting, held as its transpose, whose rows are all local."""

    def __init__(self, setting: Setting, averaging: str) -> None:
        if averaging not in ("mean", "single"):
            raise ValueError(f'averaging must be "mean" or "single", not {averaging!r}.')
        self._setting = setting
        element = smoother_element(setting.dim, setting.degree)
        self._element = element.basix_element
        if setting.shape:
            element = basix.ufl.blocked_element(element, setting.shape)
        self.space = fem.functionspace(setting.mesh, element)
        reference = interpolation(self._element, setting.broken.ufl_element().basix_element)
        self.transpose = transfer(
            Numbering.of(setting.broken),
            Numbering.of(self.space),
            reference.T,
            self._weights(averaging),
        )

    def apply(self, u: fem.Function) -> fem.Function:
        """Return E u, for u in the broken space."""
        return _applied(self.transpose, u, self.space)

    def apply_with_data(self, u: fem.Function) -> fem.Function:
        """Return E u with the Dirichlet data on Γ_D, in place of zero."""
        smoothed, setting = self.apply(u), self._setting
        functionals = self._element.points, self._element.interpolation_matrix
        setting.boundary.setter(smoothed, *functionals, setting.compiler)()
        return smoothed

    def _weights(self, averaging: str) -> np.ndarray:
        """Return the share of each owned cell in each of its functionals."""
        setting, dofmap = self._setting, self.space.dofmap
        nodes, size = dofmap.list[: setting.num_cells], local_size(dofmap.index_map)
        share = np.ones(nodes.shape)
        if averaging == "single":
            count = sum(len(n) for d in self._element.entity_dofs[: setting.dim - 1] for n in d)
            corners = cell_corners(setting.mesh, slice(setting.num_cells))
            depth = -corners.mean(axis=1) @ _OBLIQUE[: setting.dim]
            deepest = np.full(size, -np.inf)
            np.maximum.at(deepest, nodes[:, :count].ravel(), np.repeat(depth, count))
            deepest = largest(dofmap.index_map, deepest)
            share[:, :count] = depth[:, None] == deepest[nodes[:, :count]]
        total = summed(dofmap.index_map, np.bincount(nodes.ravel(), share.ravel(), size))
        total[setting.boundary.nodes(self._element, dofmap.list, dofmap.index_map)] = np.inf
        return share / total.take(nodes)


class Smoother:
    """The smoother E of a DG or Crouzeix-Raviart space, for use with any solver. Collective.

    E z is continuous, vanishes on the Dirichlet boundary, equals z if z does both already, and
    has (T, ∇E z) = (T, G z) for all broken polynomials T of degree k - 1.

    Args:
        V: The space `("DG", k)`, `("DG", k, (n,))` or `("CR", 1)` on triangles or tetrahedra.
        averaging: `"mean"` averages all cells at a node, and `"single"` takes one of them.
        dirichlet: E vanishes on these conditions' facets, by default on the whole boundary.
            Their values play no part.
        singular_points: Points towards which the quadrature of loads is graded.
        quadrature_degree: For loads that are not polynomial and state none. By default 2k + 2.
        form_compiler_options: As in DOLFINx.
        jit_options: As in DOLFINx.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        *,
        averaging: str = "mean",
        dirichlet: Sequence[Dirichlet] | None = None,
        singular_points: ArrayLike | None = None,
        quadrature_degree: int | None = None,
        form_compiler_options: dict[str, Any] | None = None,
        jit_options: dict[str, Any] | None = None,
    ) -> None:
        self._arguments = as_conditions(dirichlet), singular_points
        self._options = quadrature_degree, form_compiler_options, jit_options
        self._averaging = averaging
        self._space = self._build(V)

    def _build(self, V: fem.FunctionSpace) -> fem.FunctionSpace:
        dirichlet, singular_points = self._arguments
        setting = Setting(V, dirichlet, singular_points, *self._options)
        smoothing = Smoothing(setting, self._averaging)
        self._setting, self._transpose = setting, smoothing.transpose
        if setting.is_cr:
            embedding = setting.embedding(Numbering.of(V))
            self._transpose = embedding.transposeMatMult(self._transpose)
        self._matrix: PETSc.Mat | None = None
        self._snapshot = Snapshot(V.mesh, *self._arguments)
        return smoothing.space

    def _refresh(self) -> None:
        if Snapshot(self._setting.mesh, *self._arguments).differs(self._snapshot):
            self._build(self._setting.V)

    @property
    def space(self) -> fem.FunctionSpace:
        """The continuous space W_k that holds the range of E."""
        return self._space

    @property
    def matrix(self) -> PETSc.Mat:
        """The matrix of E, with a row for each unknown of `space` and a column for each of V."""
        self._refresh()
        if self._matrix is None:
            self._matrix = self._transpose.transpose(PETSc.Mat())
        return self._matrix

    def apply(self, u: fem.Function) -> fem.Function:
        """Return E u as a new Function in `space`."""
        if not isinstance(u, fem.Function) or u.ufl_function_space() != self._setting.V:
            raise ValueError("The smoother applies to a Function in V: interpolate into V first.")
        self._refresh()
        return _applied(self._transpose, u, self._space)

    def assemble(self, L: Loads) -> PETSc.Vec:
        """Return the vector of ⟨f, E z⟩ for the basis functions z of V. It needs no ghost update.

        Args:
            L: A linear form in V's test function, a `PointLoad`, or a list of these.
        """
        self._refresh()
        vector = self._transpose.createVecLeft()
        Load(self._setting, self._space, L).apply(self._transpose, vector)
        if not np.isfinite(vector.norm()):
            raise ValueError("The load is NaN or infinite somewhere: check its coefficients.")
        return vector


def _applied(transpose: PETSc.Mat, u: fem.Function, W: fem.FunctionSpace) -> fem.Function:
    smoothed = fem.Function(W, name="smoothed")
    transpose.multTranspose(owned_vector(u), owned_vector(smoothed))
    smoothed.x.scatter_forward()
    return smoothed
