"""Dirichlet data, and the facets that carry them."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import ufl
from basix.finite_element import FiniteElement
from dolfinx import fem
from dolfinx.common import IndexMap
from dolfinx.mesh import Mesh, exterior_facet_indices
from numpy.typing import ArrayLike
from ufl.algorithms import extract_arguments
from ufl.core.expr import Expr
from ufl.domain import extract_domains

from ..backend.compiler import Compiler
from ..backend.failures import require, together
from ..backend.parallel import local_size, num_cells, summed
from ..meshes.geometry import cell_entities, check_domain


class Dirichlet:
    """The condition u = value on some boundary facets.

    Args:
        value: A number (for every component), one number for each component, a Constant, a
            Function or a UFL expression.
        facets: This rank's indices of the facets, as from `locate_entities_boundary` or
            `MeshTags.find`. Where two conditions name a facet, the later one holds.
    """

    def __init__(self, value: ArrayLike | Expr, facets: ArrayLike) -> None:
        self.value, self.facets = value, facets


def as_conditions(given: Dirichlet | Sequence[Dirichlet] | None) -> list[Dirichlet] | None:
    """Return the argument `dirichlet` as a list of its own, or say what to write."""
    if given is None:
        return None
    conditions = list(given) if isinstance(given, Iterable) else [given]
    for condition in conditions:
        if not isinstance(condition, Dirichlet):
            raise TypeError(
                f"dirichlet must be a list of qodg.Dirichlet(value, facets), not of "
                f"{type(condition).__name__}. Data are imposed on facets: in place of "
                "fem.dirichletbc(value, dofs), pass the facets that the dofs were located from."
            )
    return conditions


class _Part(NamedTuple):
    value: Expr
    cells: np.ndarray
    facets: np.ndarray  # Local to each cell.


class Boundary:
    """The Dirichlet boundary Γ_D, as one part for each condition."""

    def __init__(
        self, mesh: Mesh, shape: tuple[int, ...], conditions: Sequence[Dirichlet] | None
    ) -> None:
        self._mesh, self._width = mesh, int(np.prod(shape))
        if conditions is None:
            conditions = [Dirichlet(0.0, exterior_facet_indices(mesh.topology))]
        dim = mesh.topology.dim
        holder = np.full(local_size(mesh.topology.index_map(dim - 1)), -1, dtype=np.int32)
        for i, condition in enumerate(conditions):
            holder[_marked_facets(mesh, condition.facets)] = i
        holder = holder[cell_entities(mesh, dim - 1)[: num_cells(mesh)]]
        self._parts = [
            _Part(_expression(condition.value, mesh, shape), *np.nonzero(holder == i))
            for i, condition in enumerate(conditions)
        ]
        self.is_empty = not mesh.comm.allreduce(int((holder >= 0).sum()))

    def integral(self, integrand: Callable[[Expr], Expr], degree: int) -> ufl.Form:
        """Return the integral over Γ_D of a function of the Dirichlet data."""
        data = [
            (i, np.column_stack([part.cells, part.facets]).astype(np.int32).ravel())
            for i, part in enumerate(self._parts)
        ]
        ds = ufl.Measure("ds", self._mesh, subdomain_data=data)
        return sum(integrand(p.value) * ds(i, degree=degree) for i, p in enumerate(self._parts))

    def nodes(self, element: FiniteElement, cells: np.ndarray, index_map: IndexMap) -> np.ndarray:
        """Mark the owned and ghost nodes of a conforming space on the closure of Γ_D."""
        closure = np.array(element.entity_closure_dofs[self._mesh.topology.dim - 1])
        marks = np.zeros(local_size(index_map))
        for part in self._parts:
            marks[cells[part.cells[:, None], closure[part.facets]]] = 1
        return summed(index_map, marks) > 0

    def setter(
        self, function: fem.Function, points: np.ndarray, matrix: np.ndarray, compiler: Compiler
    ) -> Callable[[], None]:
        """Return an action that writes the current data to a function's nodes on Γ_D.

        The value at node i of a cell is row i of `matrix` times the data at `points`. Where
        several facets meet it is their mean.
        """
        dofmap, element = function.function_space.dofmap, function.ufl_element().basix_element
        closure = np.array(element.entity_closure_dofs[self._mesh.topology.dim - 1])
        expressions = [compiler.expression(part.value, points) for part in self._parts]

        def apply() -> None:
            totals = np.zeros((local_size(dofmap.index_map), self._width + 1))
            for part, expression in zip(self._parts, expressions, strict=True):
                data = expression.eval(self._mesh, part.cells.astype(np.int32))
                # Off the facet the data may be undefined, and have the weight 0.
                data = np.nan_to_num(data, posinf=0, neginf=0).reshape(-1, len(points), self._width)
                nodes = dofmap.list[part.cells[:, None], closure[part.facets]]
                np.add.at(totals[:, :-1], nodes, matrix[closure[part.facets]] @ data)
                np.add.at(totals[:, -1], nodes, 1)
            totals = summed(dofmap.index_map, totals)
            fixed = totals[:, -1] > 0
            values = function.x.array.reshape(-1, self._width)
            values[fixed] = totals[fixed, :-1] / totals[fixed, -1:]

        return apply


def _marked_facets(mesh: Mesh, facets: ArrayLike) -> np.ndarray:
    """Mark the facets on all ranks that hold them, or raise if they are not boundary facets."""
    index_map = mesh.topology.index_map(mesh.topology.dim - 1)
    advice = "find them with locate_entities_boundary, or with the tag of a boundary"

    def mark() -> np.ndarray:
        indices, marks = np.asarray(facets), np.zeros(local_size(index_map))
        if indices.size and (
            indices.dtype.kind not in "iu" or indices.min() < 0 or indices.max() >= len(marks)
        ):
            raise ValueError(f"Dirichlet facets must be this rank's facet indices: {advice}.")
        marks[indices.astype(int)] = 1
        return marks

    marked = summed(index_map, together(mesh.comm, mark)) > 0
    inside = marked[: index_map.size_local].copy()
    inside[exterior_facet_indices(mesh.topology)] = False
    require(
        mesh.comm, not inside.any(), f"Some Dirichlet facets are not on the boundary: {advice}."
    )
    return marked


def _expression(value: ArrayLike | Expr, mesh: Mesh, shape: tuple[int, ...]) -> Expr:
    """Return a Dirichlet value as UFL on the mesh. Numbers go to a Constant, and never compile."""
    if not isinstance(value, Expr):
        array = np.asarray(value)
        if array.dtype.kind not in "iuf":
            raise TypeError(
                f"A Dirichlet value is a number, a UFL expression or a Function, not {value!r}."
            )
        value = fem.Constant(mesh, np.full(array.shape or shape, array, dtype=np.float64))
    if value.ufl_shape != shape or extract_arguments(value):
        raise ValueError(
            f"A Dirichlet value must have u's shape {shape} and no test or trial function; "
            f"this one has the shape {value.ufl_shape}."
        )
    check_domain(mesh, value, "A Dirichlet value")
    is_here = mesh.ufl_domain() in extract_domains(value)
    return value if is_here else value + fem.Constant(mesh, np.zeros(shape))
