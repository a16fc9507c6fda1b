"""Decide which values are gaps, and point out those that only look like one."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd

from mdlmiss.errors import MdlmissError
from mdlmiss.files._grid import Cell, tidy
from mdlmiss.files._numbers import parse

Codes = str | float | Iterable[str | float]
NaValues = Codes | Mapping[str, Codes] | None

_STANDARD = frozenset({"NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "."})
_SUSPECT_TEXT = re.compile(r"(?i:null|missing|n\.a\.?)|na|\\N|\?+|--+|-?9{2,}|#(NULL|DIV/0|VALUE|REF|NUM|NAME)[!?]")
_SUSPECT_NUMBERS = np.array(
    [
        sign * float(code)
        for sign in (1, -1)
        for n in range(2, 9)
        for code in ("9" * n, "8" * n, "7" * n, "9" * (n - 1) + "8", "9" * (n - 1) + "7", "9" * n + ".9")
    ]
)


@dataclass(frozen=True)
class Gaps:
    """The spellings and the numbers that mean "missing" in one column."""

    spellings: frozenset[str]
    numbers: frozenset[float]

    def __contains__(self, cell: Cell) -> bool:
        return cell in self.spellings or cell in self.numbers

    def among(self, values: np.ndarray) -> np.ndarray:
        """Mark the codes in an array, also where a file holds them in single precision."""
        exact = np.array(list(self.numbers), dtype=float)
        return np.isin(values, [*exact, *exact[np.abs(exact) < 1e6].astype(np.float32)])


def gaps_by_column(names: Sequence[str], na_values: NaValues, keep_default_na: bool) -> dict[str, Gaps]:
    """Combine the user's codes with the standard spellings. An empty cell is always a gap."""
    standard = (_STANDARD if keep_default_na else frozenset()) | {""}
    if not isinstance(na_values, Mapping):
        return dict.fromkeys(names, _gaps(standard, [] if na_values is None else na_values))
    if unknown := [name for name in na_values if name not in names]:
        raise MdlmissError(f"na_values names {unknown[0]!r}, but the columns are {', '.join(names)}.")
    return {name: _gaps(standard, na_values.get(name, [])) for name in names}


def _gaps(standard: frozenset[str], codes: Codes) -> Gaps:
    spellings, numbers = set(standard), set()
    for code in codes if isinstance(codes, Iterable) and not isinstance(codes, str | bytes) else [codes]:
        if isinstance(code, str):
            spellings.add(tidy(code))
            if "," not in code and (number := parse(tidy(code), ".")) is not None:
                numbers.add(number)
        elif isinstance(code, Real):
            spellings.add(str(code).removesuffix(".0"))
            numbers.add(float(code))
        else:
            raise MdlmissError(f"na_values must hold text or numbers, as in [-99, 'refused'], not {code!r}.")
    return Gaps(frozenset(spellings), frozenset(numbers))


def note_suspects(name: str, column: pd.Series, notes: list[str]) -> None:
    """Add a note if the column holds what studies use as codes for a gap."""
    suspects: list[str] | list[float]
    if column.dtype.kind in "iuf":
        suspects = _suspect_numbers(column.dropna().to_numpy(float))
    else:
        distinct = column.dropna().unique() if column.dtype.kind == "O" else []
        texts = [value for value in distinct if isinstance(value, str)]
        # Among many levels, "99" is an identifier.
        suspects = [t for t in texts if _SUSPECT_TEXT.fullmatch(t) and not (t.isdigit() and len(texts) > 20)]
    if suspects:
        notes.append(
            f"column {name!r} holds {' and '.join(map(repr, suspects))}, which may stand for a gap but was "
            f"read as a real value. If it is a gap, pass na_values={{{name!r}: {suspects!r}}}."
        )


def _suspect_numbers(values: np.ndarray) -> list[float]:
    """Return the usual codes that stand apart from the column's other values, or pile up among them."""
    levels, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    is_code = np.isin(levels, [*_SUSPECT_NUMBERS, *_SUSPECT_NUMBERS.astype(np.float32), -9, -8, -7])
    rest = levels[~is_code]
    if len(rest) < 2:
        return [_plain(code) for code in levels[is_code] if code < -9 or code > 900]
    low, high, spread = rest[0], rest[-1], rest[-1] - rest[0]
    commonest = counts[~is_code].max()
    suspects = []
    for code, count in zip(levels[is_code], counts[is_code], strict=True):
        outside = max(low - code, code - high)
        stands_apart = outside > (0.15 if count >= 3 else 0.5) * spread
        if code < 0 <= low or stands_apart or count > 5 * commonest + 5:
            suspects.append(code)
    if low == -1 and len(rest) > 5 and rest[1] >= 0 and high >= 10:
        suspects.append(-1)
    if high == 9 and len(rest) > 2 and rest[-2] <= 5 and (np.diff(rest[:-1]) == 1).all():
        suspects.append(9)
    return [_plain(code) for code in suspects]


def _plain(code: float) -> float:
    return int(code) if code == int(code) else round(float(code), 1)
