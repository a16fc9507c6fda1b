"""Fitted means for old and new rows, and the fitted curve."""

from typing import Any

import numpy as np
import pandas as pd

from mdlmiss._records import Curve, Estimate
from mdlmiss._warn import warn
from mdlmiss.errors import MdlmissError
from mdlmiss.formula._source import Source
from mdlmiss.formula._spec import Spec
from mdlmiss.numerics._types import Matrix, Vector
from mdlmiss.results._inference import critical_value


def reported_names(spec: Spec) -> tuple[str, ...]:
    """The coefficients. In a partially linear model the curve absorbs the intercept."""
    return spec.design.names[spec.smooth is not None :]


def predict(spec: Spec, estimate: Estimate, new: Any) -> pd.Series:
    if new is None:
        x, z, index = spec.design.matrix, None if spec.smooth is None else spec.smooth.matrix, spec.table.index
    else:
        source = Source(new)
        for note in source.notes:
            warn(note, depth=2)
        for name in spec.derived.keys() & spec.covariates.variables:
            source.add(name, spec.derived[name].on(name, source))
        table = source.table(dict.fromkeys(spec.covariates.variables, "the formula"))
        x, z = spec.design.encoder.apply(table), None if spec.smooth is None else spec.smooth.encoder.apply(table)
        index = table.index
    return pd.Series(_mean(spec, estimate, x, z), index=index)


def _mean(spec: Spec, estimate: Estimate, x: Matrix, z: Matrix | None) -> Vector:
    if z is None or estimate.curve is None:
        return spec.family.link.mean(x @ estimate.params)
    return x[:, 1:] @ estimate.params + _within(estimate.curve, z[:, 0])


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
