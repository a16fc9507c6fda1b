"""The one rule between a method that trusts the model and its counterpart, which does not.

The counterpart estimates the regression that the complete table would have given. The other is more precise if the
model is right, and estimates something else if it is not.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from mdlmiss._records import Estimate, Report
from mdlmiss.errors import MdlmissError
from mdlmiss.estimators._agreement import AGREES_ABOVE, WARNS_BELOW, Agreement, agreement, relative_errors
from mdlmiss.estimators._analysis import Analysis
from mdlmiss.estimators._small_sample import least_df
from mdlmiss.estimators._working_models import Unrepresented

# Of the ratios of standard errors, a clear gain has the geometric mean below the first, and none above the second.
_GAIN, _LOSS = 0.9, 1.1


def decide(analysis: Analysis) -> tuple[Estimate, Report]:
    """Run an analysis. A default may give way to its counterpart, and a named method is checked against it."""
    if not analysis.method.counterpart and analysis.spec.working_variance is None:
        return analysis.run()
    return _by_rule(analysis) if analysis.contested else _checked(analysis)


def _attempt(analysis: Analysis) -> tuple[Estimate, Report] | MdlmissError:
    try:
        return analysis.run()
    except MdlmissError as error:
        return error


def _counterpart(analysis: Analysis, report: Report | None) -> tuple[Estimate, Report] | MdlmissError:
    """Fit the counterpart, unless the first fit's report has a sound one at hand."""
    if report is not None and (simpler := report.simpler) is not None:
        report.simpler = None
        with suppress(MdlmissError):
            if (found := simpler())[0].converged and np.isfinite(found[0].cov).all():
                return found
    return _attempt(analysis.counterpart())


def _checked(analysis: Analysis) -> tuple[Estimate, Report]:
    estimate, report = analysis.run()
    if report.fallback or not estimate.converged:
        return estimate, report
    other = _counterpart(analysis, report)
    if isinstance(other, MdlmissError) or not other[0].converged:
        return estimate, report
    found, name = agreement(estimate, other[0]), other[1].fallback or analysis.method.counterpart
    name = f"'{name}'" if name else "the fit without a working variance"
    if found.pvalue < WARNS_BELOW:  # with few degrees of freedom the test is too quick: safe in a choice, but no alarm
        found = replace(found, df=least_df(other[0]))
    if found.pvalue < WARNS_BELOW:
        report.warn(
            f"'{analysis.name}' disagrees with {name} ({_evidence(analysis, found)}), so the model's "
            f"{analysis.method.trusts} may be wrong. If so, only {name} estimates the regression that the complete "
            "table would have given. Use it, or revise the model."
        )
    return estimate, report


def _evidence(analysis: Analysis, found: Agreement) -> str:
    return f"{found.shown}, most in '{analysis.spec.design.names[found.furthest]}'"


def _by_rule(analysis: Analysis) -> tuple[Estimate, Report]:
    first = _attempt(analysis)
    trusting = f"'{analysis.name}', which trusts the model's {analysis.method.trusts},"
    if not isinstance(first, MdlmissError) and (fallback := first[1].fallback):
        first[1].choice = f"Used '{fallback}', because {trusting} does not suit these data (see the note)."
        return first
    second = _counterpart(analysis, None if isinstance(first, MdlmissError) else first[1])
    if isinstance(second, MdlmissError):
        if isinstance(first, MdlmissError):
            raise first
        first[1].choice = f"Used {trusting} because '{analysis.method.counterpart}', which does not, cannot be fitted."
        if not isinstance(second, Unrepresented):  # of which the fit has spoken itself
            first[1].warn(f"Nothing checks this fit against a method that does not trust the model. {second}")
        return first
    estimate, report = second
    name = report.fallback or analysis.method.counterpart
    if isinstance(first, MdlmissError):
        keep, reason = False, "could not be fitted"
    else:
        keep, reason = _verdict(analysis, *first, estimate, name)
    if keep:
        assert not isinstance(first, MdlmissError)
        first[1].choice = f"Used {trusting} because it {reason}."
        return first
    tried = None if isinstance(first, MdlmissError) else first
    return estimate, replace(report, fallback=name, choice=f"Used '{name}', because {trusting} {reason}.", tried=tried)


def _verdict(analysis: Analysis, trusting: Estimate, report: Report, simpler: Estimate, name: str) -> tuple[bool, str]:
    """Say whether to keep the trusting fit, and why."""
    if not trusting.converged:
        return False, "did not converge"
    if (found := agreement(trusting, simpler)).pvalue < AGREES_ABOVE:
        return False, f"disagreed with it ({_evidence(analysis, found)})"
    ratios, noise = relative_errors(trusting, simpler)
    gain = float(np.exp(np.log(ratios).mean()))
    errors = f"standard errors {gain:.2f} times as large"
    if not gain < _GAIN:
        return False, f"was not clearly more precise ({errors})"
    if np.log(gain) > -2 * noise:
        return False, f"was more precise by no more than chance ({errors})"
    if ratios.max() > _LOSS:
        return False, f"was less precise for '{analysis.spec.design.names[ratios.argmax()]}'"
    if report.doubt and (doubt := report.doubt()):
        return False, doubt
    return True, f"was clearly more precise than '{name}' ({errors}) and agreed with it ({found.shown})"
