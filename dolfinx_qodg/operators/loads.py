"""Loads: linear forms and point sources, applied to the continuous functions of W_k."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.mesh import MeshTags
from numpy.typing import ArrayLike
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.algorithms.analysis import extract_coefficients, has_type
from ufl.algorithms.check_arities import ArityMismatch, check_integrand_arity
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

from ..backend.compilation.signatures import signed_form
from ..backend.compilation.terminals import (
    check_integrable,
    current_numbers,
    with_constants_on,
    without_views,
)
from ..backend.mpi.failures import require, together
from ..backend.mpi.ranks import local_size, on_all
from ..backend.mpi.sharing import new_function
from ..backend.reference import tabulate
from ..meshes.geometry import check_domain, check_tags
from ..meshes.location import as_points, locate_all
from ..meshes.mapping import degree_of
from ..spaces.discretization import Discretization
from .identities import takes_jump

_NOT_POLYNOMIAL = (
    ufl.classes.MathFunction,
    ufl.classes.BesselFunction,
    ufl.classes.Atan2,
    ufl.classes.Abs,
    ufl.classes.Conditional,
    ufl.classes.MinValue,
    ufl.classes.MaxValue,
)
_HIGHEST_EXACT_DEGREE = 16  # Above it a rule has too many points to be worth its exactness.
_SAME_WEIGHT = 1e-10  # Relative. Ranks may round a computed weight differently.
# The measures that a load may have, and the count of numbers that name one of their entities.
_ENTITY_WIDTHS = {"cell": 1, "exterior_facet": 2, "interior_facet": 4, "ridge": 2, "vertex": 2}


class PointLoad:
    """The load v ↦ Σ weightᵢ · v(pointᵢ).

    Args:
        points: One point in each row.
        weights: One number for each point, or one row for each point if u is a vector. A single
            number or row serves all points.

    Both are the same on all ranks. Both may hold Constants, whose current values `solve` reads.
    """

    def __init__(self, points: ArrayLike, weights: ArrayLike | fem.Constant = 1.0) -> None:
        self.points = points
        self.weights = weights


type Load = ufl.Form | PointLoad | Sequence[ufl.Form | PointLoad]


def places_of(loads: Sequence[object]) -> list[np.ndarray]:
    """Return the points and the lists of entities of some loads, which `RightSide` reads once."""
    places = []
    for load in loads:
        if isinstance(load, PointLoad):
            places.append(current_numbers(load.points, "Points"))
        elif isinstance(load, ufl.Form):
            for data in (integral.subdomain_data() for integral in load.integrals()):
                if isinstance(data, list):  # MeshTags cannot be changed.
                    places += [np.append(entities, tag) for tag, entities in data]
    return places


class CellIntegral(NamedTuple):
    """An integral of a load over some `cells`, or all, that any rule of its `degree` suits.

    Its `integrand` holds the test function of W, and the unknown if it `varies`.
    """

    integrand: Expr
    degree: int
    cells: np.ndarray | None
    varies: bool


class PointSource(NamedTuple):
    """A load at some `points`, which lie in the owned `cells`, at barycentric `coordinates`.

    `weights` returns the current share of each, by component. It is collective.
    """

    points: np.ndarray
    cells: np.ndarray
    coordinates: np.ndarray
    weights: Callable[[], np.ndarray]


class Parts(NamedTuple):
    """What a user's loads consist of."""

    integrals: list["Integral"]
    sources: list[PointSource]

    @classmethod
    def of(
        cls,
        discrete: Discretization,
        W: fem.FunctionSpace,
        loads: Load,
        unknown: Mapping[Expr, Expr] | None = None,
    ) -> "Parts":
        """Check some loads, and test them with W. `unknown` maps the user's u to that in V_h."""
        parts = cls([], [])
        for load in loads if isinstance(loads, list | tuple) else [loads]:
            if isinstance(load, PointLoad):
                parts.sources.append(_point_source(discrete, load))
            elif isinstance(load, ufl.Form):
                found = (Integral(discrete, W, i, unknown or {}) for i in load.integrals())
                parts.integrals.extend(found)
            elif not isinstance(load, ufl.ZeroBaseForm):
                raise TypeError(
                    f"A load is a UFL form such as f * v * dx, a PointLoad or a list of these, "
                    f"not a {type(load).__name__}."
                )
        _check_no_jumps(discrete, parts.integrals)
        return parts

    @property
    def has_points(self) -> bool:
        """Whether the load takes point values."""
        return bool(self.sources) or any(i.kind == "vertex" for i in self.integrals)

    def in_cells(self) -> list[CellIntegral]:
        """Return the integrals over cells, but for those that are bound to a rule of their own."""
        return [found for integral in self.integrals for found in integral.in_cells()]


