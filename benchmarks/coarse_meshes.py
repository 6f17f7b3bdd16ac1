"""Check what must hold on any mesh, on random problems that are under-resolved on purpose.

    python benchmarks/coarse_meshes.py --draws 300

A draw has 2 to 8 cells on a side, a cell Péclet number up to 1e6 and steps down to 1e-10. It mixes
schemes, degrees, units, walls at any angle, and curved and periodic cells. None of the checks needs
a fine solution: a state in the space is kept to rounding, every budget closes, and the error is at
most twice that of textbook upwind SIPG. The exit status is 1 if one fails, raises or warns.
"""

import argparse
import sys
import warnings
from collections.abc import Callable
from typing import Any

import coarse_flows
import coarse_transport
import numpy as np
from coarse_domains import Shape
from coarse_flows import Flow
from coarse_transport import Transport

import dolfinx_qodg as qodg
from dolfinx_qodg.studies.command_line import count, positive, say

ROUNDING = 1e-8  # With room for a condition number of 1e6, which closed streamlines have.
CHECKS: dict[type, dict[Callable[[Any, int], float], float]] = {
    Transport: {
        coarse_transport.profile_kept: ROUNDING,
        coarse_transport.budget_gap: ROUNDING,
        coarse_transport.error_ratio: 2.0,
    },
    Flow: {
        coarse_flows.rest_kept: ROUNDING,
        coarse_flows.motion_kept: ROUNDING,
        coarse_flows.force_gap: ROUNDING,
        coarse_flows.uniform_kept: ROUNDING,
    },
}


def draw(seed: int) -> Transport | Flow:
    """Return that of a seed. Every third one is a flow."""
    random = np.random.default_rng(seed)

    def pick(*choices: Any) -> Any:
        return choices[random.integers(len(choices))]

    kind, dim = pick(("box", 2), ("box", 2), ("strip", 2), ("ring", 2), ("box", 3))
    cells = int(random.integers(3 if kind == "strip" else 2, 9 if dim == 2 else 4))
    metre, second, density = (10 ** random.uniform(-4, 4, 3)).tolist()
    angle, heading = random.uniform(0, 2 * np.pi, 2).tolist()
    shape = Shape(kind, dim, cells, angle, 0.0, metre)
    peclet = float(10 ** random.uniform(-1, 6))
    step = float(10 ** random.uniform(-10, 0))
    is_flow = seed % 3 == 2
    scheme = pick(*(coarse_flows if is_flow else coarse_transport).SCHEMES)
    k = pick(1, 2, 2, 3) if dim == 2 else 1 if scheme == "cr" else pick(1, 1, 2)
    if is_flow:
        if kind == "box":  # A vertex lies at the foot of the ramp.
            ramp = float(np.radians(10 ** random.uniform(-3, 1.6)))
            shape = shape._replace(cells=cells + cells % 2 * (1 if dim == 2 else -1), ramp=ramp)
        return Flow(shape, k, scheme, peclet, step, pick(True, False), second, density)
    way = pick(*coarse_transport.WAYS[: 2 if scheme == "mixed" else 3])
    return Transport(shape, k, scheme, way, peclet, pick(step, np.inf), heading, second)


def faults(seed: int) -> list[str]:
    """Return what is wrong with a draw."""
    case = draw(seed)
    found = []
    for check, bound in CHECKS[type(case)].items():
        with warnings.catch_warnings():
            warnings.simplefilter("error", UserWarning)
            # Both say what is so of these meshes, and change no result.
            warnings.filterwarnings("ignore", "A Slip wall has flat facets|The body turns far more")
            try:
                value = check(case, seed)
            except (qodg.ConvergenceError, UserWarning) as error:
                found.append(f"{check.__name__} raised: {error}")
                continue
        if not value <= bound:
            found.append(f"{check.__name__} is {value:.2g}")
    return found


def main() -> None:
    """Print a line for each draw."""
    layout = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=layout)
    parser.add_argument("--draws", type=positive, default=300, help="how many seeds (300)")
    parser.add_argument("--first", type=count, default=0, help="the first seed (0)")
    args = parser.parse_args()
    failed = 0
    for seed in range(args.first, args.first + args.draws):
        found = faults(seed)
        failed += bool(found)
        say(f"{seed}: FAULT, {'; '.join(found)}, in {draw(seed)}" if found else f"{seed}: holds")
    say(f"{failed} of {args.draws} draws have faults.")
    sys.exit(int(failed > 0))


if __name__ == "__main__":
    main()
