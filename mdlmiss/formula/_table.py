"""The user's table, as columns of floats in which NaN is the only kind of gap."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from mdlmiss._wording import counted, quoted, suggestion
from mdlmiss.errors import MdlmissError
from mdlmiss.files._read import read_table
from mdlmiss.numerics._types import Array, Mask, Rows, Vector

Kind = Literal["float", "int", "bool", "text", "category"]


@dataclass(frozen=True)
class Column:
    """Numbers, or for text and categories the position of each value among `levels`."""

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
    """A column of subjects, clusters or visits: `codes` index the sorted distinct `labels`."""

    name: str
    codes: Rows
    labels: pd.Index

    def __len__(self) -> int:
        return len(self.labels)

    def take(self, rows: Rows | Mask) -> "Grouping":
        present, codes = np.unique(self.codes[rows], return_inverse=True)
        return Grouping(self.name, codes, self.labels[present])


@dataclass(frozen=True)
class Table:
    """Private copies of the columns that a fit uses, with the user's row labels."""

    columns: Mapping[str, Column]
    index: pd.Index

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
        return Table({name: self[name].with_values(self[name].values[rows]) for name in names}, self.index[rows])

    def assign(self, values: Mapping[str, Vector]) -> "Table":
        """Return a copy in which these existing columns hold other values."""
        changed = {name: self[name].with_values(vector) for name, vector in values.items()}
        return Table({**self.columns, **changed}, self.index)

    def describe_rows(self, rows: Mask) -> str:
        return describe_rows(self.index, rows)

    def require_complete(self, names: Iterable[str], role: str, advice: str) -> None:
        for name in self.incomplete_among(names):
            raise MdlmissError(
                f"'{name}' is used in {role} but is itself missing in {self.describe_rows(self[name].gaps)}. {advice}"
            )


def describe_rows(index: pd.Index, rows: Mask) -> str:
    """Return, say, "3 rows (labels 17, 204, 311)"."""
    count = int(rows.sum())
    labels = ", ".join(str(label) for label in index[np.flatnonzero(rows)[:5]]) + (", ..." if count > 5 else "")
    return f"{counted(count, 'row')} (label{'' if count == 1 else 's'} {labels})"


class Source:
    """A pandas or polars frame, a mapping of arrays or a file, read a column at a time and never changed."""

    def __init__(self, data: Any) -> None:
        if isinstance(data, str | os.PathLike):
            data = read_table(data)
        self._polars = type(data).__module__.startswith("polars") and not hasattr(data, "dtype")
        if self._polars:
            self._data = data.collect() if hasattr(data, "collect") else data
            self.index = pd.RangeIndex(self._data.height)
        else:
            self._data = _as_frame(data)
            self.index = self._data.index
        self._labels = {str(label): label for label in self._data.columns}
        self.names = tuple(self._labels)
        self.simulated = not self._polars and bool(self._data.attrs.get("simulated"))

    def series(self, name: object, role: str) -> pd.Series:
        if not isinstance(name, str):
            raise MdlmissError(f"{role} takes the name of a column, not {type(name).__name__}.")
        if name not in self._labels:
            raise unknown_column(name, role, self.names)
        series = self._data[self._labels[name]]
        if isinstance(series, pd.DataFrame):
            raise MdlmissError(f"The data have more than one column called '{name}'. Rename or drop one.")
        return _from_polars(series) if self._polars else series

    def table(self, roles: Mapping[str, str]) -> Table:
        """Copy out the columns that are the keys of `roles`; the values say where each is used."""
        columns = {name: _normalise(name, self.series(name, role)) for name, role in roles.items()}
        for name, column in columns.items():
            if (infinite := np.isinf(column.values)).any():
                raise MdlmissError(
                    f"'{name}' is infinite in {describe_rows(self.index, infinite)}. "
                    "Correct those values, or set them to NaN if they are missing."
                )
        return Table(columns, self.index)

    def grouping(self, name: str, role: str) -> Grouping:
        series = self.series(name, role)
        try:
            codes, labels = pd.factorize(series, sort=True)
        except TypeError:
            codes, labels = pd.factorize(series.map(repr, na_action="ignore"), sort=True)
        if (codes < 0).any():
            raise MdlmissError(
                f"'{name}' is used in {role} but is missing in {describe_rows(self.index, codes < 0)}. "
                "Fill it in or drop those rows."
            )
        return Grouping(name, codes.astype(np.intp), pd.Index(labels))


def unknown_column(name: str, role: str, names: Iterable[str]) -> MdlmissError:
    names = list(names)
    hint = suggestion(name, names) or f" The columns are {quoted(names)}."
    if odd := [other for other in names if not other.isidentifier() and f"'{other}'" in hint]:
        hint += f" In a formula, write such a name in backticks: `{odd[0]}`."
    return MdlmissError(f"'{name}', used in {role}, is not a column of the data.{hint}")


def _as_frame(data: Any) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return data
    if not (isinstance(data, Mapping) or (isinstance(data, np.ndarray) and data.dtype.names)):
        raise MdlmissError(
            f"The data must be a pandas or polars DataFrame, a dict of arrays or a path, not {type(data).__name__}."
        )
    try:
        return pd.DataFrame(dict(data) if isinstance(data, Mapping) else data)
    except (ValueError, TypeError) as error:
        raise MdlmissError(f"The data are not a table: {error}. Give columns of equal length.") from None


def _from_polars(series: Any) -> pd.Series:
    kind = str(series.dtype)
    if kind.startswith("Enum"):
        return pd.Series(pd.Categorical(series.to_list(), categories=series.dtype.categories.to_list()))
    if series.dtype.is_integer() and series.null_count():
        return pd.Series(series.to_list(), dtype="Int64")
    return pd.Series(series.to_numpy())


def _normalise(name: str, series: pd.Series) -> Column:
    if isinstance(series.dtype, pd.CategoricalDtype):
        return _coded(series, "category")
    content = pd.api.types.infer_dtype(series, skipna=True)
    kinds: dict[str, Kind] = {"boolean": "bool", "integer": "int"}
    if content in ("boolean", "integer", "floating", "mixed-integer-float", "integer-na", "decimal", "empty"):
        if series.dtype == object:
            series = series.where(series.notna(), np.nan).astype(float)
        values: Array = series.to_numpy(dtype=float, na_value=np.nan, copy=True)
        return Column(values, kinds.get(content, "float"))
    if content in ("string", "bytes", "mixed", "mixed-integer"):
        text = series if content == "string" else series.map(str, na_action="ignore")
        return _coded(text.astype("category"), "text")
    raise MdlmissError(
        f"'{name}' holds {content} values, which a model cannot use. "
        "Convert it to numbers (days since entry, say) or to categories."
    )


def _coded(series: pd.Series, kind: Kind) -> Column:
    codes = series.cat.codes.to_numpy()
    return Column(np.where(codes < 0, np.nan, codes.astype(float)), kind, series.dtype)
