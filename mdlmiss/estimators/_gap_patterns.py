"""Whether gaps lie in several variables in ways that only imputation can follow."""

import numpy as np

from mdlmiss._records import Report
from mdlmiss._wording import quoted
from mdlmiss.estimators.imputation._grid import laid_out, visit_rows
from mdlmiss.formula._sampling import Known
from mdlmiss.formula._spec import Spec
from mdlmiss.numerics._types import Mask


def _gaps(spec: Spec, names: tuple[str, ...]) -> tuple[Mask, list[Mask]]:
    """Return the gaps of the outcome and of some variables. At a missed visit with no row, only the outcome has one."""
    rows = visit_rows(spec.groups, spec.time, spec.observed)[0]
    wide = (laid_out(spec.table[name].values, rows) for name in spec.table.incomplete_among(names))
    return (rows < 0) | ~spec.observed[rows], [np.isnan(values) & (rows >= 0) for values in wide]


def has_several_patterns(spec: Spec) -> bool:
    """Say whether the incomplete rows differ in which of the model's variables they lack."""
    if spec.has_covariates.all():
        return False
    outcome, others = _gaps(spec, spec.covariates.variables)
    masks = [mask for mask in (outcome, *others) if mask.any()]
    return any((mask != masks[0]).any() for mask in masks[1:])


def has_gaps_in_surrogates(spec: Spec) -> bool:
    """What is measured at each visit may be blank at a missed one."""
    if spec.surrogate is None or not spec.table.incomplete_among(spec.surrogate.variables):
        return False
    outcome, others = _gaps(spec, tuple(set(spec.surrogate.variables) - set(spec.covariates.variables)))
    if spec.time is not None and spec.has_covariates.all():
        return spec.mechanism == "mar" and bool(outcome.any()) and any((mask & ~outcome).any() for mask in others)
    return not spec.complete.all() and any(mask.any() for mask in others)


def warn_of_variables_left_out(spec: Spec, report: Report) -> None:
    if spec.mechanism != "mcar" and not isinstance(spec.missing, Known) and has_several_patterns(spec):
        way_out = "Use method='mi', which allows that." + " It takes bs() in place of smooth()." * bool(spec.smooth)
        report.warn(
            f"{quoted(spec.incomplete)} have gaps in different rows, so they are left out of the missingness model. "
            f"If the gaps in one depend on another, these estimates are biased. {way_out}"
        )
