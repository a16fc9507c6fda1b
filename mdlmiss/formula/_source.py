"""The table that the user hands over, in any of its forms."""

import copy
import os
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from mdlmiss.errors import MdlmissError
from mdlmiss.files._read import Loaded, load
from mdlmiss.formula._columns import WIDE_ADVICE, Column, Grouping, Kind, Table, describe_rows, unknown_column
from mdlmiss.numerics._types import Array, Mask

_NUMBERS = ("boolean", "integer", "floating", "mixed-integer-float", "integer-na", "decimal", "empty")


class Source:
    """A pandas or polars frame, a mapping of arrays or a file, read a column at a time and never changed."""

    def __init__(self, data: Any) -> None:
        self.notes: list[str] = []
        self.from_file = isinstance(data, str | os.PathLike | Loaded)
        places = data.places if isinstance(data, Loaded) else None
        if self.from_file:
            loaded = data if isinstance(data, Loaded) else load(data)
            data, self.notes = loaded.frame if places is None else loaded.frame.set_axis(places), loaded.notes
        self._added: dict[str, pd.Series] = {}
        self._polars = type(data).__module__.startswith("polars") and not hasattr(data, "dtype")
        if self._polars:
            self._data = data.collect() if hasattr(data, "collect") else data
            self.index = pd.RangeIndex(self._data.height)
        else:
            self._data = _as_frame(data)
            self.index = self._data.index
        self.whole_index = self.index
        self._kept: Mask | None = None
        self._labels = {str(label): label for label in self._data.columns}
        self.names = tuple(self._labels)
        self.simulated = not self._polars and bool(self._data.attrs.get("simulated"))

    @property
    def data(self) -> Any:
        return self._data

    def frozen(self) -> "Source":
        """Return a copy that later changes to the user's table do not reach. Since pandas 3 it shares the memory."""
        other = copy.copy(self)
        other._data = (
            self._data.clone() if self._polars else self._data.copy(deep=int(pd.__version__.split(".")[0]) < 3)
        )
        other._added = dict(self._added)
        return other

    def with_gaps_filled(self, columns: Mapping[str, tuple[Column, Array]]) -> Any:
        """Return a copy of the table with the same dtypes. `columns` holds some as they were read, and completed."""
        table = self._data.clone() if self._polars else self._data.copy()
        for name, (column, values) in columns.items():
            label, seen = self._labels[name], np.flatnonzero(~column.gaps)
            seen = seen[np.argsort(column.values[seen], kind="stable")]
            wanting, rows = np.flatnonzero(column.gaps & ~np.isnan(values)), np.arange(len(values))
            rows[wanting] = seen[np.minimum(np.searchsorted(column.values[seen], values[wanting]), len(seen) - 1)]
            new = wanting[column.values[rows[wanting]] != values[wanting]]  # numbers that no row has
            if self._polars:
                series = table[label].gather(rows)
                table = table.with_columns(series.scatter(new, values[new]) if len(new) else series)
                continue
            series = table[label].iloc[rows].set_axis(table.index)
            if len(new):
                series.iloc[new] = pd.Series(values[new]).astype(series.dtype).array
            table[label] = series
        return table

    def keep(self, rows: Mask) -> None:
        """Hide the other rows from here on. Columns that were added go."""
        self._added = {}
        if not rows.all():
            self._kept, self.index = rows, self.whole_index[rows]

    def _shown(self, series: pd.Series) -> pd.Series:
        return series if self._kept is None else series[self._kept]

    def series(self, name: object, role: str) -> pd.Series:
        if not isinstance(name, str):
            raise MdlmissError(f"{role} takes the name of a column, not {type(name).__name__}.")
        if name in self._added:
            return self._added[name]
        if name not in self._labels:
            raise unknown_column(name, role, self.names)
        series = self._data[self._labels[name]]
        if isinstance(series, pd.DataFrame):
            raise MdlmissError(f"The data have more than one column called '{name}'. Rename or drop one.")
        if self._polars:
            return self._shown(_from_polars(series))
        if isinstance(series.dtype, pd.ArrowDtype) and series.dtype.name.startswith("dictionary"):
            return self._shown(_from_dictionary(series))
        return self._shown(series)

    def add(self, name: str, values: pd.Series) -> None:
        """Take in a derived column."""
        if name in self._labels:
            raise MdlmissError(f"{name} is both a column and an expression. For the column, put it in backticks.")
        self._added[name] = values

    def name_of(self, given: Any, role: str) -> str:
        """Return the name of a column of numbers that is given by its name, or by its values."""
        name = given if isinstance(given, str) else f"[{role}]"
        if not isinstance(given, str):
            values, own = self._aligned(given, role), str(getattr(given, "name", None))
            if own in self._labels and values.set_axis(self.index).equals(self.series(own, role).set_axis(self.index)):
                name = own
            else:
                self.add(name, values)
        if _normalise(name, self.series(name, role)).levels is not None:
            raise MdlmissError(f"'{name}', used in {role}, must hold numbers. Convert it, or name another column.")
        return name

    def is_boolean(self, name: str) -> bool:
        return name in self._labels and pd.api.types.infer_dtype(self.series(name, "")) == "boolean"

    def is_numeric(self, name: str) -> bool:
        return self.series(name, "").dtype.kind in "biuf"

    def frame(self, names: Iterable[str], role: str) -> pd.DataFrame:
        """Return the user's own columns with a default index. Numbers have NumPy's types, and NaN for a gap."""
        columns = {}
        for name in names:
            series = self.series(name, role).reset_index(drop=True)
            content = pd.api.types.infer_dtype(series, skipna=True)
            if content in _NUMBERS and not (isinstance(series.dtype, np.dtype) and series.dtype != object):
                types = {"boolean": "boolean"} if series.hasnans else {"boolean": "bool", "integer": "int64"}
                series = pd.Series(_normalise(name, series).values).astype(types.get(content, "float"))
            elif content == "date":
                series = pd.to_datetime(series)
            columns[name] = series
        return pd.DataFrame(columns)

    def table(self, roles: Mapping[str, str]) -> Table:
        """Copy out the columns that are the keys of `roles`; the values say where each is used."""
        columns = {name: _normalise(name, self.series(name, role)) for name, role in roles.items()}
        for name, column in columns.items():
            if (infinite := np.isinf(column.values)).any():
                raise MdlmissError(
                    f"'{name}' is infinite in {describe_rows(self.index, infinite)}. "
                    "Correct those values, or make them gaps if they are missing."
                )
        return Table(columns, self.index, self.from_file)

    def grouping(self, given: Any, role: str) -> Grouping:
        """Read a column, an index level or the values themselves. A blank has the code -1."""
        if isinstance(given, str):
            in_index = given not in self._labels and given in self.index.names
            name, series = given, self.index.get_level_values(given) if in_index else self.series(given, role)
        else:
            name, series = str(getattr(given, "name", None) or role.rstrip("=")), self._aligned(given, role)
        try:
            codes, labels = pd.factorize(series, sort=True)
        except TypeError:
            codes, labels = pd.factorize(series.map(repr, na_action="ignore"), sort=True)
        return Grouping(name, codes.astype(np.intp), pd.Index(labels))

    def _aligned(self, given: Any, role: str) -> pd.Series:
        """Match a Series to the rows by its index, and other values by position."""
        if isinstance(given, pd.Series) and not given.index.equals(self.whole_index):
            if not (given.index.is_unique and self.whole_index.isin(given.index).all()):
                raise MdlmissError(f"The Series in {role} lacks the data's index. Give it that, or pass its values.")
            given = given.reindex(self.whole_index)
        if type(given).__module__.startswith("polars") and hasattr(given, "dtype"):
            given = _from_polars(given)
        if np.shape(given) != (len(self.whole_index),):
            advice = f" {WIDE_ADVICE}" * (role == "time=" and isinstance(given, list | tuple))
            raise MdlmissError(f"{role} takes the name of a column or an index level, or a value for each row.{advice}")
        return self._shown(pd.Series(given))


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
        return pd.Series(pd.Categorical(series.to_list(), categories=series.dtype.categories.to_list(), ordered=True))
    if series.dtype.is_integer() and series.null_count():
        return pd.Series(series.to_list(), dtype="Int64")
    return pd.Series(series.to_numpy())


