"""Loads: linear forms and point sources, applied to the continuous functions of W_k."""

import warnings
from collections.abc import Callable, Iterator, Sequence

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.mesh import MeshTags
from numpy.typing import ArrayLike
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.algorithms.analysis import has_type
from ufl.algorithms.check_arities import ArityMismatch, check_integrand_arity
from ufl.corealg.traversal import unique_pre_traversal

from ..backend.failures import require
from ..backend.numbering import owned_vector
from ..backend.reference import tabulate
from ..meshes.geometry import check_domain, check_tags
from ..meshes.location import as_points, locate_all
from ..spaces.setting import Setting

_NOT_POLYNOMIAL = (
    ufl.classes.MathFunction,
    ufl.classes.BesselFunction,
    ufl.classes.Atan2,
    ufl.classes.Abs,
    ufl.classes.Conditional,
    ufl.classes.MinValue,
    ufl.classes.MaxValue,
)
_HIGHEST_EXACT_DEGREE = 16


class PointLoad:
    """The load v ↦ Σ weightᵢ · v(pointᵢ).

    Args:
        points: One point in each row, the same on all ranks.
        weights: One number for each point, or one row for each point if u is a vector. A single
            number or row serves all points. `solve` reads the current value of a Constant.
    """

    def __init__(self, points: ArrayLike, weights: ArrayLike | fem.Constant = 1.0) -> None:
        self.points, self.weights = points, weights


type Load = ufl.Form | PointLoad | Sequence[ufl.Form | PointLoad]


class RightSide:
    """The vector ⟨f, w⟩ for the basis w of a continuous space W, and whether it `has_points`."""

    def __init__(self, setting: Setting, W: fem.FunctionSpace, loads: Load) -> None:
        self._W = W
        self._forms: list[fem.Form] = []
        self._sources: list[Callable[[np.ndarray], None]] = []
        self.has_points = False
        for load in loads if isinstance(loads, list | tuple) else [loads]:
            if isinstance(load, PointLoad):
                self._sources.append(_point_source(setting, W, load))
                self.has_points = True
            elif not isinstance(load, ufl.ZeroBaseForm):
                for form in _forms(setting, W, load):
                    self._forms.append(setting.compiler.form(form))
                    self.has_points |= bool(form.integrals_by_type("vertex"))

    def assemble(self) -> fem.Function:
        """Return the vector for the current coefficients, in the owned values of a new Function."""
        values = fem.Function(self._W)
        for form in self._forms:
            fem.assemble_vector(values.x.array, form)
        for add in self._sources:
            add(values.x.array)
        values.x.scatter_reverse(la.InsertMode.add)
        return values

    def apply(self, matrix: PETSc.Mat, result: PETSc.Vec) -> None:
        """Assemble the vector, and multiply it by a matrix."""
        values = self.assemble()
        matrix.mult(owned_vector(values), result)


def _forms(setting: Setting, W: fem.FunctionSpace, load: ufl.Form) -> Iterator[ufl.Form]:
    """Yield each integral of a load, tested with W and with its quadrature settled."""
    if not isinstance(load, ufl.Form):
        raise TypeError(
            f"A load is a UFL form such as f * v * dx, a PointLoad or a list of these, "
            f"not a {type(load).__name__}."
        )
    v, w = ufl.TestFunction(setting.V), ufl.TestFunction(W)
    for integral in load.integrals():
        check_domain(setting.mesh, integral, "The load")
        integrand = expand_derivatives(integral.integrand())
        if isinstance(integrand, ufl.classes.Zero):
            continue
        try:
            check_integrand_arity(integrand, (v,))
        except ArityMismatch:
            raise ValueError(
                "The load is not linear in V's test function: write it as f * v * dx or the "
                "like, with v = ufl.TestFunction(V) once in every term."
            ) from None
        integrand, metadata = ufl.replace(integrand, {v: w}), integral.metadata()
        is_one_sided = has_type(integrand, ufl.classes.Restricted)
        if integral.integral_type() == "interior_facet" and not is_one_sided:
            integrand = ufl.avg(integrand)  # E v has one value on a facet, so v * dS has a meaning.
        degree = metadata.get("quadrature_degree", -1)
        if degree < 0:
            degree = _degree(setting, integrand)
        entities = _entities(setting, integral)
        has_own_rule = "quadrature_rule" in metadata or any(
            c.ufl_element().is_quadrature for c in ufl.algorithms.extract_coefficients(integrand)
        )
        if integral.integral_type() == "cell" and not has_own_rule:
            yield from setting.quadrature.integrals(integrand, degree, entities)
        else:
            metadata = {**metadata, "quadrature_degree": degree}
            yield ufl.Form([integral.reconstruct(integrand=integrand, metadata=metadata)])


