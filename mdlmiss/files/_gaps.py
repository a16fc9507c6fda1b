"""Decide which values are gaps."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np

from mdlmiss.errors import MdlmissError
from mdlmiss.files._grid import Cell, tidy
from mdlmiss.files._numbers import parse

Codes = str | float | Iterable[str | float]
NaValues = Codes | Mapping[str, Codes] | None

_ANY_CASE = {form.format(n, a) for form in ("{}/{}", "#{}/{}") for n in "Nn" for a in "Aa"}
_STANDARD = frozenset({"NA", "<NA>", "NaN", "nan", ".", *_ANY_CASE})


class TypedCodes(tuple[str, ...]):
    """Codes as the command takes them: CODE for every column, or COLUMN=CODE for one."""


@dataclass(frozen=True)
class Gaps:
    """The spellings and the numbers that mean "missing" in one column.

    `codes` leads from each spelling or number that the user gave to its code, and `blanked` counts by code.
    `padded` records the spelling of each number that was written with leading zeros.
    """

    spellings: frozenset[str]
    numbers: frozenset[float]
    codes: Mapping[Cell, str]
    blanked: dict[str, int]
    padded: dict[float, str] = field(default_factory=dict)

    def __contains__(self, cell: Cell) -> bool:
        return cell in self.spellings or cell in self.numbers

    def count(self, cell: Cell, times: int) -> None:
        """Record that a value was blanked."""
        if cell in self.codes:
            self.blanked[self.codes[cell]] += int(times)

    def blank(self, values: np.ndarray) -> np.ndarray:
        """Replace the codes by NaN, also where a file holds them in single precision."""
        for number in sorted(self.numbers):
            found = np.isin(values, [number, float(np.float32(number))] if abs(number) < 1e6 else [number])
            self.count(number, found.sum())
            values = np.where(found, np.nan, values) if found.any() else values
        return values


def gaps_by_column(names: Sequence[str], na_values: NaValues, keep_default_na: bool) -> dict[str, Gaps]:
    """Combine the user's codes with the standard spellings. An empty cell is always a gap."""
    standard = (_STANDARD if keep_default_na else frozenset()) | {""}
    if isinstance(na_values, TypedCodes):
        typed = [_split(text, names) for text in na_values]
        return {
            name: _gaps(standard, [(text, code) for text, to, code in typed if to in (None, name)]) for name in names
        }
    if not isinstance(na_values, Mapping):
        na_values = dict.fromkeys(names, _listed([] if na_values is None else na_values))
    if unknown := [name for name in na_values if name not in names]:
        raise MdlmissError(f"na_values names {unknown[0]!r}, but the columns are {', '.join(names)}.")
    return {name: _gaps(standard, [(str(code), code) for code in _listed(na_values.get(name, []))]) for name in names}


def repeatable(na_values: NaValues) -> NaValues:
    """Return the same codes in a form that can be gone through twice, as an iterator cannot."""
    if isinstance(na_values, Mapping):
        return {name: _listed(codes) for name, codes in na_values.items()}
    return na_values if na_values is None or isinstance(na_values, TypedCodes) else _listed(na_values)


def count_blanked(gaps: Mapping[str, Gaps]) -> dict[str, dict[str, int]]:
    """Return, for each of the user's codes, how many values it blanked in each column that had any."""
    counts: dict[str, dict[str, int]] = {}
    for name, column in gaps.items():
        for code, count in column.blanked.items():
            counts.setdefault(code, {}).update({name: count} if count else {})
    return counts


def _split(text: str, names: Sequence[str]) -> tuple[str, str | None, str]:
    """Return the text, its column and its code. Unless a column's name comes before a "=", it is all code."""
    name = max((name for name in names if text.startswith(name + "=")), key=len, default=None)
    return text, name, text if name is None else text[len(name) + 1 :]


def _listed(codes: Codes) -> list[Any]:
    return list(codes) if isinstance(codes, Iterable) and not isinstance(codes, str | bytes) else [codes]


def _gaps(standard: frozenset[str], given: Sequence[tuple[str, str | float]]) -> Gaps:
    codes: dict[Cell, str] = {}
    for label, code in given:
        if isinstance(code, str):
            codes.setdefault(tidy(code), label)
            if "," not in code and (number := parse(tidy(code), ".")) is not None:
                codes.setdefault(number, label)
        elif isinstance(code, Real):
            codes.setdefault(str(code).removesuffix(".0"), label)
            codes.setdefault(float(code), label)
        else:
            raise MdlmissError(f"na_values must hold text or numbers, as in [-99, 'refused'], not {code!r}.")
    spellings = standard | {cell for cell in codes if isinstance(cell, str)}
    numbers = frozenset(cell for cell in codes if not isinstance(cell, str))
    return Gaps(spellings, numbers, codes, dict.fromkeys(codes.values(), 0))
