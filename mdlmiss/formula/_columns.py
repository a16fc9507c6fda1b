"""The user's table, as columns of floats in which NaN is the only kind of gap."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd

from mdlmiss._wording import counted, quoted, suggestion
from mdlmiss.errors import MdlmissError
from mdlmiss.numerics._regressors import in_rows
from mdlmiss.numerics._types import Mask, Rows, Vector

Kind = Literal["float", "int", "bool", "text", "category", "date"]
WIDE_ADVICE = (
    "If the table has a column for each visit, reshape it to a row for each with pandas.wide_to_long, as the manual's "
    "page 'Reading files' shows."
)


@dataclass(frozen=True)
class Column:
    """Numbers, or for text, categories and dates the position of each value among `levels`."""

    values: Vector
    kind: Kind = "float"
    levels: pd.CategoricalDtype | None = None

    @property
    def gaps(self) -> Mask:
        return np.isnan(self.values)

    def with_values(self, values: Vector) -> "Column":
        return replace(self, values=values)


@dataclass(frozen=True)
class Grouping:
    """A column of subjects, clusters or visits: `codes` index the sorted distinct `labels`.

    Visits are sorted by time, unless `unclear` says why they cannot be.
    """

    name: str
    codes: Rows
    labels: pd.Index
    unclear: str = ""

    def __len__(self) -> int:
        return len(self.labels)

    def take(self, rows: Rows | Mask) -> "Grouping":
        present, codes = np.unique(self.codes[rows], return_inverse=True)
        return replace(self, codes=codes, labels=self.labels[present])

    def require_order(self) -> "Grouping":
        if self.unclear:
            raise MdlmissError(self.unclear)
        return self


@dataclass(frozen=True)
class Table:
    """Private copies of the columns that a fit uses, with the user's row labels and each row's sampling weight."""

    columns: Mapping[str, Column]
    index: pd.Index
    from_file: bool = False
    weight: Vector | float = 1.0

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, name: str) -> Column:
        return self.columns[name]

    def complete(self, names: Iterable[str]) -> Mask:
        complete = np.ones(len(self), dtype=bool)
        for name in names:
            complete &= ~self[name].gaps
        return complete

    def incomplete_among(self, names: Iterable[str]) -> tuple[str, ...]:
        return tuple(name for name in names if self[name].gaps.any())

    def take(self, rows: Rows | Mask, names: Iterable[str] | None = None) -> "Table":
        names = self.columns if names is None else names
        columns = {name: self[name].with_values(self[name].values[rows]) for name in names}
        return Table(columns, self.index[rows], self.from_file, in_rows(self.weight, rows))

    def assign(self, values: Mapping[str, Vector]) -> "Table":
        """Return a copy in which these existing columns hold other values."""
        changed = {name: self[name].with_values(vector) for name, vector in values.items()}
        return replace(self, columns={**self.columns, **changed})

    def describe_rows(self, rows: Mask) -> str:
        return describe_rows(self.index, rows)

    def require_complete(self, names: Iterable[str], role: str, advice: str) -> None:
        for name in self.incomplete_among(names):
            raise MdlmissError(
                f"'{name}' is used in {role} but is itself missing in {self.describe_rows(self[name].gaps)}. {advice}"
            )


def _is_places(index: pd.Index) -> bool:
    return index.name in ("line", "row", "record")


def describe_rows(index: pd.Index, rows: Mask) -> str:
    """Return, say, "3 rows (labels 17, 204, 311)"."""
    count = int(rows.sum())
    labels = ", ".join(str(label) for label in index[np.flatnonzero(rows)[:5]]) + (", ..." if count > 5 else "")
    return (
        f"{counted(count, 'row')} ({index.name if _is_places(index) else 'label'}{'' if count == 1 else 's'} {labels})"
    )


def unknown_column(name: str, role: str, names: Iterable[str]) -> MdlmissError:
    names = list(names)
    hint = suggestion(name, names) or f" The columns are {quoted(names)}."
    if odd := [other for other in names if not other.isidentifier() and f"'{other}'" in hint]:
        hint += f" In a formula, write such a name in backticks: `{odd[0]}`."
    repeated = [other for other in names if re.fullmatch(rf"{re.escape(name)}[\W_]*[a-zA-Z]{{0,5}}[\W_]*\d+", other)]
    stems = Counter(stem for other in names if (stem := re.sub(r"\d+$", "", other)) != other)
    if len(repeated) > 1 or (role == "time=" and max(stems.values(), default=0) > 1):
        hint += f" {WIDE_ADVICE}"
    return MdlmissError(f"'{name}', used in {role}, is not a column of the data.{hint}")


def labels_of(table: Table, name: str, values: Vector) -> pd.Index:
    """Return some of a column's values as the user wrote them."""
    column = table[name]
    if column.levels is not None:
        return column.levels.categories[values.astype(np.intp)]
    whole = bool((values == np.rint(values)).all())
    return pd.Index(values.astype(bool if column.kind == "bool" else np.int64 if whole else float))
