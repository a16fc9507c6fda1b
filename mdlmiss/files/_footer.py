"""Tell the rows of statistics and remarks below a table from its last records."""

import re
from collections.abc import Callable, Sequence
from decimal import Decimal
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from mdlmiss.files._grid import Cell, filled
from mdlmiss.files._numbers import MARKS, is_number, is_word, parse

Row = list[Cell]
Statistic = Callable[[np.ndarray], Any]

DEPTH = 20
_SAMPLE_ROWS = 200
_SD = partial(np.std, ddof=1)

# These words are seldom anything else.
_PLAIN: dict[str, list[Statistic]] = {
    r"(grand |sub ?)?totals?|sum|summe|gesamt|totale|totaal": [np.sum, np.mean, len],
    r"means?|averages?|avg|mittelwert|moyenne|promedio": [np.mean],
    r"median": [np.median],
    r"st(d|andard)?\.? ?dev(iation)?": [_SD, np.std],
    r"count|valid n|n valid": [len],
    r"minimum": [np.min],
    r"maximum": [np.max],
}
# These are also states, countries, initials and names.
_SHORT: dict[str, list[Statistic]] = {
    r"overall|all": [np.sum, np.mean, len],
    r"m|media": [np.mean],
    r"s\.?d|std": [_SD, np.std],
    r"s\.?e\.?m?|st(d|andard)?\.? ?err(or)?": [lambda x: _SD(x) / np.sqrt(len(x))],
    r"var(iance)?": [partial(np.var, ddof=1), np.var],
    r"n|obs|number|anzahl": [len],
    r"(n )?missing": [],
    r"min": [np.min],
    r"max": [np.max],
    r"range": [np.ptp],
    r"q1|25%": [partial(np.quantile, q=0.25)],
    r"50%": [np.median],
    r"q3|75%": [partial(np.quantile, q=0.75)],
    r"iqr": [lambda x: np.ptp(np.quantile(x, [0.25, 0.75]))],
}


def drop_footer(body: dict[int, Row], unit: str, notes: list[str]) -> None:
    """Remove statistics and footnotes from the end, with a note for each.

    A label alone removes nothing: the row must also hold the statistic, or be unfit for a record.
    """
    numbers, rows = list(body), list(body.values())
    start = len(rows)
    while start > max(len(rows) - DEPTH, 1) and may_be_footer(rows[start - 1], rows[: start - 1]):
        start -= 1
    start = next((k for k in range(start, len(rows)) if _opens_footer(rows[k:], rows[:k])), len(rows))
    for n, row in reversed(list(zip(numbers[start:], rows[start:], strict=True))):
        kind = "a footnote" if len(filled(row)) == 1 and _statistics(row) is None else "a summary row"
        notes.append(f"{unit} {n} ({_label(row)[:40]!r}) looks like {kind} and was left out.")
        del body[n]
    for k in range(max(start - DEPTH, 1), start):
        if _is_plain(rows[k]) and _is_new(rows[k], rows[:k] + rows[k + 1 : start]):
            notes.append(
                f"{unit} {numbers[k]} is labelled {_label(rows[k])!r} but was read as a record. If it is a "
                f"summary row, pass skip_rows=[{numbers[k]}]."
            )


def may_be_footer(row: Row, above: Sequence[Row]) -> bool:
    """Tell whether a row needs a closer look. With fewer rows above, no fewer rows do."""
    if _statistics(row) is not None:
        return _is_new(row, above)
    return _is_footnote(row, above) or (_is_among_numbers(row, above) and _is_new(row, above))


def _opens_footer(footer: Sequence[Row], records: Sequence[Row]) -> bool:
    row = footer[0]
    if _statistics(row) is None:
        return _is_footnote(row, records)
    if _holds_statistic(row, records):
        return True
    if _is_among_numbers(row, records) and (_is_plain(row) or _label(row).lower().rstrip(":") == "sd"):
        return True
    return _is_plain(row) and (
        _lacks_values(row, records) or any(_holds_statistic(later, records) for later in footer[1:])
    )


def _label(row: Row) -> str:
    return str(row[filled(row)[0]])


def _cells(rows: Sequence[Row], j: int) -> list[Cell]:
    return [row[j] for row in rows if j < len(row) and row[j] != ""]


def _statistics(row: Row) -> list[Statistic] | None:
    """Return what a label such as "Mean", "N:" or "Total (n = 60)" announces."""
    label = _label(row).lower()
    named = (_PLAIN | _SHORT).items()
    return next((found for words, found in named if re.fullmatch(rf"({words})\.?([ :(=].*)?", label)), None)


def _is_plain(row: Row) -> bool:
    return any(re.fullmatch(rf"({words})\.?:?( ?\(.*\))?", _label(row).lower()) for words in _PLAIN)


