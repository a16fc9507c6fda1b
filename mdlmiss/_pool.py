"""pool(): Rubin's rules for fits from any package."""

from collections.abc import Callable, Iterable
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from mdlmiss._records import Estimate, Report
from mdlmiss._warn import warn
from mdlmiss._wording import quoted
from mdlmiss.errors import MdlmissError
from mdlmiss.estimators.imputation._pooled import pooling_table
from mdlmiss.numerics._pooling import Pooled
from mdlmiss.numerics._types import Matrix, Vector
from mdlmiss.results._results import Results


def pool(fits: Iterable[Any], *, df_complete: float | None = None) -> Results:
    """Combine the fits of one model to several imputed tables by Rubin's rules.

    Parameters
    ----------
    fits : iterable
        Two or more results with ``params`` and ``cov_params()``, such as statsmodels' regressions, mixed models and
        Cox models, or those of :func:`fit`. They are read one at a time.
    df_complete : float, optional
        The degrees of freedom that the fit would have with no gaps. By default the first fit's ``df_resid``, which for
        a Cox model is taken from its events; or infinite if it has none. For clustered errors, give the number of
        clusters less one.

    Returns
    -------
    Results
        With Barnard and Rubin's degrees of freedom, and pooled joint tests.
    """
    if hasattr(fits, "params") or not isinstance(fits, Iterable):
        raise MdlmissError("pool() takes a list of fits, one for each imputed table.")
    if df_complete is not None and not (isinstance(df_complete, Real) and float(df_complete) > 0):
        raise MdlmissError(f"df_complete={df_complete!r} must be a positive number.")
    names: list[str] = []
    estimates, covariances, report, converged = [], [], Report(), True
    for number, fit in enumerate(fits, start=1):
        own, params, cov = _read(fit, number)
        if number == 1:
            names, nobs, complete_df = own, _rows(fit), _complete_df(fit, df_complete)
            if hasattr(fit, "cov_re_unscaled"):
                report.notes.append(
                    "As in a mixed model's params, the variances are divided by the residual variance. Its own summary "
                    "shows them in the outcome's units."
                )
        if sorted(own) != sorted(names):
            raise MdlmissError(
                f"Fit {number} differs from the first in the terms {quoted(set(own) ^ set(names) or own)}. Fit the "
                "same model to every table, with rare levels merged."
            )
        order = np.arange(len(own)) if own == names else np.array([own.index(name) for name in names])
        estimates.append(params[order])
        covariances.append(cov[np.ix_(order, order)])
        converged &= bool(getattr(fit, "converged", (getattr(fit, "mle_retvals", None) or {}).get("converged", True)))
    if not converged:
        report.warn("Some of the fits did not converge, so do not rely on these numbers.")
    if len(estimates) < 2:
        raise MdlmissError("pool() needs the fits to at least two imputed tables.")
    pooled = Pooled(np.array(estimates), np.mean(covariances, axis=0), complete_df)
    if (pooled.estimates == pooled.estimates[0]).all():
        report.warn("All the fits have the same estimates. Check that each was fitted to a different imputed table.")
    report.facts["Imputations"] = f"{pooled.m:,}"
    report.tables["Uncertainty from the gaps"] = pooling_table(pooled, names)
    estimate = Estimate(pooled.params, pooled.cov, converged, nobs, df=pooled.df, joint=pooled.joint)
    results = Results("pool", "pooled", tuple(names), estimate, report, _origin="Pooled fits")
    for message in results.warnings:
        warn(message)
    return results


def _read(fit: Any, number: int) -> tuple[list[str], Vector, Matrix]:
    if not (hasattr(fit, "params") and callable(getattr(fit, "cov_params", None))):
        raise MdlmissError(f"Fit {number} is a {type(fit).__name__}, with no params and cov_params(). Call its fit().")
    given, cov = fit.params, np.atleast_2d(np.asarray(fit.cov_params(), dtype=float))
    if isinstance(given, pd.DataFrame):  # an equation a column, as in a multinomial model
        given = pd.concat({name: given[name] for name in given}).pipe(
            lambda s: s.set_axis([f"{a}: {b}" for a, b in s.index])
        )
    params = np.ravel(np.asarray(given, dtype=float), order="F")
    labels = given.index if isinstance(given, pd.Series) else getattr(getattr(fit, "model", None), "exog_names", None)
    names = (
        [*map(str, labels)]
        if labels is not None and len(labels) == len(params)
        else [f"x{k}" for k in range(len(params))]
    )
    if cov.shape != (len(params), len(params)):
        raise MdlmissError(f"Fit {number} has {len(params)} params, but its cov_params() has the shape {cov.shape}.")
    if not (finite := np.isfinite(params) & np.isfinite(np.diag(cov))).all() or not np.isfinite(cov).all():
        raise MdlmissError(
            f"Fit {number} has no finite estimate or variance of {quoted(np.array(names)[~finite]) or 'some term'}. "
            "Simplify the model."
        )
    return names, params, cov


def _rows(fit: Any) -> int:
    return int(getattr(fit, "nobs", 0) or len(getattr(getattr(fit, "model", None), "endog", ())))


def _constant(df: float, contrasts: Matrix) -> float:
    return df


def _complete_df(fit: Any, given: float | None) -> Callable[[Matrix], float]:
    if given is not None:
        return partial(_constant, float(given))
    if isinstance(fit, Results):
        if np.isfinite(fit.df).all():
            return fit._estimate.df
        return partial(_constant, max(fit.nobs - len(fit.params) if fit.n_groups is None else fit.n_groups - 1, 1))
    if (events := getattr(getattr(fit, "model", None), "status", None)) is not None:
        return partial(_constant, max(float(np.sum(events)) - len(fit.params), 1.0))
    df = getattr(fit, "df_resid_inference", None) or getattr(fit, "df_resid", None)
    return partial(_constant, max(float(df), 1.0) if isinstance(df, Real) else np.inf)
