"""Read a long, regular text file with pandas' C reader.

The first lines are read cell by cell, which settles the separator, the header and the decimal mark. The rest
goes to pandas a block at a time. Whatever could make the result differ from reading every cell raises NotClean.
"""

import codecs
import io
from collections import deque
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import islice
from typing import IO, Any

import numpy as np
import pandas as pd

from mdlmiss.errors import MdlmissError
from mdlmiss.files._decode import decode
from mdlmiss.files._delimited import split
from mdlmiss.files._footer import DEPTH, may_be_footer
from mdlmiss.files._gaps import Gaps, NaValues, gaps_by_column
from mdlmiss.files._grid import Cell, tidy
from mdlmiss.files._header import SAMPLE_ROWS, Table, column_names, refuse_second_header, split_at_header
from mdlmiss.files._lines import Block, NotClean, check
from mdlmiss.files._numbers import MARKS, is_number, parse_all, read_numbers
from mdlmiss.files._values import EXACT, Coded, Column, build_frame, without_gaps

HEAD_LINES = 400
BLOCK_BYTES = 2**22
_FEW = 50  # distinct values, beyond which text is not checked for two spellings of one category


@dataclass(frozen=True)
class _Layout:
    """What the first lines show. `first` is the line of the first record, and `offset` its place in bytes."""

    sep: str
    header: list[Cell]
    names: list[str]
    rows: list[list[Cell]]
    first: int
    offset: int
    encoding: str
    is_spaced: bool


class _HoldsText(Exception):
    """These columns must be read as text, although they began as numbers."""


def read_clean(
    stream: IO[bytes],
    *,
    na_values: NaValues,
    keep_default_na: bool,
    sep: str | None,
    decimal: str | None,
    encoding: str | None,
    header_row: int | None,
    skip_rows: Collection[int],
    notes: list[str],
) -> tuple[pd.DataFrame, pd.Index, dict[str, Gaps]] | None:
    """Return the table, its line numbers and its gaps, or None if the file is short or irregular."""
    found: list[str] = []
    try:
        layout = _find_layout(stream, sep, encoding, header_row, skip_rows, found)
        gaps = gaps_by_column(layout.names, na_values, keep_default_na)
        head = dict(zip(layout.names, zip(*layout.rows, strict=True), strict=True))
        refuse_second_header(Table(head, [layout.first], "line"), gaps)
        sample = {name: [cell for cell in dict.fromkeys(head[name]) if cell not in gaps[name]] for name in head}
        mark, witnesses = (decimal, []) if decimal else _find_mark(sample)
        if mark == layout.sep:
            raise NotClean
        textual = {name for name in head if _needs_spelling(sample[name], gaps[name], mark)}
        serial = {name for name in textual if _is_serial(sample[name], gaps[name])}
        textual -= serial
        for attempt in range(4):
            try:
                columns, places = _read_columns(stream, layout, gaps, mark, textual if attempt < 3 else head, serial)
                break
            except _HoldsText as more:
                textual.update(more.args)
        if all(map(_may_hold, columns.values(), layout.header, gaps.values())):
            raise NotClean  # the header may be repeated
        coded = {name: without_gaps(c, gaps[name]) for name, c in columns.items() if isinstance(c, Coded)}
        numbers = read_numbers({name: column.levels for name, column in coded.items()}, mark, layout.sep, found)
        if not decimal:
            is_proved = any(name in numbers or isinstance(columns[name], np.ndarray) for name in witnesses)
            _confirm_mark(stream, layout, mark, is_proved, coded, numbers)
    except (NotClean, MdlmissError, UnicodeError, LookupError, pd.errors.ParserError):
        return None
    notes += found
    columns |= coded
    return build_frame(columns, numbers, places, gaps, decimal, notes), places, gaps


