"""What every two-phase method does first: check the sample, and build its design."""

import numpy as np

from mdlmiss._records import Report
from mdlmiss.errors import MdlmissError
from mdlmiss.estimators.gaps._block import describe_block
from mdlmiss.estimators.two_phase._logistic import logistic
from mdlmiss.estimators.two_phase._selection import Selection
from mdlmiss.estimators.two_phase._strata import KnownUse, stratified
from mdlmiss.formula._parse import Formula
from mdlmiss.formula._sampling import Strata
from mdlmiss.formula._spec import Spec


def selection_variables(spec: Spec) -> list[str]:
    """Return the variables on which selection depends, the outcome's among them if it does."""
    if isinstance(spec.selection, Formula):
        return list(spec.selection.variables)
    assert spec.selection is not None
    by_outcome = spec.selection.cuts or spec.family.name == "binomial"
    return [*(spec.outcome.variables if by_outcome else ()), *(spec.selection.by or ())]


def check_sample(spec: Spec, report: Report) -> None:
    if not spec.observed.all():
        raise MdlmissError(
            "The outcome must be known for all of phase 1, "
            f"but is missing in {spec.table.describe_rows(~spec.observed)}. "
            "Drop those rows."
        )
    if spec.family.name == "binomial":
        if not np.isin(spec.y, (0, 1)).all():
            raise MdlmissError(f"A two-phase binomial outcome must be 0 or 1. Recode '{spec.outcome_name}'.")
        if np.ptp(spec.y[spec.complete]) == 0:
            raise MdlmissError(
                "This is a case-only design: every selected row has the same outcome, so the regression is not "
                "identified. Phase 2 must hold both cases and controls."
            )
    describe_block(spec, report)
    if spec.complete.all() and getattr(spec.selection, "probs", None) is None:
        report.notes.append(
            "Nothing is missing, so every row is taken to have been selected, and this is an ordinary regression. "
            "If the data are phase 2 alone, add the other rows of phase 1, or give Strata its probs=."
        )
    elif not set(selection_variables(spec)) & set(spec.outcome.variables):
        report.notes.append(
            f"As stated, selection does not depend on the outcome '{spec.outcome_name}'. If it did, add the outcome "
            "to selection=, or give Strata its cuts=."
        )


def build_selection(spec: Spec, report: Report, *, known: KnownUse) -> Selection:
    if isinstance(spec.selection, Strata):
        return stratified(spec, report, spec.selection, known=known)
    assert isinstance(spec.selection, Formula)
    if spec.complete.all():
        return stratified(spec, report, Strata(), known="estimate")
    return logistic(spec, report, spec.selection)
