"""What the discrete operators share: the spaces, the facets, the boundary and the quadrature."""

import math
import numbers
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

from petsc4py import PETSc

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike
from ufl.algorithms.analysis import extract_coefficients
from ufl.core.expr import Expr

from ..backend.compilation.compiler import Compiler, Entities, Form
from ..backend.loops.sides import Sides
from ..backend.matrices.by_component import Components
from ..backend.matrices.cellwise import apply_to_cells
from ..backend.mpi.failures import require
from ..backend.mpi.numbering import owned_sizes
from ..backend.mpi.ranks import collect_garbage, lasting_comm, num_cells, total
from ..backend.mpi.sharing import check_communicators, shared_space
from ..backend.reference import mass
from ..laws.formula import Formula
from ..meshes.conformity import check_conforming
from ..meshes.geometry import (
    bounding_box,
    cell_entities,
    check_domain,
    check_mesh,
    volumes_and_slopes,
)
from ..meshes.mapping import bent_cells, check_not_inverted, degree_of, positions
from ..meshes.pieces import pieces_without
from .boundary import Boundary
from .cell_measures import CellMeasures
from .dirichlet import Condition
from .elements import check_nodes, dual_element, polynomials, shaped
from .facet_sizes import FacetSizes
from .quadrature import CellQuadrature, cell_rule, exactness
from .side_data import SideData
from .walls import Walls


class Choices(NamedTuple):
    """What a user chooses for a discretization. `PrimalProblem` documents each."""

    dirichlet: Sequence[Condition] | None = None
    singular_points: ArrayLike | None = None
    quadrature_degree: int | None = None
    form_compiler_options: dict[str, Any] | None = None
    jit_options: dict[str, Any] | None = None


