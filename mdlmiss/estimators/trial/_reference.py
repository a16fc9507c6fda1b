"""Reference-based analysis by conditional mean imputation, with jackknife errors: Wolbers et al. (2022).

The completed outcomes are linear in a subject's outcomes and designs. So the rows that stand for a pattern of visits
serve for the imputation and the regression too, and a jackknife fit costs no more in a large trial than in a small one.
"""

from dataclasses import dataclass

import numpy as np

from mdlmiss._records import Estimate, Repeated, Report
from mdlmiss._wording import counted, quoted
from mdlmiss.errors import MdlmissError
from mdlmiss.estimators.longitudinal._panel import fill, of_subjects
from mdlmiss.estimators.trial._trial import Trial, make_trial
from mdlmiss.formula._spec import Spec
from mdlmiss.numerics._linalg import solve, whitener
from mdlmiss.numerics._resources import one_thread
from mdlmiss.numerics._types import Array, Mask, Matrix, Vector
from mdlmiss.numerics.repeated._patterns import Patterns, by_pattern, inverses
from mdlmiss.numerics.repeated._reml import Reml, fit_reml

_LEAVERS = "Subjects who leave another arm "
_IN_WORDS = {
    "jump": _LEAVERS + "lose the effect of their treatment at once: from then on their mean is that of {arm}.",
    "copy": _LEAVERS + "are taken to have had the means of {arm} all along, so what they gained fades gradually.",
    "increments": _LEAVERS + "keep what they had gained, and from then on change as {arm} does.",
    "mar": "Subjects who leave go on as similar subjects of their own arm who stayed.",
}


@dataclass(frozen=True)
class _Assumption:
    """In each pattern, the visits `after` the last one seen follow the `strategy`, with the covariance of `arm`."""

    strategy: str
    after: Mask
    arm: int

    def completed(self, state: Reml) -> Matrix:
        """Return the outcomes of the rows that stand for the subjects, with conditional means in the gaps."""
        data = state.data
        own, reference = (part @ state.beta for part in np.split(data.values[:, :, :-1], 2, axis=2))
        weights = (state.matrices[data.arm] @ state.precisions)[data.pattern]
        y = own + (weights @ (data.values[:, :, -1] - own)[:, :, None])[:, :, 0]
        after = self.after[data.pattern]
        if self.strategy == "increments":
            last = (~after).sum(axis=1, keepdims=True) - 1
            reference = reference + np.take_along_axis(own - reference, last, axis=1) * (last >= 0)
        matrix = state.matrices[self.arm]
        weights = (matrix @ inverses(matrix, ~self.after)[0])[data.pattern]
        deviations = y - (reference if self.strategy == "copy" else own)
        return np.where(after, reference + (weights @ deviations[:, :, None])[:, :, 0], y)

    def regression(self, state: Reml) -> Vector:
        data = state.data
        x = data.values[:, :, : data.width]
        signed = (x * data.sign[:, None, None]).reshape(-1, data.width)
        return solve(signed.T @ x.reshape(signed.shape), signed.T @ self.completed(state).ravel())


def jackknife_rows(without: Matrix) -> Matrix:
    """Return rows whose squares add up to the jackknife's covariance, from the estimates without each subject."""
    return (without.mean(axis=0) - without) * np.sqrt(1 - 1 / len(without))


def _reference_arm(trial: Trial) -> tuple[Mask, float]:
    """Flag the subjects of the reference arm, and return the value that their column has."""
    spec, reference = trial.spec, trial.spec.reference
    assert reference is not None
    if reference.column not in spec.design.formula.variables:
        raise MdlmissError(f"The arm '{reference.column}' of Reference() must be a variable of the formula. Add it.")
    arms, labels = of_subjects(spec, trial.panel, reference.column, "Reference()")
    found = [
        k
        for k, label in enumerate(labels)
        if label == reference.level or str(label) == str(reference.level).removesuffix(".0")
    ]
    if not found:
        raise MdlmissError(f"{reference.level!r} is no level of '{reference.column}', which has {quoted(labels)}.")
    members = arms == found[0]
    return members, float(np.nanmax(trial.panel.wide(spec.table[reference.column].values)[members]))


