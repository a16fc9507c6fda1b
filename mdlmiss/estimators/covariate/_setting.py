"""What the methods for incomplete covariates start from: the block of gaps, and its probability."""

from dataclasses import dataclass, replace

import numpy as np

from mdlmiss._records import Report
from mdlmiss._wording import counted, quoted
from mdlmiss.errors import MdlmissError
from mdlmiss.estimators._cel import row_variables
from mdlmiss.estimators._common import (
    design_of,
    missing_link,
    observation_model,
    record_glm,
    record_weights,
    working_formula,
)
from mdlmiss.formula._design import Design, build_design
from mdlmiss.formula._history import at_visit
from mdlmiss.formula._parse import Factor, Formula, in_code
from mdlmiss.formula._sampling import Known
from mdlmiss.formula._separate import Separated, separate
from mdlmiss.formula._spec import Spec
from mdlmiss.formula._table import Column, Table
from mdlmiss.numerics._family import binomial
from mdlmiss.numerics._glm import fit_glm
from mdlmiss.numerics._grouping import split_by
from mdlmiss.numerics._types import Array, Mask, Matrix
from mdlmiss.working._conditional import Conditional, Neighbours
from mdlmiss.working._probability import Probability


def describe_block(spec: Spec, report: Report) -> None:
    if not (hidden := spec.incomplete):
        return
    text = quoted(hidden)
    if partly := int((~spec.complete & np.any([~spec.table[name].gaps for name in hidden], axis=0)).sum()):
        text += f"; {counted(partly, 'row')} missing only part of this block count as incomplete"
    report.facts["Incomplete"] = text


def incomplete_block(spec: Spec, report: Report, others: str = "'ipw' or 'cc'") -> Separated:
    """Separate the design, for a method that needs the outcome in every row."""
    if not spec.observed.all():
        raise MdlmissError(
            f"The outcome '{spec.outcome_name}' is missing too, in {spec.table.describe_rows(~spec.observed)}, and "
            f"this method needs it in every row. Use method={others}, or drop those rows."
        )
    describe_block(spec, report)
    return separate(spec.design, spec.table, spec.incomplete, spec.complete)


def imputation_design(spec: Spec, report: Report) -> Design:
    warn_if_impute_omits(spec, report)
    return design_of(spec, "impute", spec.complete)


def warn_if_impute_omits(spec: Spec, report: Report) -> None:
    """Warn if the impute= model leaves out a variable of the regression."""
    used = working_formula(spec, "impute")[0].variables
    wanted = (*spec.outcome.variables, *spec.covariates.variables)
    if absent := [name for name in wanted if name not in used and name not in spec.incomplete]:
        report.warnings.append(
            f"impute= leaves out {quoted(absent)}. Unless the incomplete covariate is unrelated to that, given the "
            "rest of impute=, the imputations are biased and so may the coefficients be. Add it, or remove impute=."
        )


def with_log_count(spec: Spec) -> Spec:
    """Add log(1 + y) to the default impute= model of a Poisson outcome.

    The covariate's mean grows like log y. A straight line overshoots at large counts, where the
    exponential mean then dominates the equations and can leave them without a root.
    """
    if spec.impute is not None or spec.family.name != "poisson":
        return spec
    outcome = spec.outcome.factors[0]
    code = in_code(outcome.code) if outcome.lookup else outcome.code
    term = replace(outcome, code=f"np.log1p({code})", lookup=False)
    extended = replace(spec, impute=working_formula(spec, "impute")[0].plus([(term,)]))
    try:
        design_of(extended, "impute", spec.complete)
    except MdlmissError:  # the counts take too few values
        return spec
    return extended


def product_kernel(spec: Spec, name: str, donors: Mask, given: float | None) -> tuple[Neighbours, float | None]:
    """Return neighbours in the raw variables of a working model: exact on discrete ones, a kernel on the rest."""
    formula = working_formula(spec, name)[0]
    design_of(spec, name)
    variables = row_variables(formula, spec.table)
    if (alone := np.bincount(variables.cells, donors)[variables.cells] == 0).any():
        raise MdlmissError(
            f"No complete row shares the discrete variables of {formula} with {spec.table.describe_rows(alone)}. "
            f"Merge levels, give {name}= fewer variables, or use a parametric or single-index method."
        )
    dimensions = len(variables.fixed)
    if given and not dimensions:
        raise MdlmissError("bandwidth= has no effect: every variable is matched exactly. Remove it.")
    bandwidth = given or len(donors) ** (-1 / (dimensions + 2))
    positions = variables.fixed.T if dimensions else np.zeros((len(donors), 1))
    neighbours = Neighbours(donors, positions, bandwidth, 2.0, cells=list(split_by(variables.cells)))
    return neighbours, bandwidth if dimensions else None