class Discretization:
    """A space V with its facets, boundary and quadrature, checked for use with a law and a scheme.

    Attributes:
        broken: V_h, the broken polynomials of V's degree. A Crouzeix-Raviart V is a subspace.
        fixes_nodes: Whether the data hold at its nodes on Γ_D, and not weakly as in DG.
        is_curved: Whether the cells have a degree above 1.
        bent: The owned cells that are not straight.
        volumes: The volumes of the owned cells.
        slopes: The gradients of the barycentric coordinates on their vertices.
        key: Stands for all of this that a form depends on, but for the mesh.
        load_surplus: What the degree gains for a load that is no polynomial.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        choices: Choices,
        law: Formula | None = None,
        scheme: str = "ldg",
    ) -> None:
        dirichlet, singular_points, quadrature_degree, form_options, jit_options = choices
        self.V = V
        self.mesh = V.mesh
        self.dim = V.mesh.topology.dim
        check_mesh(self.mesh)
        self.comm = lasting_comm(self.mesh.comm)
        collect_garbage(self.comm)
        check_communicators(self.comm)
        self.num_cells = num_cells(self.mesh)
        self._volumes, self._slopes = volumes_and_slopes(self.mesh)
        self.slopes = self._slopes[: self.num_cells]
        self.is_curved = degree_of(self.mesh) > 1
        check_not_inverted(self.mesh)
        check_conforming(self.mesh)

        is_broken = not check_space(V)
        self._scheme = scheme
        self.is_cr = scheme == "cr" or not is_broken
        self.fixes_nodes = self.is_cr
        self.degree = V.ufl_element().embedded_superdegree
        self.bent = CellMeasures(self.mesh, bent_cells(self.mesh), self.degree)
        self.volumes = self._volumes[: self.num_cells]
        if self.is_curved:
            self.volumes = self.volumes.copy()
            self.volumes[self.bent.cells] = self.bent.volumes
        self.shape = tuple(V.value_shape)
        self.width = V.dofmap.index_map_bs
        self.components = Components(self.width)
        self.broken = V if is_broken else self.space(1, True, self.shape)
        if self.is_cr and self.dim == 3 and self.degree > 1:
            raise ValueError(
                "In 3D Crouzeix-Raviart has degree 1 only, as no local basis of this kind is "
                "known above it: take the scheme ldg."
            )
        nodes = self.broken.dofmap.list[: self.num_cells].ravel()
        require(
            self.comm,
            np.array_equal(nodes, np.arange(len(nodes))),
            "V is not numbered cell by cell: create it with fem.functionspace.",
        )

        if law is not None:  # The smoother alone takes any basis.
            check_nodes(self.broken.ufl_element().basix_element)
        own_rules = {} if law is None else self._check_law(law)
        # A lower degree would miss even a linear law, and make the operator singular.
        least = 2 * self.degree + (self.dim - 1) * (degree_of(self.mesh) - 1)
        if quadrature_degree is None:
            quadrature_degree = max([2 * self.degree + 2, least, *own_rules.values()])
        if not isinstance(quadrature_degree, numbers.Integral) or quadrature_degree < 1:
            raise ValueError(f"quadrature_degree must be a positive integer: {quadrature_degree!r}")
        self.quadrature_degree = int(quadrature_degree)
        self.operator_degree = max(self.quadrature_degree, least)
        for name, degree in own_rules.items():
            if degree < self.operator_degree:
                raise ValueError(
                    f"The law holds the Function {name!r} in a quadrature space of degree "
                    f"{degree}, but is integrated with degree {self.operator_degree}: give that "
                    "space this degree, or use a DG space."
                )
        self.load_surplus = 0
        self.compiler = Compiler(self.comm, form_options, jit_options)
        self.key = (
            V.ufl_element(),
            self.mesh.ufl_domain().ufl_coordinate_element(),
            self.quadrature_degree,
        )
        self.boundary = Boundary(self.mesh, self.shape, self.degree, dirichlet)
        self.quadrature = CellQuadrature(self.mesh, singular_points)

    def _check_law(self, law: Formula) -> dict[str, int]:
        """Refuse a law of another mesh. Return the degree of each of its quadrature spaces."""
        check_domain(self.mesh, law.value, "The law")
        held = [f for f in extract_coefficients(law.value) if f.ufl_element().is_quadrature]
        return {f.name: exactness(*f.ufl_element().custom_quadrature()) for f in held}

    def space(self, degree: int, is_broken: bool, shape: tuple[int, ...] = ()) -> fem.FunctionSpace:
        """Return a Lagrange space on the mesh."""
        return shared_space(self.mesh, shaped(polynomials(self.dim, degree, is_broken), shape))

    @cached_property
    def constants(self) -> fem.FunctionSpace:
        """The functions that are constant on each cell."""
        return self.space(0, True)

    @cached_property
    def sides(self) -> Sides:
        """Which node of V_h lies across each facet from which."""
        entities = (cell_entities(self.mesh, d) for d in (0, self.dim - 1))
        return Sides(
            self.broken, self.operator_degree, next(entities), next(entities), self.boundary.sides
        )

    @cached_property
    def data(self) -> SideData:
        """The Dirichlet data on the sides."""
        return self.boundary.side_data(self.sides, self.compiler)

    @cached_property
    def walls(self) -> Walls | None:
        """The sides on which only some directions are fixed, if any rank has some."""
        if not self.boundary.has_walls:
            return None
        return Walls(self.mesh, self.boundary, self.sides, self.compiler)

    def jumps(self, u: fem.Function) -> np.ndarray:
        """Return [[u]] by cell, facet, point and component, with the data as last read."""
        jumps = self.sides.jumps(u.x.array, self.data.at_points)
        if (walls := self.walls) is not None:
            jumps[walls.cells, walls.facets] = walls.jumps(jumps[walls.cells, walls.facets])
        return jumps

    def node_positions(self, cells: slice) -> np.ndarray:
        """Return those of V_h, by cell, node and direction."""
        return positions(self.mesh, cells, self.broken.ufl_element().basix_element.points)

    @cached_property
    def facet_sizes(self) -> FacetSizes:
        """|F| and h_F."""
        is_delicate = self._scheme != "ldg" and not self.is_cr
        return FacetSizes(self.mesh, self._slopes, self._volumes, self.sides.opposite, is_delicate)

    @cached_property
    def facet_lengths(self) -> tuple[Expr, Expr]:
        """h_F in UFL, on the interior facets and on the boundary."""
        return self.facet_sizes.in_ufl(self.constants)

    @cached_property
    def facet_areas(self) -> tuple[Expr, Expr]:
        """|F| in UFL, and the factor that turns an integral over F into one over the flat facet."""
        return self.facet_sizes.areas_in_ufl(self.mesh)

    def form(
        self,
        key: Hashable,
        write: Callable[[], ufl.Form],
        spaces: Sequence[fem.FunctionSpace],
        inputs: Sequence[Expr],
        entities: Entities | None = None,
    ) -> Form:
        """Compile a form that is written once for all that are like this one, as a `template`."""
        return self.compiler.template(
            (self.key, key), write, self.mesh.ufl_domain(), spaces, inputs, entities
        )

    @cached_property
    def diameter(self) -> float:
        """The diagonal of the box around the mesh."""
        return math.dist(*bounding_box(self.mesh))

    @cached_property
    def gradients(self) -> fem.FunctionSpace:
        """Σ_h, the broken polynomials of one degree less with the shape of a gradient."""
        return self.space(self.degree - 1, True, (*self.shape, self.dim))

    @cached_property
    def dual(self) -> fem.FunctionSpace:
        """Σ_h in the dual basis."""
        if self.degree == 1:
            return self.gradients
        element = dual_element(self.dim, self.degree - 1)
        shape = (*self.shape, self.dim)
        return shared_space(self.mesh, shaped(element, shape))

    @property
    def projector(self) -> Expr:
        """The test function that turns ∫ f · T into the nodal values of f's projection on Σ_h.

        On a bent cell that projection is the reference cell's.
        """
        return ufl.TestFunction(self.dual) / self.cell_volume

    @property
    def cell_volume(self) -> Expr:
        """|K| in UFL. An integral over it is a mean on the reference cell."""
        return abs(ufl.JacobianDeterminant(self.mesh)) / math.factorial(self.dim)

    @cached_property
    def spacings(self) -> np.ndarray:
        """The h of each owned cell: diam K / k on a usual one, and less on a stretched one."""
        return np.asarray(self.dim * np.sqrt(2 / (self.slopes**2).sum(axis=(1, 2))) / self.degree)

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Return the mean over the domain of values by owned cell, or in one row for all cells."""
        if len(values) == 1:
            integrals = self._own_volume * values[0]
        else:  # NumPy is slow to broadcast along a short axis.
            columns = values.reshape(len(values), math.prod(values.shape[1:])).T
            sums = [np.einsum("c,c", self.volumes, column) for column in columns]
            integrals = np.array(sums).reshape(values.shape[1:])
        return np.asarray(total(self.comm, integrals) / self.volume)

    def harmonic_mean(self, values: np.ndarray) -> np.ndarray:
        """Return one over the mean of their inverses, in which the smallest count most."""
        return np.asarray(1 / self.mean(1 / values))

    @cached_property
    def workspace(self) -> PETSc.Vec:
        """A vector on V_h for anyone's use, until they return."""
        return PETSc.Vec().createMPI(owned_sizes(self.broken), comm=self.comm)

    @cached_property
    def volume(self) -> float:
        """That of the domain."""
        return float(self.comm.allreduce(self._own_volume))

    @cached_property
    def _own_volume(self) -> float:
        return float(self.volumes.sum())

    def cell_means(self, tested: PETSc.Vec) -> np.ndarray:
        """Return a field's mean by cell, component and direction, from its moments against Σ_h."""
        nodes = self.gradients.dofmap.list.shape[1]
        moments = tested.array_r.reshape(self.num_cells, nodes, self.width, self.dim)
        return np.asarray(moments.sum(axis=1) / self.volumes[:, None, None])

    def mass_times(self, values: np.ndarray) -> np.ndarray:
        """Apply the mass matrix of Σ_h to values by owned cell, node and component.

        For a bent cell it is that of a straight one with its volume.
        """
        if self.degree == 1:
            return values * self.volumes[:, None, None]
        result = apply_to_cells(self.comm, mass(self.gradients.ufl_element().basix_element), values)
        result *= self.volumes[:, None, None]
        return result

    def from_moments(self, tested: PETSc.Vec) -> np.ndarray:
        """Return the function of Σ_h with these moments, by owned cell, node and component."""
        element = self.gradients.ufl_element().basix_element
        moments = tested.array_r.reshape(self.num_cells, element.dim, self.width * self.dim)
        values = apply_to_cells(self.comm, np.linalg.inv(mass(element)), moments)
        values /= self.volumes[:, None, None]
        values[self.bent.cells] = np.linalg.solve(self.bent.mass(element), moments[self.bent.cells])
        return values

    @cached_property
    def vertices(self) -> fem.FunctionSpace:
        """The continuous, piecewise linear vectors with an entry for each component of u."""
        return self.space(1, False, (self.width,))

    @cached_property
    def unanchored(self) -> tuple[int, np.ndarray]:
        """The number of pieces of the mesh without a `fixed` facet, and each cell's or -1."""
        return pieces_without(self.mesh, np.nonzero(self.boundary.fixed)[0])

    @property
    def operator_dx(self) -> ufl.Measure:
        """The measure for a law's value against any test function."""
        return ufl.dx(self.mesh, metadata=cell_rule(self.dim, self.operator_degree))

    def law_dx(self, is_constant: bool) -> ufl.Measure:
        """Return the measure against Σ_h for a law, which may be constant on each cell."""
        is_plain = is_constant and self.degree == 1 and not self.is_curved
        return ufl.dx(self.mesh, degree=0) if is_plain else self.operator_dx


def check_space(V: fem.FunctionSpace) -> bool:
    """Raise unless V is a DG or a Crouzeix-Raviart space. Return whether it is the latter."""
    if not isinstance(V, fem.FunctionSpace):
        raise TypeError('V must be a function space, such as functionspace(mesh, ("DG", 1)).')
    element = V.ufl_element()
    advice = 'use ("DG", k) with k >= 1, ("DG", k, (n,)) or ("CR", 1)'
    if element.is_mixed or element.is_quadrature or V.component() or len(V.value_shape) > 1:
        raise ValueError(f"V must be a scalar or vector space of its own: {advice}.")
    if element.element_family == basix.ElementFamily.CR and not element.discontinuous:
        return True
    if element.element_family != basix.ElementFamily.P or not element.discontinuous:
        kind = "continuous" if element.sobolev_space == ufl.H1 else element.family_name
        raise ValueError(f"V is a {kind} space, not a discontinuous Lagrange one: {advice}.")
    if element.embedded_superdegree < 1:
        raise ValueError(f"V has degree 0: {advice}.")
    return False
