"""Read the cells of a worksheet: xlsx, xls or ods."""

import datetime
import io
import re
import zipfile
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import islice
from typing import Any
from xml.etree import ElementTree

from mdlmiss.errors import MdlmissError
from mdlmiss.files._extras import reader
from mdlmiss.files._grid import Cell, Grid, tidy
from mdlmiss.files._xlsx import values_only

Rows = list[list[Any]]
# The first row, the row after the last, and the first column of merged cells, all from 0.
Merges = list[tuple[int, int, int]]

_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_OFFICE = "{urn:oasis:names:tc:opendocument:xmlns:office:1.0}"
_CALC = "{urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0}"


def read_sheet(raw: bytes, kind: str, sheet: str | None) -> Grid:
    """Return the named sheet, or the only visible one that holds a table."""
    values, merges = {"xlsx": _read_xlsx, "xls": _read_xls, "ods": _read_ods}[kind](raw, sheet)
    rows = [[_cell(value) for value in row] for row in values]
    # A cell merged down several rows, as a subject's id often is, applies to each of them.
    for top, end, j in merges:
        for row in rows[top + 1 : end]:
            row[j : j + 1] = rows[top][j : j + 1]
    return Grid(rows, list(range(1, len(rows) + 1)), None)


def _read_xlsx(raw: bytes, sheet: str | None) -> tuple[Rows, Merges]:
    with reader("openpyxl", "xlsx") as openpyxl:
        raw = values_only(raw)
        book = openpyxl.load_workbook(io.BytesIO(raw), keep_links=False)
        visible = {page.title: page.sheet_state == "visible" for page in book.worksheets}
        page = book[_choose(visible, lambda title: book[title].values, sheet)]
        if formulas := [cell.coordinate for row in page.rows for cell in row if cell.data_type == "f"]:
            page = openpyxl.load_workbook(io.BytesIO(raw), keep_links=False, data_only=True)[page.title]
            for address in formulas:
                if page[address].value is None and page[address].data_type == "n":  # a result of "" is a gap
                    raise _uncalculated(f"cell {address}")
        return list(page.values), [(area.min_row - 1, area.max_row, area.min_col - 1) for area in page.merged_cells]


def _read_xls(raw: bytes, sheet: str | None) -> tuple[Rows, Merges]:
    with reader("xlrd", "xls") as xlrd:
        try:
            book = xlrd.open_workbook(file_contents=raw, formatting_info=True, logfile=io.StringIO())
        except (xlrd.XLRDError, xlrd.compdoc.CompDocError) as error:
            raise MdlmissError(
                f"this workbook is password-protected or may be damaged ({error}). Save it again, with no password."
            ) from None

        def value(cell: Any) -> Any:
            if cell.ctype == xlrd.XL_CELL_DATE and 0 <= cell.value < 2_958_466:
                moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
                return moment if cell.value >= 1 else moment.time()
            if cell.ctype == xlrd.XL_CELL_ERROR:
                return xlrd.error_text_from_code[cell.value]
            return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else _whole(cell.value)

        def rows(title: str) -> Iterable[list[Any]]:
            return ([value(cell) for cell in row] for row in book.sheet_by_name(title).get_rows())

        title = _choose({page.name: not page.visibility for page in book.sheets()}, rows, sheet)
        return list(rows(title)), [area[:3] for area in book.sheet_by_name(title).merged_cells]


def _read_ods(raw: bytes, sheet: str | None) -> tuple[Rows, Merges]:
    with reader("python_calamine", "ods") as calamine:
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(raw))

        def rows(title: str) -> Rows:
            return [list(map(_whole, row)) for row in book.get_sheet_by_name(title).to_python(skip_empty_area=False)]

        visible = {page.name: page.visible == calamine.SheetVisibleEnum.Visible for page in book.sheets_metadata}
        title = _choose(visible, rows, sheet)
        values = rows(title)
        return values, _complete_ods(zipfile.ZipFile(io.BytesIO(raw)).read("content.xml"), title, values)


def _complete_ods(content: bytes, title: str, values: Rows) -> Merges:
    """Find what calamine gives as empty cells: errors, which are put into `values`, and merged cells."""
    merges: Merges = []
    if not re.search(rb"rows-spanned|:formula=", content):
        return merges
    pages = ElementTree.fromstring(content).iter(_TABLE + "table")
    i = 0
    for row in next(page for page in pages if page.get(_TABLE + "name") == title).iter(_TABLE + "table-row"):
        j = 0
        for cell in row:
            if (span := int(cell.get(_TABLE + "number-rows-spanned", 1))) > 1:
                merges.append((i, i + span, j))
            text = "".join("".join(part.itertext()) for part in cell if part.tag.endswith("}p"))
            if cell.get(_CALC + "value-type") == "error" and i < len(values) and j < len(values[i]):
                values[i][j] = text
            elif cell.get(_TABLE + "formula") and not cell.get(_OFFICE + "value-type") and not len(cell):
                raise _uncalculated(f"row {i + 1}, column {j + 1}")
            j += int(cell.get(_TABLE + "number-columns-repeated", 1))
        i += int(row.get(_TABLE + "number-rows-repeated", 1))
    return merges


def _choose(visible: Mapping[str, bool], rows: Callable[[str], Iterable[Sequence[Any]]], sheet: str | None) -> str:
    if sheet is not None:
        if sheet not in visible:
            raise MdlmissError(f"there is no sheet {sheet!r}. The sheets are {', '.join(map(repr, visible))}.")
        return sheet
    shown = [title for title in visible if visible[title]]
    if len(visible) == 1:
        return next(iter(visible))
    tables = [title for title in shown if _holds(rows(title), 2)] or [
        title for title in shown if _holds(rows(title), 1)
    ]
    if len(tables) > 1:
        raise MdlmissError(f"several sheets hold a table: {', '.join(map(repr, tables))}. Choose one with sheet=.")
    return next(iter(tables or visible))


def _holds(rows: Iterable[Sequence[Any]], width: int) -> bool:
    """Tell whether two rows have at least `width` values."""
    wide = (row for row in rows if len(row) - row.count(None) - row.count("") >= width)
    return len(list(islice(wide, 2))) == 2


def _uncalculated(place: str) -> MdlmissError:
    """A formula that was never calculated would pass for a gap."""
    return MdlmissError(
        f"the formula in {place} has no saved result. Open the workbook in a spreadsheet program and save it again."
    )


def _whole(value: Any) -> Any:
    """Return 3.0 as 3, so that it is spelled as the sheet shows it."""
    return int(value) if isinstance(value, float) and value.is_integer() and abs(value) < 2**53 else value


def _cell(value: object) -> Cell:
    if value is None:
        return ""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return value
    if type(value) is datetime.date:
        value = datetime.datetime.combine(value, datetime.time())
    return tidy(str(value))
