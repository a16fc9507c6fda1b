"""Improving on complete cases when missingness depends on the covariate's own value but not on the outcome.

E(U) is the expectation of the score given (y, x, R = 1), under the covariate model.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from mdlmiss._records import Estimate, Report
from mdlmiss._wording import quoted
from mdlmiss.errors import MdlmissError
from mdlmiss.estimators._mean_checks import warn_if_mean_is_wrong
from mdlmiss.estimators._regression import complete_cases
from mdlmiss.estimators._stacked import by_el, by_root, glm_part
from mdlmiss.estimators._working_models import auxiliary_design, check_glm, observation_model, record_glm
from mdlmiss.estimators.gaps._block import incomplete_block
from mdlmiss.estimators.gaps._expected_score import expected_score
from mdlmiss.formula._sampling import Known
from mdlmiss.formula._spec import Spec
from mdlmiss.numerics._glm import Glm, fit_glm
from mdlmiss.numerics._linalg import full_rank_columns
from mdlmiss.numerics._sandwich import residual_after, sum_by
from mdlmiss.numerics._system import Index, Outputs, Part, System
from mdlmiss.numerics._types import Matrix, Vector
from mdlmiss.working._blocks import Eqs, Params

_FALSE_ALARMS = 0.01


@dataclass(frozen=True)
class _Setting:
    spec: Spec
    report: Report
    system: System
    missing: Glm

    def el(
        self,
        essential: list[str],
        extra: list[str],
        free: list[str],
        held: Sequence[str] = (),
    ) -> Estimate:
        if Eqs.EXPECTED in extra and self.spec.entangled:
            self.report.warn(
                f"The model has an interaction or curvature in {quoted(self.spec.entangled)}. Unless the covariate "
                "model follows it exactly, this method pulls such terms towards 0 and understates their errors. "
                "method='acc2' does not."
            )
        if self.spec.auxiliary is not None:
            essential, free = [*essential, Eqs.AUXILIARY], [*free, Params.AUXILIARY]
        return by_el(
            self.spec, self.report, self.system, [Eqs.COMPLETE_CASE, *essential], extra, [Params.MODEL, *free], held
        )


def _method(estimator: Callable[[_Setting], Estimate]) -> Callable[[Spec, Report], Estimate]:
    """Give an estimator its working models, and check its answer against the complete cases."""

    def fit(spec: Spec, report: Report) -> Estimate:
        if spec.complete.all():
            return complete_cases(spec, report)
        if isinstance(spec.missing, Known):
            raise MdlmissError("Probabilities that depend on an unseen value cannot be Known. Give missing= a formula.")
        separated, complete = incomplete_block(spec, report, "'cc'"), spec.complete
        cases = fit_glm(spec.filled, spec.y, spec.family, complete)
        check_glm(report, cases, "the complete-case fit")
        # Nothing here divides by the probabilities, so their size and balance are no concern.
        scratch = Report()
        missing = observation_model(spec, complete, scratch).model
        assert missing is not None
        report.working += scratch.working
        check_glm(report, missing, "the missing= model")
        score = expected_score(spec, report, separated, raw=True)

        def moments(logit: Vector, *at: Vector) -> Outputs:
            actual, expected = score.coefficients(at)
            prob, seen = missing.family.link.mean(logit)[:, None], complete[:, None]
            return {
                Eqs.COMPLETE_CASE: lambda: separated.combine(actual),
                Eqs.EXPECTED: lambda: separated.combine(prob * expected),
                Eqs.AUGMENTATION: lambda: separated.combine((prob - seen) * expected),
                Eqs.MAIN: lambda: separated.combine(actual + (prob - seen) * expected),
            }

        main = Part(
            [Eqs.COMPLETE_CASE, Eqs.EXPECTED, Eqs.AUGMENTATION, Eqs.MAIN],
            [Index(Params.MISSING, missing.x), *score.indices],
            moments,
        )
        parts = [main, glm_part(Eqs.MISSING, Params.MISSING, missing), score.law.part]
        values = {Params.MODEL: cases.params, Params.MISSING: missing.params, Params.IMPUTE: score.law.params}
        if spec.auxiliary is not None:
            part, values[Params.AUXILIARY] = _auxiliary(spec, report, separated.loadings[0])
            parts.append(part)
        estimate = estimator(_Setting(spec, report, System(parts, values, len(spec.y), spec.clusters), missing))
        _compare(spec, report, estimate, cases)
        warn_if_mean_is_wrong(spec, report)
        if (el := estimate.likelihood) and estimate.converged and el.pvalue < _FALSE_ALARMS:
            report.warn(
                "The over-identification test rejects at the 1% level, so the regression or a working model is "
                "probably wrong. Revise them, or use method='cc'."
            )
        return replace(estimate, converged=estimate.converged and not cases.separated)

    return fit


def _auxiliary(spec: Spec, report: Report, observed: Matrix) -> tuple[Part, Vector]:
    """Return d(x) (y - mu(x' theta)) of section 2.3.

    d must outnumber theta: it holds the auxiliary terms, the model's always-observed ones, and their
    squares, or their products if they are all indicators.
    """
    assert spec.auxiliary is not None
    design = auxiliary_design(spec, spec.auxiliary)
    model = fit_glm(design.regressors, spec.y, spec.family)
    record_glm(report, "auxiliary", design, model, spec.clusters)
    linear = np.hstack([design.matrix, observed])
    linear = linear[:, full_rank_columns(linear)]
    centred = (linear - linear.mean(axis=0))[:, np.ptp(linear, axis=0) > 0]
    for extra in (centred**2, (centred[:, :, None] * centred[:, None]).reshape(len(linear), -1)):
        instruments = np.hstack([linear, extra])
        instruments = instruments[:, full_rank_columns(instruments, 1e-10)]
        if instruments.shape[1] > len(design.names):
            report.notes.append("The auxiliary model for the outcome's mean must be right too.")
            return glm_part(Eqs.AUXILIARY, Params.AUXILIARY, model, instruments), model.params
    raise MdlmissError("The auxiliary= model is saturated, so it restricts nothing and adds no information. Remove it.")


def _compare(spec: Spec, report: Report, estimate: Estimate, cases: Glm) -> None:
    """Warn if the estimate is further from the complete-case one than chance allows, or implausibly more precise.

    Each difference is judged by its own influence rows. A fifth of a standard error is added in
    quadrature, since the two estimators can all but coincide, and so small a gap is of no consequence.
    """
    assert estimate.influence is not None
    own = cases.influence if spec.clusters is None else sum_by(cases.influence, spec.clusters)
    variance = ((estimate.influence - own) ** 2).sum(axis=0) + 0.04 * (own**2).sum(axis=0)
    z = np.abs(estimate.params - cases.params) / np.sqrt(variance)
    report.facts["Against complete cases"] = f"largest standardised difference {z.max():.2f}"
    if (far := z > ndtri(1 - _FALSE_ALARMS / (2 * len(z)))).any():
        report.warn(
            "The estimate departs from the complete-case one by more than chance, "
            f"in {quoted(np.array(spec.design.names)[far])}. "
            "Complete cases need no working model, so one of those is probably wrong: revise them, or use method='cc'."
        )
    # Filling every gap would scale a variance by about the share of complete rows.
    if (sharp := np.diag(estimate.cov) < 0.25 * spec.complete.mean() * (own**2).sum(axis=0)).any():
        report.warn(
            f"The standard error of {quoted(np.array(spec.design.names)[sharp])} is far below what data without "
            "gaps would give. That precision comes from the form of the working models, and a flaw too small to "
            "detect can bias the estimate by many standard errors. Compare with method='acc2' or 'cc'."
        )


_FITTED_APART = (Params.MISSING, Params.IMPUTE)


@_method
def el(at: _Setting) -> Estimate:
    """Eq. (2.9), in all parameters at once.

    Logistic models for a binary outcome and a binary covariate can be two views of one table. Their scores
    are then dependent, and cannot identify both sets of parameters, so the covariate model is held fixed.
    """
    scores = replace(at.system, clusters=None).view([Eqs.COMPLETE_CASE, Eqs.IMPUTE], [Params.MODEL])
    if not full_rank_columns(scores.rows(scores.start), 1e-10).all():
        at.report.notes.append("The covariate model's score repeats the regression's, so that model is held fixed.")
        return at.el([Eqs.MISSING], [Eqs.EXPECTED], [Params.MISSING], [Params.IMPUTE])
    return at.el([Eqs.MISSING, Eqs.IMPUTE], [Eqs.EXPECTED], [Params.MISSING, Params.IMPUTE])


@_method
def el2(at: _Setting) -> Estimate:
    """Eq. (2.9) without the covariate model's score, so that pi E(U) alone must identify that model."""
    needed, available = len(at.system.values[Params.IMPUTE]), len(at.system.values[Params.MODEL])
    if needed >= available:
        raise MdlmissError(
            "'el2' is not identified, or gains nothing on complete cases: "
            f"the covariate model has {needed} parameters, "
            f"and must have fewer than the model's {available}. Give impute= fewer terms, or use method='el'."
        )
    try:
        return at.el([Eqs.MISSING, Eqs.EXPECTED], [], [Params.MISSING, Params.IMPUTE])
    except MdlmissError as error:
        raise MdlmissError(
            "'el2' is not identified here: without its score, the covariate model has no estimate. Give impute= "
            f"terms that predict the covariate, or use method='el'. ({error})"
        ) from None


@_method
def pseudo_el(at: _Setting) -> Estimate:
    """Section 2.7: R U and pi E(U), with the working models held at their estimates."""
    return at.el([], [Eqs.EXPECTED], [], _FITTED_APART)


@_method
def xz1(at: _Setting) -> Estimate:
    """Eq. (2.5)."""
    return at.el([], [Eqs.AUGMENTATION], [], _FITTED_APART)


@_method
def xz2(at: _Setting) -> Estimate:
    """Eq. (2.6)."""
    return at.el([Eqs.MISSING], [Eqs.AUGMENTATION], [Params.MISSING], [Params.IMPUTE])


@_method
def acc(at: _Setting) -> Estimate:
    """Eq. (2.3): sum R U - (R - pi) E(U) = 0."""
    return by_root(at.spec, at.system, [Eqs.MAIN], [Params.MODEL], _FITTED_APART)


@_method
def acc2(at: _Setting) -> Estimate:
    """Solve sum R U + Lambda k = 0, where Lambda k is minus the projection of R U on k.

    k = (R - pi) times the residual of -E(U) on the missingness model's regressors, weighted by pi (1 - pi).
    """
    rowwise, missing = replace(at.system, clusters=None), at.missing
    beta, prob = rowwise.values[Params.MODEL], missing.mean[:, None]
    root = np.sqrt(np.maximum(prob * (1 - prob), 1e-300))
    phi = -rowwise.view([Eqs.EXPECTED], [Params.MODEL]).rows(beta) / prob
    left = residual_after(root * phi, root * missing.x * missing.gain[:, None])
    informative = np.linalg.norm(left, axis=0) > 1e-7 * np.linalg.norm(root * phi, axis=0)
    k = (missing.y[:, None] - prob) * left[:, informative] / root
    scores = rowwise.view([Eqs.COMPLETE_CASE], [Params.MODEL]).rows(beta)
    shift = residual_after(scores, k) - scores
    system = replace(
        at.system, parts=[*at.system.parts, Part([Eqs.COMPLETE_CASE], [], lambda: {Eqs.COMPLETE_CASE: lambda: shift})]
    )
    return by_root(at.spec, system, [Eqs.COMPLETE_CASE], [Params.MODEL])


def cc(spec: Spec, report: Report) -> Estimate:
    estimate = complete_cases(spec, report)
    if not spec.complete.all():
        warn_if_mean_is_wrong(spec, report)
    return estimate
