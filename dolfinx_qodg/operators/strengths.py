"""How strong the terms in u are in each cell, beside the law.

Each strength is a matrix over the components. A pair that drive each other, as in a wave, counts
with the geometric mean of its two entries, which alone has no units to speak of.
"""

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from ..backend.mpi.changes import Seen, inputs_of
from ..backend.mpi.sharing import new_function
from ..forms.statements import default_alpha
from ..laws.constitutive import at_least
from ..spaces.discretization import Discretization
from .blended_load import BlendedLoad
from .loads import write_load
from .lower_order import Entries

_MASS = 30.0  # From about r h² = 30 ν on, the penalty no longer covers what (u, E z) lacks.
_STIFFNESS = 3.0  # With this weight, θ is large wherever a stiffness in the load needs a penalty.
_KINDS = "rates", "winds", "waves", "oppositions", "stiffnesses"


class Strengths:
    """The means of the entries of `LowerOrder` over each owned cell, by equation and unknown.

    Attributes:
        rates: Of |R|, with what the terms on facets amount to.
        winds: Of |A|.
        waves: Of the root of A_ab · A_ba where that is positive, for a ≠ b.
        oppositions: The same where it is negative.
        stiffnesses: Of |K|.
    """

    def __init__(self, discrete: Discretization, load: BlendedLoad) -> None:
        self._discrete = discrete
        terms = load.terms
        shape = len(_KINDS), discrete.num_cells, discrete.width, discrete.width
        self._all = np.zeros(shape)
        self.rates, self.winds, self.waves, self.oppositions, self.stiffnesses = self._all

        def dot(first: Expr, second: Expr) -> Expr:
            return sum(ufl.replace(first * second, {terms.direction: axis}) for axis in terms.axes)

        A = terms.carrying
        products = {(a, b): dot(A[a, b], A[b, a]) for a, b in A if a != b and (b, a) in A}
        in_cells: list[Entries] = [
            {pair: abs(R) for pair, R in terms.rates.items()},
            {pair: ufl.sqrt(dot(wind, wind)) for pair, wind in terms.winds.items()},
            {pair: ufl.sqrt(at_least(product, 0)) for pair, product in products.items()},
            {pair: ufl.sqrt(at_least(-product, 0)) for pair, product in products.items()},
            {pair: abs(K) for pair, K in terms.stiffnesses.items()},
        ]
        integrals = [integral for form in load.in_u for integral in form.integrals()]
        integrals = [integral for integral in integrals if integral.integral_type() != "cell"]
        on_facets = [terms.rates_of(integral.integrand()) for integral in integrals]
        places = {(kind, *pair) for kind, entries in enumerate(in_cells) for pair in entries}
        self._places = sorted(places | {(0, *pair) for entries in on_facets for pair in entries})
        self._sums = new_function(discrete.space(0, True, (max(len(self._places), 1),)))
        test = ufl.TestFunction(self._sums.function_space)

        def tested(kind: int, entries: Entries, test: Expr) -> Expr:
            return sum(e * test[self._places.index((kind, *pair))] for pair, e in entries.items())

        forms = []
        if any(in_cells):
            integrand = sum(tested(kind, entries, test) for kind, entries in enumerate(in_cells))
            forms.append(integrand * discrete.operator_dx)
        for integral, entries in zip(integrals, on_facets, strict=True):
            mean = ufl.avg(test) if integral.integral_type() == "interior_facet" else test
            if entries:
                integrand = tested(0, {pair: abs(R) for pair, R in entries.items()}, mean)
                forms.append(ufl.Form([integral.reconstruct(integrand)]))
        self._forms: list[fem.Form] = [discrete.compiler.form(form) for form in forms]
        self._inputs = inputs_of(forms)
        self._seen = Seen(discrete.comm)

    def update(self) -> None:
        """Measure them with the current coefficients."""
        if not self._seen.is_new(*self._inputs):
            return
        volumes = self._discrete.volumes
        write_load(self._sums, self._forms)
        sums = self._sums.x.array.reshape(-1, self._sums.x.block_size)[: len(volumes)]
        for i, (kind, a, b) in enumerate(self._places):
            self._all[kind, :, a, b] = sums[:, i] / volumes

    def couplings(self) -> np.ndarray:
        """Return |K| times the size of the whole derivative, in the units of a rate."""
        h = self._discrete.spacings[:, None, None]
        rates = self.rates + (self.winds + self.stiffnesses / h) / h
        return np.asarray(self._discrete.volumes[:, None, None] * rates)

    def ratios(self, stiffness: np.ndarray) -> np.ndarray:
        """Return the s of the blend by owned cell and component, for the law's ν in that layout."""
        h = self._discrete.spacings[:, None, None]
        whole = self.winds * h / 2 + self.rates * h**2 / _MASS + _STIFFNESS * self.stiffnesses
        return np.asarray(by_component(whole, stiffness) / stiffness)

    def opposition(self, stiffness: np.ndarray) -> np.ndarray:
        """Return the Péclet numbers of the `oppositions`."""
        means = np.sqrt(stiffness[:, :, None] * stiffness[:, None])
        return np.asarray(self.oppositions * self._discrete.spacings[:, None, None] / (2 * means))

    def speeds(self, stiffness: np.ndarray) -> np.ndarray:
        """Return what |A| needs besides each component's own wind: for waves, and as a penalty."""
        discrete = self._discrete
        h = discrete.spacings[:, None]
        inertia = stiffness + np.einsum("caa->ca", self.rates) * h**2
        waves = (self.waves * np.sqrt(inertia[:, :, None] / inertia[:, None])).sum(axis=2)
        penalty = 2 * default_alpha(discrete.degree) / discrete.degree / h
        return np.asarray(waves + penalty * by_component(self.stiffnesses, inertia))


def by_component(strengths: np.ndarray, stiffness: np.ndarray) -> np.ndarray:
    """Return each component's own strength, with that of the pairs that drive it harder."""
    own = np.einsum("caa->ca", strengths)
    if own.shape[1] == 1:
        return np.asarray(own)
    mutual = strengths * strengths.swapaxes(1, 2) - own[:, :, None] * own[:, None]
    ratios = stiffness[:, :, None] / stiffness[:, None]
    return np.asarray(own + np.sqrt(np.maximum(mutual, 0) * ratios).sum(axis=2))