def _from_dictionary(series: pd.Series) -> pd.Series:
    """An Arrow dictionary lists its values as they first appear, so that order counts only if it is declared to."""
    if series.dtype.pyarrow_dtype.ordered:
        return series.array.__arrow_array__().to_pandas().set_axis(series.index)
    return series.astype(pd.ArrowDtype(series.dtype.pyarrow_dtype.value_type))


def _normalise(name: str, series: pd.Series) -> Column:
    if isinstance(series.dtype, pd.CategoricalDtype):
        return _coded(series, "category")
    content = pd.api.types.infer_dtype(series, skipna=True)
    kinds: dict[str, Kind] = {"boolean": "bool", "integer": "int"}
    if content in _NUMBERS:
        if series.dtype == object:
            series = series.where(series.notna(), np.nan).astype(float)
        values: Array = series.to_numpy(dtype=float, na_value=np.nan, copy=True)
        return Column(values, kinds.get(content, "float"))
    if content in ("string", "bytes", "mixed", "mixed-integer"):
        text = series if content == "string" else series.map(str, na_action="ignore")
        return _coded(text.astype("category"), "text")
    if content in ("datetime64", "datetime", "date", "period", "timedelta64", "timedelta"):
        return _coded(series.astype("category"), "date")
    if content == "interval":
        return _coded(series.astype("category"), "category")
    raise MdlmissError(
        f"'{name}' holds {content} values, which a model cannot use. "
        "Convert it to numbers (days since entry, say) or to categories."
    )


def _coded(series: pd.Series, kind: Kind) -> Column:
    codes = series.cat.codes.to_numpy()
    return Column(np.where(codes < 0, np.nan, codes.astype(float)), kind, series.dtype)
