"""impute(): completed tables, for analyses that fit() does not do."""

import sys
from collections import ChainMap
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, overload

from mdlmiss._records import Report
from mdlmiss._warn import ONE_AT_A_TIME, warn
from mdlmiss._wording import counted
from mdlmiss.errors import MdlmissError
from mdlmiss.estimators import _options as options
from mdlmiss.formula._build import GAUSSIAN_UNLESS_BINARY, build_spec
from mdlmiss.formula._source import Source
from mdlmiss.results._document import Section, Summary


@dataclass(frozen=True, repr=False, eq=False)
class Imputations(Summary, Sequence[Any]):
    """A sequence of completed tables, which prints an account of them.

    Each is made when it is asked for, and is the same every time.

    Attributes
    ----------
    left_out : mapping
        The columns that were passed through as they are, each with the reason.
    """

    left_out: Mapping[str, str]
    _make: Callable[[int], Any]
    _numbers: range

    def __len__(self) -> int:
        return len(self._numbers)

    @overload
    def __getitem__(self, index: int) -> Any: ...
    @overload
    def __getitem__(self, index: slice) -> "Imputations": ...
    def __getitem__(self, index: int | slice) -> Any:
        if isinstance(index, slice):
            return replace(self, _numbers=self._numbers[index])
        with ONE_AT_A_TIME:
            return self._make(self._numbers[index])

    def __iter__(self) -> Iterator[Any]:
        return (self[k] for k in range(len(self)))


def impute(
    data: Any,
    m: int = 20,
    *,
    formula: str | None = None,
    family: Any = GAUSSIAN_UNLESS_BINARY,
    columns: Sequence[str] | None = None,
    groups: Any = None,
    time: Any = None,
    weights: Any = None,
    seed: int = 0,
    iterations: int | None = None,
) -> Imputations:
    """Fill the gaps of a table `m` times over, by chained equations. Pool the analyses with :func:`pool`.

    Parameters
    ----------
    data : DataFrame, dict of arrays, or path
        It is never changed. Text and Categoricals are categories; numbers are given other rows' values.
    m : int
        The number of completed tables.
    formula, family : optional
        The model to be fitted, as for :func:`fit`. The imputations then respect its transforms, curves and
        interactions.
    columns : list of str, optional
        The columns to complete and predict from, besides the formula's. By default all but ids, dates and free text,
        of which a warning tells.
    groups, time : str or Series, optional
        Each row's cluster, or its subject and visit. No row is added for a missed visit.
    weights : str, Series or Survey, optional
        Sampling weights, which must be positive.
    seed : int
        The same seed gives the same tables.
    iterations : int, optional
        The length of each chain; by default from 10 to 80, until they settle.

    Returns
    -------
    Imputations
        Tables with the data's index, columns and dtypes.

    Examples
    --------
    >>> import mdlmiss as mm
    >>> tables = mm.impute(mm.datasets.load("nhefs"), m=5, columns=["wt82_71", "cholesterol", "age"])
    >>> len(tables), int(tables[0].cholesterol.isna().sum())
    (5, 0)
    """
    from mdlmiss.estimators.imputation._whole_table import imputer_of, usable_material  # numba is slow to import

    caller = sys._getframe(1)
    for option, value in {
        options.M: m,
        options.SEED: seed,
        options.ITERATIONS: iterations or 1 * (iterations is None),
    }.items():
        option.check(value)
    report = Report()
    with ONE_AT_A_TIME:
        source = Source(data).frozen()
        if not len(source.index):
            raise MdlmissError("The data have no rows.")
        design = {"groups": groups, "time": time, "weights": weights}
        scope = ChainMap(dict(caller.f_locals), caller.f_globals)
        spec = None if formula is None else build_spec(formula, source.data, scope, family=family, **design)
        material, left_out = usable_material(source, spec, columns, report, **design)
        imputer = imputer_of(source, spec, material, report, seed, iterations)
    for message in (*source.notes, *report.messages):
        warn(message)
    facts = {"Tables": f"{m:,}, each after {counted(imputer.sweeps, 'iteration')}; seed {seed}"}
    facts |= ({"Compatible with": formula} if formula else {}) | ({"Data": "simulated"} if source.simulated else {})
    remarks = [f"Note: {note}" for note in report.notes] + [f"Warning: {text}" for text in report.messages]
    sections = [Section(facts=facts), *(Section(title, table=table) for title, table in report.tables.items())]
    return Imputations("Imputed tables", [*sections, Section(paragraphs=remarks)], left_out, imputer.table, range(m))
