"""Find the table in a grid: its column names, its records, and what surrounds them."""

import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice

from mdlmiss.errors import MdlmissError
from mdlmiss.files._footer import drop_footer
from mdlmiss.files._gaps import Gaps
from mdlmiss.files._grid import Cell, Grid, filled, tidy
from mdlmiss.files._numbers import is_number, is_word, resembles_number

SAMPLE_ROWS = 200
_IMPORT_ID = re.compile(r"""\{\s*["']ImportId["']\s*:""")
# Its workbooks and older exports have no import ids, but these names have these texts below them.
_QUALTRICS = {
    "StartDate": "Start Date",
    "EndDate": "End Date",
    "RecordedDate": "Recorded Date",
    "ResponseId": "Response ID",
    "Status": "Response Type",
    "V1": "ResponseID",
}


@dataclass(frozen=True)
class Table:
    """Named columns of cells, with the line or row (`unit`) that each record came from."""

    columns: Mapping[str, Sequence[Cell]]
    numbers: Sequence[int]
    unit: str


def find_table(grid: Grid, header_row: int | None, skip_rows: Collection[int], notes: list[str]) -> Table:
    """Return the table, without its title, empty rows, empty margins, totals and footnotes."""
    header_row, header, body = split_at_header(grid, header_row, skip_rows, notes)
    for n in [n for n, row in body.items() if row == header and len(row) > 1]:
        notes.append(f"{grid.unit} {n} repeats the column names and was left out.")
        del body[n]
    drop_footer(body, grid.unit, notes)
    if not body:
        raise MdlmissError(f"there are no records below the column names on {grid.unit} {header_row}.")
    if grid.sep is not None:
        header = _align(header, body, grid.sep, notes)
    if len(header) == 1:  # with one column, an empty line among the records is a gap
        last = max(body)
        body = {n: body.get(n, [""]) for n in grid.numbers if header_row < n <= last and n not in skip_rows}
    cells = [[row[j] if j < len(row) else "" for row in body.values()] for j in range(len(header))]
    kept = [j for j, column in enumerate(cells) if header[j] != "" or column.count("") < len(column)]
    names = [str(header[j]) or f"column_{j + 1}" for j in kept]
    if unnamed := [name for j, name in zip(kept[1:], names[1:], strict=True) if header[j] == ""]:
        notes.append(f"some values have no name above them, and were read as {', '.join(unnamed)}.")
    columns = dict(zip(column_names(names), (cells[j] for j in kept), strict=True))
    return Table(columns, list(body), grid.unit)


def split_at_header(
    grid: Grid, header_row: int | None, skip_rows: Collection[int], notes: list[str]
) -> tuple[int, list[Cell], dict[int, list[Cell]]]:
    """Return the header's number, the header, and the rows below it that hold something, by their numbers."""
    rows = zip(grid.numbers, grid.rows, strict=True)
    occupied = {n: row for n, row in rows if n not in skip_rows and row.count("") < len(row) and not _is_fence(row)}
    if not occupied:
        raise MdlmissError("the file is empty. Save or export the table again.")
    if header_row is None:
        header_row = _find_header(occupied, grid.unit)
    elif header_row not in occupied:
        raise MdlmissError(f"header_row={header_row} is empty or skipped. The first {grid.unit} is number 1.")
    header = occupied[header_row]
    body = {n: row for n, row in occupied.items() if n > header_row}
    if extra := list(islice(body, _count_survey_headers(header, list(islice(body.values(), 2))))):
        where = f"{grid.unit}s {extra[0]} and {extra[1]} are" if extra[1:] else f"{grid.unit} {extra[0]} is"
        notes.append(f"{where} part of the header that Qualtrics writes, and not read as data.")
        for n in extra:
            del body[n]
    return header_row, header, body


def _count_survey_headers(header: list[Cell], below: Sequence[list[Cell]]) -> int:
    """Count the rows of question texts and import ids that Qualtrics puts below the names."""
    for count, row in enumerate(below, 1):
        if sum(bool(_IMPORT_ID.match(str(cell))) for cell in row) > len(filled(row)) / 2:
            return count
    pairs = zip(header, below[0], strict=False) if below else ()
    return int(any(_QUALTRICS.get(str(name)) == text for name, text in pairs))


