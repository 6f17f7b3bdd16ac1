"""The syntax of Abaqus's input files: keywords with their options and lines of data."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from .text import decoded

_FIELD = re.compile(r'(?:^|,)((?:"[^"]*"|[^,])*)')
_TAKE_INPUT = ("NODE", "ELEMENT", "NSET", "ELSET")


class Card(NamedTuple):
    """A keyword and the names of its options, as `key` spells them, and its lines of data."""

    keyword: str
    options: dict[str, str]
    lines: list[str]

    def option(self, name: str) -> str:
        """Return an option that the keyword must have."""
        if not self.options.get(name):
            raise ValueError(f"a *{self.keyword} has no {name}=, so it is damaged or truncated")
        return self.options[name]


def key(name: str) -> str:
    """Spell a keyword or a label one way: Abaqus ignores its case and its blanks."""
    return "".join(name.split()).upper()


def fields(line: str) -> list[str]:
    """Split a line at the commas outside quotes, and drop the empty fields at its end."""
    line = line.rstrip(", \t")
    if '"' in line:
        return [field.replace('"', "").strip() for field in _FIELD.findall(line)]
    return [field.strip() for field in line.split(",")]


def cards(path: Path) -> list[Card]:
    """Return the keywords of a file, and of those that it includes."""
    found = [Card("", {}, [])]
    for line in _lines(path, ()):
        if isinstance(line, Card):
            found.append(line)
        else:
            found[-1].lines.append(line)
    return found[1:]


def _lines(path: Path, parents: tuple[Path, ...]) -> Iterator[Card | str]:
    """Yield each keyword, as yet without data, and each line of data."""
    lines = [line.strip() for line in decoded(path.read_bytes()).split("\n")]
    ahead = [line for line in reversed(lines) if line.strip(",") and not line.startswith("**")]
    while ahead:
        line = ahead.pop()
        if not line.startswith("*"):
            yield line
            continue
        while line.endswith(",") and ahead and _continues(ahead[-1]):
            line += ahead.pop()
        keyword, *rest = fields(line[1:])
        pairs = (field.partition("=") for field in rest)
        card = Card(key(keyword), {key(name): value.strip() for name, _, value in pairs}, [])
        if card.keyword != "INCLUDE":
            yield card
        if card.keyword == "INCLUDE" or (card.keyword in _TAKE_INPUT and "INPUT" in card.options):
            chain = (*parents, path)
            yield from _lines(_included(card.option("INPUT"), chain), chain)


def _continues(line: str) -> bool:
    """Tell options from the data after a keyword that merely ends in a comma."""
    flags = ("GENERATE", "INTERNAL", "UNSORTED")
    return not line.startswith("*") and ("=" in line or key(fields(line)[0]) in flags)


def _included(name: str, chain: tuple[Path, ...]) -> Path:
    """Find a file from the main file's folder, as Abaqus does, or else from its parent's."""
    paths = [parent.parent / name.replace("\\", "/") for parent in (chain[0], chain[-1])]
    path = next(filter(Path.is_file, paths), None)
    if path is None:
        raise ValueError(f"the file {name!r} that it includes is missing")
    if any(map(path.samefile, chain)):
        raise ValueError(f"the file {name!r} includes itself")
    return path
