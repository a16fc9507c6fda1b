"""Steps that every problem shares: working models from formulas, complete cases, and the final sandwich."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mdlmiss._records import Estimate, Fitted, Report, Weighting
from mdlmiss._wording import counted, quoted
from mdlmiss.errors import MdlmissError
from mdlmiss.formula._design import Design, build_design
from mdlmiss.formula._parse import Formula
from mdlmiss.formula._sampling import Known
from mdlmiss.formula._spec import Spec
from mdlmiss.formula._table import Table
from mdlmiss.numerics._family import LOGIT, PROBIT, Family, Link
from mdlmiss.numerics._glm import Glm, fit_glm
from mdlmiss.numerics._leverage import Leverage
from mdlmiss.numerics._linalg import inverse, weighted_gram
from mdlmiss.numerics._sandwich import sandwich
from mdlmiss.numerics._types import Mask, Matrix, Rows, Vector
from mdlmiss.working._probability import Probability, fit_probability

TINY_PROBABILITY = 0.01
_ALWAYS_OBSERVED = "Variables in a working model must always be observed: drop those rows or remove the variable."


class Unrepresented(MdlmissError):
    """By design, some kind of row is never complete, so no weighting can stand in for it."""


def working_formula(spec: Spec, name: str) -> tuple[Formula, bool]:
    """Return the formula of the "missing" or "impute" model, and whether it is the default one."""
    given = getattr(spec, name)
    if isinstance(given, Formula):
        return given, False
    if name == "missing" and spec.mechanism == "mcar":
        return Formula((), "missing="), True
    return spec.default_model(f"the default {name}= model"), True


def working_design(formula: Formula, table: Table, rows: Mask | None = None, *, lenient: bool = False) -> Design:
    """Evaluate a working model that will be fitted on `rows`. With `lenient`, redundant columns are dropped."""
    table.require_complete(formula.variables, formula.role, _ALWAYS_OBSERVED)
    design = build_design(formula, table, lenient=lenient)
    if lenient:
        design = design.keep(design.independent())
    design.require_rank(design.complete if rows is None else rows, "rows" if rows is None else "complete rows")
    return design


def design_of(spec: Spec, name: str, rows: Mask | None = None) -> Design:
    formula, default = working_formula(spec, name)
    if default and spec.surrogate is not None:
        spec.table.require_complete(spec.surrogate.variables, "surrogate=", _ALWAYS_OBSERVED)
    return working_design(formula, spec.table, rows, lenient=default)


def auxiliary_design(spec: Spec, formula: Formula) -> Design:
    if set(formula.variables) & set(spec.outcome.variables):
        raise MdlmissError("auxiliary= is a model for the outcome, so it cannot hold the outcome. Remove it.")
    return working_design(formula, spec.table, lenient=spec.auxiliary is None)


def missing_link(spec: Spec) -> Link:
    if "missing_link" in spec.options and isinstance(spec.missing, Known):
        raise MdlmissError("missing_link= has no effect on Known probabilities. Remove it.")
    return PROBIT if spec.choice("missing_link", ("logit", "probit")) == "probit" else LOGIT


def observation_model(spec: Spec, observed: Mask, report: Report) -> Probability:
    """Return the probability that each row is complete, as `missing` specifies it."""
    link = missing_link(spec)
    if isinstance(spec.missing, Known):
        probability = Probability(observed, known_probabilities(spec.table, spec.missing.column, observed))
        report.facts["Missingness model"] = f"known probabilities in '{spec.missing.column}'"
        design = working_design(spec.default_model("balance").without(spec.incomplete), spec.table, lenient=True)
    elif observed.all():
        report.facts["Missingness model"] = "none: nothing is missing"
        return Probability(observed, np.ones(len(observed)))
    else:
        design = design_of(spec, "missing")
        probability = fit_probability(design.matrix, observed, link)
        assert probability.model is not None
        record_glm(report, "missing", design, probability.model, spec.clusters)
    record_weights(report, probability, design)
    return probability


def known_probabilities(table: Table, name: str, observed: Mask) -> Vector:
    table.require_complete([name], "Known()", "Give every row its probability.")
    values = table[name].values
    bad = (values <= 0) | (values > 1) | ((values == 1) & ~observed)
    if table[name].levels is not None or bad.any():
        raise MdlmissError(
            f"'{name}' is not a possible probability of being observed in {table.describe_rows(bad)}. "
            "It must be a number above 0 and at most 1, and below 1 where the value is missing."
        )
    return values


def record_weights(report: Report, probability: Probability, design: Design) -> None:
    report.weightings.append(Weighting(probability.observed, probability.values, design.names, design.matrix))
    warn_if_tiny(report, probability.values)


def warn_if_tiny(report: Report, probabilities: Vector, unit: str = "row") -> None:
    if tiny := int((probabilities < TINY_PROBABILITY).sum()):
        report.warnings.append(
            f"Tiny probabilities of being observed: below {TINY_PROBABILITY} for {counted(tiny, unit)}, down to "
            f"{probabilities.min():.2g}. A few large weights may dominate the estimate, and intervals may be "
            "too narrow. See diagnostics()."
        )


def record_glm(
    report: Report,
    key: str,
    design: Design,
    model: Glm,
    clusters: Rows | None,
    part: str = "",
    influence: Callable[[], Matrix] | None = None,
    *,
    testable: bool = True,
    rivals: Callable[[], Matrix] | None = None,
) -> None:
    """Put a working model in the report. A model of independent indicators has its likelihood's errors."""

    def cov() -> Matrix:
        if key in ("missing", "selection") and clusters is None:
            return inverse(weighted_gram(model.x, model.weights * model.gain * model.slope))
        return sandwich(influence() if influence else model.influence, clusters)

    description = f"{model.family}: {design.formula}"
    checkable = model if testable else None
    report.working.append(
        Fitted(
            key,
            description,
            design.names,
            model.params,
            cov,
            model.converged,
            part,
            checkable,
            clusters,
            None,
            rivals,
        )
    )
    check_glm(report, model, f"the {key}= model" + (f" ({part})" if part else ""))


