"""The syntax of Abaqus's input files: keywords with their parameters and lines of data."""

import itertools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..text import Text, decoded, reals
from . import keywords

_FIELD = re.compile(r'(?:^|,)((?:"[^"]*"|[^,])*)')
_KEYWORD = re.compile(r"\*\s*[A-Za-z]")  # Any other line that begins with a star is a comment.
_BLANKS = " \t"


class Card(NamedTuple):
    """A keyword and its parameters, both spelt in full, its lines of data, and its file's text."""

    keyword: str
    options: dict[str, str]
    lines: list[str]
    text: Text

    def option(self, name: str) -> str:
        """Return a parameter that the keyword must have."""
        if not self.options.get(name):
            raise ValueError(f"a *{self.keyword} has no {name}=, so it is damaged or truncated")
        return self.options[name]

    def choice(self, name: str, values: list[str]) -> str:
        """Return a parameter's value in full if it is one of these. The first is the default."""
        given = unquoted(self.options.get(name) or values[0])
        found = keywords.meanings(given, values)
        return found[0] if len(found) == 1 else given

    def numbers(self, words: list[str], line: str) -> np.ndarray:
        """Return the numbers in some fields of a line. One that is left out is 0."""
        try:
            values = reals(" ".join(word or "0" for word in words))
        except ValueError as error:
            raise self.damaged(line) from error
        if len(values) != len(words):
            raise self.damaged(line)
        return values

    def damaged(self, line: str) -> ValueError:
        """Return the error for a line that makes no sense."""
        return ValueError(
            f"the line {line[:80]!r} of *{self.keyword} is damaged or truncated, or holds a "
            "parameter"
        )


def key(label: str) -> str:
    """Spell a label one way: Abaqus ignores its case, and its blanks outside quotes."""
    parts = label.upper().split('"')
    return "".join(part if i % 2 else "".join(part.split()) for i, part in enumerate(parts))


def unquoted(field: str) -> str:
    """Return a label or the name of a file as it is shown."""
    return field.replace('"', "")


def fields(line: str) -> list[str]:
    """Split a line at the commas outside quotes, and drop the empty fields at its end."""
    line = line.rstrip(f",{_BLANKS}")
    found = _FIELD.findall(line) if '"' in line else line.split(",")
    return [field.strip(_BLANKS) for field in found]


def cards(path: Path) -> list[Card]:
    """Return the keywords of a file, and of those that it includes."""
    found: list[Card] = []
    for item in _items((path,)):
        if isinstance(item, Card):
            found.append(item)
        elif found:
            found[-1].lines.extend(item)
    for card, following in itertools.pairwise(found):
        _check_not_cut_short(card, following)
    return found


def _check_not_cut_short(card: Card, following: Card) -> None:
    """Raise if elements go on after an unknown keyword, as after a comment with only one star."""
    if card.keyword != "ELEMENT" or following.keyword or not (card.lines and following.lines):
        return
    known, found = fields(card.lines[0]), fields(following.lines[0])
    nodes = set(found[1:]) - {"0"}
    if len(nodes) + 1 == len(found) == len(known) > 3 and all(map(str.isdecimal, found)):
        raise ValueError(
            f"its line {following.lines[0][:80]!r} seems to be an element, but follows an unknown "
            "keyword. Begin a comment with two stars"
        )


def _items(chain: tuple[Path, ...]) -> Iterator[Card | list[str]]:
    """Yield the keywords, as yet without data, and the runs of data, of the last of some files."""
    text = decoded(chain[-1].read_bytes())
    stripped = (line.lstrip().rstrip(_BLANKS) for line in text.string.split("\n"))
    lines = [s for s in stripped if s.strip(", \t") and (s[0] != "*" or _KEYWORD.match(s))]
    starts = [i for i, line in enumerate(lines) if line[0] == "*"]
    yield lines[: starts[0]] if starts else lines
    for start, end in itertools.pairwise([*starts, len(lines)]):
        line = lines[start][1:]
        keyword = keywords.keyword(fields(line)[0])
        start += 1
        while line.endswith(",") and start < end and _continues(keyword, lines[start]):
            line += lines[start]
            start += 1
        card = Card(keyword, _options(keyword, fields(line)[1:]), [], text)
        if keyword != "INCLUDE":
            yield card
        if keyword == "INCLUDE" or (keyword in keywords.PARAMETERS and "INPUT" in card.options):
            yield from _items((*chain, _included(unquoted(card.option("INPUT")), chain)))
        yield lines[start:end]


def _continues(keyword: str, line: str) -> bool:
    """Tell parameters from the data after a keyword that merely ends in a comma."""
    word = fields(line)[0]
    flags = set(keywords.PARAMETERS.get(keyword, keywords.FLAGS)).intersection(keywords.FLAGS)
    return "=" in line or bool(word and keywords.meanings(word, flags))


def _options(keyword: str, words: list[str]) -> dict[str, str]:
    options = {}
    for word in filter(None, words):
        name, _, value = (part.strip(_BLANKS) for part in word.partition("="))
        known = keywords.parameter(name, keyword) if keyword in keywords.PARAMETERS else key(name)
        options[known] = value
    return options


def _included(name: str, chain: tuple[Path, ...]) -> Path:
    """Find a file from the main file's folder, as Abaqus does, or else from its parent's."""
    paths = [parent.parent / name.replace("\\", "/") for parent in (chain[0], chain[-1])]
    path = next(filter(Path.is_file, paths), None)
    if path is None:
        raise ValueError(f"the file {name!r} that it includes is missing")
    if any(map(path.samefile, chain)):
        raise ValueError(f"the file {name!r} includes itself")
    return path
