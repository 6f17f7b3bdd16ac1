"""Sizes that follow u from one Newton step to the next, and must not send it round a cycle."""

import numpy as np

_FREE_MOVES = 30  # A solve that takes more may be cycling, as it does at a kink or a latent heat.


class Ratchet:
    """Lets sizes move freely at first, and then only rise. So they settle."""

    def __init__(self) -> None:
        self._moves = 0

    def release(self) -> None:
        """Let them move freely again."""
        self._moves = 0

    def is_held_up(self) -> bool:
        """Tell whether they have lost their freedom to fall."""
        return self._moves > _FREE_MOVES

    def moved(self, last: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """Count a move, and return the new sizes."""
        self._moves += 1
        return np.fmax(last, wanted) if self.is_held_up() else wanted