def check_glm(report: Report, model: Glm, what: str) -> None:
    if model.separated:
        report.warnings.append(
            f"Separation in {what}: some rows are predicted perfectly, so some of its coefficients are "
            "infinite. Merge rare levels or remove terms."
        )
    elif not model.converged:
        report.warnings.append(f"The fit of {what} did not converge. Simplify it or check for outliers.")


def regression(spec: Spec, report: Report, x: Matrix, y: Vector, weights: Vector | None = None) -> Glm:
    """Fit the model of interest by weighted quasi-likelihood."""
    model = fit_glm(x, y, spec.family, weights)
    if model.separated:
        check_glm(report, model, "the model")
    return model


def precision_at(family: Family, x: Matrix, params: Vector) -> Vector | float:
    """Return a GLM's working weights. They are undefined in rows with gaps."""
    if family.linear:
        return 1.0
    with np.errstate(all="ignore"):
        eta = x @ params
        return np.fmax(family.link.slope(eta) ** 2 / family.variance(family.link.mean(eta)), 1e-300)


def leverage_of(spec: Spec, params: Vector, weights: Vector | None = None) -> Leverage:
    """Return the regression on the complete rows, with these weights if any."""
    x, complete = spec.design.matrix, spec.complete
    weights = complete if weights is None else weights
    if spec.smooth is not None:  # the curve stands in for the intercept
        x = x[:, 1:] - np.average(x[complete, 1:], axis=0, weights=weights[complete])
    return Leverage(x, weights, precision_at(spec.family, x, params), spec.clusters)


def conclude(
    spec: Spec, params: Vector, influence: Matrix, converged: bool, weights: Vector | None = None, **more: Any
) -> Estimate:
    """Return the estimate with the sandwich covariance of its influence rows, one for each row of the data.

    `weights` are the inverse probabilities of the complete rows, if the method has any.
    """
    cov, leverage = sandwich(influence, spec.clusters), leverage_of(spec, params, weights)
    estimate = Estimate(params, cov, converged, len(influence), influence, spec.table.index, **more)
    return replace(estimate, clusters=spec.clusters, leverage=leverage)


def complete_rows(spec: Spec, report: Report) -> Spec:
    """Return the analysis of the complete rows alone, and count the others."""
    keep = spec.complete
    if spec.choice("complete", ("rows", "subjects")) == "subjects":
        if spec.clusters is None:
            raise MdlmissError("complete='subjects' needs groups=, the column that identifies the subject.")
        keep = np.bincount(spec.clusters, ~keep)[spec.clusters] == 0
        spec.design.require_rank(keep, "rows of wholly complete subjects")
    if keep.all():
        return spec
    report.facts["Rows left out"] = f"{int((~keep).sum()):,} (gaps in {quoted(spec.incomplete)})"
    rest = spec.take(np.flatnonzero(keep))
    report.n_groups = None if rest.groups is None else len(rest.groups)
    return rest


def complete_cases(spec: Spec, report: Report) -> Estimate:
    """Ordinary regression on the complete rows."""
    spec = complete_rows(spec, report)
    model = regression(spec, report, spec.design.matrix, spec.y)
    converged, (rows, count) = model.converged and not model.separated, model.x.shape
    if spec.cov_type != "nonrobust":
        estimate = conclude(spec, model.params, model.influence, converged)
        return replace(estimate, leverage=replace(leverage_of(spec, model.params), exact=True))
    require_independent_rows(spec)
    pearson = (model.y - model.mean) ** 2 / spec.family.variance(model.mean)
    scale = 1.0 if spec.family.name in ("binomial", "poisson") else pearson.sum() / (rows - count)
    cov = scale * inverse(weighted_gram(model.x, model.gain * model.slope))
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
    x = spec.filled
    model = regression(spec, report, x, spec.y, probability.weights)
    scores = model.scores
    influence = (scores + probability.propagate(-scores)) @ model.bread
    return conclude(spec, model.params, influence, model.converged and not model.separated, probability.weights)


def show_correlation(report: Report, correlation: Matrix, visits: pd.Index | None) -> None:
    cells = np.where(np.isnan(correlation), "", np.char.mod("%.2f", correlation))
    report.tables["Working correlation"] = pd.DataFrame(cells, index=visits, columns=visits)
