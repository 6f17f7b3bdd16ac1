"""Text as editors and other systems save it, and the numbers and names in it."""

import re
import warnings
from typing import NamedTuple

import numpy as np
from bs4 import UnicodeDammit

# They are tried in this order, after that of a byte-order mark. The last fits any bytes, so the
# library never comes to guess.
_ENCODINGS = ["utf-8", "windows-1252", "iso-8859-1"]
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])(?:[dD](?=[-+]?\d)|(?=[-+]\d))")


class Text(NamedTuple):
    """A text with plain line ends, and the encoding in which it was saved."""

    string: str
    encoding: str

    def name(self, part: str) -> str:
        """Return a part that names something, whatever the encoding of the comments around it."""
        if part.isascii() or self.encoding.startswith("utf"):
            return part
        name, encoding = decoded(part.encode(self.encoding))
        if not encoding.startswith("utf"):
            warnings.warn(
                f"A name is not UTF-8; read as Windows-1252 it is {name!r}.", stacklevel=2
            )
        return name


def decoded(data: bytes) -> Text:
    """Return the text of a file, or of a part of a binary one."""
    if not data:  # The library would log that it has failed.
        return Text("", "utf-8")
    found = UnicodeDammit(data, user_encodings=_ENCODINGS)
    string = str(found.unicode_markup).replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    return Text(string, str(found.original_encoding))


def reals(text: str) -> np.ndarray:
    """Return the numbers between white space, spelt in C's way or in Fortran's."""
    try:
        return _numbers(text, np.float64)
    except ValueError:
        return np.array(_FORTRAN_EXPONENT.sub("e", text).split(), dtype=np.float64)


def integers(text: str) -> np.ndarray:
    """Return the whole numbers between white space."""
    try:
        return _numbers(text, np.int64)
    except ValueError:
        return whole(reals(text))


def whole(values: np.ndarray) -> np.ndarray:
    """Return numbers as integers, or raise if they are none."""
    with np.errstate(invalid="ignore"):
        rounded = values.astype(np.int64)
    if np.any(wrong := rounded != values):
        raise ValueError(f"{values[wrong][0]} stands in place of an integer")
    return rounded


def _numbers(text: str, dtype: type) -> np.ndarray:
    """Parse without making a string of each word. An older NumPy only warns of a wrong word."""
    with warnings.catch_warnings(action="error", category=DeprecationWarning):
        try:
            return np.fromstring(text.strip(), dtype, sep=" ")
        except DeprecationWarning as warning:
            raise ValueError(warning) from warning
