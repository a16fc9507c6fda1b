"""The estimators that missing outcomes and dropout share, and their covariances."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from mdlmiss._records import Estimate, Report
from mdlmiss.estimators import _options as options
from mdlmiss.estimators._cel import (
    KernelVariables,
    TooThin,
    Unsuited,
    give_way,
    pinned_bandwidth,
    require_variation,
    run_cel,
)
from mdlmiss.estimators._regression import precision_at, regression, require_independent_rows, show_correlation
from mdlmiss.formula._spec import Spec
from mdlmiss.numerics._glm import Glm
from mdlmiss.numerics._leverage import Leverage
from mdlmiss.numerics._linalg import inverse, weighted_gram
from mdlmiss.numerics._newton import find_root
from mdlmiss.numerics._regressors import Regressors
from mdlmiss.numerics._sandwich import Grouped, influence_rows, residual_after, sandwich
from mdlmiss.numerics._types import Array, Matrix, Vector
from mdlmiss.numerics.cel._linearise import Linearised, linearise, linearise_in_limit
from mdlmiss.numerics.cel._residuals import Residuals
from mdlmiss.numerics.cel._solver import CelFit
from mdlmiss.working._accounting import accounted
from mdlmiss.working._augmentation import Augmentation

PAPER_COV_TYPES = ("doubly-robust", "missing-model", "outcome-model", "efficient")


@dataclass(frozen=True)
class Units:
    """N rows or subjects with K outcomes each: `rows` holds a unit's K rows in turn, and `labels` name the units.

    The rows' weights are those of sampling alone. `trials` are divided by any working variance.
    """

    rows: Regressors
    trials: Vector | float
    augmentation: Augmentation
    labels: pd.Index
    clusters: Grouped
    visits: pd.Index | None = None

    def wide(self, values: Vector | float) -> Matrix:
        """Return one value for each row as (N, K)."""
        return np.broadcast_to(values, len(self.rows.x)).reshape(self.augmentation.y.shape)

    @cached_property
    def x(self) -> Array:
        return self.rows.x.reshape(*self.augmentation.y.shape, -1)

    def predictor(self, params: Vector) -> Matrix:
        return self.wide(self.rows.predictor(params))

    def estimate(self, spec: Spec, params: Vector, linear: Linearised, converged: bool, kind: str = "") -> Estimate:
        """Add the working models' terms that the covariance of this `kind` calls for."""
        rows, mean = linear.scores, spec.family.link.mean(self.predictor(params))
        if kind in ("", "doubly-robust"):
            rows = accounted(rows, self.augmentation.on_missing_models(linear.instruments, mean))
        if kind in ("", "doubly-robust", "outcome-model"):
            rows = accounted(rows, self.augmentation.on_outcome_models(linear.instruments))
        if kind == "missing-model":
            rows = residual_after(rows, self.augmentation.retention.scores)
        influence = influence_rows(linear.information, rows)
        estimate = Estimate(params, sandwich(influence, self.clusters), converged, mean.size, influence, self.labels)
        leverage = self.leverage(spec, params, self.augmentation.retention.weights)
        return replace(estimate, clusters=self.clusters, leverage=leverage)

    def leverage(self, spec: Spec, params: Vector, weights: Matrix) -> Leverage:
        count, visits = weights.shape
        units = spec.clusters if self.visits is None else np.arange(count).repeat(visits)
        weights, precision = self.rows.weight * weights.ravel(), precision_at(spec.family, self.rows, params)
        exact = bool(np.allclose(weights, 1, rtol=1e-12, atol=0)) and not options.COVARIANCE.given(spec)
        return Leverage(self.rows.x, weights, self.trials * precision, units, exact)


def _independence_fit(spec: Spec, report: Report, units: Units) -> Glm:
    augmented = units.augmentation
    rows = units.rows.weighted(units.trials * augmented.weight.ravel())
    return regression(spec, report, rows, augmented.outcome.ravel(), augmented.used.ravel())


def _as_estimate(spec: Spec, units: Units, model: Glm) -> Estimate:
    scores = model.scores.reshape(units.x.shape).sum(axis=1)
    instruments = units.x * units.wide(units.rows.weight * units.trials * model.gain)[:, :, None]
    linear = Linearised(model.information, scores, instruments)
    return units.estimate(spec, model.params, linear, model.converged and not model.separated)


def _estimated_covariance(report: Report, pearson: Matrix, visits: pd.Index | None) -> Matrix | None:
    """Return the residuals' covariance, unless it is singular, and show it."""
    cov, (subjects, count) = pearson.T @ pearson / len(pearson), pearson.shape
    size = np.sqrt(np.diag(cov))
    if size.min() < 1e-6 * size.max() or np.linalg.eigvalsh(cov / np.outer(size, size))[0] < 1e-8:
        report.warn("The estimated working covariance is singular, so the identity was used instead.")
        return None
    report.facts["Working covariance"] = "unstructured, estimated from the augmented residuals"
    show_correlation(report, cov / np.outer(size, size), visits)
    if subjects < 10 * count:
        report.warn(
            f"The working covariance of {count} visits is barely estimated from {subjects} subjects. The standard "
            "errors do not allow for that, and may be much too small. Use covariance='identity'."
        )
    return cov


