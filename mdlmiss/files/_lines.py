"""Check with array operations that a block of text has one record a line, with a field for every column."""

import re
from dataclasses import dataclass

import numpy as np

from mdlmiss.files._grid import tidy

_TAB, _NEWLINE, _SPACE, _QUOTE, _MINUS, _ZERO = b'\t\n "-0'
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

    def spoils_integers(self, j: int) -> bool:
        """Tell whether pandas may change a column's integers: it drops the zeros of 007, and takes -2**63 for a gap."""
        data, starts, ends = np.frombuffer(self.text, np.uint8), self._starts(j), self.breaks[:, j]
        first = data.take(starts)
        indented = np.flatnonzero(first <= _QUOTE)
        while len(indented := indented[starts[indented] < ends[indented]]):
            starts[indented] += 1
            first[indented] = data[starts[indented]]
            indented = indented[first[indented] <= _SPACE]
        if (data.take(starts[first == _ZERO] + 1) - _ZERO < 10).any():
            return True
        return bool((ends - starts >= len(str(-(2**63))))[first == _MINUS].any())

    def is_serial(self, j: int) -> bool:
        """Tell whether every value in a column runs from a letter to a digit, as P017 does, with nothing to tidy."""
        data, starts = np.frombuffer(self.text, np.uint8), self._starts(j)
        quoted = data.take(starts) == _QUOTE
        first, last = data.take(starts + quoted), data.take(self.breaks[:, j] - 1 - quoted)
        if not (_IS_INITIAL.take(first) & (last - _ZERO < 10)).all():
            return False
        if self.text.isascii():
            return True
        return not (np.searchsorted(self.breaks.ravel(), np.flatnonzero(data > 127)) % self.breaks.shape[1] == j).any()

    def _starts(self, j: int) -> np.ndarray:
        return self.breaks[:, j - 1] + 1 if j else np.append(0, self.breaks[:-1, -1] + 1)


def check(text: bytes, sep: str, width: int) -> Block:
    """Return the block, if pandas and the csv module are sure to split it alike. It is UTF-8 and ends a line."""
    if b"\r" in text:
        text = text.replace(b"\r\n", b"\n")
    data = np.frombuffer(text, np.uint8)
    is_break = data == ord(sep)
    is_break |= data < _SPACE
    breaks = np.flatnonzero(is_break)
    if b'"' in text:
        breaks = _outside_quotes(text, data, breaks, sep)
    found = data.take(breaks)
    is_end = found == _NEWLINE
    if (controls := ~is_end & (found != ord(sep))).any():
        if (found[controls] != _TAB).any():
            raise NotClean
        breaks, is_end = breaks[~controls], is_end[~controls]
    count = np.count_nonzero(is_end)
    is_regular = len(breaks) == count * width and is_end[width - 1 :: width].all()
    ends = breaks[width - 1 :: width] if is_regular else breaks[is_end]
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
    is_mark = data == _QUOTE
    if (sep == "\t" or b"\t" not in text) and _wrap_fields(data, breaks, int(np.count_nonzero(is_mark))):
        return breaks
    marks = np.flatnonzero(is_mark)
    opens, closes = marks[::2], marks[1::2]
    beside = np.append(data[opens - 1], data[closes + 1])  # the last line end stands in before the first byte
    if len(marks) % 2 or not ((beside == ord(sep)) | (beside == _NEWLINE) | (beside == _QUOTE)).all():
        raise NotClean
    if (data[opens + 1] == _SPACE).any() and re.search(b'" +' + re.escape(sep.encode()), text):
        raise NotClean
    inside = np.searchsorted(marks, breaks) % 2 == 1
    if not np.isin(data[breaks[inside]], [ord(sep), _TAB]).all():
        raise NotClean
    return breaks[~inside]


def _wrap_fields(data: np.ndarray, breaks: np.ndarray, marks: int) -> bool:
    """Tell whether the quotation marks are all the two ends of fields, so that none hides a separator."""
    closed = np.flatnonzero(data.take(breaks - 1) == _QUOTE)
    starts = np.where(closed > 0, breaks.take(closed - 1) + 1, 0)
    is_whole = (data.take(starts) == _QUOTE) & (breaks.take(closed) - starts >= 2)
    return 2 * len(closed) == marks and bool(is_whole.all())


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