def _as_reference(trial: Trial, members: Mask, setting: dict[str, float]) -> Array:
    """Return everyone's design in the reference arm. Refuse if another variable would still tell of their own arm."""
    spec, x = trial.spec, trial.everywhere(**setting)
    for name in (name for name in spec.design.formula.variables if name not in setting):
        wide = fill(trial.panel.wide(spec.table[name].values), additive=True)
        differs = (wide != wide[members][0]).any(axis=1)
        # A rare level may be absent from the arm by chance.
        if not differs[members].any() and (1 - differs.mean()) ** members.sum() < 1e-3:
            try:
                same = np.allclose(x, trial.everywhere(**setting, **{name: wide[members][0]}))
            except MdlmissError:
                same = False
            if not same:
                raise MdlmissError(
                    f"'{name}' varies only outside the reference arm, so it seems to code the treatment too, and "
                    f"Reference() changes only {quoted(setting)}. Put every arm in that one column, and write its "
                    "interactions in the formula."
                )
    return x


def _deleted(trial: Trial, data: Patterns, start: Vector, subject: object) -> Reml:
    for near in (True, False):
        state, converged = fit_reml(data, trial.structure, start, near=near)
        if converged:
            return state
    raise trial.refusal(f"the jackknife cannot fit the model without the subject '{subject}'")


def _require_no_lone_subject(trial: Trial) -> None:
    rows = trial.x @ whitener(trial.x.reshape(trial.seen.size, -1)) / np.sqrt(trial.seen.size)
    if (alone := np.linalg.svd(rows, compute_uv=False)[:, 0] > 1 - 1e-8).any():
        raise MdlmissError(
            f"The model cannot be fitted without the subject {quoted(trial.panel.subjects[alone], 5)}, as the "
            "jackknife needs. Merge rare levels, or remove the term."
        )


def reference_based(spec: Spec, report: Report) -> Estimate:
    reference = spec.reference
    assert reference is not None
    trial = make_trial(spec, ordered=True)
    members, level = _reference_arm(trial)
    if len(set(trial.arms[members])) > 1:
        raise MdlmissError(f"With Reference(), covariance_by= must be the arm, '{reference.column}'.")
    x = trial.everywhere()
    values = np.concatenate([x, _as_reference(trial, members, {reference.column: level}), trial.y[:, :, None]], axis=2)
    data, patterns = by_pattern(values, trial.seen, trial.arms, x.shape[2], members.astype(np.int8))
    left = ~np.logical_or.accumulate(trial.seen[:, ::-1], axis=1)[:, ::-1]
    after = np.zeros(data.seen.shape, dtype=bool)
    after[patterns] = left & ~members[:, None] & (reference.strategy != "mar")
    state, assumption = trial.fit(data), _Assumption(reference.strategy, after, trial.arms[members][0])
    report.repeated = Repeated(trial.describe(state, report), None, None)
    arm = f"the reference arm ({reference.column} = {reference.level})"
    report.assumption = _IN_WORDS[reference.strategy].format(arm=arm) + " All other gaps are at random."
    leavers = left[:, -1]
    report.facts["Left early"] = (
        f"{counted(int(leavers.sum()), 'subject')}, of whom {int((leavers & members).sum()):,} in the reference arm"
    )
    if between := int((~trial.seen & ~left).sum()):
        report.facts["Gaps between visits"] = f"{between:,}, filled as missing at random"
    params = assumption.regression(state)
    if spec.asked_cov_type == "sandwich":  # a bootstrap replicate, which needs no errors
        return Estimate(params, np.eye(len(params)), True, trial.seen.size)
    _require_no_lone_subject(trial)
    with one_thread():
        without = [
            assumption.regression(_deleted(trial, data.without(own, pattern), state.params, subject))
            for own, pattern, subject in zip(values, patterns, trial.panel.subjects, strict=True)
        ]
    influence = jackknife_rows(np.array(without))
    return Estimate(
        params, influence.T @ influence, True, trial.seen.size, influence, trial.panel.subjects, cov_type="jackknife"
    )
