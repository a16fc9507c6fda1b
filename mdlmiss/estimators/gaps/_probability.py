"""The probability that a row's covariates are complete: known, parametric or by a kernel."""

from dataclasses import dataclass, replace

import numpy as np

from mdlmiss._records import Report
from mdlmiss.errors import MdlmissError
from mdlmiss.estimators import _options as options
from mdlmiss.estimators._cel import row_variables
from mdlmiss.estimators._working_models import (
    design_of,
    missing_link,
    observation_model,
    record_glm,
    record_weights,
    working_formula,
)
from mdlmiss.formula._columns import Column
from mdlmiss.formula._design import Design, build_design
from mdlmiss.formula._history import at_visit
from mdlmiss.formula._parse import Factor, Formula
from mdlmiss.formula._sampling import Known
from mdlmiss.formula._spec import Spec
from mdlmiss.numerics._family import binomial
from mdlmiss.numerics._glm import fit_glm
from mdlmiss.numerics._grouping import split_by
from mdlmiss.numerics._types import Array, Mask, Matrix
from mdlmiss.working._conditional import Conditional, Neighbours
from mdlmiss.working._probability import Probability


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


def probability_of_complete(spec: Spec, report: Report, bandwidth: float | None = None) -> Probability:
    """Return each row's probability of being complete: known, parametric (with lag()), or by a kernel."""
    complete = spec.complete
    kernel = options.MISSING_LINK_OR_KERNEL.of(spec) == "kernel"
    if isinstance(spec.missing, Formula) and spec.missing.calls("lag") and (kernel or spec.time is None):
        raise MdlmissError(
            "lag() in missing= needs groups=, time= and a logit or probit link. Use those, or remove it."
        )
    if kernel and not isinstance(spec.missing, Known):
        if spec.sampling is not None:
            raise MdlmissError("missing_link='kernel' cannot take sampling weights. Put smooth() terms in missing=.")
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
    model = fit_glm(design.regressors, complete.astype(float), binomial(missing_link(spec)), ~certain)
    record_glm(report, "missing", design, model, spec.independent)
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
    design = build_design(whole, replace(spec.table, columns=columns))
    return replace(design, matrix=np.nan_to_num(design.matrix))
