"""Shifts after MMRM and reference-based fits. The estimates are linear in them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mdlmiss._records import Estimate, Report
from mdlmiss.estimators.sensitivity._shifts import Shifted, chosen, counts_of, on_scale
from mdlmiss.estimators.trial._mmrm import fitted_model, influence_of
from mdlmiss.estimators.trial._reference import jackknife_rows, reference_based
from mdlmiss.estimators.trial._trial import make_trial
from mdlmiss.formula._conditions import Condition
from mdlmiss.formula._spec import Spec
from mdlmiss.numerics._linalg import inverse
from mdlmiss.numerics._types import Vector


def after_mmrm(spec: Spec, estimate: Estimate, conditions: Sequence[Condition | None]) -> Shifted:
    """Generalised least squares on the outcomes completed by their conditional means is the MMRM estimate.

    A shift adds its own regression on the design, which varies from trial to trial as the dropouts do.
    """
    trial = make_trial(spec.less_offset())
    masks, x, state = chosen(conditions, trial.panel.rows, ~trial.seen), trial.everywhere(), fitted_model(trial)
    weighted = np.linalg.inv(state.matrices)[trial.arms] @ x
    bread = inverse(np.tensordot(weighted, x, ([0, 1], [0, 1])))
    slopes = np.tensordot(masks, weighted, 2) @ bread
    rows = np.array(
        [np.einsum("nk,nkp->np", mask - x @ slope, weighted) @ bread for mask, slope in zip(masks, slopes, strict=True)]
    )
    own = influence_of(trial, state)

    def refit(deltas: Vector) -> Estimate:
        extra = np.tensordot(deltas, rows, 1)
        cov = estimate.cov + own.T @ extra + extra.T @ own + extra.T @ extra
        return replace(estimate, params=estimate.params + deltas @ slopes, cov=cov)

    return Shifted(refit, counts_of(masks), on_scale(spec.outcome_name, "identity"))


def after_reference(spec: Spec, estimate: Estimate, conditions: Sequence[Condition | None]) -> Shifted:
    if estimate.influence is None:
        estimate = reference_based(replace(spec.less_offset(), asked_cov_type=None), Report())
    trial = make_trial(spec.less_offset())
    masks, x = chosen(conditions, trial.panel.rows, ~trial.seen), trial.everywhere()
    grams, sums = x.swapaxes(1, 2) @ x, np.einsum("cnk,nkp->npc", masks, x)
    slopes = np.linalg.solve(grams.sum(axis=0), sums.sum(axis=0))
    without = np.linalg.solve(grams.sum(axis=0) - grams, sums.sum(axis=0) - sums)

    def refit(deltas: Vector) -> Estimate:
        rows = estimate.influence + jackknife_rows(without @ deltas)
        return replace(estimate, params=estimate.params + slopes @ deltas, cov=rows.T @ rows)

    return Shifted(refit, counts_of(masks), on_scale(spec.outcome_name, "identity"))
