"""The system of moments that the likelihood methods share, and the warnings that they share."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtrc

from mdlmiss._records import Estimate, Report
from mdlmiss._wording import quoted
from mdlmiss.errors import MdlmissError
from mdlmiss.estimators import _options as options
from mdlmiss.estimators._stacked import by_el, by_root
from mdlmiss.estimators._working_models import check_glm, working_design
from mdlmiss.estimators.two_phase._auxiliary import auxiliary_model
from mdlmiss.estimators.two_phase._design import build_selection, check_sample, selection_variables
from mdlmiss.estimators.two_phase._fit_test import check_distribution
from mdlmiss.estimators.two_phase._likelihood import auxiliary_scores, phase_two
from mdlmiss.estimators.two_phase._selection import Selection
from mdlmiss.estimators.two_phase._strata import KnownUse
from mdlmiss.formula._parse import Factor, Formula
from mdlmiss.formula._spec import Spec
from mdlmiss.numerics._glm import fit_glm
from mdlmiss.numerics._linalg import full_rank_columns
from mdlmiss.numerics._sandwich import score_statistic, sum_by
from mdlmiss.numerics._system import System
from mdlmiss.numerics._types import Vector
from mdlmiss.working._blocks import Eqs, Params

_OWNED = {
    Params.SELECTION: (Eqs.SELECTION, Eqs.CONDITIONAL_SELECTION, Eqs.SCOTT_WILD),
    Params.AUXILIARY: (Eqs.AUXILIARY, Eqs.AUXILIARY_GIVEN_SELECTION),
    Params.AUXILIARY_SPREAD: (Eqs.AUXILIARY_SPREAD,),
}


@dataclass(frozen=True)
class Setting:
    """The system at the conditional maximum likelihood estimate."""

    spec: Spec
    report: Report
    system: System
    selection: Selection
    separated: bool

    def fit(
        self, moments: Sequence[str], free: Sequence[str], held: Sequence[str] = (), *, el: bool = True
    ) -> Estimate:
        """Add these `moments` and `free` blocks to s1 and beta. A block that is empty drops out, with its moments."""
        empty = [block for block in _OWNED if not len(self.system.values.get(block, ()))]
        moments = [Eqs.CONDITIONAL, *(name for name in moments if not any(name in _OWNED[block] for block in empty))]
        free = [Params.MODEL, *(block for block in free if block not in empty)]
        held = [block for block in held if block not in empty]
        with np.errstate(all="ignore"):
            if el:
                extra = [name for name in moments if name in (Eqs.AUXILIARY_GIVEN_SELECTION, Eqs.CONDITIONAL_SELECTION)]
                essential = [name for name in moments if name not in extra]
                estimate = by_el(self.spec, self.report, self.system, essential, extra, free, held)
            else:
                estimate = by_root(self.spec, self.system, moments, free, held)
        estimate = replace(estimate, converged=estimate.converged and not self.separated, pinned=self.selection.pinned)
        if estimate.converged:
            _warn_if_fragile(self.report, estimate)
        return estimate


def setting(spec: Spec, report: Report, *, known: KnownUse, auxiliary: bool = False) -> Setting:
    check_sample(spec, report)
    selection, selected = build_selection(spec, report, known=known), spec.complete
    model = spec.variables
    if outside := [v for v in selection_variables(spec) if v not in model]:
        report.notes.append(
            f"Selection depends on {quoted(outside)}, outside the model. The outcome is assumed to be independent of "
            "that, given the model's covariates. If it is not, add it to the model or use method='ipw'."
        )
    if spec.family.name == "binomial" and selection.has_zeros and not np.all(selection.possible, axis=1).any():
        raise MdlmissError(
            "This is a case-only design in every stratum, so the regression is not identified. Merge strata."
        )
    rows, y = spec.regressors.take(selected), spec.y[selected]
    pilot = fit_glm(rows.weighted(1 / np.maximum(selection.prob[selected], 1e-4)), y, spec.family)
    check_glm(report, pilot, "the model")
    spread = log_sigma(y - pilot.mean, pilot.weights, spec) if spec.family.linear else []
    values = {Params.MODEL: np.append(pilot.params, spread), Params.SELECTION: selection.alpha}
    parts, a = [selection.phase_one], None
    if auxiliary and (not (selection.prob == 1).all() or options.AUXILIARY_PARAMS.given(spec)):
        a, values[Params.AUXILIARY] = auxiliary_model(spec, report, selection)
        normal = spec.family.linear and selection.has_zeros
        values[Params.AUXILIARY_SPREAD] = np.array(
            log_sigma(spec.y - a @ values[Params.AUXILIARY], None, spec) if normal else []
        )
        if normal and selected.all():
            raise MdlmissError(
                "With a stratum of probability 0 the auxiliary model's variance is needed, and phase 2 alone does "
                "not give it. Add the other rows of phase 1, or use method='cml'."
            )
        parts.append(auxiliary_scores(spec, a, len(values[Params.AUXILIARY_SPREAD])))
        outside += [v for v in getattr(spec.auxiliary, "variables", ()) if v not in (*model, *outside)]
    system = System([*parts, phase_two(spec, selection, a)], values, len(spec.y), spec.clusters)
    with np.errstate(all="ignore"):
        system, converged = system.maximise(Eqs.LOG_LIKELIHOOD, [Eqs.CONDITIONAL], [Params.MODEL])
    if outside and converged and not selected.all():
        _test_outside(spec, report, system, outside)
    if converged and not pilot.separated and (selection.has_zeros or (selection.prob < 1).any()):
        check_distribution(spec, report, system, selection)
    return Setting(spec, report, system, selection, pilot.separated)


def log_sigma(residuals: Vector, weights: Vector | None, spec: Spec) -> list[float]:
    sigma = np.sqrt(np.average(residuals**2, weights=weights))
    if sigma < 1e-9 * spec.y.std():
        raise MdlmissError(
            f"The covariates predict '{spec.outcome_name}' exactly, so it has no likelihood. Remove any "
            "covariate that was computed from the outcome."
        )
    return [np.log(sigma)]


def _test_outside(spec: Spec, report: Report, system: System, names: Sequence[str]) -> None:
    """Warn if a score test says that variables which were assumed to have no effect belong in the model."""
    formula = Formula((), "selection=").plus([(Factor.column(name),) for name in names])
    terms = working_design(formula, spec.table, lenient=True).matrix[:, 1:]
    view = replace(system, clusters=None).view([Eqs.CONDITIONAL, Eqs.RESIDUAL], [Params.MODEL])
    rows = view.rows(view.start)[spec.complete]
    own = rows.shape[1] - 1
    rows = np.hstack([rows[:, :own], terms[spec.complete] * rows[:, own:]])
    if spec.clusters is not None:
        rows = sum_by(rows, spec.clusters[spec.complete])
    keep = full_rank_columns(rows, 1e-10)
    if not (df := int(keep[own:].sum())):
        return
    if (p := chdtrc(df, score_statistic(rows[:, keep]))) < 0.001:
        report.warn(
            f"The outcome depends on {quoted(names)} given the model's covariates (score test, p = {p:.1g}), which "
            "this method assumes it does not. Add it to the model, or use method='ipw'. If it only labels "
            "intervals of the outcome, state those with cuts= instead."
        )


def _warn_if_fragile(report: Report, estimate: Estimate) -> None:
    if estimate.sigma is not None and estimate.sigma[1] > estimate.sigma[0] / 4:
        report.warn(
            "The selected outcomes say little about sigma, whose standard error is over a quarter of its value, so "
            "the intervals may be far too narrow. Phase 2 needs more rows, or a wider range of the outcome."
        )
    fit = estimate.likelihood
    if fit is not None and fit.has_ratios and (p := fit.pvalue) < 0.01:
        report.warn(
            f"The moments conflict (over-identification test, p = {p:.1g}), so a model may be wrong and the "
            "estimate biased. Check the model, and compare with method='sw' or 'raking'."
        )
