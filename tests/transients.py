"""Small problems in time."""

from helpers import shuffled_mesh, space, unknown_in
from ufl import dx

import dolfinx_qodg as qodg

LINEAR = qodg.PowerLaw(2)


def insulated(initial, shape=(), start=0.0):
    """u at a constant on a small square, its test function and its clock."""
    u, v = unknown_in(space(shuffled_mesh(2, 2), 1, shape), initial)
    return u, v, qodg.Clock(u, start)


def heated(u, v, clock, source, **options):
    """The problem du/dt = Δu + source on an insulated body."""
    L = (source - clock.rate(u)) * v * dx
    return qodg.PrimalProblem(u.function_space, LINEAR, L, u=u, dirichlet=[], **options)


def finish(clock, problem, until, **options):
    return list(clock.run(problem, until, **options))