def column_names(names: Sequence[str]) -> list[str]:
    """Return the names on one line each, without stray spaces. Refuse duplicates."""
    names = [" ".join(tidy(name).split()) for name in names]
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise MdlmissError(f"more than one column is called {repeated[0]!r}. Give each its own name.")
    return names


def refuse_second_header(table: Table, gaps: Mapping[str, Gaps]) -> None:
    """Stop at a first record with words in the numeric columns and a number in none, such as units."""
    words = []
    for name, (first, *others) in ((name, cells[:SAMPLE_ROWS]) for name, cells in table.columns.items()):
        values = [cell for cell in others if cell not in gaps[name]]
        if values and all(map(is_number, values)) and first not in gaps[name]:
            if resembles_number(first):
                return
            words.append((name, first))
    if words:
        n = table.numbers[0]
        raise MdlmissError(
            f"{table.unit} {n} has {words[0][1]!r} in the numeric column {words[0][0]!r}. If it is a row of "
            f"units, pass skip_rows=[{n}]; if it holds the column names, header_row={n}; if the value is a "
            "gap, list it in na_values."
        )


def _is_fence(row: list[Cell]) -> bool:
    return len(row) == 1 and str(row[0]).startswith("```")


def _find_header(occupied: Mapping[int, list[Cell]], unit: str) -> int:
    """Return the first row that names every column, or failing that the fullest above the records."""
    sample = list(occupied.items())[:SAMPLE_ROWS]
    later = [row for _, row in sample[len(sample) // 2 :]]
    used = sorted({j for row in later for j in filled(row)})
    numeric = [j for j in used if _mostly_numbers([row[j] for row in later if j < len(row)])]
    above: dict[int, int] = {}
    for n, row in sample:
        present = filled(row)
        if str(row[present[0]]).startswith("#") and len(row) != len(sample[-1][1]):
            continue
        if max(above.values(), default=0) >= max(len(used) / 2, 2) and _is_like(row, later):
            break  # the header leaves a column unnamed, and this is the first record
        in_numeric = [row[j] for j in numeric if j in present]
        if any(map(is_word, in_numeric)) or not any(map(resembles_number, in_numeric)):
            if len(present) >= min(len(used), 2) and set(used[1:]) <= set(present):
                return n
            above[n] = len(present)
        elif len(present) > len(used) / 2 and not str(row[present[0]]).endswith(":"):
            if max(above.values(), default=0) >= len(used) / 2:
                break
            raise MdlmissError(
                f"{unit} {n} holds numbers, and no row of column names was found above it. Add the names, "
                f"or point to them with header_row= (header_row={n} if these are the names)."
            )
    return max(reversed(above), key=above.__getitem__, default=sample[0][0])


def _is_like(row: list[Cell], records: Sequence[list[Cell]]) -> bool:
    """Tell whether a row nearly as full as the records has a number, a gap or one of their categories."""
    present = filled(row)
    if len(present) <= max(len(filled(record)) for record in records) / 2:
        return False
    others = [record for record in records if record != row]
    return any(not is_word(row[j]) or any(row[j] in other[j : j + 1] for other in others) for j in present)


def _mostly_numbers(cells: Sequence[Cell]) -> bool:
    return sum(map(is_number, cells)) >= max(sum(cell != "" and is_word(cell) for cell in cells), 1)


def _align(header: list[Cell], body: Mapping[int, list[Cell]], sep: str, notes: list[str]) -> list[Cell]:
    """Check that each line has a field for each name: otherwise values may sit in the wrong columns."""
    lengths = Counter(map(len, body.values()))
    if sep in " \t" and set(lengths) == {len(header) + 1} and any(row[-1] != "" for row in body.values()):
        labels = {row[0] for row in body.values()}
        if len(labels) == len(body):
            notes.append(
                "each line has one more field than the header, so the first was read as row names, as R "
                "writes them. If the last column is the unnamed one, add its name."
            )
            return ["", *header]
    named, usual = filled(header)[-1] + 1, lengths.most_common(1)[0][0]
    for n, row in body.items():
        spills = len(row) > len(header) and (len(row) != usual or filled(row)[-1] >= len(header))
        if spills or len(row) < named:
            remedy = "Quote any value that holds the separator" if spills else "Give each gap its own field"
            raise MdlmissError(
                f"line {n} has {len(row)} fields but the header has {named}, when split at {sep!r}. "
                f"{remedy}, name the right sep=, or leave the line out with skip_rows=[{n}]."
            )
    return header
