"""Fitted means for old and new rows, and the fitted curve."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mdlmiss._records import Curve, Estimate, normal_df
from mdlmiss._warn import warn
from mdlmiss.errors import MdlmissError
from mdlmiss.formula._source import Source
from mdlmiss.formula._spec import Spec
from mdlmiss.numerics._family import Link
from mdlmiss.numerics._regressors import Regressors
from mdlmiss.numerics._types import Matrix, Vector
from mdlmiss.results._inference import critical_value

_MOST_DF = 500


def reported_names(spec: Spec) -> tuple[str, ...]:
    """The coefficients. In a partially linear model the curve absorbs the intercept."""
    return spec.design.names[spec.smooth is not None :]


def for_every_row(spec: Spec, values: Vector) -> pd.Series:
    """Label values of the analysis's rows as the user's table is, with NaN for those of weight 0."""
    if spec.sampling is None:
        return pd.Series(values, index=spec.table.index)
    whole = np.full(len(spec.sampling.kept), np.nan)
    whole[spec.sampling.kept] = values
    return pd.Series(whole, index=spec.sampling.index)


@dataclass(frozen=True, repr=False, eq=False)
class Prediction:
    """Fitted means with their uncertainty. A row with a missing covariate has NaN.

    Attributes
    ----------
    predicted_mean, se_mean : ndarray
    """

    predicted_mean: Vector
    se_mean: Vector
    _index: pd.Index
    _on_link: tuple[Vector, Vector, Vector]
    _link: Link

    def conf_int(self, alpha: float = 0.05) -> Matrix:
        """Return an interval for each mean, as rows. It is symmetric on the scale of the link."""
        eta, errors, df = self._on_link
        return np.sort(self._link.mean(eta[:, None] + np.outer(errors * critical_value(alpha, df), [-1, 1])), axis=1)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the columns mean, mean_se, mean_ci_lower and mean_ci_upper."""
        values = np.column_stack([self.predicted_mean, self.se_mean, self.conf_int(alpha)])
        return pd.DataFrame(values, self._index, ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"])

    def __repr__(self) -> str:
        return repr(self.summary_frame())


def predict(spec: Spec, estimate: Estimate, new: Any) -> pd.Series:
    rows, z, label = _rows(spec, new)
    return label(spec.family.link.mean(_predictor(estimate, rows, z)))


def prediction(spec: Spec, estimate: Estimate, new: Any) -> Prediction:
    rows, z, label = _rows(spec, new)
    eta, x, link = _predictor(estimate, rows, z), rows.x[:, z is not None :], spec.family.link
    variances, known = np.einsum("jp,jp->j", x @ estimate.cov, x), ~np.isnan(eta)
    if z is not None and estimate.curve is not None and known.any():
        own = estimate.curve.covariances(z[known, 0])
        variances[known] += own[:, 0] + 2 * np.einsum("jp,jp->j", own[:, 1:], x[known])
    errors, df = np.where(known, np.sqrt(np.maximum(variances, 0)), np.nan), np.full(len(eta), np.inf)
    df[known] = np.inf if estimate.df is normal_df else _df_of_rows(estimate, x[known])
    mean, error, *on_link = (
        label(values) for values in (link.mean(eta), np.abs(link.slope(eta)) * errors, eta, errors, df)
    )
    first, second, third = (values.to_numpy() for values in on_link)
    return Prediction(mean.to_numpy(), error.to_numpy(), mean.index, (first, second, third), link)


def _df_of_rows(estimate: Estimate, x: Matrix) -> Vector | float:
    """Give each distinct row its own degrees of freedom, or if there are many, all the fewest that some have."""
    distinct, which = np.unique(x, axis=0, return_inverse=True)
    each = np.array(
        [estimate.df(row[None]) if row.any() else np.inf for row in distinct[:: len(distinct) // _MOST_DF + 1]]
    )
    return each[which.ravel()] if len(each) == len(distinct) else float(each.min())


def _rows(spec: Spec, new: Any) -> tuple[Regressors, Matrix | None, Callable[[Vector], pd.Series]]:
    """Return the model's rows, the curve's variable, and a way to label a value for each."""
    if new is None:
        return spec.design.regressors, None if spec.smooth is None else spec.smooth.matrix, partial(for_every_row, spec)
    source = Source(new)
    for note in source.notes:
        warn(note, depth=3)
    roles = dict.fromkeys(spec.covariates.variables, "the formula")
    if spec.offset is not None:
        roles |= dict.fromkeys(spec.offset.variables, "the offset")
        if spec.offset.from_values:
            raise MdlmissError("The offset or exposure was given as values. To predict, fit with a column's name.")
    for name in spec.derived.keys() & roles:
        source.add(name, spec.derived[name].on(name, source))
    table = source.table(roles)
    rows = Regressors(spec.design.encoder.apply(table), 0.0 if spec.offset is None else spec.offset.of(table))
    z = None if spec.smooth is None else spec.smooth.encoder.apply(table)
    return rows, z, partial(pd.Series, index=table.index)


def _predictor(estimate: Estimate, rows: Regressors, z: Matrix | None) -> Vector:
    if z is None or estimate.curve is None:
        return rows.predictor(estimate.params)
    return rows.offset + rows.x[:, 1:] @ estimate.params + _within(estimate.curve, z[:, 0])


def _within(curve: Curve, points: Vector) -> Vector:
    low, high = curve.limits
    if (outside := (points < low) | (points > high)).any():
        raise MdlmissError(
            f"The curve was fitted between {low:g} and {high:g}, and does not extend to {points[outside][0]:g}. "
            "Keep the points within that range."
        )
    known = ~np.isnan(points)
    values = np.full(len(points), np.nan)
    values[known] = curve.values(points[known])
    return values


def curve_table(spec: Spec, curve: Curve, points: Any, alpha: float) -> pd.DataFrame:
    assert spec.smooth is not None
    points = np.linspace(*curve.limits, 101) if points is None else np.atleast_1d(np.asarray(points, dtype=float))
    if np.isnan(points).any():
        raise MdlmissError("The points at which to evaluate the curve hold NaN. Remove it.")
    values, errors = _within(curve, points), np.sqrt(curve.covariances(points)[:, 0])
    margin = critical_value(alpha) * errors
    columns = {
        "estimate": values,
        "std_error": errors,
        "conf_low": values - margin,
        "conf_high": values + margin,
    }
    return pd.DataFrame(columns, index=pd.Index(points, name=spec.smooth.names[0]))