def _find_layout(
    stream: IO[bytes],
    sep: str | None,
    encoding: str | None,
    header_row: int | None,
    skip_rows: Collection[int],
    notes: list[str],
) -> _Layout:
    lines = list(islice(stream, HEAD_LINES))
    head = b"".join(lines)
    codec = "utf-8" if head.startswith(codecs.BOM_UTF8) else codecs.lookup(encoding or "utf-8").name
    if len(lines) < HEAD_LINES or not codec.startswith(("utf-8", "ascii", "cp125", "iso8859")):
        raise NotClean
    if b"\0" in head or b"\r" in head.replace(b"\r\n", b""):
        raise NotClean
    grid = split(decode(head, encoding, notes), sep, notes)
    if notes or grid.sep is None or grid.sep not in "\t;|,":
        raise NotClean
    _, header, body = split_at_header(grid, header_row, skip_rows, notes)
    if len(body) < SAMPLE_ROWS or len(header) < 2 or {len(row) for row in body.values()} != {len(header)}:
        raise NotClean
    first, rows = min(body), list(body.values())
    # Only a column of row labels, as R and pandas write it, may lack a name.
    if max(skip_rows, default=0) > first or "" in header[1:] or not any(row[0] != "" for row in [header, *rows]):
        raise NotClean
    names = column_names([str(cell) or "column_1" for cell in header])
    return _Layout(
        grid.sep, header, names, rows, first, sum(map(len, lines[: first - 1])), codec, f"{grid.sep} ".encode() in head
    )


def _find_mark(sample: Mapping[str, Sequence[Cell]]) -> tuple[str, list[str]]:
    """Return the decimal mark, and the columns that can be read with no other."""
    fits = {mark: {name for name, cells in sample.items() if parse_all(cells, mark) is not None} for mark in MARKS}
    commas = fits[","] - fits["."]
    return (",", list(commas)) if commas else (".", list(fits["."] - fits[","]))


def _confirm_mark(
    stream: IO[bytes], layout: _Layout, mark: str, is_proved: bool, coded: Mapping[str, Coded], numeric: Collection[str]
) -> None:
    """Check that the whole file shows the decimal mark that its first lines did, and no other."""
    other = "," if mark == "." else "."
    for name, column in coded.items():
        is_at_odds = name not in numeric or other in "".join(map(str, column.levels))
        if is_at_odds and parse_all(column.levels, other) is not None:
            raise NotClean
    is_settled = is_proved or (mark, layout.sep) == (".", ",")
    if not is_settled and any(mark.encode() in text for text in _blocks(stream, layout)):
        raise NotClean


def _needs_spelling(cells: Sequence[Cell], gaps: Gaps, mark: str) -> bool:
    """Tell whether a column is text, or has a code such as "-9,5" that matches only as it is spelled."""
    spelled = (code for code in gaps.codes if isinstance(code, str) and is_number(code))
    return parse_all(cells, mark) is None or any("," in code or (mark, "." in code) == (",", True) for code in spelled)


def _is_serial(cells: Sequence[Cell], gaps: Gaps) -> bool:
    """Tell whether a column begins with identifiers such as P017, in which there is nothing to find."""
    texts = [code for code in gaps.codes if isinstance(code, str) and code[:1].isalpha() and code[-1:].isdigit()]
    return len(cells) > _FEW and not texts and all(str(cell)[-1].isdigit() and str(cell)[0].isalpha() for cell in cells)


def _may_hold(column: Column, cell: Cell, gaps: Gaps) -> bool:
    if isinstance(column, pd.Series):
        return str(cell)[-1:].isdigit()
    return cell in column.levels if isinstance(column, Coded) else is_number(cell) or cell in gaps


