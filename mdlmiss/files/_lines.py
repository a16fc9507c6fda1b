"""Check with array operations that a block of text has one record a line, with a field for every column."""

import re
from dataclasses import dataclass

import numpy as np

from mdlmiss.files._grid import tidy

_TAB, _NEWLINE, _SPACE, _QUOTE, _MINUS, _ZERO = b'\t\n "-0'
_LEAST_INTEGER = str(np.iinfo(np.int64).min).encode()
_IS_INITIAL = np.array([chr(byte).isalpha() and byte < 128 and byte not in b"iI" for byte in range(256)])


class NotClean(Exception):
    """The file needs the reader that looks at every cell."""


@dataclass(frozen=True)
class Block:
    """Text without its blank lines. `records` marks the lines that were kept.

    `breaks` has the position of the separator or line end after each field, a row for each record.
    """

    text: bytes
    records: np.ndarray
    breaks: np.ndarray

    def misread(self) -> np.ndarray:
        """Mark the columns whose numbers pandas may change: it drops the zeros of 007, and takes -2**63 for a gap."""
        data, width = np.frombuffer(self.text, np.uint8), self.breaks.shape[1]
        starts = np.zeros(self.breaks.size, np.intp)
        np.add(self.breaks.ravel()[:-1], 1, out=starts[1:])
        first = data.take(starts)
        indented = np.flatnonzero((first == _SPACE) | (first == _QUOTE) | (first == _TAB))
        while len(indented := indented[starts[indented] < self.breaks.ravel()[indented]]):
            starts[indented] += 1
            first[indented] = found = data[starts[indented]]
            indented = indented[(found == _SPACE) | (found == _TAB)]
        second = data[1:].take(starts, mode="clip")
        odd = np.flatnonzero((first == _ZERO) & (second - _ZERO < 10))
        least = np.flatnonzero((first == _MINUS) & (second == ord("9")))
        for offset in range(2, len(_LEAST_INTEGER) if len(least) else 0):
            least = least[data.take(starts[least] + offset, mode="clip") == _LEAST_INTEGER[offset]]
        return np.bincount(np.append(odd, least) % width, minlength=width) > 0

    def is_serial(self, j: int) -> bool:
        """Tell whether every value in a column runs from a letter to a digit, as P017 does, with nothing to tidy."""
        data = np.frombuffer(self.text, np.uint8)
        starts = self.breaks[:, j - 1] + 1 if j else np.append(0, self.breaks[:-1, -1] + 1)
        quoted = data[starts] == _QUOTE
        if not (_IS_INITIAL[data[starts + quoted]] & (data[self.breaks[:, j] - 1 - quoted] - _ZERO < 10)).all():
            return False
        foreign = np.flatnonzero(data > 127)
        return not (np.searchsorted(self.breaks.ravel(), foreign) % self.breaks.shape[1] == j).any()


def check(text: bytes, sep: str, width: int) -> Block:
    """Return the block, if pandas and the csv module are sure to split it alike. It is UTF-8 and ends a line."""
    if b"\r" in text:
        text = text.replace(b"\r\n", b"\n")
    data = np.frombuffer(text, np.uint8)
    is_end, is_break = data == _NEWLINE, data == ord(sep)
    count = np.count_nonzero(is_end)
    tabs = np.count_nonzero(data == _TAB) if b"\t" in text else 0
    if np.count_nonzero(data < _SPACE) != count + tabs:
        raise NotClean
    is_break |= is_end
    breaks = np.flatnonzero(is_break)
    if b'"' in text:
        breaks = _outside_quotes(text, data, breaks, sep)
    is_regular = len(breaks) == count * width and is_end[breaks[width - 1 :: width]].all()
    ends = breaks[width - 1 :: width] if is_regular else np.flatnonzero(is_end)
    starts = np.append(0, ends[:-1] + 1)
    records = ~_blank(text, data, starts, ends, sep)
    if not records.all():
        kept = data[np.repeat(records, ends - starts + 1)].tobytes()
        return Block(kept, records, check(kept, sep, width).breaks if kept else breaks[:0])
    if not is_regular:
        raise NotClean
    return Block(text, records, breaks.reshape(count, width))


def _outside_quotes(text: bytes, data: np.ndarray, breaks: np.ndarray, sep: str) -> np.ndarray:
    """Drop the separators inside quotation marks. These must enclose whole values, on one line."""
    marks = np.flatnonzero(data == _QUOTE)
    opens, closes = marks[::2], marks[1::2]
    beside = np.append(data[opens - 1], data[closes + 1])  # the last line end stands in before the first byte
    if len(marks) % 2 or not ((beside == ord(sep)) | (beside == _NEWLINE) | (beside == _QUOTE)).all():
        raise NotClean
    if (data[opens + 1] == _SPACE).any() and re.search(b'" +' + re.escape(sep.encode()), text):
        raise NotClean
    if _wrap_fields(data, breaks, len(opens)):
        return breaks
    inside = np.searchsorted(marks, breaks) % 2 == 1
    if (data[breaks[inside]] == _NEWLINE).any():
        raise NotClean
    return breaks[~inside]


def _wrap_fields(data: np.ndarray, breaks: np.ndarray, pairs: int) -> bool:
    """Tell whether each pair of quotation marks is the two ends of a field, so that none hides a separator."""
    opened = np.append(data[0], data[1:].take(breaks[:-1])) == _QUOTE
    closed = data.take(breaks - 1) == _QUOTE
    return bool(np.count_nonzero(opened & closed & (np.diff(breaks, prepend=-1) > 2)) == pairs)


def _blank(text: bytes, data: np.ndarray, starts: np.ndarray, ends: np.ndarray, sep: str) -> np.ndarray:
    """Mark the lines that hold only separators, spaces and empty quotes."""

    def is_filler(found: np.ndarray) -> np.ndarray:
        return (found <= _QUOTE) | (found > 127) | (found == ord(sep))

    doubtful = np.flatnonzero(is_filler(data.take(starts)))
    for offset in range(1, 8):
        doubtful = doubtful[is_filler(data[np.minimum(starts[doubtful] + offset, ends[doubtful])])]
    doubtful = doubtful[is_filler(data[np.maximum(ends[doubtful] - 1, starts[doubtful])])]
    blank = np.zeros(len(starts), bool)
    for k in doubtful:
        line = text[starts[k] : ends[k]].decode()
        if not tidy(line.replace(sep, "").replace('"', "")):
            if any(cell.count('"') not in (0, 2) for cell in line.split(sep)):
                raise NotClean
            blank[k] = True
    return blank