class RightSide:
    """The vector ⟨f, w⟩ for the basis w of a continuous space W, of a load that does not hold u.

    Attributes:
        values: The vector as last evaluated, in its owned values.
    """

    def __init__(self, discrete: Discretization, W: fem.FunctionSpace, loads: Load) -> None:
        self.values = new_function(W)
        self.parts = Parts.of(discrete, W, loads)
        self._forms = [form for integral in self.parts.integrals for form in integral.compiled()]

    def read(self) -> fem.Function:
        """Evaluate the load with the current coefficients."""
        write_load(self.values, self._forms, self.parts.sources)
        return self.values

    def on_sides(self, sides: np.ndarray) -> fem.Function:
        """Return the vector of the load's ds integrals over the marked sides of cells alone."""
        result = new_function(self.values.function_space)
        write_load(result, [form for i in self.parts.integrals for form in i.compiled(sides)])
        return result


def write_load(
    vector: fem.Function, forms: Sequence[fem.Form], sources: Sequence[PointSource] = ()
) -> None:
    """Set the owned values of a vector to the sum of some linear forms and point loads."""
    vector.x.array[:] = 0
    for source in sources:
        _add_source(vector, source)
    for form in forms:
        fem.assemble_vector(vector.x.array, form)
    vector.x.scatter_reverse(la.InsertMode.add)


def _check_no_jumps(discrete: Discretization, integrals: list["Integral"]) -> None:
    """Raise if terms on the same interior facets cancel, in one integral or between several."""
    groups: list[list[Integral]] = []
    for integral in integrals:
        if integral.kind != "interior_facet":
            continue
        for group in groups:
            is_same = _are_same(integral.entities, group[0].entities)
            if on_all(discrete.comm, is_same):
                group.append(integral)
                break
        else:
            groups.append([integral])
    if any(takes_jump(integral.integrand for integral in group) for group in groups):
        raise ValueError(
            "The load has a term on dS that would vanish, such as one in jump(v) or in "
            "v('+') - v('-'): a load is tested with the smoothed E v, which is continuous. Write "
            "a source with avg(v), and a contact resistance as a thin layer in the law."
        )


def _are_same(first: np.ndarray | None, second: np.ndarray | None) -> bool:
    if first is None or second is None:
        return first is second
    return np.array_equal(first, second)