def _blocks(stream: IO[bytes], layout: _Layout) -> Iterator[bytes]:
    """Yield whole lines as UTF-8. Wide tables get longer blocks, since each column of each has its cost."""
    stream.seek(layout.offset)
    while text := stream.read(max(BLOCK_BYTES, BLOCK_BYTES // 128 * min(len(layout.names), 1024))):
        text += stream.readline()
        text = text if text.isascii() else text.decode(layout.encoding).encode()
        yield text if text.endswith(b"\n") else text + b"\n"


def _read_columns(
    stream: IO[bytes],
    layout: _Layout,
    gaps: Mapping[str, Gaps],
    mark: str,
    textual: Collection[str],
    serial: Collection[str],
) -> tuple[dict[str, Column], pd.Index]:
    """Read `textual` columns as their distinct values, `serial` ones as they stand, and the others as numbers."""
    names = layout.names
    serial = [name for name in serial if name not in textual]
    numeric = [name for name in names if name not in textual and name not in serial]
    few = [name for j, name in enumerate(names) if name in textual and len({row[j] for row in layout.rows}) <= _FEW]
    dtypes = dict.fromkeys(textual, object) | dict.fromkeys(serial, str) | dict.fromkeys(few, "category")
    options = {
        "sep": layout.sep,
        "decimal": mark,
        "names": names,
        "skipinitialspace": layout.is_spaced,  # which slows pandas; without it " NA" is read as text, then tidied
        # The user's codes are left in, to be counted.
        "na_values": {name: list(gaps[name].spellings - gaps[name].codes.keys()) for name in numeric},
    }
    parts: dict[str, list[Any]] = {name: [] for name in names}
    records: list[np.ndarray] = []
    last: deque[bytes] = deque(maxlen=DEPTH)
    for text in _blocks(stream, layout):
        block = check(text, layout.sep, len(names))
        records.append(block.records)
        if not block.text:
            continue
        last.extend(block.text[block.breaks[-DEPTH - 1, -1] + 1 if len(block.breaks) > DEPTH else 0 :].splitlines())
        frame = _parse(block.text, dtypes, options)
        if len(frame) != len(block.breaks):
            raise NotClean
        strays = []
        for j, name in enumerate(names):
            if name in textual:
                parts[name].append(_factorize(frame[name]))
                continue
            parts[name].append(frame[name] if name in serial else frame[name].to_numpy())
            if not (block.is_serial(j) if name in serial else _is_plain(parts[name][-1], block, j)):
                strays.append(name)
        if strays:
            raise _HoldsText(*strays)
    if any(may_be_footer(row, layout.rows) for row in split(b"\n".join(last).decode(), layout.sep, []).rows):
        raise NotClean
    kept = np.concatenate(records)
    count = np.count_nonzero(kept)
    lines = range(layout.first, layout.first + count) if kept[:count].all() else np.flatnonzero(kept) + layout.first
    joins = dict.fromkeys(textual, _join) | dict.fromkeys(serial, partial(pd.concat, ignore_index=True))
    return {name: joins.get(name, np.concatenate)(parts.pop(name)) for name in names}, pd.Index(lines, name="line")


def _parse(text: bytes, dtypes: dict[str, Any], options: Mapping[str, Any]) -> pd.DataFrame:
    """Read a block. Categories are quickest, but pandas may convert them: `dtypes` then changes to plain text."""
    frame = pd.read_csv(io.BytesIO(text), dtype=dtypes, **options, **_fixed_options())
    levels = {name: frame[name].cat.categories for name, dtype in dtypes.items() if dtype == "category"}
    converted = [name for name, found in levels.items() if found.inferred_type != "string"]
    dtypes |= dict.fromkeys(converted, object)
    return _parse(text, dtypes, options) if converted else frame


@cache
def _fixed_options() -> dict[str, Any]:
    """Return read_csv's options. Before it read every digit by default, pandas had to be asked."""
    hard = [0.1 + k / 7e5 for k in range(50)]
    is_exact = pd.read_csv(io.StringIO("\n".join(map(repr, hard))), header=None)[0].tolist() == hard
    options = {"header": None, "engine": "c", "low_memory": False, "keep_default_na": False, "skip_blank_lines": False}
    return options if is_exact else options | {"float_precision": "round_trip"}


def _is_plain(values: np.ndarray, block: Block, j: int) -> bool:
    """Tell whether these are numbers, and not identifiers that would merge as numbers."""
    if values.dtype.kind not in "if" or np.fmax.reduce(values) >= EXACT or np.fmin.reduce(values) <= -EXACT:
        return False
    return bool((values[:100] % 1 > 0).any()) or not block.spoils_integers(j)


def _factorize(column: pd.Series) -> tuple[np.ndarray, list[str]]:
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes, order = pd.factorize(column.array.codes)
        levels = column.cat.categories[order]
    else:
        codes, levels = pd.factorize(column.to_numpy())
    return codes.astype(np.min_scalar_type(len(levels))), levels.tolist()


def _join(parts: Sequence[tuple[np.ndarray, list[str]]]) -> Coded:
    """Merge the blocks of a text column, and tidy each distinct value once."""
    texts = [tidy(text) for _, levels in parts for text in levels]
    merged, levels = pd.factorize(np.array(texts, object))
    merged = merged.astype(np.int32)
    starts = np.cumsum([0, *(len(own) for _, own in parts)])
    return Coded(
        np.concatenate([merged[start:][codes] for start, (codes, _) in zip(starts, parts, strict=False)]),
        levels.tolist(),
    )