@dataclass(frozen=True)
class _Smoothed(Probability):
    fit: Conditional | None = None

    def propagate(self, log_sensitivity: Matrix) -> Matrix:
        assert self.fit is not None
        return self.fit.propagate(0, log_sensitivity * self.weights[:, None])


def require_parametric_link(spec: Spec) -> None:
    if spec.options.get("missing_link") == "kernel" and not isinstance(spec.missing, Known):
        raise MdlmissError(
            "missing_link='kernel' is for 'ipw' and 'single-index-aipw' in a model without smooth(). "
            "For flexible probabilities here, put smooth() terms in missing=."
        )
    missing_link(spec)


def probability_of_complete(spec: Spec, report: Report, bandwidth: float | None = None) -> Probability:
    """Return each row's probability of being complete: known, parametric (with lag()), or by a kernel."""
    complete = spec.complete
    kernel = spec.choice("missing_link", ("logit", "probit", "kernel")) == "kernel"
    if isinstance(spec.missing, Formula) and spec.missing.calls("lag") and (kernel or spec.time is None):
        raise MdlmissError(
            "lag() in missing= needs groups=, time= and a logit or probit link. Use those, or remove it."
        )
    if kernel and not isinstance(spec.missing, Known):
        neighbours, bandwidth = product_kernel(spec, "missing", complete, bandwidth)
        fit = Conditional(
            complete[:, None].astype(float), replace(neighbours, donors=np.ones(len(complete), dtype=bool))
        )
        probability: Probability = _Smoothed(complete, fit.fitted[:, 0], None, fit)
        report.facts["Missingness model"] = f"kernel regression: {working_formula(spec, 'missing')[0]}"
        report.facts["Probability bandwidth"] = (
            f"{bandwidth:.3g} standard deviations" if bandwidth else "none: exact cells"
        )
        record_weights(report, probability, design_of(spec, "missing"))
        return probability
    if spec.time is None or isinstance(spec.missing, Known) or complete.all():
        return observation_model(spec, complete, report)
    previous = _previous_rows(spec)
    first = previous < 0
    certain = first if complete[first].all() else np.zeros(len(first), dtype=bool)
    design = _lagged_design(spec, previous)
    design = design.keep(design.independent(~certain))
    model = fit_glm(design.matrix, complete.astype(float), binomial(missing_link(spec)), ~certain)
    record_glm(report, "missing", design, model, spec.clusters)
    if certain.any():
        report.notes.append("Every first visit is complete, so first visits have probability 1 and are not modelled.")
    probability = Probability(
        complete, np.where(certain, 1.0, model.mean), replace(model, slope=model.slope * ~certain)
    )
    record_weights(report, probability, design)
    return probability


def _previous_rows(spec: Spec) -> Array:
    """Return the position of each row's predecessor within its subject, or -1."""
    assert spec.groups is not None and spec.time is not None
    order = np.lexsort((spec.time.require_order().codes, spec.groups.codes))
    previous = np.full(len(order), -1)
    previous[order[1:]] = np.where(np.diff(spec.groups.codes[order]) == 0, order[:-1], -1)
    return previous


def _lagged_design(spec: Spec, previous: Array) -> Design:
    """Evaluate the missingness model. A term in lag(v) is 0 where v was not seen at the previous visit."""
    formula = working_formula(spec, "missing")[0]
    if formula.calls("history"):
        raise MdlmissError("history() is for dropout. With an incomplete covariate, use lag().")
    if not formula.calls("lag"):
        return design_of(spec, "missing")
    formula, sources = at_visit(formula, [f"t-{back}" for back in range(9, 0, -1)])
    columns = {"first visit": Column((previous < 0).astype(float))}
    for new, (old, back) in sources.items():
        values = spec.table[old].values
        if not back:
            spec.table.require_complete([old], "missing=", f"Use lag({old}) for its previous value, or remove it.")
        for _ in range(back):
            values = np.where(previous < 0, np.nan, values[previous])
        columns[new] = spec.table[old].with_values(values)
    whole: Formula = formula.plus([(Factor.column("first visit"),)])
    design = build_design(whole, Table(columns, spec.table.index))
    return replace(design, matrix=np.nan_to_num(design.matrix))
