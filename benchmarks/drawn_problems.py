"""Random problems as plain records, each made from its seed alone.

In natural units a problem lives on a box of length 1, and reads

    -div(m S(∇u, u)) + terms in u = t f,    m S·n = t g on the right,    u = offset + t u_D on Γ_D,

for each factor t of its sweep. Every aspect has its own stream of random numbers, so a new aspect
leaves the others of a seed as they are. From `FIRST_WITH_FEATURES` on, the box has `Features`.
From `FIRST_WITH_CLOCK` on, t runs steadily from 0 through the sweep, and the terms hold du/dt.
"""

import dataclasses
import functools
import math
import random
from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from drawn_features import FIXED_SIDES, Features, draw_features
from drawn_laws import FAMILIES, Family, log_uniform, rounded

type Row = tuple[float, ...]
type Rows = tuple[Row, ...]

MULTIGRID = 3000  # The unknowns above which the solver stops factorising.
FIRST_WITH_FEATURES = 500  # The seeds below it draw a plain box.
FIRST_WITH_CLOCK = 700
_SWEEPS = (
    (1.0, 0.0, -1.0),
    (0.0, 1.0, 0.1),
    (1.0, math.sin(math.pi), -0.7),
    (0.5, 1.0, math.sin(math.pi), -0.5, 0.0),
    (-1.0, 1.0),
    (0.01, 1.0, 0.0, 0.3),
)
# The cells along a side of the unit square or cube, by dimension and degree.
_CELLS = {(2, 1): 14, (2, 2): 8, (2, 3): 6, (3, 1): 4, (3, 2): 2}
_LEAST_PERIOD = 4, 3, 3  # Joining takes three cells, and the materials an even number.
_WEIGHTS_OF_3D = 0.6, 2.0  # Against a variant in 2D, for the plain box and with features.
_SHARE_OF_LARGE_MESHES = 0.09  # These reach the multigrid solver, and take far longer.
_WEAK = 1e-5  # A factor on terms in u that barely hold a body, like air around a metal chip.
_SHARE_OF_WEAK_TERMS = 0.15


@dataclasses.dataclass(frozen=True)
class Grid:
    """A box, its mesh, and the scheme on it."""

    extent: Row
    cells: tuple[int, ...]
    degree: int
    scheme: str
    is_mixed: bool


@dataclasses.dataclass(frozen=True)
class Data:
    """The data, with a row or an entry for each component.

    Attributes:
        load: The weights of f on `monomials`.
        traction: g.
        values: The weights of u_D on `monomials`.
        offset: A constant in u that the sweep leaves alone, such as a room's temperature.
    """

    load: Rows
    traction: Row
    values: Rows
    offset: float


@dataclasses.dataclass(frozen=True)
class Terms:
    """The terms in w = u - offset. Those that are None are not even written.

    Attributes:
        reaction: The matrix R in R w.
        capacity: The factor on du/dt, or without a clock on u less the sweep's last solution.
        robin: The factor on w - t ambient, on the walls.
        ambient: One value for each component.
        cubic: The factor on w³.
        feed: The factor on a source w₀² in the second equation.
        velocity: The b in b·∇u.
    """

    reaction: Rows
    capacity: float
    robin: float
    ambient: Row
    cubic: float | None = None
    feed: float | None = None
    velocity: Row | None = None

    def __str__(self) -> str:
        names = [name for name, value in vars(self).items() if name != "ambient" and np.any(value)]
        return " + ".join(names)


@dataclasses.dataclass(frozen=True)
class Units:
    """The factors on lengths, on each component of u, and on each equation's flux."""

    length: float
    unknowns: Row
    equations: Row


