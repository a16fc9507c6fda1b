"""Split text into cells, finding the separator if it is not given."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice

from mdlmiss.errors import MdlmissError
from mdlmiss.files._grid import Cell, Grid, tidy
from mdlmiss.files._numbers import is_number

# In order of precedence: commas and spaces turn up inside values more often than the others.
_SEPARATORS = "\t;|, "
_SAMPLE_ROWS = 200


def split(text: str, sep: str | None, notes: list[str]) -> Grid:
    """Return the cells of delimited text."""
    if re.match(r"""\s*(<[?!]|<html|<table|\{\s*"|\[\s*[\[{]|\{\\rtf)""", text, re.IGNORECASE):
        raise MdlmissError("this is HTML, XML, JSON or RTF, not a table. Save the table as CSV or xlsx.")
    if declared := re.match(r'"?sep=(.)"?[,;\t]*(?=\n)', text, re.IGNORECASE):
        sep, text = sep or declared[1], text[declared.end() :]
    sep = sep or _find_separator(text[:1_000_000])
    rows: list[list[Cell]] = []
    numbers: list[int] = []
    reader = csv.reader(_lines(text, sep), delimiter=sep, skipinitialspace=True, strict=True)
    start = 1
    try:
        for row in reader:
            if reader.line_num > start and _swallows_a_row(row, sep):
                notes.append(
                    f"a quoted value runs from line {start} to line {reader.line_num} and seems to hold "
                    "whole rows. If its quotation marks are strays, remove them."
                )
            rows.append(list(map(tidy, row)))
            numbers.append(start)
            start = reader.line_num + 1
    except csv.Error as error:
        raise MdlmissError(
            f"a quotation mark on line {start} is not closed at the end of its value ({error}). "
            'Remove it, or quote the whole value and write each mark inside it as "".'
        ) from None
    return Grid(rows, numbers, sep)


def _lines(text: str, sep: str) -> Iterator[str]:
    if sep == " ":
        return (line.replace("\t", " ").strip() + "\n" for line in io.StringIO(text))
    # Spaces between a closing quote and the separator, which the strict reader refuses.
    return io.StringIO(re.sub(f'(?<!")" +(?={re.escape(sep)}|$)', '"', text, flags=re.MULTILINE))


def _swallows_a_row(row: list[str], sep: str) -> bool:
    return any("\n" in cell and cell.count(sep) >= max(len(row) - 1, 1) for cell in row)


def _find_separator(text: str) -> str:
    """Prefer a separator that gives every row one length, then the one that sets most numbers apart."""
    scores = {}
    for sep in _SEPARATORS:
        reader = csv.reader(_lines(text, sep), delimiter=sep, skipinitialspace=True)
        try:
            rows = [row for row in islice(reader, _SAMPLE_ROWS) if any(map(tidy, row))]
        except csv.Error:
            continue
        lengths = Counter(len(row) for row in rows if len(row) > 1)
        if not lengths:
            continue
        regular = max(lengths.values()) / len(rows)
        numbers = sum(is_number(tidy(cell)) for row in rows if len(row) > 1 for cell in row[:50])
        if sep == " " and (regular < 0.5 or numbers < len(rows) / 3):
            continue
        scores[sep] = (regular == 1 and sep != " ", numbers, regular)
    return max(scores, key=scores.__getitem__, default=",")
