"""The model of interest on its complete rows, weighted or not, and the step from influence rows to an estimate."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mdlmiss._records import Estimate, Report
from mdlmiss._wording import quoted
from mdlmiss.errors import MdlmissError
from mdlmiss.estimators import _options as options
from mdlmiss.estimators._working_models import check_glm, observation_model
from mdlmiss.formula._spec import Spec
from mdlmiss.numerics._family import Family
from mdlmiss.numerics._glm import Glm, fit_glm
from mdlmiss.numerics._leverage import Leverage
from mdlmiss.numerics._linalg import inverse, weighted_gram
from mdlmiss.numerics._regressors import Regressors
from mdlmiss.numerics._sandwich import sandwich
from mdlmiss.numerics._types import Mask, Matrix, Vector
from mdlmiss.working._accounting import ByHand, accounted
from mdlmiss.working._probability import Probability


def regression(spec: Spec, report: Report, rows: Regressors, y: Vector, used: Mask | None = None) -> Glm:
    """Fit the model of interest by weighted quasi-likelihood."""
    model = fit_glm(rows, y, spec.family, used)
    if model.separated:
        check_glm(report, model, "the model")
    return model


def precision_at(family: Family, rows: Regressors, params: Vector) -> Vector | float:
    """Return a GLM's working weights. They are undefined in rows with gaps."""
    if family.linear:
        return 1.0
    with np.errstate(all="ignore"):
        eta = rows.predictor(params)
        return np.fmax(family.link.slope(eta) ** 2 / family.variance(family.link.mean(eta)), 1e-300)


def leverage_of(spec: Spec, params: Vector, weights: Vector | None = None) -> Leverage:
    """Return the regression on the complete rows, with these weights if any."""
    rows, complete = spec.design.regressors, spec.complete
    weights = rows.weight * (complete if weights is None else weights)
    if spec.smooth is not None:  # the curve stands in for the intercept
        rows = Regressors(rows.x[:, 1:] - np.average(rows.x[complete, 1:], axis=0, weights=weights[complete]))
    return Leverage(rows.x, weights, spec.trials * precision_at(spec.family, rows, params), spec.clusters)


def conclude(
    spec: Spec, params: Vector, influence: Matrix, converged: bool, weights: Vector | None = None, **more: Any
) -> Estimate:
    """Return the estimate with the sandwich covariance of its influence rows, one for each row of the data.

    `weights` are the inverse probabilities of the complete rows, if the method has any.
    """
    cov, leverage = sandwich(influence, spec.independent), leverage_of(spec, params, weights)
    estimate = Estimate(params, cov, converged, len(influence), influence, spec.table.index, **more)
    return replace(estimate, clusters=spec.independent, leverage=leverage)


def complete_rows(spec: Spec, report: Report) -> Spec:
    """Return the analysis of the complete rows alone, and count the others."""
    keep = spec.complete
    if options.COMPLETE.of(spec) == "subjects":
        if spec.clusters is None:
            raise MdlmissError("complete='subjects' needs groups=, the column that identifies the subject.")
        keep = np.bincount(spec.clusters, ~keep)[spec.clusters] == 0
        spec.design.require_rank(keep, "rows of wholly complete subjects")
        report.represented = keep.astype(float)
    if keep.all():
        return spec
    report.facts["Rows left out"] = f"{int((~keep).sum()):,} (gaps in {quoted(spec.incomplete)})"
    rest = spec.take(np.flatnonzero(keep))
    report.n_groups = None if rest.groups is None else len(rest.groups)
    return rest


def complete_cases(spec: Spec, report: Report) -> Estimate:
    """Ordinary regression on the complete rows."""
    spec = complete_rows(spec, report)
    model = regression(spec, report, spec.regressors, spec.y)
    converged, (rows, count) = model.converged and not model.separated, model.x.shape
    if spec.cov_type != "nonrobust":
        estimate = conclude(spec, model.params, model.influence, converged)
        equal = bool(np.ptp(spec.table.weight) == 0)
        return replace(estimate, leverage=replace(leverage_of(spec, model.params), exact=equal))
    require_independent_rows(spec)
    pearson = model.weights * (model.y - model.mean) ** 2 / spec.family.variance(model.mean)
    scale = 1.0 if spec.family.name == "binomial" or spec.family.counts else pearson.sum() / (rows - count)
    cov = scale * inverse(weighted_gram(model.x, model.weights * model.gain * model.slope))
    return Estimate(model.params, cov, converged, rows, model.influence, spec.table.index)


def require_independent_rows(spec: Spec) -> None:
    if spec.groups is not None:
        raise MdlmissError(
            f"cov_type='{spec.cov_type}' assumes independent rows, so it cannot be used with groups=. "
            "Use 'sandwich' or 'bootstrap'."
        )


def inverse_weighted(spec: Spec, report: Report) -> Estimate:
    """Solve sum_j (R_j / pi_j) U_j = 0, where R says that the row is complete."""
    complete = spec.complete
    return weighted_regression(spec, report, observation_model(spec, complete, report))


def weighted_regression(spec: Spec, report: Report, probability: Probability) -> Estimate:
    model = regression(spec, report, spec.filled.weighted(probability.weights), spec.y, probability.observed)
    scores = model.scores
    influence = accounted(scores, ByHand(probability, -scores)) @ model.bread
    return conclude(spec, model.params, influence, model.converged and not model.separated, probability.weights)


def show_correlation(report: Report, correlation: Matrix, visits: pd.Index | None) -> None:
    cells = np.where(np.isnan(correlation), "", np.char.mod("%.2f", correlation))
    report.tables["Working correlation"] = pd.DataFrame(cells, index=visits, columns=visits)
