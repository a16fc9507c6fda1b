"""A working variance: each row's score is divided by it, which gains precision if the model's mean is right."""

import numpy as np

from mdlmiss._records import Report
from mdlmiss.errors import MdlmissError
from mdlmiss.estimators._working_models import record_glm, working_design
from mdlmiss.formula._parse import Formula
from mdlmiss.formula._spec import Spec
from mdlmiss.numerics._family import GAUSSIAN, as_family
from mdlmiss.numerics._glm import fit_glm
from mdlmiss.numerics._types import Vector

_GAMMA = as_family("gamma")


def known_variance(spec: Spec, report: Report, name: str) -> Vector:
    spec.table.require_complete([name], "working_variance=", "Give every row its variance.")
    column = spec.table[name]
    if column.levels is not None or (column.values <= 0).any():
        where = "" if column.levels is not None else f", and is not in {spec.table.describe_rows(column.values <= 0)}"
        raise MdlmissError(
            f"The working variance '{name}' must be a positive number{where}. For a model of it, write '~ {name}'."
        )
    report.facts["Working variance"] = f"known, in '{name}'"
    return column.values


def fitted_variance(
    spec: Spec, report: Report, formula: Formula, params: Vector, weights: Vector | float, *, logged: bool
) -> Vector:
    """Regress the complete rows' squared Pearson residuals on a formula.

    That is by least squares on their logs if `logged`, as in Han (2013), which no outlier can upset. Otherwise
    it is with a log link, which allows residuals of 0 and changes smoothly with the coefficients.
    """
    if set(formula.variables) & set(spec.outcome.variables):
        raise MdlmissError("working_variance= may depend on covariates, but not on the outcome. Remove it.")
    design, mean = (
        working_design(formula, spec.table, spec.complete, lenient=True),
        spec.family.link.mean(spec.regressors.predictor(params)),
    )
    squares = spec.trials * (spec.y - mean) ** 2 / spec.family.variance(mean)
    squares = np.maximum(squares / np.nanmean(squares), 1e-12)
    rows = design.regressors.weighted(weights)
    model = fit_glm(rows, np.log(squares) if logged else squares, GAUSSIAN if logged else _GAMMA, spec.complete)
    variance = np.exp(model.mean) if logged else model.mean
    if not model.converged or model.separated or variance[spec.complete].min() < 1e-10:
        raise MdlmissError("The working variance cannot be fitted, as where some rows have no residual. Simplify it.")
    record_glm(report, "working_variance", design, model, spec.independent, testable=False)
    return np.maximum(variance, variance[spec.complete].min())  # a row with a gap is never the most precise


def row_precisions(spec: Spec, report: Report, weights: Vector) -> Vector | float:
    """Return the reciprocals of a missing outcome's working variance, given the inverse probabilities."""
    if (given := spec.working_variance) is None:
        return 1.0
    if isinstance(given, str):
        variance = known_variance(spec, report, given)
    else:
        pilot = fit_glm(spec.filled.weighted(weights), spec.y, spec.family, spec.observed)
        variance = fitted_variance(spec, report, given, pilot.params, weights, logged=spec.family.name == "gaussian")
    if outside := [
        name
        for name in ([given] if isinstance(given, str) else given.variables)
        if spec.surrogate and name in spec.surrogate.variables and name not in spec.variables
    ]:
        report.warn(
            f"The working variance holds '{outside[0]}', which predicts the outcome and is not in the model. "
            "That biases the estimates."
        )
    return np.median(variance) / variance