@dataclasses.dataclass(frozen=True)
class Draw:
    """A problem in natural units, and the units in which the package gets it.

    Attributes:
        contrast: The factor m on the law in the right half of the box. In the left it is 1.
        guess: "zero", "constant" or "rough".
        passes_u: Whether the problem is posed with `u=`.
    """

    seed: int
    family: str
    law: dict[str, Any]
    contrast: float
    grid: Grid
    boundary: str
    data: Data
    terms: Terms | None
    guess: str
    passes_u: bool
    sweep: Row
    units: Units
    features = Features()  # No field, so that it is no part of a plain box's record.

    @property
    def dim(self) -> int:
        """The dimension."""
        return len(self.grid.extent)

    @property
    def components(self) -> int:
        """The components of u."""
        return len(self.data.traction)

    @property
    def is_solid(self) -> bool:
        """Whether u is a displacement."""
        return FAMILIES[self.family].components is None

    @property
    def unknowns(self) -> int:
        """The dimension of the DG space."""
        return _unknowns(self.grid.cells, self.grid.degree, self.components)

    @property
    def exponents(self) -> Row:
        """The law's exponents. A law without any counts as p = 2."""
        return _exponents(self.law)

    def __str__(self) -> str:
        grid = self.grid
        scheme = "mixed " * self.grid.is_mixed + self.grid.scheme
        numbers = [f"{name}={value:g}" for name, value in self.law.items() if np.ndim(value) == 0]
        words = [" ".join([self.family, *numbers]), f"{self.dim}D {scheme} k={grid.degree}"]
        words += [f"{self.unknowns} unknowns", self.boundary, f"{self.guess} guess"]
        words += self.features.words()
        words += [f"contrast {self.contrast:g}"] * (self.contrast != 1)
        words += [f"offset {self.data.offset:g}"] * bool(self.data.offset)
        words += [str(self.terms)] * bool(self.terms) + [f"{self.scaling} units"]
        words += ["t = " + " ".join(f"{factor:.2g}" for factor in self.sweep)]
        return ", ".join(words)

    @property
    def scaling(self) -> str:
        """Whether the units are "natural", "common" to all components, or "separate"."""
        units = self.units
        if len({*units.unknowns}) > 1 or len({*units.equations}) > 1:
            return "separate"
        return "natural" if {units.length, *units.unknowns, *units.equations} == {1} else "common"


@dataclasses.dataclass(frozen=True)
class FeaturedDraw(Draw):
    """A draw on more than the plain box."""

    features: Features


@dataclasses.dataclass(frozen=True, kw_only=True)
class ClockedDraw(FeaturedDraw):
    """A draw that starts at rest, and takes one unit of time from each factor to the next.

    Attributes:
        duration: That unit, as the package gets it.
        steps: How many fixed steps it takes, or None for steps to a tolerance.
    """

    duration: float
    steps: int | None

    def __str__(self) -> str:
        steps = f"{self.steps} steps" if self.steps else "steps to a tolerance"
        return f"{super().__str__()}, {steps} in {self.duration:g}"


def monomials(x: Any, extent: Any, joined: Any = None) -> list[Any]:
    """Return 1, ξ, η, ξη and a quadratic, which are orthogonal on the box, in NumPy or UFL.

    Along an axis for which `joined` is 1 and not 0, waves of mean zero take their place.
    """
    xi = 2 * x[0] / extent[0] - 1
    eta = 2 * x[1] / extent[1] - 1
    quadratic = (3 * xi * xi - 1) / 2
    if joined is not None:
        sin = np.sin if isinstance(x, np.ndarray) else ufl.sin
        # The phase keeps a seam from being a plane of symmetry, where a free side would do as well.
        angles = [2 * math.pi * x[i] / extent[i] + 1 for i in range(len(extent))]
        waves = [sin(angle) / math.pi for angle in angles]
        xi += joined[0] * (waves[0] - xi)
        eta += joined[1] * (waves[1] - eta)
        quadratic += joined[0] * (sin(angles[0] + math.pi / 2) / math.pi - quadratic)
        if len(extent) == 3:
            eta += joined[2] * waves[2]
    return [1 + 0 * xi, xi, eta, xi * eta, quadratic]


def draw(seed: int, *, plain: bool = False) -> Draw:
    """Return the problem of a seed, or one on the plain box. The families take turns."""
    if seed >= FIRST_WITH_CLOCK and not plain:
        return _with_clock(seed)
    return _without_clock(seed, has_features=seed >= FIRST_WITH_FEATURES and not plain)


def _with_clock(seed: int) -> ClockedDraw:
    rng = random.Random(f"{seed} clock")
    base = _without_clock(seed, has_features=rng.random() < 0.5)
    zeros = (0.0,) * base.components
    terms = base.terms or Terms((zeros,) * base.components, 0.0, 0.0, zeros)
    changes = {
        "features": base.features,
        "boundary": base.boundary.replace("floating", "held"),
        "terms": dataclasses.replace(terms, capacity=log_uniform(rng, 0.3, 10)),
        "guess": "zero",
        "passes_u": True,
        "sweep": base.sweep[:2],
        "duration": log_uniform(rng, 1e-9, 1e12),
        "steps": rng.choice([None, None, 10]),
    }
    return ClockedDraw(**(vars(base) | changes))


