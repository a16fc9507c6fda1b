"""Give each column of cells its type."""

import re
import string
import unicodedata
from collections.abc import Mapping, Sequence
from itertools import compress
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from mdlmiss.files._footer import note_unlabelled
from mdlmiss.files._gaps import Gaps
from mdlmiss.files._grid import Cell
from mdlmiss.files._header import Table
from mdlmiss.files._numbers import parse, read_numbers, resembles_number
from mdlmiss.files._suspects import note_codes, note_suspects, suspect_texts

EXACT = 2**53
_NEVER_FIRST = frozenset(string.ascii_letters) - set("iI")  # in a number, which may be inf
_YEAR_FIRST = re.compile(r"\d{4}[-/]\d\d[-/]\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?)?")
_YEAR_LAST = re.compile(r"\d\d?([-/. ])(\d\d?|[^\W\d]{3,9})\1(\d\d|\d{4})( .*)?")


class Coded(NamedTuple):
    """A column as its distinct values, in order of appearance, and each cell's position among them."""

    codes: np.ndarray
    levels: list[Cell]


# Cells to convert, or numbers to inspect, or identifiers to take as they are.
Column: TypeAlias = Coded | np.ndarray | pd.Series


def to_frame(
    table: Table, gaps: Mapping[str, Gaps], decimal: str | None, sep: str | None, notes: list[str]
) -> tuple[pd.DataFrame, pd.Index]:
    """Return the table with numbers, truth values and dates converted and gaps as NaN, and its places."""
    coded = {name: without_gaps(_factorize(cells), gaps[name]) for name, cells in table.columns.items()}
    numbers = read_numbers({name: column.levels for name, column in coded.items()}, decimal, sep, notes)
    places = pd.Index(table.numbers, name=table.unit)
    return build_frame(dict(coded), numbers, places, gaps, decimal, notes), places


def build_frame(
    read: dict[str, Column],
    numbers: Mapping[str, Sequence[float]],
    places: pd.Index,
    gaps: Mapping[str, Gaps],
    decimal: str | None,
    notes: list[str],
) -> pd.DataFrame:
    """Convert and inspect the columns, emptying `read`. `numbers` has the values of levels that are all numbers."""
    columns = {}
    for name in list(read):
        cells = read.pop(name)
        if isinstance(cells, pd.Series):
            column = cells
        elif not isinstance(cells, Coded):
            column = as_numbers(cells, gaps[name])
            note_suspects(name, column, notes)
        elif name in numbers:
            column = _numeric(name, cells.levels, np.array(numbers[name], float), cells.codes, gaps[name], notes)
            note_suspects(name, column, notes)
        elif (column := _truths_or_dates(cells.levels, cells.codes)) is None:
            texts = list(map(str, cells.levels))
            column = _expand(texts, cells.codes)
            if not _note_stray_text(name, cells.levels, cells.codes, places, decimal, notes):
                note_text(name, texts, notes)
                note_codes(name, suspect_texts(texts), notes)
        columns[name] = column
    frame = pd.DataFrame(columns, copy=False)
    note_unlabelled(frame, places, notes)
    return frame


def as_numbers(values: np.ndarray, gaps: Gaps) -> pd.Series:
    """Blank the user's codes. Return integers if every value is whole and present."""
    values = gaps.blank(values)
    if values.dtype.kind == "f" and _are_whole(values[:100]) and _are_whole(values):
        values = values.astype(np.int64)
    return pd.Series(values, copy=False)


def _are_whole(values: np.ndarray) -> bool:
    return bool(((np.abs(values) < EXACT) & (values == np.trunc(values))).all())


def note_text(name: str, levels: Sequence[str], notes: list[str]) -> None:
    """Add a note for categories that look like two spellings of one."""
    seen: dict[str, str] = {}
    for level in levels if len(levels) <= 50 else []:
        key = unicodedata.normalize("NFKC", level).casefold().replace(" ", "").rstrip(".")
        if (other := seen.setdefault(key, level)) != level:
            notes.append(
                f"column {name!r} holds both {other!r} and {level!r}, which are separate categories. "
                "If they are one, spell them alike."
            )
            return


