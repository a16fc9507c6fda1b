"""marginal_means() and marginal_effects(): from the user's question to a table."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from math import prod
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from mdlmiss._wording import quoted, suggestion
from mdlmiss.errors import MdlmissError
from mdlmiss.estimators._method import Absence
from mdlmiss.estimators.imputation._grid import at_rows
from mdlmiss.formula._columns import Table, labels_of
from mdlmiss.formula._spec import Spec
from mdlmiss.numerics._pooling import Pooled
from mdlmiss.numerics._sandwich import totals_of
from mdlmiss.numerics._types import Matrix, Vector
from mdlmiss.results._fit import Fit
from mdlmiss.results._inference import exponentiated, tidy_columns
from mdlmiss.results._margin_plots import plot_margins
from mdlmiss.results._population import Population, completed, read_by, weighting_rows, whole_sample
from mdlmiss.results._ratios import logarithm_of
from mdlmiss.results._standardising import Question, averaged

_MOST_GROUPS, _MOST_CELLS = 200, 2000


class Margins(pd.DataFrame):
    """A DataFrame of marginal means or effects, whose ``plot()`` draws them with their intervals."""

    _metadata: ClassVar[list[str]] = ["_label", "_null"]

    def plot(self) -> Any:
        """Return the matplotlib figure. Needs the `plot` extra."""
        return plot_margins(self, self._label, self._null)


def _observed(table: Table, name: str) -> Vector:
    return np.unique(table[name].values[~table[name].gaps])


def _has_levels(spec: Spec, name: str) -> bool:
    return spec.design.formula.is_categorical(name, spec.table) or len(_observed(spec.table, name)) == 2


def _levels(spec: Spec, name: str) -> Vector:
    """Return the levels, with the one that has no coefficient first, if there is just one."""
    levels, encoder = _observed(spec.table, name), spec.design.encoder
    rows = spec.table.take(np.full(len(levels), spec.has_covariates.argmax()), encoder.formula.variables)
    try:
        x = encoder.apply(rows.assign({name: levels}))
    except MdlmissError:  # a level that only rows without an outcome have
        return np.unique(spec.table[name].values[spec.complete])
    others = encoder.involves([other for other in encoder.formula.variables if other != name])
    bare = ~x[:, encoder.involves([name]) & ~others].any(axis=1)
    return (
        levels[np.argsort(~bare, kind="stable")]
        if bare.sum() == 1 and spec.design.formula.is_categorical(name, spec.table)
        else levels
    )


def _require_variable(spec: Spec, name: object) -> None:
    variables = spec.design.formula.variables
    if made := [label for label, term in spec.derived.items() if name in term.inputs and label in variables]:
        raise MdlmissError(
            f"'{name}' is in the term {made[0]}, which is fitted as a column of its own. Ask for {made[0]!r}."
        )
    if not isinstance(name, str) or name not in variables:
        raise MdlmissError(
            f"{name!r} is no variable of the model, which has {quoted(variables)}.{suggestion(name, variables)}"
        )


def _values(spec: Spec, name: str, at: Any) -> Vector:
    column = spec.table[name]
    try:
        given = np.atleast_1d(np.asarray(at, dtype=float if column.levels is None else object))
        values = given if column.levels is None else column.levels.categories.get_indexer(given).astype(float)
        if (
            given.ndim == 1
            and len(given)
            and np.isfinite(values).all()
            and (column.levels is None or values.min() >= 0)
        ):
            return values
    except (TypeError, ValueError):
        pass
    raise MdlmissError(f"at={at!r} must be a list of values of '{name}'.")


def _question(spec: Spec, name: str | None, by: list[str], at: Any, scale: str | None, equal: bool) -> Question:
    if scale not in (None, "difference", "ratio"):
        raise MdlmissError(f"scale={scale!r} is not known. Use 'difference' or 'ratio'.")
    if spec.smooth is not None and scale != "difference":
        raise MdlmissError("With smooth(), only differences are offered. For means and ratios, use bs() in its place.")
    if scale == "ratio" and logarithm_of(spec):
        raise MdlmissError(
            f"A ratio of the means of {spec.outcome_name} is no ratio of the outcome. For a ratio of geometric means, "
            "take scale='difference' and undo the logarithm."
        )
    if spec.offset is not None and name in spec.offset.variables:
        raise MdlmissError(f"'{name}' is in the offset too, which marginal means hold fixed. Use get_prediction().")
    values = np.zeros(0)
    if name is not None or scale is not None or at is not None:
        _require_variable(spec, name)
        assert name is not None
        values = (
            _values(spec, name, at) if at is not None else _levels(spec, name) if _has_levels(spec, name) else values
        )
        if len(values) < 2 - (scale is None) and (scale is None or at is not None):
            raise MdlmissError(
                f"'{name}' is a number, so give {'two or more of ' * bool(scale)}its values, as in at=[20, 40, 60]."
            )
    if len({*by, name}) <= len(by):
        raise MdlmissError("by= names a variable twice, or the one whose means or effects are asked for. Remove it.")
    table = read_by(spec, by)
    known = pd.DataFrame({other: table[other].values for other in by}).dropna().drop_duplicates()
    if len(known) > _MOST_GROUPS or (by and known.empty):
        raise MdlmissError(f"by= makes {len(known):,} groups. Give columns of categories, made with pd.cut if need be.")
    groups = sorted(known.itertuples(index=False, name=None)) if by else [()]
    factors = None
    if equal:
        others = [v for v in spec.design.formula.variables if v not in (*by, name) and _has_levels(spec, v)]
        factors = {other: _levels(spec, other) for other in others}
        if prod(map(len, factors.values())) * len(groups) > _MOST_CELLS:
            raise MdlmissError(f"The levels of {quoted([*factors, *by])} make too many cells to weight equally.")
    return Question(name, values.tolist(), scale is not None, scale == "ratio", by, groups, factors)


def _df(df: Callable[[Matrix], float], gradient: Matrix) -> Vector:
    return np.array([df(row[None]) if row.any() else np.inf for row in gradient])


def _by_delta_method(results: Fit, question: Question, population: Population) -> tuple[Vector, Vector, Vector]:
    spec, estimate, report = results._spec, results._estimate, results._report
    found = averaged(spec, question, population, estimate.params)
    variances = np.einsum("ap,pq,aq->a", found.gradient, estimate.cov, found.gradient)
    if found.weighting is not None:
        extra = totals_of(weighting_rows(spec, estimate, report, found.weighting), estimate.clusters)
        variances = variances + (extra * (extra + 2 * estimate.totals() @ found.gradient.T)).sum(axis=0)
    return found.values, variances, _df(estimate.df, found.gradient)


def _by_imputation(results: Fit, question: Question) -> tuple[Vector, Vector, Vector]:
    from mdlmiss.estimators.imputation._method import Replay, analysed  # numba is slow to import

    spec = results._spec
    kind = "sandwich" if results.cov_type == "bootstrap" else results.cov_type
    replay = Replay(replace(spec, asked_cov_type=kind), results._estimate)
    completion = replay.completion
    outside = [name for name in question.by if name not in completion.long.table.columns]
    if unused := [name for name in outside if spec.time is None or name != spec.time.name]:
        raise MdlmissError(
            f"The imputations took no account of {quoted(unused)}, so they would make its groups too alike. Fit again "
            "with it in surrogate=."
        )
    further = at_rows(read_by(spec, outside), outside, completion.layout.grid.rows)

    def one(drawn: Any) -> tuple[Vector, Matrix, Matrix]:
        whole = completion.completed(drawn.codes)
        fit = analysed(whole, kind)
        found = averaged(whole, question, completed(whole, further), fit.params)
        return found.values, found.gradient @ fit.cov @ found.gradient.T, found.gradient

    values, covariances, gradients = map(np.array, zip(*replay.run(one), strict=True))
    gradient = gradients.mean(axis=0)
    pooled = Pooled(values, covariances.mean(axis=0), lambda rows: replay.complete_df(rows @ gradient))
    return pooled.params, np.diag(pooled.cov), _df(pooled.df, np.diag(gradient.any(axis=1) * 1.0))


def _names(spec: Spec, question: Question) -> tuple[str, Sequence[Any]]:
    name = question.variable
    if name is None:
        return "level", ["all"]
    if not question.values:
        return "contrast", ["per unit" if question.ratio else "slope"]
    labels = labels_of(spec.table, name, np.array(question.values))
    if not question.contrasts:
        return "level", labels
    return "contrast", [f"{label} {'/' if question.ratio else '-'} {labels[0]}" for label in labels[1:]]


def margins(results: Fit, name: str | None, by: Any, at: Any, scale: str | None, equal: bool, alpha: float) -> Margins:
    spec = (analysis := results._model("A marginal mean")).spec
    by = [] if by is None else list(by) if isinstance(by, list | tuple | pd.Index) else [by]
    if not all(isinstance(other, str) for other in by):
        raise MdlmissError("by= takes the name of a column of the data, or a list of names.")
    question, imputes = _question(spec, name, by, at, scale, equal), results._estimate.imputations is not None
    leaves = imputes or results._report.repeated is not None or analysis.problem.absence is Absence.DROPOUT
    population = whole_sample(spec, results._report, by, by_chance=not leaves)
    gappy = (
        population.table.incomplete_among([*spec.design.formula.variables, *by]) or np.isnan(population.weight).any()
    )
    values, variances, df = (
        _by_imputation(results, question) if imputes and gappy else _by_delta_method(results, question, population)
    )
    if not question.values and question.contrasts and not variances.any():
        raise MdlmissError(
            f"'{name}' enters the model only in steps, so it has no slope. Compare values, as in at=[0, 1]."
        )
    columns = tidy_columns(values, np.sqrt(np.maximum(variances, 0)), df, alpha)
    heading, labels = _names(spec, question)
    groups, table = np.repeat(question.groups, len(labels), axis=0), read_by(spec, by)
    found = pd.DataFrame({other: labels_of(table, other, groups[:, k]) for k, other in enumerate(by)})
    rest = pd.DataFrame(
        {heading: list(labels) * len(question.groups)} | (exponentiated(columns) if question.ratio else columns)
    )
    frame = Margins(pd.concat([found, rest], axis=1) if by else rest)
    what = f"mean of {spec.outcome_name}" if scale is None else f"{scale} in the mean of {spec.outcome_name}"
    frame._label, frame._null = (
        (name or "", what.replace("ratio in", "ratio of")),
        {"difference": 0, "ratio": 1}.get(scale or ""),
    )
    return frame
