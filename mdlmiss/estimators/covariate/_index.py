"""The two single indices: fitted by regression, and the residual of Sun (2018)."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mdlmiss._records import Report
from mdlmiss.errors import MdlmissError
from mdlmiss.estimators import _options as options
from mdlmiss.estimators._working_models import record_glm
from mdlmiss.estimators.gaps._block import imputation_design
from mdlmiss.estimators.gaps._feature_regressions import feature_regressions, regressors, with_indicators
from mdlmiss.estimators.gaps._linear_equations import LinearEquations
from mdlmiss.formula._separate import Separated
from mdlmiss.formula._spec import Spec
from mdlmiss.numerics._family import GAUSSIAN
from mdlmiss.numerics._glm import Glm, fit_glm
from mdlmiss.numerics._linalg import full_rank_columns, triangular_factor, whitener
from mdlmiss.numerics._newton import find_root
from mdlmiss.numerics._regressors import Regressors
from mdlmiss.numerics._sandwich import influence_rows
from mdlmiss.numerics._types import Mask, Matrix, Vector
from mdlmiss.working._conditional import Neighbours, corrected_regressions, local_averages, regress

# Donors' worth of kernel mass below which a window widens. The thesis's windows never do, so with its
# index the floor is only there to keep the far tails defined.
_LEAST_DONORS = 5.0
_TRACE = 0.01


@dataclass(frozen=True)
class Solution:
    """`smoothing_rows` account for the estimated moments, and `information` is minus the whole Jacobian."""

    equations: LinearEquations
    params: Vector
    information: Matrix
    smoothing_rows: Matrix
    bandwidth: float | None
    converged: bool = True


Solver = Callable[[Vector | float], Solution]


def _index_responses(separated: Separated) -> list[Vector] | None:
    """Return what to regress for the index, unless it is the features themselves.

    Several transforms of one number, such as x and x^2, all depend on the index of that number.
    """
    columns = [separated.table[name] for name in separated.hidden]
    numeric = not any(separated.design.formula.is_categorical(name, separated.table) for name in separated.hidden)
    return (
        [np.nan_to_num(c.values) for c in columns] if numeric and len(columns) < separated.features.shape[1] else None
    )


def fitted_index(spec: Spec, report: Report, separated: Separated, weights: Vector) -> Solver:
    """Regress the features on what is observed, and smooth the residuals over the fitted values.

    Several incomplete variables give several fitted values, of which the two leading combinations are used.
    """
    complete, responses, coded = spec.complete, _index_responses(separated), separated.features
    separated, design = with_indicators(separated, complete), imputation_design(spec, report)
    features = separated.features
    x, spread = regressors(design.matrix, separated, spec.y, complete, extend=spec.impute is None)
    if features.shape[1] == 1:
        models = [regress(x, features[:, 0], complete)]
    else:
        # Least squares spans the same indices however a category is coded.
        models = [fit_glm(Regressors(x), response, GAUSSIAN, complete) for response in responses or coded.T]
    bases = models if features.shape[1] == 1 else feature_regressions(x, features, complete)
    names = separated.names if responses is None else separated.hidden
    if x is design.matrix:
        for name, model in zip(names, models, strict=True):
            record_glm(
                report,
                "impute",
                design,
                model,
                spec.clusters,
                name if len(models) > 1 else "",
                testable=False,
            )
    else:
        report.facts["Imputation model"] = f"{design.formula}, extended to follow the covariate's interactions"
    predictors = np.column_stack([x @ model.params for model in models])
    mixing = _leading_directions(predictors, models, complete)
    positions = predictors @ mixing
    bandwidth = options.BANDWIDTH.of(spec) or len(x) ** (-1 / (2 + mixing.shape[1]))
    report.facts["Index"] = (
        f"the covariate's fitted value, in {mixing.shape[1]} dimension(s); "
        f"bandwidth {bandwidth:.3g} standard deviations"
    )
    moments = corrected_regressions(features, bases, spread, Neighbours(complete, positions, bandwidth, _LEAST_DONORS))

    def solve(precision: Vector | float) -> Solution:
        equations = LinearEquations(separated.loadings, features, spec.y, moments, weights, precision)
        moves = [np.zeros(separated.loadings[0].shape) for _ in mixing.T]
        rows = equations.smoothing_rows(equations.params, moves)
        for model, shares in zip(models, mixing, strict=True):
            sensitivity = sum(share * move for share, move in zip(shares, moves, strict=True))
            rows += model.scores @ (model.bread @ (x.T @ sensitivity))
        return Solution(equations, equations.params, equations.information, rows, bandwidth)

    return solve


def _leading_directions(predictors: Matrix, models: list[Glm], donors: Mask) -> Matrix:
    """Return at most two combinations of the predictors, of unit variance, that explain the most."""
    responses = np.column_stack([model.y[donors] for model in models])
    centred = responses - responses.mean(axis=0)
    scales = np.array([model.slope[donors].mean() for model in models])
    keep = full_rank_columns(centred)
    basis = (np.eye(len(models))[:, keep] @ whitener(centred[:, keep])) * scales[:, None]
    variances, vectors = np.linalg.eigh(np.atleast_2d(np.cov(predictors @ basis, rowvar=False)))
    leading = [k for k in np.argsort(-variances)[:2] if variances[k] > 1e-12]
    return basis @ vectors[:, leading] / np.sqrt(variances[leading]) if leading else np.zeros((len(models), 1))


def residual_index(spec: Spec, report: Report, separated: Separated, weights: Vector) -> Solver:
    """Smooth over y - z' beta_z, as the thesis does. It is right only if the covariate is independent of z."""
    if spec.impute is not None or (spec.surrogate is not None and not (weights > 1).any()):
        raise MdlmissError("index='residual' is set by the model, and takes no impute= or surrogate=. Remove one.")
    complete = spec.complete
    report.assumption = (
        "The data are missing at random, and the incomplete covariate is independent of the other covariates"
        + (", or the missingness model is right." if (weights > 1).any() else ".")
    )
    # Centring keeps the variance E(f^2) - E(f)^2, whose terms have different bandwidths, free of the origin.
    centre = separated.features[complete].mean(axis=0)
    features = (separated.features - centre) * complete[:, None]
    loadings = [
        separated.combine(np.tile(np.append(1.0, centre), (len(complete), 1))),
        *separated.loadings[1:],
    ]
    z = np.where(spec.design.encoder.involves(separated.hidden), 0.0, spec.design.matrix)
    bandwidth = options.BANDWIDTH.of(spec) or (1.0 if spec.groups is None else 0.7) * len(z) ** (-1 / 3)
    report.facts["Index"] = f"residual; bandwidth {bandwidth:.3g} standard deviations, 0.4 times that for squares"
    start = fit_glm(spec.regressors.take(complete), spec.y[complete], GAUSSIAN).params

    def solve(precision: Vector | float) -> Solution:
        def equations_at(params: Vector, least: float = _TRACE) -> LinearEquations:
            index = spec.y - z @ params
            neighbours = Neighbours(complete, index[:, None], bandwidth * index.std(ddof=1), least)
            moments = local_averages(features, neighbours, replace(neighbours, bandwidths=0.4 * neighbours.bandwidths))
            return LinearEquations(loadings, features, spec.y, moments, weights, precision)

        def rows(params: Vector) -> tuple[Matrix, Matrix]:
            equations = equations_at(params)
            return np.add(*equations.terms(params)), -equations.information

        root = find_root(rows, start, tolerance=1e-3)
        # A lone donor has no residual to show its variance, so the error is assessed with full windows.
        equations = equations_at(root.params, _LEAST_DONORS)
        smoothing = equations.smoothing_rows(root.params)
        # The index moves with beta, and the equations are rough on a small scale: take secants a standard error long.
        steps = triangular_factor(influence_rows(equations.information, root.rows))
        changes = [(rows(root.params - step)[0] - rows(root.params + step)[0]).sum(axis=0) / 2 for step in steps]
        information = np.linalg.solve(steps, changes).T
        return Solution(equations, root.params, information, smoothing, bandwidth, root.converged)

    return solve