def _is_new(row: Row, others: Sequence[Row]) -> bool:
    j = filled(row)[0]
    return row[j] not in _cells(others, j)


def _first_cells(row: Row, above: Sequence[Row]) -> list[Cell]:
    """Return some of the cells above the row's label, from far enough up to be records."""
    j = filled(row)[0]
    cells = list(islice((other[j] for other in above if j < len(other) and other[j] != ""), 2 * _SAMPLE_ROWS))
    return cells[: min(len(cells) // 2 + 1, _SAMPLE_ROWS)]


def _is_among_numbers(row: Row, above: Sequence[Row]) -> bool:
    return is_word(_label(row)) and bool(sample := _first_cells(row, above)) and all(map(is_number, sample))


def _is_footnote(row: Row, above: Sequence[Row]) -> bool:
    """Tell a remark from the identifier of a record whose other values are all missing."""
    if filled(row) != [0] or len(above[0]) == 1 or not is_word(row[0]) or not (sample := _first_cells(row, above)):
        return False
    return all(map(is_number, sample)) or _label(row).count(" ") > 1 + max(str(c).count(" ") for c in sample)


def _lacks_values(row: Row, records: Sequence[Row]) -> bool:
    """Tell whether the row has only its label, or no text where every record has some."""
    present = filled(row)
    blank = (_cells(records, j) for j in range(len(records[0])) if j not in present)
    return (len(present) == 1 and len(records[0]) > 1) or any(
        len(cells) == len(records) and all(map(is_word, cells[:_SAMPLE_ROWS])) for cells in blank
    )


def _holds_statistic(row: Row, records: Sequence[Row]) -> bool:
    """Tell whether the row's numbers are what its label says, to more digits than chance would give."""
    statistics = _statistics(row) or []
    given = [j for j in filled(row)[1:] if is_number(row[j])]
    digits = [_agreement(row[j], _cells(records, j), statistics) for j in given]
    if digits and all(digits):
        return sum(digits) >= 2 or _is_plain(row) or _is_among_numbers(row, records)
    return 2 * sum(map(bool, digits)) >= len(digits) and sum(digits) >= (2 if _is_plain(row) else 4)


def _agreement(cell: Cell, column: Sequence[Cell], statistics: Sequence[Statistic]) -> int:
    """Return the number of digits to which the cell is one of the column's statistics, or 0 if it is none."""
    for mark in MARKS:
        shown = parse(cell, mark)
        if shown is None or not np.isfinite(shown):
            continue
        values = np.array([parse(other, mark) for other in column], float)
        values = values[np.abs(values) < 1e150]
        if len(values) < 2:
            continue
        _, digits, exponent = Decimal(repr(shown).removesuffix(".0")).as_tuple()
        slack = 0.5001 * 10.0 ** int(exponent) + 1e-9 * abs(shown)
        if any(abs(statistic(values) - shown) <= slack for statistic in statistics):
            return len(digits)
    return 0


def note_unlabelled(frame: pd.DataFrame, places: pd.Index, notes: list[str]) -> None:
    """Add a note if the last rows hold their columns' sums or means, but have no label that says so."""
    columns = [column.to_numpy() for _, column in frame.items() if column.dtype.kind in "iuf"]
    for k in range(len(frame) - 1, max(len(frame) - 4, 2), -1):
        given = [values for values in columns if np.isfinite(values[k])]
        is_last = k == len(frame) - 1
        if is_last and given and all(map(partial(_is_sum, k), given)):
            if not any((np.abs(values[:k]) > 0).sum() >= 3 for values in given):
                continue
            what, rows = "sum", "totals"
        elif given and frame.iloc[k].hasnans and all(map(partial(_is_mean, k), given)):
            if all(values[k] in values[:k] for values in given) or not _has_new_gap(frame, k):
                continue
            what, rows = "mean", "means"
        else:
            continue
        notes.append(
            f"each number on {places.name} {places[k]} is the {what} of its column, but it was read as a record. "
            f"If it is a row of {rows}, pass skip_rows={places[k:].tolist()}."
        )
        return


def _is_sum(k: int, values: np.ndarray) -> bool:
    with np.errstate(all="ignore"):
        return bool(np.isclose(values[k], np.sum(values[:k], where=np.isfinite(values[:k]), dtype=float), rtol=1e-4))


def _is_mean(k: int, values: np.ndarray) -> bool:
    above = values[:k][np.abs(values[:k]) < 1e150]
    decimals = len(repr(float(values[k])).partition(".")[2])
    return len(above) > 2 and bool(np.isclose(values[k], above.mean(), 1e-9, 0.5001 * 10.0**-decimals))


def _has_new_gap(frame: pd.DataFrame, k: int) -> bool:
    """Tell whether row k lacks a value, such as an identifier, that every row above it has."""
    return any(pd.isna(column.iloc[k]) and not column.iloc[:k].hasnans for _, column in frame.items())
