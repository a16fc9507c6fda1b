"""An estimator with the properties that Han (2013, section 2.1) gives for Rotnitzky, Lei, Sued and Robins (2012).

For coefficient j, let a be a row's influence per unit of residual, and h(gamma) the outcome model. Once the missingness
model holds a (h(gamma) - mu) / pi, fitting it projects that augmentation out of the estimator's error. It is extended
so for the best gamma of each coefficient and for the one finally used, and so the result is no worse than any AIPW
estimator with that outcome model, nor than weighting alone.
"""

from dataclasses import replace

import numpy as np

from mdlmiss._records import Estimate, Report
from mdlmiss.errors import MdlmissError
from mdlmiss.estimators._augmented import by_estimating_equation
from mdlmiss.estimators._working_models import missing_link, warn_if_tiny
from mdlmiss.estimators.outcome._methods import rows_as_units
from mdlmiss.formula._spec import Spec
from mdlmiss.numerics._glm import Glm, fit_glm
from mdlmiss.numerics._linalg import full_rank_columns, weighted_gram
from mdlmiss.numerics._newton import Point, minimize
from mdlmiss.numerics._regressors import Regressors
from mdlmiss.numerics._types import Matrix, Vector
from mdlmiss.working._augmentation import Augmentation, Retention, Sequential
from mdlmiss.working._probability import Probability, fit_probability


def _least_variance(outcome: Glm, reach: Vector, scores: Matrix, weights: Vector) -> Vector:
    """Return the predictions that minimise sum weights (reach (y - h) - scores c)^2, over h's parameters and c."""
    link, count = outcome.family.link, len(outcome.params)

    def slopes(params: Vector) -> Matrix:
        return np.hstack(
            [outcome.x * (reach * link.slope(outcome.x @ params[:count] + outcome.offset))[:, None], scores]
        )

    def criterion(params: Vector) -> Point:
        left = reach * (outcome.y - link.mean(outcome.x @ params[:count] + outcome.offset)) - scores @ params[count:]
        return Point(
            weights @ left**2 / 2, -(weights * left) @ slopes(params), weighted_gram(slopes(params), weights) + ridge
        )

    start = np.append(outcome.params, np.zeros(scores.shape[1]))
    weights = weights * np.count_nonzero(weights) / (weights @ (reach * (outcome.y - outcome.mean)) ** 2 + 1e-300)
    ridge = np.diag(1e-9 * weights @ slopes(start) ** 2 + 1e-300)
    return link.mean(outcome.x @ minimize(criterion, start, tolerance=1e-8).params[:count] + outcome.offset)


def rlsr(spec: Spec, report: Report) -> Estimate:
    units = rows_as_units(spec, report, augment=True)
    if (predictions := units.augmentation.predictions) is None:
        return by_estimating_equation(spec, report, units)
    first, given, seen = units.augmentation.retention.stages[0], predictions.models[0, 0], spec.observed
    both = np.hstack([given.x, spec.design.matrix])
    rows = Regressors(both[:, full_rank_columns(both[seen], 1e-10)], given.offset, units.trials)
    if rows.x.shape[1] > given.x.shape[1]:
        report.notes.append("The imputation model was given the model's own terms too, as this method needs.")

    def outcome_model(probability: Probability) -> Glm:
        return fit_glm(rows.weighted(probability.weights), spec.y, spec.family, seen)

    outcome, prob, link = outcome_model(first), first.values, missing_link(spec)
    pilot = fit_glm(units.rows.weighted(units.trials), outcome.mean, spec.family)
    missing = first.model
    z, offset = (missing.x, 0.0) if missing else (np.zeros((len(prob), 0)), link.predictor(np.minimum(prob, 1 - 1e-15)))
    spread = prob * (missing.gain if missing else 1.0)
    more, size = [], np.abs(spec.y[seen]).mean()
    for reach in (pilot.x @ pilot.bread * pilot.weights[:, None]).T:
        best = _least_variance(outcome, reach, z * spread[:, None], seen * (1 - prob) / prob**2)
        gaps = [gap for gap in (outcome.mean - pilot.mean, best - outcome.mean) if np.abs(gap).max() > 1e-8 * size]
        more += [reach * gap / spread * (prob < 1 - 1e-8) for gap in gaps]
    extended = np.column_stack([z, *more])
    kept = full_rank_columns(extended, 1e-9)
    probability = fit_probability(Regressors(extended[:, kept], offset), seen, link)
    if probability.model is None or not probability.model.converged:
        raise MdlmissError("The extended missingness model of method='rlsr' does not converge. Use method='aipw'.")
    report.facts["Added to the missingness model"] = f"{int(kept.sum()) - z.shape[1]} augmentation terms"
    warn_if_tiny(report, probability.values[seen])
    # With these weights the residuals add nothing, so AIPW is the regression of the predictions on the covariates.
    final = Sequential(seen[:, None], {(0, 0): outcome_model(probability)})
    augmentation = Augmentation(units.augmentation.y, Retention(seen[:, None], [probability]), final)
    return by_estimating_equation(spec, report, replace(units, augmentation=augmentation))
