"""The estimators for two-phase samples, each a choice among the moments of the conditional likelihood."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mdlmiss._records import Estimate, Report, Weighting
from mdlmiss._wording import quoted
from mdlmiss.errors import MdlmissError
from mdlmiss.estimators._common import (
    check_glm,
    complete_cases,
    record_glm,
    weighted_regression,
    working_design,
)
from mdlmiss.estimators._el import by_el, by_root
from mdlmiss.estimators.covariate._setting import describe_block
from mdlmiss.estimators.two_phase._likelihood import auxiliary_scores, phase_two
from mdlmiss.estimators.two_phase._logistic import fit_selection, logistic
from mdlmiss.estimators.two_phase._selection import Selection
from mdlmiss.estimators.two_phase._strata import KnownUse, stratified
from mdlmiss.formula._design import Design
from mdlmiss.formula._parse import Formula
from mdlmiss.formula._sampling import Strata
from mdlmiss.formula._spec import Spec
from mdlmiss.numerics._glm import fit_glm
from mdlmiss.numerics._system import System
from mdlmiss.numerics._types import Matrix, Vector
from mdlmiss.working._probability import Probability


def _check(spec: Spec, report: Report) -> None:
    if not spec.observed.all():
        raise MdlmissError(
            "The outcome must be known for all of phase 1, "
            f"but is missing in {spec.table.describe_rows(~spec.observed)}. "
            "Drop those rows."
        )
    if spec.family.name == "binomial":
        if not np.isin(spec.y, (0, 1)).all():
            raise MdlmissError(f"A two-phase binomial outcome must be 0 or 1. Recode '{spec.outcome_name}'.")
        if np.ptp(spec.y[spec.complete]) == 0:
            raise MdlmissError(
                "This is a case-only design: every selected row has the same outcome, so the regression is not "
                "identified. Phase 2 must hold both cases and controls."
            )
    describe_block(spec, report)


def _design(spec: Spec, report: Report, *, known: KnownUse) -> Selection:
    if isinstance(spec.selection, Strata):
        return stratified(spec, report, spec.selection, known=known)
    assert isinstance(spec.selection, Formula)
    if spec.complete.all():
        return stratified(spec, report, Strata(), known="estimate")
    return logistic(spec, report, spec.selection)


@dataclass(frozen=True)
class _Setting:
    """The system at the conditional maximum likelihood estimate. Blocks that are empty drop out of every list."""

    spec: Spec
    report: Report
    system: System
    separated: bool
    known: bool

    def fit(
        self,
        moments: list[str],
        free: list[str],
        plugged: Mapping[str, str] | None = None,
        *,
        el: bool = True,
    ) -> Estimate:
        owned = {"alpha": ("alpha", "selection", "s2", "sw"), "tau": ("tau", "spread")}
        idle = [name for block, names in owned.items() if not len(self.system.values.get(block, ())) for name in names]
        moments, free = (
            ["s1", *(m for m in moments if m not in idle)],
            ["beta", *(b for b in free if b not in idle)],
        )
        plugged = {block: score for block, score in (plugged or {}).items() if block not in idle}
        if el:
            extra = [name for name in moments if name in ("u", "s2")]
            essential = [name for name in moments if name not in extra]
            estimate = by_el(self.spec, self.report, self.system, essential, extra, free, plugged)
        else:
            estimate = by_root(self.spec, self.system, moments, free, plugged)
        return replace(estimate, converged=estimate.converged and not self.separated)


def _setting(spec: Spec, report: Report, *, known: KnownUse, auxiliary: bool = False) -> _Setting:
    _check(spec, report)
    selection, selected = _design(spec, report, known=known), spec.complete
    given = spec.selection.by if isinstance(spec.selection, Strata) else getattr(spec.selection, "variables", ())
    if outside := [v for v in given or () if v not in (*spec.outcome.variables, *spec.covariates.variables)]:
        report.notes.append(
            f"Selection depends on {quoted(outside)}, outside the model. The outcome is assumed to be independent of "
            "that, given the model's covariates. If it is not, add it to the model or use method='ipw'."
        )
    if spec.family.name == "binomial" and selection.has_zeros and not np.all(selection.possible, axis=1).any():
        raise MdlmissError(
            "This is a case-only design in every stratum, so the regression is not identified. Merge strata."
        )
    x, y = spec.design.matrix[selected], spec.y[selected]
    pilot = fit_glm(x, y, spec.family, 1 / np.maximum(selection.prob[selected], 1e-4))
    check_glm(report, pilot, "the model")
    spread = [np.log(np.average((y - pilot.mean) ** 2, weights=pilot.weights)) / 2] if spec.family.linear else []
    values = {"beta": np.append(pilot.params, spread), "alpha": selection.alpha}
    parts, a = [selection.phase_one], None
    if auxiliary:
        a, values["theta"] = _auxiliary(spec, report, selection)
        spread = (
            [np.log(np.mean((spec.y - a @ values["theta"]) ** 2)) / 2]
            if spec.family.linear and selection.has_zeros
            else []
        )
        values["tau"] = np.array(spread)
        parts.append(auxiliary_scores(spec, a, len(spread)))
    system = System([*parts, phase_two(spec, selection, a)], values, len(spec.y), spec.clusters)
    return _Setting(spec, report, system.maximise("loglik", ["s1"], ["beta"])[0], pilot.separated, selection.known)


def _auxiliary(spec: Spec, report: Report, selection: Selection) -> tuple[Matrix, Vector]:
    """Return the auxiliary design and its coefficients."""
    formula = spec.auxiliary or spec.default_model("the default auxiliary= model").without(spec.outcome.variables)
    if set(formula.variables) & set(spec.outcome.variables):
        raise MdlmissError("auxiliary= is a model for the outcome, so it cannot hold the outcome. Remove it.")
    design = working_design(formula, spec.table, lenient=spec.auxiliary is None)
    if outside := [v for v in formula.variables if v not in spec.covariates.variables]:
        report.notes.append(
            f"The auxiliary model holds {quoted(outside)}, outside the model. The outcome is assumed to be "
            "independent of that, given the model's covariates."
        )
    if "auxiliary_params" in spec.options:
        theta = _outside_coefficients(spec.options["auxiliary_params"], design)
        report.facts["Auxiliary model"] = f"{formula}, with coefficients from outside, taken as exact"
    else:
        model = fit_glm(design.matrix, spec.y, spec.family)
        record_glm(report, "auxiliary", design, model, spec.clusters)
        theta = model.params
    if selection.has_zeros:
        report.notes.append(
            "A stratum has probability 0, so the moments v replace u, and the auxiliary model must be correct"
            + (", normal errors of constant variance included." if spec.family.linear else ".")
        )
    return design.matrix, theta


def _outside_coefficients(given: object, design: Design) -> Vector:
    try:
        labelled = isinstance(given, Mapping | pd.Series)
        series = pd.Series(given, dtype=float)
        theta = series.reindex(design.names).to_numpy() if labelled else series.to_numpy()
        if len(series) == len(design.names) and np.isfinite(theta).all():
            return theta
    except (TypeError, ValueError):
        pass
    raise MdlmissError(
        f"auxiliary_params= must give a number for each of {quoted(design.names)}, by name or in that order."
    )


_ALPHA = {"alpha": "selection"}


def cml(spec: Spec, report: Report) -> Estimate:
    """Eq. (3.2)."""
    return _setting(spec, report, known="fix").fit([], [], _ALPHA, el=False)


def sw(spec: Spec, report: Report) -> Estimate:
    """Eq. (3.4): s1, and the selection score less s2."""
    return _setting(spec, report, known="estimate").fit(["sw"], ["alpha"], el=False)


def el(spec: Spec, report: Report) -> Estimate:
    """Eq. (3.5). Known probabilities stay as they are, and their scores are kept: the thesis's EL0."""
    at = _setting(spec, report, known="score")
    return at.fit(["selection", "s2"], [] if at.known else ["alpha"])