def _without_clock(seed: int, has_features: bool) -> Draw:

    def stream(aspect: str) -> random.Random:
        return random.Random(f"{seed} {aspect}")

    name = list(FAMILIES)[seed % len(FAMILIES)]
    family = FAMILIES[name]
    grid = _grid(stream("grid"), family, _WEIGHTS_OF_3D[has_features])
    dim = len(grid.extent)
    law = family.numbers(stream("law"), dim)
    if grid.is_mixed and "delta" in law:
        law["delta"] = 0.0  # Only then is the inverse known in closed form.
    kinds = ["all", "all", "ends", "left", "left", "held", "held"]
    boundary = stream("boundary").choice(
        kinds + ["floating"] * (not family.reads_u and not family.has_branches)
    )
    features = Features()
    record: Callable[..., Draw] = Draw
    if has_features:
        components = family.components or dim
        features, boundary = draw_features(stream("features"), dim, components, boundary)
        record = functools.partial(FeaturedDraw, features=features)
        least = [_LEAST_PERIOD[axis] * (axis in features.periodic) for axis in range(dim)]
        grid = dataclasses.replace(grid, cells=tuple(map(max, grid.cells, least)))
    has_terms = boundary == "held" or (boundary != "floating" and stream("has").random() < 0.45)
    has_free_walls = boundary != "all" and bool(features.sides(dim, ("walls",)))
    terms = _terms(stream("terms"), family, law, dim, has_free_walls) if has_terms else None
    # A normal component, or that a floating body does not turn, has a meaning only in one unit.
    has_one_unit = features.slips or (boundary == "floating" and family.components is None)
    materials = stream("materials")
    sweeps = stream("sweep")
    guesses = stream("guess")
    has_jump = family.has_materials and materials.random() < 0.4
    sweep = sweeps.choice(_SWEEPS) if sweeps.random() < 0.45 else (1.0,)
    if terms and terms.capacity and len(sweep) == 1:
        sweep *= 3
    is_costly = dim == 3 or _unknowns(grid.cells, grid.degree, family.components or dim) > MULTIGRID
    return record(
        seed=seed,
        family=name,
        law=law,
        contrast=log_uniform(materials, 2, 1e4) if has_jump else 1.0,
        grid=grid,
        boundary=boundary,
        data=_data(stream("data"), family, grid.extent, boundary, features),
        terms=terms,
        guess=guesses.choice(["zero", "zero", "constant", "rough"]),
        passes_u=has_terms or family.reads_u or guesses.random() < 0.3,
        sweep=sweep[:3] if is_costly else sweep,
        units=_units(stream("units"), family, law, dim, has_one_unit),
    )


def _exponents(law: dict[str, Any]) -> Row:
    return tuple(law[name] for name in ("p", "second_p") if name in law) or (2.0,)


def _unknowns(cells: tuple[int, ...], degree: int, components: int) -> int:
    dim = len(cells)
    return math.prod(cells) * math.factorial(dim) * math.comb(degree + dim, dim) * components


def _grid(rng: random.Random, family: Family, weight_of_3d: float) -> Grid:
    weights = [1 if dim == 2 else weight_of_3d for dim, *_ in family.variants]
    ((dim, degree, kind),) = rng.choices(family.variants, weights)
    schemes = ["ldg", "ldg", "iidg"] + ["cr"] * (dim == 2 or degree == 1)
    scheme = "sip" if kind == "sip" else rng.choice(schemes)
    # Conforming P1 is too stiff in bending to bound the error on a slender body.
    is_stocky = dim == 3 or (degree == 1 and family.components is None)
    extent = (1.0, 1.0 if is_stocky else rng.choice([1.0, 1.0, 0.5, 0.25]), 1.0)[:dim]

    def cells(across: int) -> tuple[int, ...]:
        """Return square cells, with a line of the mesh between the materials."""
        count = 2 * round(across / math.sqrt(extent[1]) / 2)
        return tuple(round(count * side) for side in extent)

    across = _CELLS[dim, degree]
    if rng.random() < _SHARE_OF_LARGE_MESHES:
        # Crouzeix-Raviart has about half of the DG space's unknowns.
        least = MULTIGRID * (2 if scheme == "cr" and dim == 2 else 1)
        while _unknowns(cells(across), degree, family.components or dim) <= least:
            across += 1
    return Grid(extent, cells(across), degree, scheme, kind == "mixed")


