"""The DG divergence tr G u, tested with the pressures: the broken polynomials of degree k - 1."""

from petsc4py import PETSc

import basix
import numpy as np
from dolfinx import fem

from ..backend.matrices.sparse import Sparse
from ..backend.mpi.numbering import Numbering
from ..backend.reference import tabulate
from ..meshes.mapping import area_vectors
from ..spaces.discretization import Discretization


class Divergence:
    """(tr G u, q) = B u + what the Dirichlet data add.

    Attributes:
        space: That of the pressures.
        matrix: B, which is sparse.
        cells: The cell of each side on the boundary.
        unfixed: The share of each one's normal that no condition fixes.
    """

    def __init__(self, discrete: Discretization) -> None:
        self._discrete = discrete
        self.space: fem.FunctionSpace = discrete.space(discrete.degree - 1, True)
        self._element = self.space.ufl_element().basix_element
        sides = discrete.sides
        rule = sides.tables
        self.cells, facets = np.nonzero(sides.is_outer)
        self._slots = sides.slots[self.cells, facets]
        self._tests = np.array([tabulate(self._element, x).T * rule.weights for x in rule.points])
        self._outer_tests = self._tests[facets]

        normals = self._normals()
        whole = normals[self.cells, facets]
        normals[sides.is_outer & ~discrete.boundary.sides] = 0
        if (walls := discrete.walls) is not None:
            on_walls = normals[walls.cells, walls.facets]
            normals[walls.cells, walls.facets] = np.einsum(
                "sqab,sqb->sqa", walls.projectors, on_walls
            )
        self._fixed = normals[self.cells, facets]
        self._areas = np.linalg.norm(whole, axis=2)
        self.unfixed = (np.linalg.norm(whole - self._fixed, axis=2) / self._areas).max(axis=1)
        self._shares = np.zeros(len(self.cells))
        self.matrix = self._assembled(normals)

    def of_data(self) -> np.ndarray:
        """Return what the data add as last read, by owned cell and basis function."""
        result = np.zeros((self._discrete.num_cells, self._element.dim))
        np.add.at(result, self.cells, np.einsum("siq,sq->si", self._outer_tests, self._outflow()))
        return result

    def flows(self, u: fem.Function) -> np.ndarray:
        """Return {u} · n ds by owned cell, facet and point, with the data in their directions."""
        discrete = self._discrete
        sides = discrete.sides
        by_cell = u.x.array.reshape(-1, discrete.broken.dofmap.list.shape[1], discrete.dim)
        own = by_cell[: discrete.num_cells, sides.tables.on]
        across = u.x.array.reshape(-1, discrete.dim)[sides.across]
        means = sides.tables.basis @ (own + across) / 2
        flows = np.einsum("cfqa,cfqa->cfq", means, self._normals())
        fixed = np.einsum("sqa,sqa->sq", means[sides.is_outer], self._fixed)
        flows[sides.is_outer] += self._outflow() - fixed
        return np.asarray(flows)

    def balance(self, shares: np.ndarray) -> None:
        """Take from now on some share of |u_D · n| off what leaves by each side on the boundary."""
        self._shares = shares

    def sizes(self) -> tuple[np.ndarray, np.ndarray]:
        """Return ∫ |u_D| and ∫ |u_D · n| over each side on the boundary."""
        discrete = self._discrete
        speeds = np.linalg.norm(discrete.data.at_points[self._slots], axis=2)
        weights = discrete.sides.tables.weights
        return speeds * self._areas @ weights, np.abs(self._outflow()) @ weights

    def _outflow(self) -> np.ndarray:
        """Return u_D · n ds by side on the boundary and point."""
        data = self._discrete.data.at_points[self._slots]
        flows = np.einsum("sqa,sqa->sq", self._fixed, data)
        return np.asarray(flows - self._shares[:, None] * np.abs(flows))

    def _normals(self) -> np.ndarray:
        """Return n ds by owned cell, facet, point and direction."""
        discrete = self._discrete
        rule = discrete.sides.tables
        straight = -discrete.dim * discrete.volumes[:, None, None] * discrete.slopes
        normals = straight[:, :, None].repeat(len(rule.weights), axis=2)
        cells = discrete.bent.cells
        for facet, points in enumerate(rule.points):
            normals[cells, facet] = area_vectors(discrete.mesh, cells, facet, points)
        return normals

    def _in_cells(self) -> np.ndarray:
        """Return ∫ q ∂φ/∂x by owned cell, q, φ and x."""
        discrete = self._discrete
        broken = discrete.broken.ufl_element().basix_element
        points, weights = basix.make_quadrature(broken.cell_type, 2 * discrete.degree)
        tests = tabulate(self._element, points).T * weights / weights.sum()
        reference = np.einsum("iq,Xqj->ijX", tests, broken.tabulate(1, points)[1:, :, :, 0])
        result = reference @ (discrete.volumes[:, None, None] * discrete.slopes[:, 1:])[:, None]
        result[discrete.bent.cells] = discrete.bent.derivatives(self._element, broken).swapaxes(
            2, 3
        )
        return np.asarray(result)

    def _assembled(self, normals: np.ndarray) -> PETSc.Mat:
        """Subtract ⟨{q}, [[u · n]]⟩ from (div u, q)."""
        discrete = self._discrete
        rule = discrete.sides.tables
        is_outer = discrete.sides.is_outer
        numbering = Numbering.of(discrete.broken)
        own = self._in_cells()
        entries = [own]
        nodes = [numbering.unknowns(numbering.cells[: discrete.num_cells])]
        for facet, tests in enumerate(self._tests):
            shares = np.where(is_outer[:, facet], 1.0, 0.5)[:, None, None]
            side = (tests[:, None] * rule.basis.T) @ (shares * normals[:, facet])[:, None]
            own[:, :, rule.on[facet]] -= side
            entries.append(side)
            nodes.append(numbering.unknowns(discrete.sides.across[:, facet]))
            nodes[-1][is_outer[:, facet]] = -1
        columns = np.concatenate(nodes, axis=1).repeat(self._element.dim, axis=0)
        candidates = columns.reshape(len(columns), columns.shape[1] * discrete.dim)
        return Sparse(candidates, numbering, 1).fill(np.concatenate(entries, axis=2)).copy()
