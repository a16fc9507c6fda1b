"""Working models from their formulas, and what the report keeps of them."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mdlmiss._records import Concern, Fitted, Report, Weighting
from mdlmiss._wording import counted
from mdlmiss.errors import MdlmissError
from mdlmiss.estimators import _options as options
from mdlmiss.formula._columns import Table
from mdlmiss.formula._design import Design, build_design
from mdlmiss.formula._parse import Formula
from mdlmiss.formula._sampling import Known
from mdlmiss.formula._spec import Spec
from mdlmiss.numerics._family import LOGIT, PROBIT, Link
from mdlmiss.numerics._glm import Glm
from mdlmiss.numerics._linalg import inverse, weighted_gram
from mdlmiss.numerics._sandwich import Grouped, sandwich
from mdlmiss.numerics._types import Mask, Matrix, Vector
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
        spec.table.require_complete(
            spec.surrogate.variables, "surrogate=", f"{_ALWAYS_OBSERVED} method='mi' allows gaps."
        )
    return working_design(formula, spec.table, rows, lenient=default)


def outcome_model_design(spec: Spec) -> Design:
    """Return the impute= model of a missing outcome. The default one has the offset as an offset."""
    if spec.impute is None and (name := spec.design.formula.offset):
        formula = replace(working_formula(spec, "impute")[0].without([name]), offset=name)
        return working_design(formula, spec.table, spec.observed, lenient=True)
    return design_of(spec, "impute", spec.observed)


def auxiliary_design(spec: Spec, formula: Formula) -> Design:
    if set(formula.variables) & set(spec.outcome.variables):
        raise MdlmissError("auxiliary= is a model for the outcome, so it cannot hold the outcome. Remove it.")
    return working_design(formula, spec.table, lenient=spec.auxiliary is None)


def missing_link(spec: Spec) -> Link:
    if options.MISSING_LINK.given(spec) and isinstance(spec.missing, Known):
        raise MdlmissError("missing_link= has no effect on Known probabilities. Remove it.")
    return PROBIT if options.MISSING_LINK.of(spec) == "probit" else LOGIT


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
        probability = fit_probability(design.regressors, observed, link)
        assert probability.model is not None
        record_glm(report, "missing", design, probability.model, spec.independent)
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
    report.weightings.append(
        Weighting(probability.observed, probability.values, design.names, design.matrix, sampling=design.weight)
    )
    report.represented = probability.weights
    warn_if_tiny(report, probability.values)


def warn_if_tiny(report: Report, probabilities: Vector, unit: str = "row") -> None:
    if tiny := int((probabilities < TINY_PROBABILITY).sum()):
        report.warn(
            f"Tiny probabilities of being observed: below {TINY_PROBABILITY} for {counted(tiny, unit)}, down to "
            f"{probabilities.min():.2g}. A few large weights may dominate the estimate, and intervals may be "
            "too narrow. See diagnostics()."
        )


def record_glm(
    report: Report,
    key: str,
    design: Design,
    model: Glm,
    clusters: Grouped,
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
        report.warn(
            f"Separation in {what}: some rows are predicted perfectly, so some of its coefficients are "
            "infinite. Merge rare levels or remove terms.",
            Concern.SEPARATION,
        )
    elif not model.converged:
        report.warn(f"The fit of {what} did not converge. Simplify it or check for outliers.")