class Integral:
    """An integral of a load, tested with W. Its analysis and its kernels serve on every mesh.

    Attributes:
        entities: Those that its tags select, or None for all.
        varies: Whether it holds the unknown.
    """

    _analysed: ClassVar[dict[object, tuple[bool, bool] | None]] = {}

    def __init__(
        self,
        discrete: Discretization,
        W: fem.FunctionSpace,
        integral: ufl.Integral,
        unknown: Mapping[Expr, Expr],
    ) -> None:
        check_domain(discrete.mesh, integral, "The load")
        _check_measure(integral)
        integrand = with_constants_on(discrete.mesh, integral.integrand())
        integral = integral.reconstruct(without_views(unknown, integrand, "The load"))
        self._discrete = discrete
        self._W = W
        self._given = integral
        self._unknown = unknown
        self.kind = integral.integral_type()
        anywhere = signed_form(ufl.Form([integral.reconstruct(subdomain_id="everywhere")]))
        held = anywhere.coefficients()
        self._inputs = [*(unknown.get(f, f) for f in held), *anywhere.constants()]
        is_unknown = tuple(f in unknown for f in held)
        self._key = (
            discrete.key,
            discrete.load_surplus,
            W.ufl_element(),
            anywhere.signature(),
            is_unknown,
        )
        if self._key not in self._analysed:
            self._analysed[self._key] = self._analyse()
        analysis = self._analysed[self._key]
        self._is_graded, self.varies = analysis or (False, False)
        self._groups: list[Any] = []
        self.entities: np.ndarray | None = None
        if analysis is not None:
            entities = self.entities = _entities(discrete, integral)
            self._groups = (
                discrete.quadrature.groups(entities) if self._is_graded else [[(None, entities)]]
            )

    def compiled(self, sides: np.ndarray | None = None) -> list[fem.Form]:
        """Return forms that add up to it, or to its part on some sides of the boundary."""
        return [self._compile(group) for group in self._groups_on(sides)]

    def written(self, integrand: Expr, sides: np.ndarray | None = None) -> list[ufl.Form]:
        """Return the same in UFL, with another integrand under the same rule."""
        if isinstance(integrand, ufl.classes.Zero):
            return []
        return [self._write(integrand, group) for group in self._groups_on(sides)]

    def in_cells(self) -> list[CellIntegral]:
        """Return it as such, if it is one."""
        if not self._is_graded:
            return []
        return [CellIntegral(self.integrand, self.degree(), self.entities, self.varies)]

    def _groups_on(self, sides: np.ndarray | None) -> list[Any]:
        if sides is None:
            return self._groups
        if self.kind != "exterior_facet" or not self._groups:
            return []
        given = self.entities
        pairs = np.argwhere(sides) if given is None else given.reshape(-1, 2)
        return [[(None, pairs[sides[*pairs.T]].astype(np.int32).ravel())]]

    @cached_property
    def integrand(self) -> Expr:
        """The integrand, with the test function of W and the unknown in V_h."""
        integrand = remove_complex_nodes(expand_derivatives(self._given.integrand()))
        if isinstance(integrand, ufl.classes.Zero):
            return integrand
        v = ufl.TestFunction(self._discrete.V)
        try:
            check_integrand_arity(integrand, (v,))
        except ArityMismatch:
            raise ValueError(
                "The load is not linear in V's test function: write it as f * v * dx or the "
                "like, with v = ufl.TestFunction(V) once in every term."
            ) from None
        integrand = ufl.replace(integrand, {**self._unknown, v: ufl.TestFunction(self._W)})
        if self.kind == "interior_facet" and not has_type(integrand, ufl.classes.Restricted):
            return ufl.avg(integrand)  # E v has one value on a facet, so v * dS has a meaning.
        return integrand

    def _analyse(self) -> tuple[bool, bool] | None:
        """Return None for zero, or whether it takes the graded rules and whether it holds u."""
        if isinstance(self.integrand, ufl.classes.Zero):
            return None
        check_integrable(self.integrand, "The load")
        held = extract_coefficients(self.integrand)
        for function in held:
            if self.kind != "cell" and function.ufl_element().has_custom_quadrature:
                raise ValueError(
                    f"The load holds the Function {function.name!r} in a quadrature space, which "
                    "has values inside the cells only: integrate it with dx, or use a DG space."
                )
        has_own_rule = "quadrature_rule" in self._given.metadata() or any(
            f.ufl_element().is_quadrature for f in held
        )
        return self.kind == "cell" and not has_own_rule, any(
            u in held for u in self._unknown.values()
        )

    def degree(self) -> int:
        """Return that of its rule."""
        stated = self._given.metadata().get("quadrature_degree", -1)
        return int(stated) if stated >= 0 else _degree(self._discrete, self.integrand)

    def _write(self, integrand: Expr, group: Any) -> ufl.Form:
        metadata = self._given.metadata()
        quadrature = self._discrete.quadrature
        degree = self.degree()
        if self._is_graded:
            return quadrature.integral(integrand, degree, group)
        entities = group[0][1]
        rule = {**metadata, "quadrature_degree": degree}
        tag, data = ("everywhere", None) if entities is None else (0, [(0, entities)])
        domain = self._given.ufl_domain()
        return ufl.Form([ufl.Integral(integrand, self.kind, domain, tag, rule, data)])

    def _compile(self, group: Any) -> fem.Form:
        tagged = [(i, entities) for i, (_, entities) in enumerate(group) if entities is not None]
        key = self._key, tuple(points for points, _ in group), len(tagged)

        def write() -> ufl.Form:
            return self._write(self.integrand, group)

        return self._discrete.form(key, write, [self._W], self._inputs, {self.kind: tagged})


def _check_measure(integral: ufl.Integral) -> None:
    """Raise if an integral's measure asks for what would be ignored."""
    if integral.integral_type() not in _ENTITY_WIDTHS:
        raise ValueError(
            f"The load has a measure of the type {integral.integral_type()}: use dx, ds, dS or dP."
        )
    if integral.extra_domain_integral_type_map():
        raise ValueError("The load's measure has intersect_measures: use tags on V's mesh.")
    metadata = integral.metadata()
    given = [name in metadata for name in ("quadrature_points", "quadrature_weights")]
    given.append(metadata.get("quadrature_rule") == "custom")
    if any(given) and not all(given):
        raise ValueError(
            "A rule of the load's own needs all three of quadrature_points, quadrature_weights "
            'and "quadrature_rule": "custom" in its metadata.'
        )


