"""Decide which values are gaps."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np

from mdlmiss.errors import MdlmissError
from mdlmiss.files._grid import Cell, tidy
from mdlmiss.files._numbers import parse

Codes = str | float | Iterable[str | float]
NaValues = Codes | Mapping[str, Codes] | None

_ANY_CASE = {form.format(n, a) for form in ("{}/{}", "#{}/{}") for n in "Nn" for a in "Aa"}
_STANDARD = frozenset({"NA", "<NA>", "NaN", "nan", ".", *_ANY_CASE})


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
