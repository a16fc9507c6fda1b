"""The mixed model for repeated measures."""

from dataclasses import replace

import numpy as np

from mdlmiss._records import Estimate, Repeated, Report
from mdlmiss._wording import counted, quoted
from mdlmiss.estimators.trial._trial import Trial, make_trial
from mdlmiss.formula._spec import GENERAL_COV_TYPES, Spec
from mdlmiss.numerics._leverage import Leverage
from mdlmiss.numerics._types import Array, Matrix
from mdlmiss.numerics.repeated._degrees import kenward_roger, satterthwaite
from mdlmiss.numerics.repeated._patterns import by_pattern
from mdlmiss.numerics.repeated._reml import Reml


def fitted_model(trial: Trial) -> Reml:
    values = np.concatenate([trial.x, trial.y[:, :, None]], axis=2)
    return trial.fit(by_pattern(values, trial.seen, trial.arms, trial.x.shape[2])[0])


def whitened(trial: Trial, state: Reml, values: Array) -> Array:
    """Return values (N, K, columns) that are 0 at missed visits, as they would be for independent visits."""
    both = trial.seen[:, :, None] & trial.seen[:, None]
    return np.linalg.solve(
        np.linalg.cholesky(np.where(both, state.matrices[trial.arms], np.eye(both.shape[1]))), values
    )


def influence_of(trial: Trial, state: Reml) -> Matrix:
    residuals = whitened(trial, state, (trial.y - trial.x @ state.beta)[:, :, None])
    return (whitened(trial, state, trial.x) * residuals).sum(axis=1) @ state.cov


def mmrm(spec: Spec, report: Report) -> Estimate:
    trial = make_trial(spec)
    state = fitted_model(trial)
    covariance, influence = trial.describe(state, report), influence_of(trial, state)
    report.repeated = Repeated(covariance, -state.value, 2 * (state.value + trial.structure.size))
    report.facts["Likelihood"] = f"-2 log L = {2 * state.value:.4f}, AIC = {report.repeated.aic:.4f} (restricted)"
    report.n_groups = int(trial.seen.any(axis=1).sum())
    if lost := int((spec.observed & ~spec.complete).sum()):
        report.facts["Rows left out"] = (
            f"{counted(lost, 'outcome')} (gaps in {quoted(spec.table.incomplete_among(spec.covariates.variables))})"
        )
    estimate = Estimate(
        state.beta, influence.T @ influence, True, int(trial.seen.sum()), influence, trial.panel.subjects
    )
    if spec.asked_cov_type in GENERAL_COV_TYPES:
        design, subjects = whitened(trial, state, trial.x)[trial.seen], np.nonzero(trial.seen)[0]
        return replace(estimate, leverage=Leverage(design, np.ones(len(design)), units=subjects, exact=True))
    kind = spec.asked_cov_type or ("kenward-roger" if trial.structure.linear else "satterthwaite")
    degrees = kenward_roger(state) if kind == "kenward-roger" else satterthwaite(state)
    return replace(estimate, cov=degrees.cov, df=degrees.df, joint=degrees.joint, cov_type=kind)
