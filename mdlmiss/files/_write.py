"""Write CSV whose text a spreadsheet will neither run nor convert."""

import re
import unicodedata
from collections.abc import Iterable
from numbers import Real

import numpy as np
import pandas as pd

_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)(uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?"
_FORMULA = re.compile(r"[\t\r\n]|\s*[-=+@]")
_CONVERTED = re.compile(
    rf"[($€£.,]*\d[-\d.,/: ]*(e[-+]?\d+|[ap]m|[%)€])?|(\d+[-/ ]?)?{_MONTH}[-/ ]?\d+|\d+[-/ ]?{_MONTH}"
    r"|true|false",
    re.IGNORECASE,
)


def write_csv(frame: pd.DataFrame, *, header: bool = True) -> str:
    """Return a table as CSV in which text stays text when a spreadsheet opens it.

    Text that would be taken for a formula (``=A1``, ``-x``), a number (``007``), a date (``SEPT2``) or a
    truth value gets a leading apostrophe. Numbers are written in full precision, and gaps are left empty.

    Parameters
    ----------
    frame : pandas.DataFrame
        The index is written too, unless it is an unnamed run of integers.
    header : bool
        Whether to begin with the names.

    Returns
    -------
    str
        Lines that end in a line feed.
    """
    index = frame.index
    labelled = any(name is not None for name in index.names) or index.dtype.kind not in "iu"
    levels = [index.get_level_values(i) for i in range(index.nlevels)] if labelled else []
    names = [" ".join(map(str, name)).strip() if isinstance(name, tuple) else name for name in frame.columns]
    heading = [*(level.name for level in levels), *names]
    rows = zip(*levels, *(column for _, column in frame.items()), strict=True)
    return "".join(map(_line, [*[heading] * header, *rows]))


def _line(values: Iterable[object]) -> str:
    return (",".join(map(_field, values)) or '""') + "\n"


def _field(value: object) -> str:
    if pd.isna(value) is True:
        return ""
    text = str(value)
    if isinstance(value, Real | np.bool_ | pd.Timestamp):
        return text
    plain = unicodedata.normalize("NFKC", text)  # some spreadsheets act on full-width signs too
    if _FORMULA.match(plain) or _CONVERTED.fullmatch(plain.strip()):
        text = "'" + text
    return '"' + text.replace('"', '""') + '"' if re.search(r'[,;\t\r\n"]', text) else text