def _data(
    rng: random.Random, family: Family, extent: Row, boundary: str, features: Features
) -> Data:
    n = family.components or len(extent)
    height = extent[1]

    def signed(*shape: int) -> np.ndarray:
        """Draw numbers that stay away from 0."""
        sizes = [rng.choice([-1, 1]) * rng.uniform(0.4, 1) for _ in range(math.prod(shape))]
        return np.reshape(sizes, shape)

    load = signed(n, 5) * [1, 0.5, 0.5, 0.5, 0.5]
    traction = signed(n)
    values = signed(n, 5) / 3
    size = log_uniform(rng, 0.5, 3) * {"all": 4 / height, "ends": 2}.get(boundary, 0.5)
    if family.has_branches:
        # A beam bends by up to a third of its length, and stays well below its buckling load.
        bending = rng.uniform(0.12, 0.28) / (4 / height**2 + 3)
        size = {"all": 0.4, "ends": 4 * bending}.get(boundary, bending)
        stretch = 0.04 * signed(1)[0]
        shear = 0.1 * signed(2)
        values[:] = 0
        values[0, 1] = stretch
        values[1, 1] = shear[0]
        if boundary == "all":  # St Venant's law is not elliptic under a loss of volume.
            values[0, 2] = height * shear[1]
            values[1, 2] = -height * stretch
    if rng.random() < 0.35 or not (FIXED_SIDES[boundary] or features.supports):
        values[:] = 0
    elif rng.random() < 0.2 and boundary not in ("left", "held"):
        size = 0.0  # The Dirichlet data alone drive the problem.
    if "right" in FIXED_SIDES[boundary] or 0 in features.periodic:
        traction[:] = 0
    if boundary == "floating" and family.components is None:
        load[:, :3] = 0  # No force and no torque.
        traction[:] = 0
    elif boundary == "floating":
        load[:, 0] = -traction
    if family.components is None and any(features.turn):  # The data turn with a solid.
        load, traction, values = (features.rotation[:n, :n] @ a for a in (load, traction, values))
    has_offset = family.components and not family.reads_u and boundary != "floating"
    offset = rng.choice([0.0, 0.0, 0.0, 1.0, 30.0]) if has_offset else 0.0
    return Data(rounded(size * load), rounded(size * traction), rounded(values), offset)


def _terms(
    rng: random.Random, family: Family, law: dict[str, Any], dim: int, has_free_walls: bool
) -> Terms:
    n = family.components or dim
    is_solid = family.components is None
    holds = ["reaction", "capacity"] + ["robin"] * has_free_walls
    present = {rng.choice(holds), *(name for name in holds if rng.random() < 0.25)}
    least = 1 if family.has_branches else rng.choice([0.01, 1, 1])
    size = {name: log_uniform(rng, least, 30) * (name in present) for name in holds}
    is_weak = not family.has_branches and not family.reads_u and rng.random() < _SHARE_OF_WEAK_TERMS
    is_coupled = family.components == 2
    feeds = is_coupled and rng.random() < 0.4
    if is_weak and not feeds:  # A huge u, squared and fed on, would leave the natural units.
        size = {name: rounded(_WEAK * value) for name, value in size.items()}
    reaction = size["reaction"] * np.eye(n)
    if is_coupled and not feeds:
        reaction += log_uniform(rng, 0.3, 10) * np.array([[1, -1], [-1, 1]])
    ambient = rounded([rng.uniform(-0.5, 0.5) * (not is_solid) for _ in range(n)])
    rows = tuple(map(tuple, reaction.tolist()))  # Rounding could make the matrix singular.
    linear = Terms(rows, size["capacity"], size.get("robin", 0.0), ambient)
    if is_solid or dim == 3 or (not feeds and rng.random() < 0.4):
        return linear
    # Where the viscosity vanishes with the gradient, no convection is mild.
    flows = max(_exponents(law)) <= 2 and rng.random() < 0.5
    return dataclasses.replace(
        linear,
        cubic=rng.choice([0.0, 1.0, 1.0]) * log_uniform(rng, 0.3, 30),
        feed=log_uniform(rng, 0.3, 3) * feeds if is_coupled else None,
        velocity=rounded([rng.uniform(-1.5, 1.5) if flows else 0 for _ in range(dim)]),
    )


def _units(
    rng: random.Random, family: Family, law: dict[str, Any], dim: int, has_one_unit: bool
) -> Units:
    n = family.components or dim
    kind = rng.choice(["natural", "common", "separate", "separate"])
    if kind == "natural":
        return Units(1.0, (1.0,) * n, (1.0,) * n)
    length = log_uniform(rng, 1e-6, 1e4)
    unknowns = tuple(log_uniform(rng, 1e-12, 1e12) for _ in range(n))
    equations = tuple(log_uniform(rng, 1e-12, 1e12) for _ in range(n))
    if family.built_in:  # It has no coefficient, so the unit of the gradient sets that of the flux.
        return Units(length, unknowns[:1] * n, ((unknowns[0] / length) ** (law["p"] - 1),) * n)
    if kind == "common" or has_one_unit:
        return Units(length, unknowns[:1] * n, equations[:1] * n)
    return Units(length, unknowns, equations)
