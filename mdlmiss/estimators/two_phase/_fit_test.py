"""A test of the outcome's distribution, which the likelihood methods trust, as far as the sample allows."""

from dataclasses import replace

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.special import chdtrc

from mdlmiss._records import Report
from mdlmiss.estimators.two_phase._selection import Selection
from mdlmiss.formula._spec import Spec
from mdlmiss.numerics._linalg import full_rank_columns
from mdlmiss.numerics._sandwich import score_statistic, sum_by
from mdlmiss.numerics._system import Part, System
from mdlmiss.working._blocks import Eqs, Params
from mdlmiss.working._lack_of_fit import standardised

_ROWS_PER_TERM = 10
_LEVEL = 0.01


def check_distribution(spec: Spec, report: Report, system: System, selection: Selection) -> None:
    """Leave the test for the default's choice. Where a stratum was never sampled there is no choice, so run it now."""

    def doubt() -> str | None:
        p = _smooth_test(spec, system, selection)
        return f"is at odds with the data (test of fit, p = {p:.1g})" if p < _LEVEL else None

    report.doubt = doubt
    if not (selection.has_zeros or (selection.prob == 0).any()):
        return
    tests = [_smooth_test(spec, system, selection), *_count_test(spec, system, selection)]
    p = min(len(tests) * min(tests), 1.0)
    text = "A stratum was never sampled, so every method rests on the outcome's distribution"
    if p < _LEVEL:
        report.warn(
            f"{text}, and the data contradict it (test of fit, p = {p:.1g}). The estimates may be far off. Transform "
            "the outcome, or add curves or interactions."
        )
    else:
        report.notes.append(f"{text}. A test of fit finds nothing (p = {p:.2f}), but cannot see inside that stratum.")


def _count_test(spec: Spec, system: System, selection: Selection) -> list[float]:
    """Test that the selected rows predict how many rows of phase 1 have outcomes that are never selected."""
    if selection.skipped is None or not selection.skipped.any():
        return []
    counted = Part([Eqs.SKIPPED], [], lambda: {Eqs.SKIPPED: lambda: -1.0 * np.c_[selection.skipped]})
    system = replace(system, parts=[*system.parts, counted])
    plugged = {Params.MODEL: Eqs.CONDITIONAL} | (
        {Params.SELECTION: Eqs.SELECTION} if len(selection.alpha) and not selection.known else {}
    )
    rows = system.view([Eqs.SKIPPED], [Params.MODEL]).rows(system.values[Params.MODEL])
    if not np.isfinite(rows).all():
        return [0.0]
    variance = ((rows + system.plug_in_rows([Eqs.SKIPPED], plugged)) ** 2).sum()
    return [float(chdtrc(1, rows.sum() ** 2 / variance))]


def _smooth_test(spec: Spec, system: System, selection: Selection) -> float:
    """Return the p-value of Neyman's smooth test, at the conditional maximum likelihood estimate.

    If the model is right, a selected row's rank in its own conditional distribution is uniform whatever its
    covariates. The test looks for skewness, heavy tails, a curved mean and a changing variance. Ranks are bounded, so
    no outlier decides it.
    """
    selected = spec.complete
    x, y, beta = spec.design.matrix[selected], spec.y[selected], system.values[Params.MODEL]
    eta, sigma = (
        spec.regressors.take(selected).predictor(beta[: x.shape[1]]),
        np.full(len(y), np.exp(beta[x.shape[1] :].sum())),
    )
    view = replace(system, clusters=None).view([Eqs.CONDITIONAL, Eqs.RESIDUAL], [Params.MODEL])
    scores = view.rows(view.start)[selected]
    own, along = standardised(x), standardised(eta[:, None])
    curves = np.hstack([along**2, along**3, own**2])
    if spec.family.linear:
        first, second, *higher = legvander(2 * selection.ranks(eta, sigma) - 1, 4).T[1:]
        rows = np.column_stack([*higher, second[:, None] * np.hstack([along, own]), first[:, None] * curves])
    else:
        rows = scores[:, -1:] * curves
    rows = np.hstack([scores[:, :-1], rows])
    rows = rows if spec.clusters is None else sum_by(rows, spec.clusters[selected])
    count = scores.shape[1] - 1
    extra = rows[:, count:][:, full_rank_columns(rows, 1e-8)[count:]][
        :, : int(rows.any(axis=1).sum()) // _ROWS_PER_TERM
    ]
    return float(chdtrc(extra.shape[1], score_statistic(np.hstack([rows[:, :count], extra])))) if extra.size else 1.0
