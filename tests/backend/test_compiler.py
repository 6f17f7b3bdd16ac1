"""Our build of FFCx's code gives what DOLFINx's gives, for every operator of UFL."""

import numpy as np
import pytest
import scipy.special
import ufl
from dolfinx import fem
from helpers import (
    COMM,
    assert_same,
    at,
    boundary,
    compiled,
    conforming_solution,
    random_function,
    rectangle,
    shuffled_mesh,
    space,
    unknown_in,
)
from refusals import refused
from transients import LINEAR
from ufl.corealg.traversal import unique_pre_traversal

import dolfinx_qodg as qodg
from dolfinx_qodg.backend.compilation.compiler import Compiler

REFUSED = "BesselI BesselK CellAvg FacetAvg"
# Forms hold these only while they are processed, or FFCx has no code for them.
INTERNAL = """
    BaseFormCoordinateDerivative BaseFormDerivative BaseFormOperator BaseFormOperatorDerivative
    BaseFormOperatorCoordinateDerivative CoordinateDerivative ExternalOperator Imag Interpolate
    ReferenceCurl ReferenceDiv ReferenceGrad ReferenceValue
"""
FUNCTIONS = "sqrt exp ln cos sin tan cosh sinh tanh acos asin atan erf sign real conj"


def in_cells(msh):
    """A scalar for each operator."""
    w, W = (random_function(space(msh, 1, shape)) for shape in ((), (3,)))
    x = ufl.SpatialCoordinate(msh)
    a, b = 0.1 + x[0] / 2, ufl.variable(0.9 - x[1] / 3)
    A, flat = ufl.grad(W) + 50 * ufl.Identity(3), ufl.as_vector([a, w])
    tests = [order(a, x[2]) for order in (ufl.eq, ufl.ne, ufl.le, ufl.ge, ufl.lt, ufl.gt)]
    tests += [ufl.And(tests[2], w > 0), ufl.Or(tests[2], w > 0), ufl.Not(w > 0)]
    matrices = ufl.inv, ufl.cofac, ufl.dev, ufl.skew, ufl.sym, ufl.transpose
    return [
        *(getattr(ufl, name)(a) for name in FUNCTIONS.split()),
        *(bessel(order, 9 * a) for bessel in (ufl.bessel_J, ufl.bessel_Y) for order in (0, 1, 3)),
        *(pair(w, b) for pair in (ufl.atan2, ufl.max_value, ufl.min_value)),
        *(ufl.conditional(test, a, w) for test in tests),
        *(operator(A)[0, 1] for operator in matrices),
        *(abs(w), a**b, a**-2.5, w / b, ufl.diff(ufl.bessel_J(0, b), b)),
        ufl.derivative(ufl.sin(w), w, a),
        *(ufl.det(A), ufl.tr(A), ufl.inner(A, A), ufl.dot(W, x), (A * x)[0]),
        *(ufl.outer(W, x)[0, 1], ufl.cross(W, x)[0], ufl.perp(flat)[0], ufl.curl(W)[0]),
        *(ufl.div(W), ufl.nabla_div(W), ufl.nabla_grad(W)[0, 1]),
        *(size(msh) for size in (ufl.CellVolume, ufl.CellDiameter, ufl.Circumradius)),
    ]


def on_facets(msh):
    w, n = random_function(space(msh)), ufl.FacetNormal(msh)
    return [ufl.avg(w), ufl.jump(w, n)[0], ufl.FacetArea(msh)("+")]


def test_the_samples_hold_every_operator():
    msh = shuffled_mesh(3, 1)
    samples = in_cells(msh) + on_facets(msh)
    held = {type(node).__name__ for sample in samples for node in unique_pre_traversal(sample)}
    kinds = [kind for kind in ufl.classes.all_ufl_classes if not kind._ufl_is_abstract_]
    operators = {kind.__name__ for kind in kinds if issubclass(kind, ufl.classes.Operator)}
    assert operators - held == {*REFUSED.split(), *INTERNAL.split()}


def assert_same_columns(ours, theirs, count):
    for column in range(count):
        assert_same(ours.reshape(-1, count)[:, column], theirs.reshape(-1, count)[:, column], 1e-12)


@pytest.mark.parametrize("measure", [ufl.dx, ufl.dS])
def test_forms(measure):
    msh = shuffled_mesh(3, 2)
    samples = in_cells(msh) if measure is ufl.dx else on_facets(msh)
    v = ufl.TestFunction(space(msh, 0, (len(samples),)))
    form = ufl.dot(ufl.as_vector(samples), v if measure is ufl.dx else v("+")) * measure(degree=2)
    ours, theirs = (fem.assemble_vector(way(form)).array for way in (compiled, fem.form))
    assert_same_columns(ours, theirs, len(samples))


def test_expressions():
    msh = shuffled_mesh(3, 2)
    samples, points = ufl.as_vector(in_cells(msh)), np.array([[0.1, 0.2, 0.3]])
    cells = np.arange(msh.topology.index_map(3).size_local, dtype=np.int32)
    ways = Compiler(COMM).expression, fem.Expression
    ours, theirs = (way(samples, points).eval(msh, cells) for way in ways)
    assert_same_columns(ours, theirs, len(samples))


def test_a_quotient_is_rounded_as_written():
    """With the reciprocal of 49 it would be just under 1, and the switch would come late."""
    msh = rectangle(1, 1, 2, 2)
    time = fem.Constant(msh, 49.0)
    switch = ufl.conditional(ufl.ge(time / 49, 1), 1, 0)
    assert Compiler(COMM).integral(switch * ufl.dx(msh)) == pytest.approx(1)


def test_a_bessel_function_as_the_load_and_as_the_solution():
    msh = rectangle(1, 1, 8, 8)
    V, x = space(msh, 2), ufl.SpatialCoordinate(msh)
    u, v = unknown_in(V)
    f = ufl.bessel_J(0, 1 + x[0])
    loaded = qodg.PrimalProblem(V, LINEAR, f * v * ufl.dx).solve()
    assert_same(at(loaded, 0.45, 0.5), at(conforming_solution(msh, LINEAR, f), 0.45, 0.5), 1e-3)
    assert at(loaded, 0.45, 0.5) == pytest.approx(0.038, abs=5e-4)
    wave = qodg.Dirichlet(ufl.bessel_Y(0, ufl.sqrt((1 + x[0]) ** 2 + x[1] ** 2)), boundary(msh))
    qodg.PrimalProblem(V, LINEAR, u * v * ufl.dx, u=u, dirichlet=wave).solve()
    assert_same(at(u, 0.5, 0.5), scipy.special.y0(np.hypot(1.5, 0.5)), 1e-4)


@pytest.mark.parametrize(("kind", "order"), [("J", 0.5), ("Y", 1.5), ("I", 0), ("K", 1)])
def test_bessel_functions_that_c_lacks_are_refused(kind, order):
    V = space(rectangle(1, 1, 2, 2))
    f = getattr(ufl, f"bessel_{kind}")(order, 1 + ufl.SpatialCoordinate(V.mesh)[0])
    for law, L, data in [
        (LINEAR, f * ufl.TestFunction(V) * ufl.dx, 0),
        (qodg.Law(lambda A: f * A, 2), [], 0),
        (LINEAR, [], f),
    ]:
        with refused(f"bessel_{kind} of the order {order}"):
            qodg.PrimalProblem(V, law, L, dirichlet=qodg.Dirichlet(data, boundary(V.mesh)))
