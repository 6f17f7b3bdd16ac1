"""What a draw adds to the plain box: bent walls, periodic sides, a turn, rollers and slip."""

import dataclasses
import itertools
import random

import numpy as np
from drawn_laws import rounded
from scipy.spatial.transform import Rotation

type Side = tuple[int, int]  # An axis of the box, and 0 or 1 for its lower or upper end.

# The sides that each kind of boundary fixes. Terms in u hold a body that is "held".
FIXED_SIDES = {
    "all": ("left", "right", "walls"),
    "ends": ("left", "right"),
    "left": ("left",),
    "held": (),
    "floating": (),
}
_SHARE = 0.3  # Of the draws that get a feature besides the one that they are sure of.
_BENDS = 0.08, 0.2  # Of the height, for half a wave.
# The largest cosine between a normal and a fixed component. Where the two nearly agree, a corner
# is so singular that conforming elements pin it, and come no nearer on any mesh in reach.
_OBLIQUE = 0.9


@dataclasses.dataclass(frozen=True)
class Support:
    """A side on which one component of u has its Dirichlet value. None is the normal one."""

    side: Side
    component: int | None

    def __str__(self) -> str:
        kind = "slip" if self.component is None else f"component {self.component}"
        return f"{kind} on {'xyz'[self.side[0]]}{'-+'[self.side[1]]}"


@dataclasses.dataclass(frozen=True)
class Features:
    """The defaults are those of the plain box.

    Attributes:
        periodic: The axes along which the sides are joined.
        bends: The amplitudes of a cosine in the lower and the upper wall, relative to the height.
        cell_degree: That of the cells' geometry.
        turn: The axis about which the box is turned, times the angle.
        supports: They replace whatever condition their sides had.
    """

    periodic: tuple[int, ...] = ()
    bends: tuple[float, ...] = (0.0, 0.0)
    cell_degree: int = 1
    turn: tuple[float, ...] = (0.0, 0.0, 0.0)
    supports: tuple[Support, ...] = ()

    @property
    def rotation(self) -> np.ndarray:
        """The turn as a matrix of 3 rows."""
        return Rotation.from_rotvec(self.turn).as_matrix()

    @property
    def slips(self) -> bool:
        """Whether any side is a slip wall."""
        return any(support.component is None for support in self.supports)

    def sides(self, dim: int, names: tuple[str, ...] = FIXED_SIDES["all"]) -> list[Side]:
        """Return the sides of some names, but for those that are joined."""
        every = itertools.product(range(dim), (0, 1))
        return [side for side in every if side[0] not in self.periodic and name_of(side) in names]

    def words(self) -> list[str]:
        """Describe what differs from the plain box."""
        words = [f"curved of degree {self.cell_degree}"] * any(self.bends)
        words += ["periodic in " + "".join("xyz"[i] for i in self.periodic)] * bool(self.periodic)
        return words + ["turned"] * any(self.turn) + [*map(str, self.supports)]


def name_of(side: Side) -> str:
    """Return "left", "right" or "walls"."""
    return "walls" if side[0] else ("left", "right")[side[1]]


def draw_features(
    rng: random.Random, dim: int, components: int, boundary: str
) -> tuple[Features, str]:
    """Return at least one feature, and the kind of boundary nearest to a given one that suits."""
    kinds = ["curved", "periodic"] + ["component"] * (components > 1)
    kinds += ["slip"] * (components == dim)
    present = {rng.choice(kinds + kinds[2:]), *(kind for kind in kinds if rng.random() < _SHARE)}
    if boundary == "floating":  # Its load is balanced only on a flat box with free sides.
        present = {"periodic"}
    only_joins = present == {"periodic"}
    features = Features()
    if "periodic" in present:
        axes = [axis for axis in range(dim) if only_joins or axis != 1 or "curved" not in present]
        count = rng.randint(1, dim if only_joins else dim - 1)
        features = Features(periodic=tuple(sorted(rng.sample(axes, count))))
    if "curved" in present:
        waves = 2 if 0 in features.periodic else 1
        bent = rng.choice([(0, 1), (1, 0), (1, 1)])
        bends = rounded([on * rng.choice([-1, 1]) * rng.uniform(*_BENDS) / waves for on in bent])
        features = dataclasses.replace(features, bends=bends, cell_degree=rng.choice([2, 3]))
    boundary = _suitable(boundary, features, dim)
    if boundary != "floating" and rng.random() < (0.5 if "slip" in present else 0.2):
        turn = _turn(rng, dim, is_oblique={"slip", "component"} <= present)
        features = dataclasses.replace(features, turn=turn)
    choices = [[None]] * ("slip" in present) + [range(components)] * ("component" in present)
    if not choices:
        return features, boundary
    may_stand = components == dim and ("slip" in present or not any(features.turn))
    if boundary == "left" and may_stand and rng.random() < 0.5:
        # Planes of symmetry alone hold the body.
        lower = [side for side in features.sides(dim) if not side[1]]
        if len(lower) == dim:
            supports = [Support(side, None if "slip" in present else side[0]) for side in lower]
            return dataclasses.replace(features, supports=tuple(supports)), boundary
    anchor = features.sides(dim, FIXED_SIDES[boundary])[:1]
    free = [side for side in features.sides(dim) if side not in anchor]
    rng.shuffle(free)
    free.sort(key=lambda side: not (side[0] == 1 and features.bends[side[1]]))  # Bent walls first.
    chosen = zip(free[: rng.randint(len(choices), 3)], itertools.cycle(choices))
    supports = [Support(side, rng.choice(options)) for side, options in chosen]
    return dataclasses.replace(features, supports=tuple(supports)), boundary


def _turn(rng: random.Random, dim: int, is_oblique: bool) -> tuple[float, ...]:
    """Draw a turn. An oblique one keeps the normals of the sides away from the axes."""
    while True:
        turn = rounded([rng.uniform(-1.5, 1.5) if dim == 3 or i == 2 else 0 for i in range(3)])
        if not is_oblique or abs(Features(turn=turn).rotation[:dim, :dim]).max() < _OBLIQUE:
            return turn


def _suitable(boundary: str, features: Features, dim: int) -> str:
    """Return a kind of boundary whose sides exist."""
    has_walls = features.sides(dim, ("walls",))
    if FIXED_SIDES[boundary] and 0 in features.periodic:
        return "all" if has_walls else "held"
    return "ends" if boundary == "all" and not has_walls else boundary
