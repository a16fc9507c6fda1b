"""Fitted means for old and new rows, and the fitted curve."""

from typing import Any

import numpy as np
import pandas as pd

from mdlmiss._records import Curve, Estimate
from mdlmiss._warn import warn
from mdlmiss.errors import MdlmissError
from mdlmiss.formula._source import Source
from mdlmiss.formula._spec import Spec
from mdlmiss.numerics._regressors import Regressors
from mdlmiss.numerics._types import Matrix, Vector
from mdlmiss.results._inference import critical_value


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


def predict(spec: Spec, estimate: Estimate, new: Any) -> pd.Series:
    if new is None:
        z = None if spec.smooth is None else spec.smooth.matrix
        return for_every_row(spec, _mean(spec, estimate, spec.design.regressors, z))
    source = Source(new)
    for note in source.notes:
        warn(note, depth=2)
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
    return pd.Series(_mean(spec, estimate, rows, z), index=table.index)


def _mean(spec: Spec, estimate: Estimate, rows: Regressors, z: Matrix | None) -> Vector:
    if z is None or estimate.curve is None:
        return spec.family.link.mean(rows.predictor(estimate.params))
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
    values, errors = _within(curve, points), curve.errors(points)
    margin = critical_value(alpha) * errors
    columns = {
        "estimate": values,
        "std_error": errors,
        "conf_low": values - margin,
        "conf_high": values + margin,
    }
    return pd.DataFrame(columns, index=pd.Index(points, name=spec.smooth.names[0]))
