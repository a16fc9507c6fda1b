"""Which columns of a whole table can take part in its imputation."""

import re

import numpy as np

from mdlmiss.errors import MdlmissError
from mdlmiss.formula._columns import Column
from mdlmiss.formula._design import check_text
from mdlmiss.formula._source import Source

MOST_LEVELS = 50
_ID = re.compile(r"(?i:(^|[\W_])(id|seqn|rownames)$|^id[\W_]|^unnamed)|[a-z]I[Dd]$|^[A-Z]*SUBJID$")


def why_unusable(source: Source, name: str) -> str | None:
    """Say what a column is, if it is no variable."""
    try:
        table = source.table({name: "the data"})
    except MdlmissError:
        if source.is_numeric(name):
            raise
        return "neither numbers nor categories"
    column = table[name]
    if column.gaps.all():
        return None
    if column.kind == "date":
        return "dates"
    if column.kind == "text":
        check_text(name, column, table, coding=False)
    return _label_of_rows(name, column)


def _label_of_rows(name: str, column: Column) -> str | None:
    values = column.values[~column.gaps]
    distinct = len(np.unique(values))
    if column.levels is not None:
        sparse = column.kind == "text" and len(values) < len(column.values) / 4
        many = distinct > MOST_LEVELS or (
            distinct > max(len(values) / 2, 0 if sparse else 5) and not column.levels.ordered
        )
        return "an id or free text" if many else None
    if distinct <= 5 or (values != np.rint(values)).any():
        return None
    counting = distinct == len(column.values) >= 15 and np.ptp(values) < 1.5 * distinct
    return "an id" if counting or _ID.search(name) else None
