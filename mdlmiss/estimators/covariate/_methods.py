"""The estimators for covariates missing at random."""

from dataclasses import replace

import numpy as np
import pandas as pd

from mdlmiss._records import Estimate, Report
from mdlmiss.errors import MdlmissError
from mdlmiss.estimators import _options as options
from mdlmiss.estimators._regression import complete_cases, conclude, weighted_regression
from mdlmiss.estimators._stacked import by_root, glm_part
from mdlmiss.estimators._working_models import check_glm, working_formula
from mdlmiss.estimators.covariate._index import Solution, fitted_index, residual_index
from mdlmiss.estimators.gaps._block import (
    describe_block,
    imputation_design,
    incomplete_block,
    warn_if_impute_omits,
    with_log_count,
)
from mdlmiss.estimators.gaps._expected_score import expected_score
from mdlmiss.estimators.gaps._feature_regressions import feature_regressions, regressors, with_indicators
from mdlmiss.estimators.gaps._linear_equations import LinearEquations
from mdlmiss.estimators.gaps._probability import probability_of_complete, product_kernel
from mdlmiss.formula._spec import Spec
from mdlmiss.numerics._glm import fit_glm
from mdlmiss.numerics._sandwich import influence_rows
from mdlmiss.numerics._system import Index, Outputs, Part, System
from mdlmiss.numerics._types import Vector
from mdlmiss.numerics.smoothing._smoother import Smoother
from mdlmiss.working._accounting import ByHand, accounted
from mdlmiss.working._blocks import Eqs, Params
from mdlmiss.working._conditional import corrected_regressions
from mdlmiss.working._probability import Probability


def _by_index(spec: Spec, report: Report, *, weighted: bool) -> Estimate:
    fit = fitted_index if options.INDEX.of(spec) == "fitted" else residual_index
    by_time = options.VARIANCE.of(spec) == "time"
    if spec.complete.all():
        if not by_time:
            return complete_cases(spec, report)
        ordinary = fit_glm(spec.regressors, spec.y, spec.family)
        rows = spec.regressors.weighted(_precision_by_time(spec, report, ordinary.params))
        model = fit_glm(rows, spec.y, spec.family)
        return conclude(spec, model.params, model.influence, True)
    separated = incomplete_block(spec, report)
    probability = probability_of_complete(spec, report) if weighted else None
    weights = spec.complete.astype(float) if probability is None else probability.weights
    solve = fit(spec, report, separated, weights)
    solution = solve(1.0)
    if by_time:
        solution = solve(_precision_by_time(spec, report, solution.params))
    if separated.modifiers().size:
        report.notes.append(
            "The incomplete covariate is in an interaction, so the fit leans on its imputation model as well as the "
            "index. Compare with 'ipw', which needs only the missingness model."
        )
    return _conclude(spec, solution, probability)


def _conclude(spec: Spec, solution: Solution, probability: Probability | None = None) -> Estimate:
    rows, surprise = solution.equations.rows(solution.params)
    rows = accounted(rows + solution.smoothing_rows, ByHand(probability, -surprise))
    pinned = {} if solution.bandwidth is None else {"bandwidth": solution.bandwidth}
    influence = influence_rows(solution.information, rows)
    return conclude(spec, solution.params, influence, solution.converged, solution.equations.weights, pinned=pinned)


def _precision_by_time(spec: Spec, report: Report, params: Vector) -> Vector:
    """Return 1 / sigma^2(t), from the squared residuals of the complete rows: Sun (2018), eq. (4.15)."""
    if spec.time is None or not pd.api.types.is_numeric_dtype(spec.time.labels) or len(spec.time) < 2:
        raise MdlmissError("variance='time' needs groups= and a numeric time= that varies. Add them, or remove it.")
    times, complete = spec.time.labels.to_numpy(dtype=float)[spec.time.codes, None], spec.complete
    bandwidth = times.std(ddof=1) * len(times) ** -0.2
    squares = (spec.y[complete] - spec.design.matrix[complete] @ params)[:, None] ** 2
    report.facts["Variance"] = f"a smooth function of '{spec.time.name}', bandwidth {bandwidth:.3g}"
    return 1 / Smoother(times[complete], times, bandwidth, least=10.0)(squares)[:, 0]


def single_index(spec: Spec, report: Report) -> Estimate:
    """Solve sum R T + (1 - R) E(T | index) = 0: Sun (2018), eqs. (3.12), (4.14) and (4.16)."""
    return _by_index(spec, report, weighted=False)


