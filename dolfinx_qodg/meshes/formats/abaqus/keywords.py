"""The keywords that define a mesh, their parameters, and the ways in which these are shortened."""

import difflib
import functools
import re
from collections.abc import Collection


def _names(text: str) -> list[str]:
    return text.split(", ") if text else []


# The keywords that are read, with all parameters that they may have.
PARAMETERS = {
    "INCLUDE": _names("INPUT"),
    "PART": _names("NAME"),
    "ASSEMBLY": _names("NAME"),
    "INSTANCE": _names("NAME, PART"),
    **{f"END {name}": _names("") for name in ("PART", "ASSEMBLY", "INSTANCE")},
    "NODE": _names("INPUT, NSET, SYSTEM"),
    "ELEMENT": _names("DLOAD, ELSET, INPUT, PARENT, TYPE"),
    "NSET": _names("ELSET, GENERATE, INPUT, INSTANCE, INTERNAL, NSET, UNSORTED"),
    "ELSET": _names("ELSET, GENERATE, INPUT, INSTANCE, INTERNAL, UNSORTED"),
    "SURFACE": _names(
        "COMBINE, CROP, DEFINITION, FILLET RADIUS, INTERNAL, MAX RATIO, NAME, NO OFFSET, NO THICK, "
        "PROPERTY, REGION TYPE, SCALE THICK, TRIM, TYPE"
    ),
    "TIE": _names(
        "ADJUST, CONSTRAINT RATIO, CYCLIC SYMMETRY, MULTISTAGE, NAME, NO ROTATION, NO THICKNESS, "
        "POSITION TOLERANCE, TIED NSET, TYPE"
    ),
    "MPC": _names("INPUT, MODE, USER"),
    "EQUATION": _names("INPUT, REMOVE, REMOVE ALL"),
}
# The parameters that have no value, and so look like data on a line of their own.
FLAGS = _names(
    "CYCLIC SYMMETRY, GENERATE, INTERNAL, NO OFFSET, NO ROTATION, NO THICK, NO THICKNESS, TIED, "
    "UNSORTED"
)
# These make or move nodes and elements.
GENERATORS = _names(
    "NGEN, NFILL, NCOPY, NMAP, ELGEN, ELCOPY, SYSTEM, IMPORT, IMPERFECTION, "
    "SYMMETRIC MODEL GENERATION, PARAMETER SHAPE VARIATION"
)
# Of the other keywords, those that are looked at, and those that begin as one of the above does.
_OTHERS = _names(
    "STEP, CONTACT, CONTACT PAIR, ELASTIC, END, END STEP, IMPEDANCE, INCIDENT WAVE, "
    "INITIAL CONDITIONS, NORMAL, PARAMETER, TIME POINTS"
)
_MESH = [*PARAMETERS, *GENERATORS]
_WITHOUT_COMMA = re.compile(r"(\w+)\W+\w+\s*=")
_MISSPELT = 0.8  # The likeness of two words, by difflib, of which one has a wrong letter in five.


def meanings(word: str, names: Collection[str]) -> list[str]:
    """Return the names that a word may stand for.

    Case and blanks do not count, and the whole or each of its words may stop short. A name hides
    those that only add words to it, so ELEM is ELEMENT.
    """
    parts = word.upper().split()
    found = [
        name
        for name in names
        if name.replace(" ", "").startswith("".join(parts))
        or (len(parts) == len(name.split()) and all(map(str.startswith, name.split(), parts)))
    ]
    return [name for name in found if not any(name.startswith(f"{other} ") for other in found)]


@functools.lru_cache
def keyword(word: str) -> str:
    """Return a keyword in full, or "" for one that has no bearing on the mesh."""
    found = meanings(word, [*_MESH, *_OTHERS])
    if len(found) > 1 and not set(found).isdisjoint(_MESH):
        raise ValueError(f"its keyword *{word} may be *{' or *'.join(found)}. Spell it out")
    if not found:
        _check_unknown(word)
    return found[0] if len(found) == 1 else ""


def _check_unknown(word: str) -> None:
    """Raise if a keyword seems to be one of the mesh, whose data would be lost with it."""
    if (glued := _WITHOUT_COMMA.match(word)) and meanings(glued[1], _MESH):
        raise ValueError(f"its line *{word[:80]} lacks the comma after the keyword")
    if len(word.split()) == 1 and (
        near := difflib.get_close_matches(word.upper(), _MESH, 1, _MISSPELT)
    ):
        raise ValueError(f"its keyword *{word} is unknown. Is it *{near[0]}, misspelt?")


def parameter(word: str, keyword: str) -> str:
    """Return a parameter in full. One that is not known might change what the data mean."""
    found = meanings(word, PARAMETERS[keyword])
    if len(found) > 1:
        raise ValueError(
            f"the parameter {word} of its *{keyword} may be {' or '.join(found)}. Spell it out"
        )
    if not found:
        raise ValueError(
            f"the parameter {word[:80]} of its *{keyword} is unknown or not supported. Correct or "
            "remove it"
        )
    return found[0]
