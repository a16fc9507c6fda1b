"""The estimators for two-phase samples, each a choice among the moments of the conditional likelihood."""

from mdlmiss._records import Estimate, Report
from mdlmiss.estimators import _options as options
from mdlmiss.estimators.two_phase._moments import setting
from mdlmiss.estimators.two_phase._weighted import weighted
from mdlmiss.formula._spec import Spec

_ALPHA = {"alpha": "selection"}


def cml(spec: Spec, report: Report) -> Estimate:
    """Eq. (3.2)."""
    return setting(spec, report, known="fix").fit([], [], _ALPHA, el=False)


def sw(spec: Spec, report: Report) -> Estimate:
    """Eq. (3.4): s1, and the selection score less s2."""
    return setting(spec, report, known="estimate").fit(["sw"], ["alpha"], el=False)


def el(spec: Spec, report: Report) -> Estimate:
    """Eq. (3.5). Known probabilities stay as they are, and their scores are kept: the thesis's EL0."""
    at = setting(spec, report, known="score")
    return at.fit(["selection", "s2"], [] if at.selection.known else ["alpha"])


def pseudo_el(spec: Spec, report: Report) -> Estimate:
    """Eq. (3.5), with the selection model held at its maximum likelihood estimate."""
    return setting(spec, report, known="estimate").fit(["selection", "s2"], [], _ALPHA)


def el1(spec: Spec, report: Report) -> Estimate:
    """Eq. (4.7), with auxiliary coefficients from an outside study."""
    if not options.AUXILIARY_PARAMS.given(spec):
        report.notes.append("Without auxiliary_params= the auxiliary model is fitted to phase 1, so 'el1' is 'el2'.")
        return el2(spec, report)
    at = setting(spec, report, known="fix", auxiliary=True)
    return at.fit(["u"], [], _ALPHA | {"tau": "spread"})


def el2(spec: Spec, report: Report) -> Estimate:
    """Eq. (4.7), with auxiliary coefficients from phase 1."""
    return setting(spec, report, known="fix", auxiliary=True).fit(
        ["u"], [], _ALPHA | {"theta": "auxiliary", "tau": "spread"}
    )


def el3(spec: Spec, report: Report) -> Estimate:
    """Eqs. (4.9) and (4.16)."""
    return setting(spec, report, known="estimate", auxiliary=True).fit(
        ["selection", "auxiliary", "spread", "u"], ["alpha", "theta", "tau"]
    )


def el4(spec: Spec, report: Report) -> Estimate:
    """Eqs. (4.10) and (4.17)."""
    return setting(spec, report, known="estimate", auxiliary=True).fit(
        ["selection", "auxiliary", "spread", "u", "s2"], ["alpha", "theta", "tau"]
    )


def el5(spec: Spec, report: Report) -> Estimate:
    """Eqs. (4.11) and (4.18)."""
    return setting(spec, report, known="estimate", auxiliary=True).fit(
        ["sw", "auxiliary", "spread", "u"], ["alpha", "theta", "tau"]
    )


def ipw(spec: Spec, report: Report) -> Estimate:
    """Weight each selected row by the inverse of its probability."""
    return weighted(spec, report)
