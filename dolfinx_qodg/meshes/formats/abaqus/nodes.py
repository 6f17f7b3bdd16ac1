"""The lines that list nodes."""

import re

import numpy as np

from .cards import Card, fields
from .scopes import Scope

_WITH_NORMAL = 7  # The fields of a line with a number, a point and a normal.


def nodes(card: Card, scope: Scope) -> tuple[np.ndarray, np.ndarray]:
    """Return the numbers and the places of a *NODE.

    As in CalculiX, a coordinate that is left out is 0, and what follows the third does not count.
    """
    system = card.choice("SYSTEM", ["RECTANGULAR"])
    if system != "RECTANGULAR":
        raise ValueError(f"it has *NODE, SYSTEM={system}. Give Cartesian coordinates")
    rows = [_row(line) for line in card.lines]
    numbers = scope.numbers([row[0] for row in rows])
    try:
        points = card.numbers([word for row in rows for word in row[1:]], "")
    except ValueError:
        for row, line in zip(rows, card.lines, strict=True):
            card.numbers(row[1:], line)  # This names the line.
        raise
    if numbers is None:
        raise card.damaged(next(s for s in card.lines if scope.number(fields(s)[0]) is None))
    return numbers, scope.placed(points.reshape(-1, 3))


def _row(line: str) -> list[str]:
    words = fields(line)
    if len(words) > 4 and _has_decimal_commas(line, words):
        raise ValueError(
            f"the line {line[:80]!r} of *NODE seems to have decimal commas. Write decimal points"
        )
    return [*words, "", "", ""][:4]


def _has_decimal_commas(line: str, words: list[str]) -> bool:
    """Tell whether that explains the surplus fields of a line better than a normal does."""
    if "." in line or "" in words or not re.search(r"\d,\d", line):
        return False
    return len(words) != _WITH_NORMAL or ", " in line
