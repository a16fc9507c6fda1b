"""Regression with an outcome missing at random, and its special case of complete data."""

import numpy as np

from mdlmiss._records import Estimate, Report
from mdlmiss.errors import MdlmissError
from mdlmiss.estimators._augmented import Units, by_cel, by_estimating_equation
from mdlmiss.estimators._cel import row_variables
from mdlmiss.estimators._regression import complete_rows, inverse_weighted
from mdlmiss.estimators._working_models import observation_model, outcome_model_design, record_glm
from mdlmiss.estimators._working_variance import row_precisions
from mdlmiss.formula._spec import Spec
from mdlmiss.numerics._regressors import as_column
from mdlmiss.working._augmentation import Augmentation, Retention, fit_sequential
from mdlmiss.working._probability import Probability


def rows_as_units(spec: Spec, report: Report, *, augment: bool, probability: Probability | None = None) -> Units:
    """Fit the working models, treating each row as a subject with one visit."""
    observed = spec.observed
    probability = probability or observation_model(spec, observed, report)
    y, predictions = np.where(observed, spec.y, 0.0)[:, None], None
    if augment and (probability.values < 1).any():
        if (unknown := np.isnan(spec.trials)).any():
            raise MdlmissError(
                f"The number of trials is unknown in {spec.table.describe_rows(unknown)}, so those outcomes cannot be "
                "imputed. Use method='ipw'; or, if a column n holds it, write cbind(successes, n - successes)."
            )
        design = outcome_model_design(spec)
        predictions = fit_sequential(
            {0: design.regressors}, y, observed[:, None], spec.family, as_column(design.offset), as_column(spec.trials)
        )
        record_glm(report, "impute", design, predictions.models[0, 0], spec.independent)
    trials = np.nan_to_num(spec.trials) * row_precisions(spec, report, probability.weights)
    augmentation = Augmentation(y, Retention(observed[:, None], [probability]), predictions)
    return Units(spec.design.regressors, trials, augmentation, spec.table.index, spec.independent)


def _cel(spec: Spec, report: Report, units: Units, fallback: str, *, whole: bool = False) -> Estimate:
    return by_cel(spec, report, units, row_variables(spec.design.formula, spec.table), fallback, whole=whole)


def cel_aipw(spec: Spec, report: Report) -> Estimate:
    """CEL on g = h + R (y - h) / pi - mu: Han (2013), eq. (2.7)."""
    return _cel(spec, report, rows_as_units(spec, report, augment=True), "aipw")


def cel_ipw(spec: Spec, report: Report) -> Estimate:
    """CEL on g = R (y - mu) / pi."""
    return _cel(spec, report, rows_as_units(spec, report, augment=False), "ipw")


def aipw(spec: Spec, report: Report) -> Estimate:
    return by_estimating_equation(spec, report, rows_as_units(spec, report, augment=True))


def ipw(spec: Spec, report: Report) -> Estimate:
    if spec.working_variance is None:
        return inverse_weighted(spec, report)
    return by_estimating_equation(spec, report, rows_as_units(spec, report, augment=False))


def cel(spec: Spec, report: Report) -> Estimate:
    """CEL on g = y - mu, in the complete rows."""
    spec = complete_rows(spec, report)
    certain = Probability(spec.observed, np.ones(len(spec.y)))
    return _cel(spec, report, rows_as_units(spec, report, augment=False, probability=certain), "cc", whole=True)
