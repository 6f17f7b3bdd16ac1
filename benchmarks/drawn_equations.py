"""A drawn problem on a mesh and in some units: its law, its load, its data and its guess.

Both solvers read the equations from here. All numbers are Constants, so few forms are compiled.
"""

import dataclasses
from collections.abc import Callable

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from drawn_domains import create_mesh, side_facets
from drawn_features import FIXED_SIDES, name_of
from drawn_laws import FAMILIES
from drawn_problems import ClockedDraw, Draw, FeaturedDraw, Units, monomials
from numpy.typing import ArrayLike
from ufl.core.expr import Expr

type Field = Callable[[np.ndarray], np.ndarray]

_TAGS = {"left": 1, "right": 2, "walls": 3}


def _rows(value: Expr) -> list[Expr]:
    """Return a vector's entries or a matrix's rows."""
    is_vector = len(value.ufl_shape) == 1
    return [value[i] if is_vector else value[i, :] for i in range(value.ufl_shape[0])]


class Equations:
    """A draw in UFL. What goes in and comes out is in the given units.

    Attributes:
        mesh: The domain.
        shape: The shape of u.
        factor: The sweep's current factor t.
        numbers: The law's numbers, in natural units.
        sides: This rank's facets on each side.
        fixed: Those on which all of u is given.
    """

    def __init__(self, draw: Draw, comm: MPI.Comm, cells: tuple[int, ...], units: Units) -> None:
        self.draw = draw
        self.units = units
        self._family = FAMILIES[draw.family]
        self.mesh = create_mesh(draw, comm, cells, units.length)
        self.sides = side_facets(draw, self.mesh, units.length)
        self._ds = ufl.Measure("ds", self.mesh, subdomain_data=self._tag_sides())
        supported = [support.side for support in draw.features.supports]
        sides = draw.features.sides(draw.dim, FIXED_SIDES[draw.boundary])
        fixed = [self.sides[side] for side in sides if side not in supported]
        self.fixed = np.sort(np.concatenate([np.zeros(0, dtype=np.int32), *fixed]))
        self._joined = [float(axis in draw.features.periodic) for axis in range(draw.dim)]
        self._material: Expr | float = 1.0
        if self._family.has_materials:
            self._material = fem.Function(fem.functionspace(self.mesh, ("DG", 0)))
            self._material.interpolate(
                lambda x: np.where(self._unturned(x)[0] > 0.5, draw.contrast, 1.0)
            )
        self.shape = (draw.components,) if draw.components > 1 else ()
        self.factor = self._constant(0)
        self._length = self._constant(units.length)
        self._unknowns = self._constant(units.unknowns)
        self._equations = self._constant(units.equations)
        self.numbers = {name: self._constant(value) for name, value in draw.law.items()}

    def flux(self, A: Expr, u: Expr) -> Expr:
        """Return m S(A, u)."""
        gradient = self._length * self._natural(A, self._unknowns)
        S = self._family.flux(gradient, self._natural(u, self._unknowns), self.numbers)
        return self._in_units(self._material * S, self._equations)

    def gradient(self, sigma: Expr, u: Expr) -> Expr:
        """Return the A whose flux is σ."""
        flux = self._natural(sigma, self._equations) / self._material
        A = self._family.inverse(flux, self._natural(u, self._unknowns), self.numbers)
        return self._in_units(A / self._length, self._unknowns)

    def load(self, u: Expr, rate: Expr, v: Expr, degree: int | None = None) -> ufl.Form:
        """Return the load less the terms in u and its rate, with some degree or the default."""
        data = self.draw.data
        constant = self._constant
        source = self.factor * constant(data.load) * self._basis()
        surface = {"right": self.factor * constant(data.traction)}
        if self.draw.terms:
            sink, surface["walls"] = self._terms(u, rate)
            source -= sink

        def tested(natural: Expr) -> Expr:
            return ufl.inner(self._in_units(natural, self._equations), v)

        form = tested(source / self._length) * ufl.dx(degree=degree)
        for side, inflow in surface.items():
            if self.draw.features.sides(self.draw.dim, (side,)):
                form += tested(inflow) * self._ds(_TAGS[side], degree=degree)
        return form

    def boundary_values(self) -> Expr:
        """Return the Dirichlet data, which follow the sweep's factor."""
        data = self.draw.data
        values = self.factor * self._constant(data.values) * self._basis()
        return self._in_units(self._offset() + values, self._unknowns)

    def boundary_field(self) -> Field:
        """Return the same data for interpolation."""
        data = self.draw.data
        extent = self.draw.grid.extent
        weights = float(self.factor.value) * np.array(data.values)
        return self._field(lambda x: data.offset + weights @ monomials(x, extent, self._joined))

    def guess(self) -> Field:
        """Return the first guess. A hyperelastic body's is far from turning a cell over."""
        draw = self.draw
        size = 0.004 if self._family.has_branches else 0.3
        phases = draw.seed + np.arange(draw.components)[:, None]

        def natural(x: np.ndarray) -> np.ndarray:
            if draw.guess == "zero":
                return np.zeros((draw.components, x.shape[1]))
            waves = np.sin(23 * x[0] + 7 * x[2] + phases) * np.cos(17 * x[1] + 2 * phases)
            return draw.data.offset + size * (1 + (draw.guess == "rough") * waves)

        return self._field(natural)

    def initial_state(self) -> Field:
        """Return the smooth state that time steps start from. With a clock it is rest."""
        size = np.full((self.draw.components, 1), 0.02 if self._family.has_branches else 0.3)
        if isinstance(self.draw, ClockedDraw):
            size[:] = 0
        waves = 1 + self._joined[0]
        offset = self.draw.data.offset
        return self._field(lambda x: offset + size / waves * np.sin(waves * np.pi * x[0]))

    def _basis(self) -> Expr:
        """Return the monomials. All features share one form; the plain box has a cheaper one."""
        draw = self.draw
        x = ufl.SpatialCoordinate(self.mesh) / self._length
        extent = self._constant(draw.grid.extent)
        if not isinstance(draw, FeaturedDraw):
            return ufl.as_vector(monomials(x, extent))
        back = self._constant(draw.features.rotation.T[: draw.dim, : draw.dim])
        return ufl.as_vector(monomials(back * x, extent, self._constant(self._joined)))

    def _terms(self, u: Expr, rate: Expr) -> tuple[Expr, Expr]:
        """Return the sink in the box and the inflow through the walls, in natural units."""
        terms = dataclasses.asdict(self.draw.terms)
        c = {name: self._constant(value) for name, value in terms.items() if value is not None}
        now = self._natural(u, self._unknowns)
        w = now - self._offset()
        sink = c["reaction"] * w + c["capacity"] * self._natural(rate, self._unknowns)
        if "cubic" in c:
            sink += c["cubic"] * ufl.as_vector([entry**3 for entry in w])
        if "feed" in c:
            sink -= c["feed"] * ufl.as_vector([0, w[0] ** 2])
        if "velocity" in c:
            sink += self._length * self._natural(ufl.grad(u), self._unknowns) * c["velocity"]
        return sink, c["robin"] * (self.factor * c["ambient"] - w)

    def _tag_sides(self) -> mesh.MeshTags:
        facets = np.concatenate(list(self.sides.values()))
        counts = [len(own) for own in self.sides.values()]
        tags = np.repeat([_TAGS[name_of(side)] for side in self.sides], counts).astype(np.int32)
        order = np.argsort(facets)
        return mesh.meshtags(self.mesh, self.draw.dim - 1, facets[order], tags[order])

    def _unturned(self, x: np.ndarray) -> np.ndarray:
        """Return points along the box's axes, in natural units."""
        return self.draw.features.rotation.T @ x / self.units.length

    def _constant(self, value: ArrayLike) -> fem.Constant:
        return fem.Constant(self.mesh, np.array(value, dtype=float, order="C"))

    def _offset(self) -> fem.Constant:
        return self._constant([self.draw.data.offset] * self.draw.components)

    def _field(self, natural: Field) -> Field:
        return lambda x: np.array(self.units.unknowns)[:, None] * natural(self._unturned(x))

    def _natural(self, value: Expr, units: Expr) -> Expr:
        """Divide each component by its unit. A scalar u gets an axis of one component."""
        rows = _rows(value) if self.shape else [value]
        return ufl.as_tensor([row / unit for row, unit in zip(rows, units, strict=True)])

    def _in_units(self, value: Expr, units: Expr) -> Expr:
        """Undo `_natural`."""
        rows = [unit * row for row, unit in zip(_rows(value), units, strict=True)]
        return ufl.as_tensor(rows) if self.shape else rows[0]