def _factorize(cells: Sequence[Cell]) -> Coded:
    positions = {cell: position for position, cell in enumerate(dict.fromkeys(cells))}
    return Coded(np.array([positions[cell] for cell in cells]), list(positions))


def without_gaps(column: Coded, gaps: Gaps) -> Coded:
    """Give the gaps the position -1, and count those that the user named."""
    codes, levels = column
    absent = (gaps.spellings | gaps.numbers).intersection(levels)
    if not absent:
        return column
    for cell in absent.intersection(gaps.codes):
        gaps.count(cell, (codes == levels.index(cell)).sum())
    kept = np.array([cell not in absent for cell in levels])
    return Coded(np.where(kept, kept.cumsum() - 1, -1)[codes], list(compress(levels, kept)))


def _expand(levels: Any, codes: np.ndarray) -> pd.Series:
    distinct = pd.Series(levels)
    return pd.Series(distinct.array.take(codes, allow_fill=True), dtype=distinct.dtype, copy=False)


def _numeric(
    name: str, levels: list[Cell], values: np.ndarray, codes: np.ndarray, gaps: Gaps, notes: list[str]
) -> pd.Series:
    """Return numbers, unless the cells are identifiers that would merge as numbers."""
    if levels and all(isinstance(cell, str) and cell.isdigit() for cell in levels):
        if values.max() >= EXACT:
            return _expand(levels, codes)
        if len(np.unique(values)) < len(levels):
            twin = pd.Series(values).duplicated().idxmax()
            notes.append(
                f"column {name!r} holds both {levels[int(np.argmax(values == values[twin]))]!r} and "
                f"{levels[twin]!r}, and was left as text to keep them apart. If they are one number, spell "
                "them alike."
            )
            return _expand(levels, codes)
        gaps.padded.update(
            {
                value: text
                for value, text in zip(values, map(str, levels), strict=True)
                if text[0] == "0" and len(text) > 1
            }
        )
    return as_numbers(np.append(values, np.nan)[codes], gaps)


def _truths_or_dates(levels: list[Cell], codes: np.ndarray) -> pd.Series | None:
    if all(str(cell).lower() in {"true", "false"} for cell in levels):
        column = _expand(pd.array([str(cell).lower() == "true" for cell in levels], "boolean"), codes)
        return column if column.hasnans else column.astype(bool)
    if all(_YEAR_FIRST.fullmatch(str(cell)) for cell in levels):
        spelled = [str(cell).replace("/", "-") for cell in levels]
        dates = pd.to_datetime(spelled, format="ISO8601", errors="coerce")
        return None if dates.hasnans else _expand(dates, codes)
    return None


def _note_stray_text(
    name: str, levels: list[Cell], codes: np.ndarray, places: pd.Index, decimal: str | None, notes: list[str]
) -> bool:
    """If a text column is mostly numbers, add a note naming the first cell that is not one."""
    numeric = np.array([str(cell)[0] not in _NEVER_FIRST and resembles_number(cell) for cell in levels])
    if not numeric.any():
        return False
    counts = np.bincount(codes[codes >= 0])
    if counts[numeric].sum() < counts.sum() / 2 and numeric.sum() < max(3, 0.75 * len(levels)):
        return False
    if all(_YEAR_LAST.fullmatch(str(cell)) for cell in levels):
        return False
    strays = min(
        ([i for i, cell in enumerate(levels) if parse(cell, mark) is None] for mark in decimal or ".,"),
        key=len,
    )
    stray = levels[strays[0]]
    place = f"{places.name} {places[int(np.argmax(codes == strays[0]))]}"
    others = f" and {len(strays) - 1} other such value(s)" if len(strays) > 1 else ""
    notes.append(
        f"column {name!r} looks numeric but was left as text, because of {stray!r} on {place}{others}. "
        f"Write it as a plain number or, if it is a gap, pass na_values={{{name!r}: [{stray!r}]}}."
    )
    return True
