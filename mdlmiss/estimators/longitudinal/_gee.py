"""The method "gee": which working correlation is used, and what the summary says of it."""

from dataclasses import replace

import numpy as np
import pandas as pd

from mdlmiss._records import Estimate, Report
from mdlmiss._wording import counted, quoted
from mdlmiss.errors import MdlmissError
from mdlmiss.estimators import _options as options
from mdlmiss.estimators._agreement import AGREES_ABOVE, agreement
from mdlmiss.estimators._regression import complete_rows, regression, show_correlation
from mdlmiss.estimators.longitudinal._panel import SCHEDULE_ADVICE
from mdlmiss.formula._columns import Grouping
from mdlmiss.formula._spec import Spec
from mdlmiss.numerics import _gee
from mdlmiss.numerics._leverage import Leverage
from mdlmiss.numerics._regressors import in_rows
from mdlmiss.numerics._sandwich import sandwich
from mdlmiss.numerics._types import Mask, Rows

MOST_VISITS = 40
_FEW_SUBJECTS = 10
_MATERIAL = 1.0
_IN_PAIRS = "exchangeable, from the pairs of visits alone"
# Each working correlation, and the one that replaces it if its estimate is impossible.
_CORRELATIONS: dict[str, tuple[_gee.Estimator, str]] = {
    "independence": (_gee.independence, ""),
    _IN_PAIRS: (_gee.exchangeable_in_pairs, "independence"),
    "exchangeable": (_gee.exchangeable, _IN_PAIRS),
    "ar1": (_gee.autoregressive, _IN_PAIRS),
    "unstructured": (_gee.unstructured, "exchangeable"),
}


def gee(spec: Spec, report: Report) -> Estimate:
    """Generalised estimating equations, with the sandwich covariance.

    A working correlation trusts the mean too. If a covariate takes its own course in each subject, only independence
    estimates the ordinary regression whatever the truth. A default then keeps the correlation only if the two agree.
    """
    name = options.CORRELATION.of(spec)
    if spec.sampling is not None and spec.sampling.uneven and name != "independence":
        text = f"{spec.sampling.uneven} Only correlation='independence' is valid then"
        if options.CORRELATION.given(spec):
            raise MdlmissError(f"{text}. Use that, or give each subject one weight.")
        report.notes.append(f"{text}, so that is used.")
        return gee(replace(spec, options={options.CORRELATION.name: "independence"}), report)
    if spec.time is None:
        if name in ("ar1", "unstructured"):
            raise MdlmissError(f"correlation='{name}' needs time=, the column of visits. Add it, or use another.")
        assert spec.groups is not None
        places = pd.Series(spec.groups.codes).groupby(spec.groups.codes).cumcount().to_numpy()
        spec = replace(spec, time=Grouping("row", places, pd.RangeIndex(places.max() + 1)))
    if spec.chosen or options.CORRELATION.given(spec) or not (varying := _varies_within_subjects(spec)).any():
        return _fit(spec, report, name)
    flaw = None if (correlated := _fit(spec, Report(), name)).converged else "did not converge"
    if correlated.converged:
        plain = _fit(spec, Report(), "independence")
        found = agreement(correlated, plain, varying)
        terms = quoted(np.array(spec.design.names)[varying], 3)
        if found.pvalue < AGREES_ABOVE:
            flaw = f"disagreed with it for {terms} ({found.shown}): effects within and between subjects differ"
        else:
            shift = (np.abs(correlated.params - plain.params) / np.sqrt(np.diag(correlated.cov)))[varying].max()
            report.remark(
                f"The working correlation takes {terms} to have the same effect within subjects as between them. "
                f"correlation='independence' does not, and differs by {shift:.1f} standard errors, which chance could "
                f"explain ({found.shown}). Use it if you want the ordinary regression's coefficient.",
                serious=shift > _MATERIAL,
            )
    if flaw:
        report.notes.append(f"The working correlation is independence, because the exchangeable fit {flaw}.")
    return _fit(spec, report, "independence" if flaw else name)