def _degree(setting: Setting, integrand: ufl.core.expr.Expr) -> int:
    """Integrate a polynomial exactly, and all else with the rule of the operator.

    UFL's estimate for other integrands is arbitrary, and nested powers drive it into the hundreds.
    """
    for node in unique_pre_traversal(integrand):
        last = node.ufl_operands[-1] if node.ufl_operands else None
        if (
            isinstance(node, _NOT_POLYNOMIAL)
            or (isinstance(node, ufl.classes.Power) and not _is_natural_number(last))
            or (isinstance(node, ufl.classes.Division) and estimate_total_polynomial_degree(last))
        ):
            return setting.quadrature_degree
    exact = int(estimate_total_polynomial_degree(integrand))
    return exact if exact <= _HIGHEST_EXACT_DEGREE else setting.quadrature_degree


def _is_natural_number(exponent: object) -> bool:
    return isinstance(exponent, ufl.classes.IntValue) and int(exponent) >= 0


def _entities(setting: Setting, integral: ufl.Integral) -> np.ndarray | None:
    """Return the owned entities that an integral's tags select, or None for all of them."""
    tags, data = integral.subdomain_id(), integral.subdomain_data()
    if tags == "everywhere":
        return None
    if data is None:
        raise ValueError(f"The load uses the tag {tags}, but its measure has no subdomain_data.")
    kind, tags = integral.integral_type(), list(tags) if isinstance(tags, tuple) else [tags]
    if isinstance(data, MeshTags):
        check_tags(setting.mesh, data, "The tags of the load's measure")
        dim = {"cell": setting.dim, "vertex": 0, "ridge": setting.dim - 2}.get(
            kind, setting.dim - 1
        )
        if data.dim != dim:
            raise ValueError(f"The load's {kind} measure needs tags of dimension {dim}.")
    domains = fem.forms.get_integration_domains(fem.IntegralType[kind], data, tags)
    entities = np.concatenate([np.zeros(0, np.int32), *(e for tag, e in domains if tag in tags)])
    if not setting.comm.allreduce(len(entities) > 0, op=MPI.LOR):
        warnings.warn(
            f"The load's tag {tags} marks no {kind.replace('_', ' ')}, so its term is zero. "
            "Boundary facets take ds, and interior ones dS.",
            stacklevel=2,
        )
    return entities[entities < setting.num_cells] if kind == "cell" else entities


def _point_source(
    setting: Setting, W: fem.FunctionSpace, load: PointLoad
) -> Callable[[np.ndarray], None]:
    """Return an action that adds a point load to the local values of a vector on W."""
    points = as_points(load.points, setting.mesh)
    found, cells, coordinates, hits = locate_all(setting.mesh, points, "point load's point")
    # W is continuous, so each of the cells at a point can take an equal share.
    basis = tabulate(W.ufl_element().basix_element, coordinates[:, 1:]) / hits[found, None]
    shape = (len(points), *setting.shape)

    def weights() -> np.ndarray:
        given = load.weights.value if isinstance(load.weights, fem.Constant) else load.weights
        values = np.asarray(given, dtype=np.float64)
        require(
            setting.comm,
            values.shape in (shape, setting.shape, (1, *setting.shape)),
            f"The point load's weights must have the shape {shape}, one entry for each point.",
        )
        return np.broadcast_to(values, shape).reshape(len(points), 1, setting.width)

    def add(vector: np.ndarray) -> None:
        rows = vector.reshape(-1, setting.width)
        np.add.at(rows, W.dofmap.list[cells], basis[:, :, None] * weights()[found])

    weights()
    return add
