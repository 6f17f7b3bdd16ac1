"""Where to take the tangent of a power law with p < 2, so that Newton's step does not overshoot.

The flux grows as a root of the gradient. Where the gradient must fall, as on a plateau, the tangent
takes it far beyond 0, and the line search then shortens the step in all cells. The flux that the
last step aimed at is a better guide. So each cell takes the tangent at that multiple of its
gradient at which it has the slope of the chord to this flux, as the penalty does on the facets.
"""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..backend.loops.twins.jump_law import chord_shares
from ..laws.relaxation import Relaxation
from ..operators.gradient import Gradient


class _Model(NamedTuple):
    """The linear law of a Newton step, by cell.

    Attributes:
        g: Where it was taken.
        squares: The mean of |g|².
        viscosity: The flux there over g, but for a factor that all cells share.
        share: The derivative of that flux along g, over the viscosity.
        factor: That on the whole tangent.
    """

    g: np.ndarray
    squares: np.ndarray
    viscosity: np.ndarray
    share: np.ndarray
    factor: np.ndarray


class Chords:
    """Remembers the last Newton step of a built-in law."""

    def __init__(self, relaxation: Relaxation, gradient: Gradient) -> None:
        self._relaxation = relaxation
        self._gradient = gradient
        self._last: _Model | None = None

    @contextlib.contextmanager
    def moved(self, is_first: bool) -> Iterator[None]:
        """Move the gradient, for a while, to where the next step's tangent is to be taken."""
        power = self._relaxation.numbers.exponent[0] - 2
        last, self._last = self._last, None
        if power >= 0:
            yield
            return
        model = self._tangent(power)
        if last is not None and not is_first:
            model = model._replace(factor=self._chord_factors(last, model))
        self._last = model
        values = self._gradient.by_cell()
        values *= (model.factor ** (1 / power))[:, None, None]
        try:
            yield
        finally:
            values[:] = model.g

    def _tangent(self, power: float) -> _Model:
        numbers = self._relaxation.numbers
        g = self._gradient.by_cell().copy()
        squares = self._products(g, g)
        slopes = np.maximum(np.sqrt(squares), numbers.floor[0])
        shifted = numbers.delta[0] + slopes
        return _Model(
            g=g,
            squares=squares,
            viscosity=(shifted / numbers.reference[0]) ** power,
            share=np.where(slopes > numbers.floor[0], 1 + power * slopes / shifted, 1.0),
            factor=np.ones(len(g)),
        )

    @np.errstate(all="ignore")
    def _chord_factors(self, last: _Model, here: _Model) -> np.ndarray:
        """Return the chord's slope over the tangent's."""
        both = self._products(last.g, here.g)
        along_last = (last.share - 1) * (both / last.squares - 1) * both
        change = last.factor * (here.squares - both + along_last)
        aim = last.viscosity / here.viscosity * (both + change) / here.squares
        factors = chord_shares(here.share, aim) / here.share
        return np.where(np.isfinite(factors), factors, 1.0)

    def _products(self, g: np.ndarray, other: np.ndarray) -> np.ndarray:
        return np.asarray(self._gradient.cell_products(g, other).sum(axis=1))