def pseudo_el(spec: Spec, report: Report) -> Estimate:
    """Eq. (3.5), with the selection model held at its maximum likelihood estimate."""
    return _setting(spec, report, known="estimate").fit(["selection", "s2"], [], _ALPHA)


def el1(spec: Spec, report: Report) -> Estimate:
    """Eq. (4.7), with auxiliary coefficients from an outside study."""
    if "auxiliary_params" not in spec.options:
        report.notes.append("Without auxiliary_params= the auxiliary model is fitted to phase 1, so 'el1' is 'el2'.")
        return el2(spec, report)
    at = _setting(spec, report, known="fix", auxiliary=True)
    return at.fit(["u"], [], _ALPHA | {"tau": "spread"})


def el2(spec: Spec, report: Report) -> Estimate:
    """Eq. (4.7), with auxiliary coefficients from phase 1."""
    return _setting(spec, report, known="fix", auxiliary=True).fit(
        ["u"], [], _ALPHA | {"theta": "auxiliary", "tau": "spread"}
    )


def el3(spec: Spec, report: Report) -> Estimate:
    """Eqs. (4.9) and (4.16)."""
    return _setting(spec, report, known="estimate", auxiliary=True).fit(
        ["selection", "auxiliary", "spread", "u"], ["alpha", "theta", "tau"]
    )


def el4(spec: Spec, report: Report) -> Estimate:
    """Eqs. (4.10) and (4.17)."""
    return _setting(spec, report, known="estimate", auxiliary=True).fit(
        ["selection", "auxiliary", "spread", "u", "s2"], ["alpha", "theta", "tau"]
    )


def el5(spec: Spec, report: Report) -> Estimate:
    """Eqs. (4.11) and (4.18)."""
    return _setting(spec, report, known="estimate", auxiliary=True).fit(
        ["sw", "auxiliary", "spread", "u"], ["alpha", "theta", "tau"]
    )


def ipw(spec: Spec, report: Report) -> Estimate:
    """Weight each selected row by the inverse of its probability."""
    _check(spec, report)
    selected = spec.complete
    if selected.all():
        return complete_cases(spec, report)
    if isinstance(spec.selection, Formula):
        model = fit_selection(spec, report, spec.selection)[1]
        probability = Probability(selected, model.mean, model)
    else:
        selection = _design(spec, report, known="fix")
        if (never := selection.prob == 0).any():
            raise MdlmissError(
                f"'ipw' cannot stand in for {spec.table.describe_rows(never)} in a stratum of probability 0. "
                "Use method='sw' or 'cml', or merge the stratum with another."
            )
        probability = _Fractions(selected, selection.prob, None, selection.phase_one.indices[0].design)
    balance = working_design(spec.default_model("balance"), spec.table, lenient=True)
    report.weightings.append(Weighting(selected, probability.values, balance.names, balance.matrix))
    return weighted_regression(spec, report, probability)


@dataclass(frozen=True)
class _Fractions(Probability):
    """Probabilities of which those flagged by the columns of `strata` are observed fractions."""

    strata: Matrix | None = None

    def propagate(self, log_sensitivity: Matrix) -> Matrix:
        assert self.strata is not None
        effect = self.strata.T @ log_sensitivity / (self.observed @ self.strata)[:, None]
        return (self.observed - self.values)[:, None] * (self.strata @ effect)
