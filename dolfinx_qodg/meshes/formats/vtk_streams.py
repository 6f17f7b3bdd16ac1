"""The lines and arrays of a legacy VTK file, in text and in binary."""

import abc
import re

import numpy as np

from .streams import BinaryNumbers, check_count
from .text import Text, decoded, reals

_TYPES = {
    **{"char": "i1", "signed_char": "i1", "short": "i2", "int": "i4", "long": "i8"},
    **{"unsigned_char": "u1", "unsigned_short": "u2", "unsigned_int": "u4", "unsigned_long": "u8"},
    **{"float": "f4", "double": "f8", "vtkidtype": "i4"},
}


class Stream[Data: (str, bytes)](abc.ABC):
    """Lines of keywords, with arrays between them."""

    is_text: bool

    def __init__(self, data: Data, at: int) -> None:
        self._data: Data = data
        self._at = at
        self._width = 1  # Of the last array.

    def words(self) -> list[str]:
        """Return the next line that says something, or nothing at the end."""
        while self._left():
            line = self._line()
            words = re.findall(r"\S+", line.string, re.ASCII)
            if line.string.strip().upper() == "METADATA":
                self._skip_metadata()
            elif words:
                return list(map(line.name, words))
        return []

    def optional(self, keyword: str) -> list[str]:
        """Return the next line if it begins with a keyword, and otherwise leave it."""
        return self.words() if self._comes(keyword) else []

    def array(self, count: int, name: str, width: int = 1) -> np.ndarray:
        """Return the values of so many rows of a type. Strings are skipped, and given as NaN."""
        self._width = width
        count *= width
        name = name.lower()
        if name in ("string", "utf8_string"):
            check_count(count, self._left())
            for _ in range(count):
                self._skip_string()
            return np.full(count, np.nan)
        if name == "bit":
            return self._bits(count)
        return self._numbers(np.dtype(_TYPES.get(name, name.removeprefix("vtktype"))), count)

    def _left(self) -> int:
        return max(len(self._data) - self._at, 0)

    def _through(self, line_end: Data, skip: int = 0) -> Data:
        """Return what follows, up to the first line end after `skip` characters."""
        start = self._at
        self._at = self._data.find(line_end, start + skip) + 1 or len(self._data)
        return self._data[start : self._at]

    def _skip_metadata(self) -> None:
        """Pass the lines up to an empty one. The name of a component may be empty too."""
        while line := self._line().string.strip():
            if line.upper() == "COMPONENT_NAMES":
                check_count(self._width, self._left())
                for _ in range(self._width):
                    self._line()

    @abc.abstractmethod
    def _line(self) -> Text: ...

    @abc.abstractmethod
    def _comes(self, keyword: str) -> bool: ...

    @abc.abstractmethod
    def _numbers(self, dtype: np.dtype, count: int) -> np.ndarray: ...

    @abc.abstractmethod
    def _bits(self, count: int) -> np.ndarray: ...

    @abc.abstractmethod
    def _skip_string(self) -> None: ...


class TextStream(Stream[str]):
    """Arrays are words on whole lines."""

    is_text = True

    def __init__(self, text: Text, at: int) -> None:
        super().__init__(text.string, at)
        self._encoding = text.encoding

    def _line(self) -> Text:
        return Text(self._through("\n"), self._encoding)

    def _comes(self, keyword: str) -> bool:
        return bool(re.compile(rf"\s*{keyword}", re.IGNORECASE).match(self._data, self._at))

    def _numbers(self, dtype: np.dtype, count: int) -> np.ndarray:
        check_count(count, self._left())
        parts = [np.zeros(0)]
        found = 0
        while found < count and self._left():
            # The missing values take at least two characters each, so this is no line too many.
            parts.append(reals(self._through("\n", skip=2 * (count - found - 1))))
            found += len(parts[-1])
        values = np.concatenate(parts)
        if len(values) != count:
            raise ValueError(f"an array has {len(values)} values, and not {count}")
        return values if dtype.kind == "f" else values.astype(np.int64)

    def _bits(self, count: int) -> np.ndarray:
        return self._numbers(np.dtype("u1"), count)

    def _skip_string(self) -> None:
        self._line()


class BinaryStream(Stream[bytes]):
    """Arrays are big-endian bytes."""

    is_text = False

    def _line(self) -> Text:
        return decoded(self._through(b"\n"))

    def _comes(self, keyword: str) -> bool:
        pattern = re.compile(rf"[ \t]*{keyword}".encode(), re.IGNORECASE)
        return bool(pattern.match(self._data, self._at))

    def _numbers(self, dtype: np.dtype, count: int) -> np.ndarray:
        numbers = BinaryNumbers(self._data, ">", self._at)
        values = numbers.take(dtype, count)
        self._at = numbers.at
        return values

    def _bits(self, count: int) -> np.ndarray:
        return np.unpackbits(self._numbers(np.dtype("u1"), -(-count // 8)))[:count]

    def _skip_string(self) -> None:
        """Pass a length, whose first two bits give its own, and so many bytes."""
        byte = np.dtype("u1")
        (first,) = self._numbers(byte, 1).tolist()
        rest = self._numbers(byte, (8 >> (first >> 6)) - 1).tolist()
        self._numbers(byte, int.from_bytes([first % 64, *rest]))
