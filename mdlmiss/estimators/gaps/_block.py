"""The block of incomplete covariates, and the design of its imputation model."""

from dataclasses import replace

import numpy as np

from mdlmiss._records import Report
from mdlmiss._wording import counted, quoted
from mdlmiss.errors import MdlmissError
from mdlmiss.estimators._working_models import design_of, working_formula
from mdlmiss.formula._design import Design
from mdlmiss.formula._parse import in_code
from mdlmiss.formula._separate import Separated, separate
from mdlmiss.formula._spec import Spec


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
    if spec.offset is not None and spec.offset.name not in used:
        wanted += spec.offset.variables
    if absent := [name for name in wanted if name not in used and name not in spec.incomplete]:
        report.warn(
            f"impute= leaves out {quoted(absent)}. Unless the incomplete covariate is unrelated to that, given the "
            "rest of impute=, the imputations are biased and so may the coefficients be. Add it, or remove impute=."
        )


def with_log_count(spec: Spec) -> Spec:
    """Add log(1 + y) to the default impute= model of a count.

    The covariate's mean grows like log y. A straight line overshoots at large counts, where the
    exponential mean then dominates the equations and can leave them without a root.
    """
    if spec.impute is not None or not spec.family.counts:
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