def single_index_aipw(spec: Spec, report: Report) -> Estimate:
    """Solve sum R T / pi + (1 - R / pi) E(T | index) = 0: Sun (2018), eq. (3.11)."""
    return _by_index(spec, report, weighted=True)


def mean_score(spec: Spec, report: Report) -> Estimate:
    """Solve sum R T + (1 - R) E(T | observed) = 0, averaging over neighbours: Sun (2018), eq. (3.5)."""
    if spec.complete.all():
        return complete_cases(spec, report)
    separated, complete = with_indicators(incomplete_block(spec, report), spec.complete), spec.complete
    neighbours, bandwidth = product_kernel(spec, "impute", complete, options.BANDWIDTH.of(spec))
    report.facts["Imputation model"] = f"local averages: {working_formula(spec, 'impute')[0]}"
    report.facts["Bandwidth"] = f"{bandwidth:.3g} standard deviations" if bandwidth else "none: exact cells"
    if (dimensions := neighbours.positions.shape[1]) > 2:
        report.warn(
            f"A product kernel in {dimensions} continuous variables has few neighbours, so the fit leans on a "
            "linear imputation model and its intervals may be too narrow. Prefer method='single-index' or 'aipw'."
        )
    # Averaging residuals from a regression changes nothing in exact cells, and removes a kernel's leading bias.
    x = imputation_design(spec, report).matrix
    x, spread = regressors(x, separated, spec.y, complete, extend=spec.impute is None)
    bases = feature_regressions(x, separated.features, complete) if bandwidth else ()
    moments = corrected_regressions(separated.features, bases, spread, neighbours)
    equations = LinearEquations(separated.loadings, separated.features, spec.y, moments, complete.astype(float))
    rows = equations.smoothing_rows(equations.params)
    return _conclude(spec, Solution(equations, equations.params, equations.information, rows, bandwidth))


def ipw(spec: Spec, report: Report) -> Estimate:
    if options.BANDWIDTH.given(spec) and options.MISSING_LINK_OR_KERNEL.of(spec) != "kernel":
        raise MdlmissError("bandwidth= has no effect on 'ipw' without missing_link='kernel'. Add that, or remove it.")
    describe_block(spec, report)
    return weighted_regression(spec, report, probability_of_complete(spec, report, options.BANDWIDTH.of(spec)))


def aipw(spec: Spec, report: Report) -> Estimate:
    """Solve sum R U / pi + (1 - R / pi) E(U | observed) = 0 under a parametric model: Sun (2018), eq. (3.3)."""
    if spec.complete.all():
        return complete_cases(spec, report)
    separated, complete = incomplete_block(spec, report), spec.complete
    probability = probability_of_complete(spec, report)
    warn_if_impute_omits(spec, report)
    if spec.impute is None and separated.modifiers().size:
        report.notes.append(
            "The incomplete covariate is in an interaction, which the default impute= model does not follow. The fit "
            "then rests on the missingness model alone, and is unsteady if some weights are large."
        )
    score, model = expected_score(with_log_count(spec), report, separated, raw=False), probability.model
    start = fit_glm(spec.filled.weighted(probability.weights), spec.y, spec.family, complete)
    check_glm(report, start, "the weighted complete-case fit")
    values, parts, held = (
        {Params.MODEL: start.params, Params.IMPUTE: score.law.params},
        [score.law.part],
        [Params.IMPUTE],
    )
    indices = list(score.indices)
    if model is not None:
        values[Params.MISSING] = model.params
        held.append(Params.MISSING)
        parts.append(glm_part(Eqs.MISSING, Params.MISSING, model))
        indices.append(Index(Params.MISSING, model.x))

    def moments(*at: Vector) -> Outputs:
        actual, expected = score.coefficients(at[: len(score.indices)])
        prob = probability.values if model is None else np.where(model.used, model.family.link.mean(at[-1]), 1.0)
        weights = np.divide(1.0, prob, out=np.zeros(len(prob)), where=complete)[:, None]
        return {Eqs.MAIN: lambda: separated.combine(expected + weights * (actual - expected))}

    system = System([*parts, Part([Eqs.MAIN], indices, moments)], values, len(spec.y), spec.clusters)
    estimate = by_root(spec, system, [Eqs.MAIN], [Params.MODEL], held, probability.weights)
    return replace(estimate, converged=estimate.converged and not start.separated)