def _varies_within_subjects(spec: Spec) -> Mask:
    """Flag the columns that hold a variable which is neither constant within subjects nor set by the visit."""
    assert spec.groups is not None and spec.time is not None
    if not (names := spec.design.formula.variables):
        return np.zeros(1, dtype=bool)
    table = pd.DataFrame({name: spec.table[name].values[spec.complete] for name in names})
    by_subject, by_visit = (
        (table != table.groupby(codes[spec.complete]).transform("first")).any()
        for codes in (spec.groups.codes, spec.time.codes)
    )
    return spec.design.encoder.involves([name for name in names if by_subject[name] and by_visit[name]])


def _fit(spec: Spec, report: Report, name: str) -> Estimate:
    return with_correlation(spec, report, name)[0]


def with_correlation(spec: Spec, report: Report, name: str) -> tuple[Estimate, _gee.Gee]:
    whole, spec = spec, complete_rows(spec, report)
    assert spec.groups is not None and spec.time is not None
    if np.bincount(spec.groups.codes).max() == 1:
        name = "independence"
    if name == "unstructured" and len(spec.time) > min(MOST_VISITS, len(spec.groups) / 2):
        advice = "Use another." if spec.scheduled else SCHEDULE_ADVICE
        raise MdlmissError(f"{len(spec.time):,} distinct times are too many for correlation='unstructured'. {advice}")
    places = _places_in_time(whole, report) if name == "ar1" else spec.time.codes
    order = np.lexsort((places, spec.groups.codes))
    rows, codes = spec.regressors.take(order), spec.groups.codes[order]
    sampling = np.broadcast_to(in_rows(spec.table.weight, order), len(order))
    weights = np.bincount(codes, sampling) / np.bincount(codes)
    visits = _gee.Visits(codes, places[order], weights / weights.mean())
    pilot = regression(spec, report, spec.regressors, spec.y)
    rows, y = rows.weighted(1 / weights.mean()), spec.y[order]
    refused = []
    while True:
        try:
            fit = _gee.fit_gee(rows, y, spec.family, visits, _CORRELATIONS[name][0], pilot.params)
            break
        except _gee.Impossible as reason:
            refused.append(f"The {name} working correlation was not used: {reason}.")
            name = _CORRELATIONS[name][1]
    if refused:
        report.warn(f"{refused[0]} The one used is {name}.")
    _describe(spec, report, name, fit, visits)
    converged = fit.converged and not pilot.separated
    psus = spec.cluster_psus
    cov = sandwich(fit.influence, psus)
    estimate = Estimate(fit.params, cov, converged, len(y), fit.influence, spec.groups.labels, clusters=psus)
    return replace(estimate, leverage=Leverage(fit.design, visits.weights[codes], units=codes, power=1.0)), fit


def _places_in_time(spec: Spec, report: Report) -> Rows:
    """Return the place in the schedule of each complete row's visit. A visit that is blank for all still counts."""
    assert spec.groups is not None and spec.time is not None
    places = spec.time.require_order().codes[spec.complete]
    if spec.scheduled:
        return places
    report.warn(
        f"The times in '{spec.time.name}' follow no shared schedule, so correlation='ar1' takes a subject's "
        f"successive rows to be one visit apart, even where a visit was skipped. {SCHEDULE_ADVICE}"
    )
    return pd.Series(places).groupby(spec.groups.codes[spec.complete]).rank().to_numpy(dtype=np.intp)


def _describe(spec: Spec, report: Report, name: str, fit: _gee.Gee, visits: _gee.Visits) -> None:
    assert spec.time is not None
    report.facts["Working correlation"] = name
    if name == "independence":
        return
    if name == "unstructured":
        show_correlation(report, fit.correlation, spec.time.labels.rename(spec.time.name))
        support, needed = int(visits.together[visits.together > 0].min()), max(_FEW_SUBJECTS, 5 * len(spec.time))
    else:
        report.facts["Working correlation"] += f": {fit.correlation:.3f}" + " between adjacent visits" * (name == "ar1")
        support, needed = int((visits.sizes > 1).sum()), _FEW_SUBJECTS
    if support < needed:
        report.warn(
            f"The working correlation is barely estimated: it rests, in whole or in part, on "
            f"{counted(support, 'subject')}. The standard errors do not allow for that. Compare with "
            "correlation='independence'."
        )
