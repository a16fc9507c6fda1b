"""sensitivity(): how far a result survives if the missing values are not as the fit assumed."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise, product
from typing import Any

import numpy as np
import pandas as pd

from mdlmiss._records import Estimate, Report
from mdlmiss._warn import ONE_AT_A_TIME, warn
from mdlmiss._wording import counted
from mdlmiss.errors import MdlmissError
from mdlmiss.formula._conditions import read_condition
from mdlmiss.formula._constraints import linear_hypothesis
from mdlmiss.numerics._types import Matrix, Vector
from mdlmiss.results._document import Section, Summary, p_value
from mdlmiss.results._fit import Fit
from mdlmiss.results._inference import tidy_columns
from mdlmiss.results._pickling import Portable
from mdlmiss.results._sensitivity_plots import plot_line, plot_map

_COLUMNS = ("delta", "delta_2")
_SHOWN = 4


@dataclass(frozen=True)
class _Grid:
    """Refits at any deltas, which are remembered. `axes` holds those that were asked for, in order."""

    refit: Callable[[tuple[float, ...]], Estimate]
    axes: Sequence[Vector]
    names: tuple[str, ...]
    alpha: float

    def rows(self, deltas: tuple[float, ...], contrasts: Matrix, values: Vector | float = 0.0) -> dict[str, Vector]:
        found = self.refit(deltas)
        df = np.array([found.df(row[None]) for row in contrasts])
        errors = np.sqrt(np.einsum("ap,pq,aq->a", contrasts, found.cov, contrasts))
        return tidy_columns(contrasts @ found.params - values, errors, df, self.alpha)

    def table(self, labels: Sequence[str], contrasts: Matrix, values: Vector | float = 0.0) -> pd.DataFrame:
        parts = [
            pd.DataFrame(
                dict(zip(_COLUMNS, deltas, strict=False)) | {"term": labels} | self.rows(deltas, contrasts, values)
            )
            for deltas in product(*self.axes)
        ]
        return pd.concat(parts, ignore_index=True)

    def contrast(self, term: str) -> tuple[Matrix, Vector]:
        matrix, values = linear_hypothesis(term, self.names)
        if len(matrix) != 1:
            raise MdlmissError(f"{term!r} is several contrasts. Give one coefficient, or one sum of them.")
        return matrix, values

    def from_zero(self, term: str, rows: pd.DataFrame) -> pd.DataFrame:
        """Add the unshifted fit to a term's rows, if they lack it."""
        if (rows.delta == 0).any():
            return rows
        contrast = (
            (np.eye(len(self.names))[[self.names.index(term)]], 0.0) if term in self.names else self.contrast(term)
        )
        return pd.concat([rows, pd.DataFrame({"delta": 0.0} | self.rows((0.0,), *contrast))], ignore_index=True)

    def tipping_point(self, term: str, *others: float) -> float | None:
        """Go outwards from 0, even if that was not asked for, and refine the first crossing on each side."""
        from scipy.optimize import brentq

        contrast, deltas, start = self.contrast(term), self.axes[0], 0.0
        side = np.sign(self.rows((start, *others), *contrast)["estimate"][0])

        def clearance(delta: float) -> float:
            return float(side * self.rows((delta, *others), *contrast)["conf_low" if side > 0 else "conf_high"][0])

        if clearance(start) <= 0:
            return start
        found = []
        for path in (deltas[deltas > start], deltas[deltas < start][::-1]):
            if step := next((pair for pair in pairwise([start, *path]) if clearance(pair[1]) <= 0), None):
                found.append(float(brentq(clearance, *step, xtol=1e-6 * np.abs(deltas).max())))
        return min(found, key=abs, default=None)


@dataclass(frozen=True, repr=False, eq=False)
class Sensitivity(Summary, Portable):
    """Refits with the missing values shifted. It prints like a summary.

    A `term` below is a coefficient's name, or a contrast as for ``t_test``, such as ``"drug + C(visit)[T.7]:drug"``.

    Attributes
    ----------
    table : DataFrame
        ``delta`` (and with two conditions ``delta_2``), then the columns of ``tidy()``.
    """

    table: pd.DataFrame
    _grid: _Grid
    _labels: Sequence[str]

    def tipping_point(self, term: str) -> Any:
        """Return the delta nearest 0 at which the term's interval reaches zero, or None if none out to the deltas does.

        It is 0 if the interval holds zero to begin with. With two conditions, it is a Series of such deltas for the
        first, by the second's, with NaN for none.
        """
        grid = self._grid
        with ONE_AT_A_TIME:
            if len(grid.axes) == 1:
                return grid.tipping_point(term)
            points = [grid.tipping_point(term, other) for other in grid.axes[1]]
        return pd.Series(points, pd.Index(grid.axes[1], name=_COLUMNS[1]), dtype=float, name=_COLUMNS[0])

    def contrast(self, term: str) -> pd.DataFrame:
        """Return the rows of `table` for one term or contrast."""
        with ONE_AT_A_TIME:
            return self._grid.table([term], *self._grid.contrast(term))

    def _about(self, term: str) -> list[Section]:
        return [self._sections[0], *_sections(self.contrast(term), self._grid), self._sections[-1]]

    def plot(self, term: str) -> Any:
        """Draw the estimate and its interval against delta or, with two conditions, a heat map of its p-value.

        It returns the matplotlib figure, and needs the `plot` extra.
        """
        if len(self._grid.axes) == 1:
            return plot_line(self.contrast(term), self._labels[0], self.tipping_point(term), self._grid.alpha)
        return plot_map(self.contrast(term), self._labels, self._grid.alpha)


