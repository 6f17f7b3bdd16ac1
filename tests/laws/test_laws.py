import functools

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import assert_same
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad

import dolfinx_qodg as qodg
from dolfinx_qodg.laws.constitutive import n_function, natural

pytestmark = pytest.mark.serial
exponents = st.floats(1.1, 10)
deltas = st.sampled_from([0.0, 1e-6, 0.01, 1.0])
sizes = st.floats(-8, 3).map(lambda x: 10.0**x)


@functools.cache
def compiled(formula):
    msh = mesh.create_unit_square(MPI.COMM_SELF, 1, 1)
    A, p, delta = fem.Constant(msh, [0.0, 0.0]), fem.Constant(msh, 2.0), fem.Constant(msh, 0.0)
    return msh, (A, p, delta), fem.Expression(formula(A, p, delta), np.zeros((1, 2)))


def evaluate(formula, *values):
    msh, constants, expression = compiled(formula)
    for constant, value in zip(constants, values, strict=True):
        constant.value = value
    return expression.eval(msh, np.zeros(1, dtype=np.int32)).ravel()


def laws(A, p, delta):
    D = qodg.InversePowerLaw(p, delta)
    vectors = qodg.PowerLaw(p, delta)(A), qodg.CarreauLaw(p, delta)(A), natural(A, p, delta)
    return ufl.as_vector([vector[0] for vector in (*vectors, D(D.flux(A)))])


def phi(A, p, delta):
    return n_function(A[0], p, delta)


@given(exponents, deltas, sizes)
def test_laws_have_their_closed_forms_and_the_exact_flux_inverts_D(p, delta, t):
    weights = (delta + t) ** (p - 2), np.hypot(delta, t) ** (p - 2), (delta + t) ** (p / 2 - 1), 1
    expected = 0.6 * t * np.array(weights)
    assert_same(evaluate(laws, [0.6 * t, 0.8 * t], p, delta) / expected, 1)


@given(exponents, deltas)
def test_laws_vanish_at_zero(p, delta):
    assert not evaluate(laws, [0.0, 0.0], p, delta).any()


@given(exponents, deltas, sizes)
def test_n_function_is_its_integral(p, delta, t):
    exact = t**p / p
    if delta:  # With s = t·exp(y) the integrand is smooth on every scale.
        exact = quad(lambda y: (delta + t * np.exp(y)) ** (p - 2) * np.exp(2 * y), -60, 0, epsabs=0)
        exact = exact[0] * t**2
    assert evaluate(phi, [t, 0.0], p, delta)[0] == pytest.approx(exact, rel=1e-6, abs=0)
