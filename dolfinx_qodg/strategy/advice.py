"""What to tell a user when no way has led to a solution."""

from ..forms.statements import default_alpha
from .acceptance import Rejection
from .stages import Stages
from .ways import Way, has_one_solution

# A sign in the reason for a failure, and what it suggests.
_BY_SIGN = {
    "monotone": "a law that is monotone over the whole range of u and its gradient",
    "of the load": "a smaller load, as this one may be more than the law can carry",
    "hides": "a law that can carry the load",
    "NAN": "a law and a load that are finite beyond the range of the solution",
    "singular": "a first guess at which the law does not vanish",
    "LINEAR_SOLVE": "a direct solver (pc_type lu)",
    "MAX_IT": "a higher snes_max_it",
}
_BRACING = 10.0  # On the default penalty, for rubber under a large pressure.


def explanation(stages: Stages, failures: dict[Way, Rejection]) -> str:
    """Say how each way failed, and what may help. The system stands at the guess."""
    tried = "; ".join(f"{way.name} ({why.reason})" for way, why in failures.items())
    reasons = " ".join(why.reason for why in failures.values())
    return f"The solver did not converge by {tried}. Try {'; '.join(_advice(stages, reasons))}."


def _advice(stages: Stages, reasons: str) -> list[str]:
    system = stages.system
    discrete = stages.system.discrete
    if share := system.measured.void_share():
        return [f"a law that does not vanish, as this one does on {share:.0%} of the domain"]
    steps = ["the default petsc_options"] if stages.newton.has_options else []
    if system.alpha:
        steps.append("the default alpha")
    elif system.relaxation.traits.is_geometric and stages.is_stiff():
        size = discrete.mean(system.relaxation.sizes()).max()
        alpha = _BRACING * default_alpha(discrete.degree) * size
        steps.append(f"ldg with alpha = {alpha:.1e}, as a large pressure can buckle the jumps")
    steps += [text for sign, text in _BY_SIGN.items() if sign in reasons]
    if not has_one_solution(system):
        steps.append("a first guess nearer to the solution")
    steps = steps or ["a larger delta, or the scheme ldg"]
    if not system.law.is_built_in and system.law.p != 2:
        steps.append("p = 2 in the law, if its materials grow unlike each other")
    return steps
