"""Solve random flows that have an exact solution, with the defaults.

    python benchmarks/drawn_flows.py --draws 60

A draw mixes elements, laws, units, the conditions on each side, terms in u and a weight. In natural
units its errors must stay within a factor of those of the plain problem: the same element and power
law, with the velocity given on the whole boundary. The exit status is 1 if one does not.
"""

import argparse
import sys
from typing import NamedTuple

import flows
import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_qodg as qodg
from dolfinx_qodg.studies.command_line import count, positive, say

ELEMENTS = [(2, 1, "ldg"), (2, 2, "ldg"), (2, 2, "ldg"), (2, 1, "cr"), (2, 2, "cr"), (3, 1, "ldg")]
SIDES = "fixed", "free", "slip", "tangential"
FACTOR = 5.0  # Other conditions and terms change a quasi-optimal error by less.


class Draw(NamedTuple):
    """A flow. `drag`, `inertia` and `weight` are against the viscous force, in natural units."""

    dim: int
    k: int
    scheme: str
    cells: int
    p: float
    sides: list[str]
    drag: float
    inertia: float
    weight: float
    metre: float
    second: float
    pascal: float


def draw(seed: int) -> Draw:
    """Return that of a seed."""
    random = np.random.default_rng(seed)
    dim, k, scheme = ELEMENTS[random.integers(len(ELEMENTS))]
    cells = int(random.choice([6, 18])) if dim == 2 else 4
    p = float(random.choice([1.2, 1.5, 2, 3, 4]))
    sides = random.choice(SIDES, 2 * dim).tolist()
    drag, inertia, weight = (float(random.choice([0, size])) for size in (100, 0.05, 1e5))
    return Draw(
        dim, k, scheme, cells, p, sides, drag, inertia, weight, *10 ** random.uniform(-8, 8, 3)
    )


def errors_of(case: Draw) -> np.ndarray:
    """Return those of the velocity's strain rate and of the pressure, in natural units."""
    domain = flows.box(case.dim, case.cells)
    domain.geometry.x[:] *= case.metre
    numbers = fem.Constant(domain, case[-6:])
    drag, inertia, weight, metre, second, pascal = numbers
    x, n = ufl.SpatialCoordinate(domain) / metre, ufl.FacetNormal(domain)
    velocity, pressure = flows.exact_at(x)
    pressure -= weight * x[1]
    V = fem.functionspace(domain, ("DG", case.k, (case.dim,)))
    u, v = fem.Function(V), ufl.TestFunction(V)
    speed = metre / second
    power_law = qodg.PowerLaw(fem.Constant(domain, case.p))
    law = qodg.Law(lambda D: pascal * power_law(second * D), case.p)
    strain = ufl.sym(ufl.grad(speed * velocity))

    def force(w: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
        return pascal / metre * (drag * w + inertia * metre * ufl.grad(w) * w)

    L = ufl.inner(law(strain) - pascal * pressure * ufl.Identity(case.dim), ufl.grad(v)) * ufl.dx
    L += ufl.dot(force(velocity) - force(u / speed), v) * ufl.dx
    conditions = []
    for side, kind in enumerate(case.sides):
        axis, end = divmod(side, 2)
        facets = mesh.locate_entities_boundary(
            domain, case.dim - 1, lambda x, a=axis, e=end: np.isclose(x[a] / case.metre, e)
        )
        if kind == "fixed" or side == 0:
            conditions.append(qodg.Dirichlet(speed * velocity, facets))
        elif kind == "slip":
            conditions.append(qodg.Slip(facets, speed * ufl.dot(velocity, n)))
        elif kind == "tangential":
            along = (axis + 1) % case.dim
            conditions.append(qodg.Dirichlet(speed * velocity[along], facets, component=along))
    problem = qodg.StokesProblem(V, law, L, u=u, dirichlet=conditions, scheme=case.scheme)
    problem.solve()
    found = qodg.errors(problem, strain, pressure=pascal * pressure)
    size = case.metre ** (case.dim / 2)
    return (
        np.array([found.total * case.second ** (case.p / 2), found.pressure / case.pascal]) / size
    )


def ratios(case: Draw) -> np.ndarray:
    """Return its errors over those of the plain problem. A weight exceeds a constant pressure."""
    plain = flows.smooth(flows.box(case.dim, case.cells), case.k, case.p, scheme=case.scheme)
    plain.solve()
    bounds = flows.errors_of(plain)
    bounds[1] += (case.drag + case.weight * (case.k == 1)) / case.cells**case.k
    return np.asarray(errors_of(case) / bounds)


def main() -> None:
    """Print a line for each draw."""
    layout = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=layout)
    parser.add_argument("--draws", type=positive, default=60, help="how many seeds (60)")
    parser.add_argument("--first", type=count, default=0, help="the first seed (0)")
    args = parser.parse_args()
    faults = 0
    for seed in range(args.first, args.first + args.draws):
        try:
            found = ratios(draw(seed))
        except qodg.ConvergenceError as error:
            found = np.full(2, np.inf)
            say(error)
        is_fault = not (found < FACTOR).all()
        faults += is_fault
        say(f"{seed}: {'FAULT' if is_fault else 'agrees'} {found.round(2)} {draw(seed)[:9]}")
    say(f"{faults} of {args.draws} draws have faults.")
    sys.exit(int(faults > 0))


if __name__ == "__main__":
    main()