def by_estimating_equation(spec: Spec, report: Report, units: Units) -> Estimate:
    """Solve sum_j D_j' V_j^-1 g_j = 0: AIPW, Han (2013) eq. (2.3), or IPW if nothing augments g."""
    model = _independence_fit(spec, report, units)
    if options.COVARIANCE.of(spec) == "identity":
        return _as_estimate(spec, units, model)
    family, outcome = spec.family, units.augmentation.outcome
    weight, trials = units.wide(units.rows.weight), np.maximum(units.wide(units.trials), 1e-100)
    pearson = units.wide((model.y - model.mean) / np.sqrt(family.variance(model.mean))) * np.sqrt(weight * trials)
    if (cov := _estimated_covariance(report, pearson, units.visits)) is None:
        return _as_estimate(spec, units, model)
    precision = inverse(cov)

    def linearised(params: Vector) -> Linearised:
        eta = units.predictor(params)
        mean = family.link.mean(eta)
        slopes, deviation = (
            units.x * family.link.slope(eta)[:, :, None],
            np.sqrt(family.variance(mean) / (weight * trials))[:, :, None],
        )
        instruments = precision @ (slopes / deviation) / deviation
        information = instruments.reshape(outcome.size, -1).T @ slopes.reshape(outcome.size, -1)
        return Linearised(information, np.einsum("jkp,jk->jp", instruments, outcome - mean), instruments)

    def equations(params: Vector) -> tuple[Matrix, Matrix]:
        linear = linearised(params)
        return linear.scores, -linear.information

    root = find_root(equations, model.params)
    return units.estimate(spec, root.params, linearised(root.params), root.converged and not model.separated)


def _same_models(spec: Spec, units: Units, pilot: Glm, report: Report) -> tuple[Estimate, Report]:
    return _as_estimate(spec, units, pilot), report


def by_cel(
    spec: Spec, report: Report, units: Units, variables: KernelVariables, fallback: str, *, whole: bool = False
) -> Estimate:
    """Set the conditional mean of g to zero by CEL: Han (2013), sections 2.2 and 3.3.

    The method for `whole` data has the covariances of Han, Song and Wang (2014).
    """
    augmentation, kind = units.augmentation, spec.cov_type
    if kind in ("efficient", "information") and units.clusters is not None:
        require_independent_rows(spec)
    pilot = _independence_fit(spec, report, units)
    if not whole:
        report.simpler = partial(_same_models, spec, units, pilot, report.copy())
    residuals = Residuals(
        units.x, augmentation.outcome, augmentation.weight, spec.family.link, units.wide(units.rows.offset)
    )
    seen, cells = augmentation.retention.observed, variables.balanced(units.x.shape[1])
    try:
        require_variation(spec, cells, augmentation.y, seen)
        fit = run_cel(spec, report, residuals, cells, pilot.params, seen.mean(axis=1))
    except Unsuited as reason:
        give_way(spec, report, fallback, reason)
        simpler = _as_estimate(spec, units, pilot)
        return _corrected_for_leverage(simpler, units, pilot, report) if isinstance(reason, TooThin) else simpler
    converged = fit.converged and not pilot.separated
    if kind in PAPER_COV_TYPES and not whole:
        limit = linearise_in_limit(fit)
        outer = replace(limit, information=limit.scores.T @ limit.scores)
        estimate = units.estimate(spec, fit.params, outer, converged, kind)
    else:
        estimate = units.estimate(spec, fit.params, linearise(fit), converged)
        estimate = with_model_based_cov(estimate, fit, kind)
    # CEL plays down the neighbourhoods that large weights make noisy, so those cost it no degrees of freedom.
    leverage = replace(units.leverage(spec, fit.params, augmentation.retention.observed), exact=False)
    return replace(estimate, pinned=pinned_bandwidth(report), leverage=leverage)


def _corrected_for_leverage(estimate: Estimate, units: Units, pilot: Glm, report: Report) -> Estimate:
    """Divide each influence row by 1 - h, as HC3 does, with h the leverage in the weighted regression.

    CEL gives way when there are many terms for the sample, which is when the plain sandwich is too small.
    """
    assert estimate.influence is not None
    weights = units.augmentation.retention.weights.ravel() * pilot.gain * pilot.slope
    leverage = weights * np.einsum("ij,ij->i", pilot.x @ inverse(weighted_gram(pilot.x, weights)), pilot.x)
    influence = estimate.influence / (1 - np.minimum(leverage.reshape(len(units.x), -1).max(axis=1), 0.5))[:, None]
    report.notes.append("Like CEL's, the standard errors are corrected for leverage.")
    return replace(estimate, cov=sandwich(influence, units.clusters))


def with_model_based_cov(estimate: Estimate, fit: CelFit, kind: str) -> Estimate:
    """Swap in eq. (11) or eq. (12) of Han, Song and Wang (2014), if one was asked for."""
    if kind == "information":
        return replace(estimate, cov=inverse(fit.state.leading))
    return replace(estimate, cov=inverse(linearise_in_limit(fit).information)) if kind == "efficient" else estimate
