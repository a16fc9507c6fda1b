"""Weights calibrated to the influence functions of a fit to phase 1: Breslow et al. (2009)."""

from dataclasses import replace

import numpy as np

from mdlmiss._records import Estimate, Report
from mdlmiss.errors import MdlmissError
from mdlmiss.estimators._regression import conclude, regression
from mdlmiss.estimators._working_models import auxiliary_design, working_design
from mdlmiss.estimators.gaps._block import with_log_count
from mdlmiss.estimators.gaps._expected_score import expected_score
from mdlmiss.estimators.two_phase._design import selection_variables
from mdlmiss.estimators.two_phase._weighted import DesignWeights, design_weights
from mdlmiss.formula._parse import Factor, Formula
from mdlmiss.formula._separate import separate
from mdlmiss.formula._spec import Spec
from mdlmiss.numerics._glm import fit_glm
from mdlmiss.numerics._linalg import full_rank_columns, whitener
from mdlmiss.numerics._raking import rake
from mdlmiss.numerics._sandwich import sandwich
from mdlmiss.numerics._system import Outputs, Part, System
from mdlmiss.numerics._types import Matrix, Vector
from mdlmiss.working._accounting import ByHand, accounted
from mdlmiss.working._blocks import Eqs, Params


def raking(spec: Spec, report: Report) -> Estimate:
    """Solve sum R w U = 0, where the w reproduce phase 1's totals of the strata and of E(U | phase 1).

    With U's weighted regression on those variables, a row's influence is its fitted value, which is the part of
    phase 1, plus R w times its residual, which is that of phase 2. The imputation may be wrong: that costs
    precision alone.
    """
    design, selected = design_weights(spec, report, "raking"), spec.complete
    x, weights = spec.filled.x, design.probability.weights
    variables = np.zeros((len(x), 0))
    if not selected.all():
        pilot = fit_glm(spec.filled.weighted(weights), spec.y, spec.family, selected)
        variables = _calibration_variables(spec, report, design, pilot.params)
        with np.errstate(all="ignore"):
            raked = rake(weights[selected], variables[selected], variables.sum(axis=0))
        if raked is None:
            report.fallback, variables = "ipw", variables[:, :0]
            report.remark(
                "Phase 2 is too small or too unlike phase 1 for any weights to match its totals. Fell back to 'ipw'.",
                serious=spec.chosen,
            )
        else:
            factors = raked / weights[selected]
            report.facts["Calibration"] = f"weights multiplied by {factors.min():.2f} to {factors.max():.2f}"
            weights[selected] = raked
            prob = design.probability.values.copy()
            prob[selected] = 1 / np.maximum(raked, 1e-300)
            report.weightings[-1] = replace(report.weightings[-1], prob=prob)
    model = regression(spec, report, spec.filled.weighted(weights), spec.y, selected)
    rows = (x * (model.gain * (spec.y - model.mean))[:, None]) @ model.bread
    if spec.family.linear:  # the residual standard deviation, which the likelihood methods report too
        sigma = float(np.sqrt(np.average((spec.y - model.mean) ** 2, weights=weights)))
        rows = np.column_stack([rows, ((spec.y - model.mean) ** 2 - sigma**2) / (2 * sigma * weights.sum())])
    basis = variables @ whitener(variables * np.sqrt(weights * len(x))[:, None]) if variables.size else variables
    fitted = basis @ ((basis.T * weights) @ rows)
    surprise = (rows - fitted) * weights[:, None]
    influence, count = accounted(fitted + surprise, ByHand(design.probability, -surprise)), len(model.params)
    converged = model.converged and not model.separated
    estimate = conclude(spec, model.params, influence[:, :count], converged, weights, pinned=design.pinned)
    if spec.family.linear:
        estimate = replace(estimate, sigma=(sigma, float(np.sqrt(sandwich(influence[:, count:], spec.clusters)[0, 0]))))
    leverage = np.minimum(weights * np.einsum("jk,jk->j", basis, basis), 0.75)
    return replace(estimate, shrinkage=lambda: surprise[:, :count] * ((1 - leverage) ** -0.5 - 1)[:, None])


def _calibration_variables(spec: Spec, report: Report, design: DesignWeights, pilot: Vector) -> Matrix:
    """Return independent, scaled variables. They are 0 where selection is certain, so that those weights stay 1."""
    known = Formula((), "surrogate=").plus(spec.surrogate)
    working_design(known, spec.table, lenient=True)
    if spec.auxiliary is not None:
        known = known.plus(auxiliary_design(spec, spec.auxiliary).formula)
    known = known.plus(
        [(Factor.column(name),) for name in selection_variables(spec) if name not in spec.outcome.variables]
    )
    try:
        scores = _imputed_scores(replace(spec, surrogate=known), report, pilot)
    except MdlmissError as error:
        if spec.impute is not None:
            raise
        report.notes.append(f"The calibration leaves out the incomplete covariates, as imputing failed: {error}")
        terms = working_design(spec.default_model("phase 1").without(spec.outcome.variables), spec.table, lenient=True)
        scores = fit_glm(terms.regressors, spec.y, spec.family).scores
    variables = np.hstack([design.strata, scores]) * (design.probability.values < 1)[:, None]
    variables = variables[:, full_rank_columns(variables[spec.complete], 1e-9)]
    return variables @ whitener(variables[spec.complete]) if variables.size else variables


def _imputed_scores(spec: Spec, report: Report, pilot: Vector) -> Matrix:
    """Fit the model to all of phase 1 with the covariates imputed, and return its scores.

    They span the influence functions. Each is averaged over the imputation model: a single imputed value that is
    linear in the outcome would predict the outcome exactly.
    """
    separated, scratch = separate(spec.design, spec.table, spec.incomplete, spec.complete), Report()
    score = expected_score(with_log_count(spec), scratch, separated, raw=False)

    def moments(*at: Vector) -> Outputs:
        return {Eqs.MAIN: lambda: separated.combine(score.coefficients(at)[1])}

    part = Part([Eqs.MAIN], score.indices, moments)
    system = System([part], {Params.MODEL: pilot, Params.IMPUTE: score.law.params}, len(spec.y))
    with np.errstate(all="ignore"):
        root = system.solve([Eqs.MAIN], [Params.MODEL])[1]
        rows = root.rows if root.converged else system.view([Eqs.MAIN], [Params.MODEL]).rows(pilot)
    if not np.isfinite(rows).all():
        raise MdlmissError("The imputed scores are not finite.")
    # Any function of phase 1 is valid to calibrate on, so an imputation model that is separated does no harm.
    report.working += [replace(model, converged=True) for model in scratch.working]
    return rows
