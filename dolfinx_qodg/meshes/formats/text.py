"""Text as editors and other systems save it, and the numbers and names in it."""

import codecs
import re
import warnings
from collections.abc import Sequence

import numpy as np

_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])[dD](?=[-+]?\d)")


def unmarked(data: bytes) -> bytes:
    """Drop a byte-order mark, and turn UTF-16 into UTF-8. Binary data stay as they are."""
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", errors="replace").encode()
    return data.removeprefix(codecs.BOM_UTF8)


def decoded(data: bytes) -> str:
    """Return a text with plain line ends. Bytes that are not UTF-8 are kept for `readable`."""
    text = unmarked(data).decode(errors="surrogateescape")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def readable(name: str) -> str:
    """Return a name from a decoded text, which may be in Windows' code page."""
    raw = name.encode(errors="surrogateescape")
    try:
        return raw.decode()
    except UnicodeDecodeError:
        name = raw.decode("cp1252", errors="replace")
    warnings.warn(f"A name is not UTF-8; read as Windows-1252 it is {name!r}.", stacklevel=2)
    return name


def reals(words: Sequence[str]) -> np.ndarray:
    """Return the numbers that words spell, in C's way or in Fortran's."""
    try:
        return np.array(words, dtype=np.float64)
    except ValueError:
        return np.array([_FORTRAN_EXPONENT.sub("e", word) for word in words], dtype=np.float64)
