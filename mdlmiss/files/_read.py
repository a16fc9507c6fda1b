"""Read a table from a file, as people really save it."""

import os
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field
from numbers import Integral
from pathlib import Path

import pandas as pd

from mdlmiss.errors import MdlmissError, MdlmissWarning
from mdlmiss.files._binary import READSTAT, clean_stored, read_stored
from mdlmiss.files._decode import decode
from mdlmiss.files._delimited import split
from mdlmiss.files._fast import read_clean
from mdlmiss.files._formats import WORKBOOKS, opened
from mdlmiss.files._gaps import NaValues, count_blanked, gaps_by_column, repeatable
from mdlmiss.files._header import find_table, refuse_second_header
from mdlmiss.files._numbers import MARKS
from mdlmiss.files._spreadsheet import read_sheet
from mdlmiss.files._values import to_frame

_APPLIES_TO = {
    "sep": {"text"},
    "sheet": {*WORKBOOKS, "SAS transport"},
    "decimal": {"text", *WORKBOOKS},
    "header_row": {"text", *WORKBOOKS},
    "skip_rows": {"text", *WORKBOOKS},
    "encoding": {"text", "rds", *READSTAT} - {"SPSS portable"},
}


@dataclass(frozen=True)
class Loaded:
    """A file's table, with the warnings from reading it and the place of each record.

    `places` is named "line" or "row" and counts as the user's editor does. For a format with neither, it is
    named "record" and counts from 1. `blanked` counts, by code in `na_values` and then by column, the values
    that became gaps. `padded` has, by column, the spellings of numbers that lost their leading zeros.
    """

    frame: pd.DataFrame
    notes: list[str]
    places: pd.Index
    blanked: dict[str, dict[str, int]] = field(default_factory=dict)
    padded: dict[str, dict[float, str]] = field(default_factory=dict)