def _check_entities(discrete: Discretization, kind: str, entities: np.ndarray) -> None:
    """Raise on all ranks if a user's list of entities would lead DOLFINx out of its arrays."""
    width = _ENTITY_WIDTHS[kind]
    cells = local_size(discrete.mesh.topology.index_map(discrete.dim))
    per_cell = 6 if (kind, discrete.dim) == ("ridge", 3) else discrete.dim + 1
    limits = np.resize([cells, per_cell][:width], len(entities))
    require(
        discrete.comm,
        len(entities) % width == 0 and np.all((entities >= 0) & (entities < limits)),
        f"The subdomain_data of the load's {kind} measure must list this rank's cells, each with "
        "a local entity unless the measure is dx: use MeshTags, or compute_integration_domains.",
    )


def _degree(discrete: Discretization, integrand: Expr) -> int:
    """Integrate a polynomial exactly, and all else with about the rule of the operator.

    UFL's estimate for other integrands is arbitrary, and nested powers drive it into the hundreds.
    """
    for node in unique_pre_traversal(integrand):
        last = node.ufl_operands[-1] if node.ufl_operands else None
        if (
            isinstance(node, _NOT_POLYNOMIAL)
            or (isinstance(node, ufl.classes.Power) and not _is_natural_number(last))
            or (isinstance(node, ufl.classes.Division) and estimate_total_polynomial_degree(last))
        ):
            return discrete.quadrature_degree + discrete.load_surplus
    jacobian = discrete.dim * (degree_of(discrete.mesh) - 1)
    exact = int(estimate_total_polynomial_degree(integrand)) + jacobian
    return exact if exact <= _HIGHEST_EXACT_DEGREE else discrete.quadrature_degree


def _is_natural_number(exponent: object) -> bool:
    return isinstance(exponent, ufl.classes.IntValue) and int(exponent) >= 0


def _entities(discrete: Discretization, integral: ufl.Integral) -> np.ndarray | None:
    """Return the owned entities that an integral's tags select, or None for all of them."""
    tags = integral.subdomain_id()
    data = integral.subdomain_data()
    if tags == "everywhere":
        return None
    if data is None:
        raise ValueError(f"The load uses the tag {tags}, but its measure has no subdomain_data.")
    kind = integral.integral_type()
    tags = list(tags) if isinstance(tags, tuple) else [tags]
    if isinstance(data, MeshTags):
        check_tags(discrete.mesh, data, "The tags of the load's measure")
        dim = {"cell": discrete.dim, "vertex": 0, "ridge": discrete.dim - 2}.get(
            kind, discrete.dim - 1
        )
        if data.dim != dim:
            raise ValueError(f"The load's {kind} measure needs tags of dimension {dim}.")
    domains = fem.forms.get_integration_domains(fem.IntegralType[kind], data, tags)
    entities = np.concatenate([np.zeros(0, np.int32), *(e for tag, e in domains if tag in tags)])
    if not isinstance(data, MeshTags):
        _check_entities(discrete, kind, entities)
    if on_all(discrete.comm, len(entities) == 0):
        warnings.warn(
            f"The load's tag {tags} marks no {kind.replace('_', ' ')}, so its term is zero. "
            "Boundary facets take ds, and interior ones dS.",
            stacklevel=2,
        )
    return entities[entities < discrete.num_cells] if kind == "cell" else entities


def _point_source(discrete: Discretization, load: PointLoad) -> PointSource:
    """Locate a point load. Each cell at a point takes an equal share."""
    points = as_points(load.points, discrete.mesh)
    found, cells, coordinates, hits = locate_all(discrete.mesh, points, "point load's point")
    shape = (len(points), *discrete.shape)

    def weights() -> np.ndarray:
        name = "The point load's weights"
        values = together(discrete.comm, lambda: current_numbers(load.weights, name))
        require(
            discrete.comm,
            values.shape in (shape, discrete.shape, (1, *discrete.shape)),
            f"The point load's weights must have the shape {shape}, one entry for each point.",
        )
        require(
            discrete.comm,
            np.allclose(values, discrete.comm.bcast(values), _SAME_WEIGHT, 0, equal_nan=True),
            "Give all ranks the same weights for a point load.",
        )
        rows = np.broadcast_to(values, shape).reshape(len(points), discrete.width)
        return np.asarray(rows[found] / hits[found, None])

    weights()
    return PointSource(points, cells, coordinates, weights)


def _add_source(vector: fem.Function, source: PointSource) -> None:
    W = vector.function_space
    basis = tabulate(W.ufl_element().basix_element, source.coordinates[:, 1:])
    rows = vector.x.array.reshape(-1, W.dofmap.bs)
    np.add.at(rows, W.dofmap.list[source.cells], basis[:, :, None] * source.weights()[:, None])
