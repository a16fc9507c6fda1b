"""The estimators for two-phase samples, each a choice among the moments of the conditional likelihood."""

from mdlmiss._records import Estimate, Report
from mdlmiss.estimators import _options as options
from mdlmiss.estimators.two_phase._moments import setting
from mdlmiss.estimators.two_phase._weighted import weighted
from mdlmiss.formula._spec import Spec
from mdlmiss.working._blocks import Eqs, Params

_DESIGN = (Params.SELECTION,)
_ALL = (Params.SELECTION, Params.AUXILIARY, Params.AUXILIARY_SPREAD)
_AUXILIARY = (Eqs.AUXILIARY, Eqs.AUXILIARY_SPREAD, Eqs.AUXILIARY_GIVEN_SELECTION)


def cml(spec: Spec, report: Report) -> Estimate:
    """Eq. (3.2)."""
    return setting(spec, report, known="fix").fit([], [], _DESIGN, el=False)


def sw(spec: Spec, report: Report) -> Estimate:
    """Eq. (3.4): s1, and the selection score less s2."""
    return setting(spec, report, known="estimate").fit([Eqs.SCOTT_WILD], [Params.SELECTION], el=False)


def el(spec: Spec, report: Report) -> Estimate:
    """Eq. (3.5). Known probabilities stay as they are, and their scores are kept: the thesis's EL0."""
    at = setting(spec, report, known="score")
    return at.fit([Eqs.SELECTION, Eqs.CONDITIONAL_SELECTION], [] if at.selection.known else [Params.SELECTION])


def pseudo_el(spec: Spec, report: Report) -> Estimate:
    """Eq. (3.5), with the selection model held at its maximum likelihood estimate."""
    return setting(spec, report, known="estimate").fit([Eqs.SELECTION, Eqs.CONDITIONAL_SELECTION], [], _DESIGN)


def el1(spec: Spec, report: Report) -> Estimate:
    """Eq. (4.7), with auxiliary coefficients from an outside study."""
    if not options.AUXILIARY_PARAMS.given(spec):
        report.notes.append("Without auxiliary_params= the auxiliary model is fitted to phase 1, so 'el1' is 'el2'.")
        return el2(spec, report)
    at = setting(spec, report, known="fix", auxiliary=True)
    return at.fit([Eqs.AUXILIARY_GIVEN_SELECTION], [], [*_DESIGN, Params.AUXILIARY_SPREAD])


def el2(spec: Spec, report: Report) -> Estimate:
    """Eq. (4.7), with auxiliary coefficients from phase 1."""
    return setting(spec, report, known="fix", auxiliary=True).fit([Eqs.AUXILIARY_GIVEN_SELECTION], [], _ALL)


def el3(spec: Spec, report: Report) -> Estimate:
    """Eqs. (4.9) and (4.16)."""
    return setting(spec, report, known="estimate", auxiliary=True).fit([Eqs.SELECTION, *_AUXILIARY], _ALL)


def el4(spec: Spec, report: Report) -> Estimate:
    """Eqs. (4.10) and (4.17)."""
    return setting(spec, report, known="estimate", auxiliary=True).fit(
        [Eqs.SELECTION, *_AUXILIARY, Eqs.CONDITIONAL_SELECTION], _ALL
    )


def el5(spec: Spec, report: Report) -> Estimate:
    """Eqs. (4.11) and (4.18)."""
    return setting(spec, report, known="estimate", auxiliary=True).fit([Eqs.SCOTT_WILD, *_AUXILIARY], _ALL)


def ipw(spec: Spec, report: Report) -> Estimate:
    """Weight each selected row by the inverse of its probability."""
    return weighted(spec, report)