def read_table(
    path: str | os.PathLike[str],
    *,
    na_values: NaValues = None,
    keep_default_na: bool = True,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    header_row: int | None = None,
    skip_rows: Iterable[int] | None = None,
    labels: bool = True,
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel, ods, Stata, SPSS, SAS, rds or Parquet file.

    The format, encoding, separator, decimal mark and header are found from the file. Where it could be read
    in two ways, an error or a warning names the place and the option that settles it.

    Parameters
    ----------
    path : str or path-like
        A local file. Text may be compressed with gzip, bzip2 or xz.
    na_values : str, number, list of these, or mapping from column name to these, optional
        Further values that mean a gap, such as ``[-99, "refused"]``. A number matches however it is
        spelled. No such code is a gap unless it is listed here.
    keep_default_na : bool, default True
        Whether ``NA``, ``<NA>``, ``NaN``, ``nan``, ``.`` and, in any letter case, ``N/A`` and ``#N/A`` are gaps.
        An empty cell always is. ``None`` is an ordinary category.
    sep : str, optional
        The character between the fields of a text file. ``" "`` means any run of blanks.
    decimal : {".", ","}, optional
        The decimal mark. The other mark may then group thousands.
    encoding : str, optional
        The code page of a text, Stata, SPSS, SAS or rds file. A byte-order mark overrides it.
    sheet : str, optional
        The name of the worksheet, or of the data set in a SAS transport file. Needed if there are several.
    header_row : int, optional
        The line or row of the column names, counted from 1 as an editor shows it.
    skip_rows : list of int, optional
        Lines or rows to leave out, counted in the same way.
    labels : bool, default True
        Whether a Stata or SPSS column whose values all have labels becomes categorical. A column of zeros
        and ones stays numeric either way.

    Returns
    -------
    pandas.DataFrame
        One row a record, indexed from 0.

    Raises
    ------
    MdlmissError
        If the file is unreadable or ambiguous, or an option does not apply to its format.

    Warns
    -----
    MdlmissWarning
        If a value looks like a code for a gap, a numeric column holds text, a code page was assumed, or a
        row of totals or a footnote was left out.
    """
    loaded = load(
        path,
        na_values=na_values,
        keep_default_na=keep_default_na,
        sep=sep,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
        header_row=header_row,
        skip_rows=skip_rows,
        labels=labels,
    )
    for note in loaded.notes:
        warnings.warn(note, MdlmissWarning, stacklevel=2)
    return loaded.frame


def load(
    path: str | os.PathLike[str],
    *,
    na_values: NaValues = None,
    keep_default_na: bool = True,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    header_row: int | None = None,
    skip_rows: Iterable[int] | None = None,
    labels: bool = True,
) -> Loaded:
    """Read a file as read_table() does, but return the warnings instead of issuing them."""
    if not isinstance(path, str | os.PathLike):
        raise MdlmissError(f"read_table takes the path of a file, not a {type(path).__name__}.")
    sep = "\t" if sep in ("\\t", "tab") else sep
    skipped = _checked_options(sep, decimal, encoding, sheet, header_row, skip_rows)
    na_values = repeatable(na_values)
    notes: list[str] = []
    try:
        file = _existing(path)
        with opened(file) as (kind, stream):
            _refuse_unused(
                kind, sep=sep, decimal=decimal, encoding=encoding, sheet=sheet, header_row=header_row, skip_rows=skipped
            )
            clean = None
            if kind == "text":
                clean = read_clean(
                    stream,
                    na_values=na_values,
                    keep_default_na=keep_default_na,
                    sep=sep,
                    decimal=decimal,
                    encoding=encoding,
                    header_row=header_row,
                    skip_rows=skipped,
                    notes=notes,
                )
                stream.seek(0)
            if clean:
                frame, places, gaps = clean
            elif kind == "text" or kind in WORKBOOKS:
                raw = stream.read()
                grid = (
                    split(decode(raw, encoding, notes), sep, notes) if kind == "text" else read_sheet(raw, kind, sheet)
                )
                table = find_table(grid, header_row, skipped, notes)
                gaps = gaps_by_column(list(table.columns), na_values, keep_default_na)
                refuse_second_header(table, gaps)
                frame, places = to_frame(table, gaps, decimal, grid.sep, notes)
            else:
                frame, value_labels = read_stored(file, stream, kind, encoding, sheet, notes)
                frame, gaps = clean_stored(frame, value_labels if labels else {}, na_values, keep_default_na, notes)
                places = pd.RangeIndex(1, len(frame) + 1, name="record")
    except OSError as error:
        raise MdlmissError(
            f"{path}: cannot be opened ({error.strerror}). Check the path and its permissions, and close any "
            "program that has it open."
        ) from None
    except MdlmissError as error:
        raise MdlmissError(f"{path}: {error}") from error.__cause__
    padded = {name: column.padded for name, column in gaps.items() if column.padded}
    return Loaded(frame, [f"{file.name}: {note}" for note in notes], places, count_blanked(gaps), padded)


def _existing(path: str | os.PathLike[str]) -> Path:
    if "://" in str(path):
        raise MdlmissError("only local files are read. Download it first.")
    file = Path(os.path.expanduser(path))
    if file.is_dir():
        raise MdlmissError("this is a folder. Name a file inside it.")
    if not file.exists():
        start = "" if file.is_absolute() else f", which is taken from {Path.cwd()}"
        raise MdlmissError(f"there is no such file. Check the path{start}.")
    return file


def _checked_options(
    sep: object, decimal: object, encoding: object, sheet: object, header_row: object, skip_rows: object
) -> set[int]:
    """Refuse an option of the wrong kind, and return the rows to skip."""
    if sep is not None and not (isinstance(sep, str) and len(sep) == 1 and sep not in '"\r\n'):
        raise MdlmissError(f"sep must be one character, such as ';', not {sep!r}.")
    if decimal is not None and decimal not in MARKS:
        raise MdlmissError(f"decimal must be '.' or ',', not {decimal!r}.")
    for option, value in {"encoding": encoding, "sheet": sheet}.items():
        if value is not None and not isinstance(value, str):
            raise MdlmissError(f"{option} must be a name, not {value!r}.")
    if header_row is not None and not _is_row_number(header_row):
        raise MdlmissError(f"header_row must be a row number, counted from 1, not {header_row!r}.")
    if skip_rows is None:
        return set()
    rows = list(skip_rows) if isinstance(skip_rows, Iterable) else None
    if rows is None or not all(map(_is_row_number, rows)):
        raise MdlmissError(f"skip_rows must be a list of row numbers, counted from 1, not {skip_rows!r}.")
    return set(rows)


def _is_row_number(value: object) -> bool:
    return isinstance(value, Integral) and int(value) >= 1


def _refuse_unused(kind: str, **options: object) -> None:
    for option, value in options.items():
        if value and kind not in _APPLIES_TO[option]:
            raise MdlmissError(f"{option}= does not apply to {kind} files. Leave it out.")
