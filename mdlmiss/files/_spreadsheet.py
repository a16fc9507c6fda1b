"""Read the cells of an xlsx worksheet."""

import io
import warnings
from itertools import islice
from typing import Any

from mdlmiss.errors import MdlmissError
from mdlmiss.files._extras import reader
from mdlmiss.files._grid import Cell, Grid, tidy


def read_sheet(raw: bytes, sheet: str | None) -> Grid:
    """Return the named sheet, or the only visible one that holds a table."""
    with reader("openpyxl", "xlsx") as openpyxl, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions it would not save
        page = _choose(openpyxl.load_workbook(io.BytesIO(raw)), sheet)
        if formulas := [cell.coordinate for row in page.rows for cell in row if cell.data_type == "f"]:
            page = openpyxl.load_workbook(io.BytesIO(raw), data_only=True)[page.title]
            _require_results(page, formulas)
        rows = [[_cell(value) for value in row] for row in page.values]
        # A cell merged down several rows, as a subject's id often is, applies to each of them.
        for merged in page.merged_cells.ranges:
            for row in rows[merged.min_row : merged.max_row]:
                row[merged.min_col - 1] = rows[merged.min_row - 1][merged.min_col - 1]
    return Grid(rows, list(range(1, len(rows) + 1)), None)


def _choose(book: Any, sheet: str | None) -> Any:
    pages = {page.title: page for page in book.worksheets}
    if sheet is not None:
        if sheet not in pages:
            raise MdlmissError(f"there is no sheet {sheet!r}. The sheets are {', '.join(map(repr, pages))}.")
        return pages[sheet]
    visible = [page for page in pages.values() if page.sheet_state == "visible"]
    tables = [page for page in visible if _holds(page, 2)] or [page for page in visible if _holds(page, 1)]
    if len(tables) > 1:
        titles = ", ".join(repr(page.title) for page in tables)
        raise MdlmissError(f"several sheets hold a table: {titles}. Choose one with sheet=.")
    return (tables or book.worksheets)[0]


def _holds(page: Any, width: int) -> bool:
    """Tell whether two rows have at least `width` values."""
    wide = (row for row in page.values if len(row) - row.count(None) >= width)
    return len(list(islice(wide, 2))) == 2


def _require_results(page: Any, formulas: list[str]) -> None:
    """Stop at a formula that was never calculated, which would pass for a gap. A result of "" is one."""
    for address in formulas:
        if page[address].value is None and page[address].data_type == "n":
            raise MdlmissError(
                f"the formula in cell {address} has no saved result. Open the workbook in a spreadsheet "
                "program and save it again."
            )


def _cell(value: object) -> Cell:
    if value is None:
        return ""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return value
    return tidy(str(value))