def _axes(deltas: Any, count: int) -> list[Vector]:
    try:
        nested = count == 2 and len(deltas) == 2 and all(np.ndim(one) == 1 for one in deltas)
        axes = [np.atleast_1d(np.asarray(one, dtype=float)) for one in (deltas if nested else [deltas] * count)]
        if all(axis.ndim == 1 and len(axis) and np.isfinite(axis).all() for axis in axes):
            return [np.unique(axis) for axis in axes]
    except (TypeError, ValueError):
        pass
    raise MdlmissError("deltas must be a list of finite numbers or, for two conditions in where=, a pair of lists.")


def sensitivity(
    results: Fit, deltas: Any, where: Any, variable: str | None, alpha: float, scope: Mapping[str, Any]
) -> Sensitivity:
    asked, estimate, notes = results._model("sensitivity()"), results._estimate, []
    method, spec = asked.problem.methods[results.method], asked.spec
    if not method.shifts:
        raise MdlmissError(
            f"sensitivity() needs a fit that predicts the missing values, and '{results.method}' "
            f"({results.problem.lower()}) does not. Fit with method='mi'; or for missing outcomes 'aipw', or with "
            "visits 'mmrm' or mechanism='mar'."
        )
    if variable is not None and not method.imputes and variable not in (spec.outcome_name, *spec.outcome.variables):
        raise MdlmissError(f"variable= picks a covariate after method='mi'. After '{results.method}', remove it.")
    several = isinstance(where, list | tuple) and all(isinstance(one, str) or np.ndim(one) for one in where)
    if several and len(where) not in (1, 2):
        raise MdlmissError("where= takes one condition, or two for a grid of deltas.")
    assert spec.source is not None
    conditions = [
        None if one is None else read_condition(spec.source, one, scope) for one in (where if several else [where])
    ]
    axes, name = _axes(deltas, len(conditions)), method.shifted_as or results.method
    analysis, kind = asked.settled(name, {}), results.cov_type
    if name != results.method:
        notes.append(
            f"'{results.method}' cannot shift the missing outcomes, so these are fits of '{name}', which differ "
            "from it at delta 0."
        )
    if kind == "bootstrap" or (name != results.method and kind != "small-sample"):
        if kind == "bootstrap":
            notes.append("These errors are not the bootstrap's.")
        kind = "sandwich"
    analysis = replace(analysis, spec=replace(analysis.spec, asked_cov_type=kind))
    if results.cov_type == "bootstrap":
        estimate = analysis.run()[0]
    more = {"variable": variable} if method.imputes else {}
    shifted = method.shifter(
        analysis.spec if method.imputes else analysis.with_variance(Report()), estimate, conditions, **more
    )
    grid = _Grid(partial(_refit, shifted.refit, {}), axes, results._names, alpha)
    table = grid.table(results._names, np.eye(len(results._names)))
    labels = ["all rows" if one is None else one.text for one in conditions]
    facts = {"Model": spec.text.strip(), "Method": name, "Delta is added to": f"{shifted.scale}, where that is missing"}
    for column, label, count in zip(_COLUMNS, labels, shifted.counts, strict=False):
        facts[column] = f"{label}: {counted(count, 'missing value')}"
    for note in notes:
        warn(note, depth=2)
    sections = [Section(facts=facts), *_sections(table, grid), Section(paragraphs=[f"Note: {note}" for note in notes])]
    return Sensitivity("Sensitivity to the missing values", sections, table, grid, labels)


def _refit(
    refit: Callable[[Vector], Estimate], done: dict[tuple[float, ...], Estimate], deltas: tuple[float, ...]
) -> Estimate:
    if deltas not in done:
        found = refit(np.array(deltas))
        done[deltas] = Estimate(found.params, found.cov, found.converged, found.nobs, df=found.df)
    return done[deltas]


def _sections(table: pd.DataFrame, grid: _Grid) -> list[Section]:
    """Show the terms that the shifts move most."""
    terms = table.groupby("term", sort=False)
    moves = terms.estimate.agg(np.ptp) / terms.std_error.max()
    sections, still, most = [], [], moves[moves >= moves.max() / 4].nlargest(_SHOWN).index
    for term, rows in terms:
        if term not in most:
            still.append(term)
        elif len(grid.axes) == 2:
            cells = rows.pivot(index=_COLUMNS[0], columns=_COLUMNS[1], values="p_value").map(p_value)
            sections.append(
                Section(
                    f"{term}: p-values, with delta_2 across",
                    table=cells.rename(index="{:g}".format, columns="{:g}".format),
                )
            )
        else:
            shown = rows.set_index("delta").drop(columns=["term", "statistic"]).rename(index="{:g}".format)
            sections.append(
                Section(
                    term,
                    table=shown.assign(p_value=shown.p_value.map(p_value)),
                    paragraphs=[_verdict(grid.from_zero(term, rows))],
                )
            )
    return [*sections, Section(paragraphs=[f"Moved less, and given in .table: {', '.join(still)}."] if still else [])]


def _verdict(rows: pd.DataFrame) -> str:
    """Say between which of the deltas shown the interval first reaches zero."""
    start = rows.loc[rows.delta.abs().idxmin()]
    reached = rows.delta[rows.conf_low <= 0 if start.estimate > 0 else rows.conf_high >= 0]
    if reached.empty:
        return "The interval reaches zero at no delta in this range."
    first = reached[(reached - start.delta).abs().idxmin()]
    if first == start.delta:
        return f"The interval holds zero already at a delta of {first:g}."
    before = rows.delta[rows.delta < first].max() if first > start.delta else rows.delta[rows.delta > first].min()
    return f"The interval reaches zero between the deltas {before:g} and {first:g}."
