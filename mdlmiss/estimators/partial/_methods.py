"""y = x' beta + v(z) + error, by regressing y - E(y | z) on x - E(x | z) with local linear smoothers."""

import numpy as np

from mdlmiss._records import Estimate, Report
from mdlmiss.errors import MdlmissError
from mdlmiss.estimators import _options as options
from mdlmiss.estimators._regression import complete_rows, conclude
from mdlmiss.estimators._working_models import design_of
from mdlmiss.estimators.gaps._block import describe_block, incomplete_block
from mdlmiss.estimators.gaps._feature_regressions import feature_regressions, regressors, with_indicators
from mdlmiss.estimators.gaps._linear_equations import LinearEquations
from mdlmiss.estimators.gaps._probability import probability_of_complete
from mdlmiss.estimators.partial._curve import SmoothCurve, Window
from mdlmiss.formula._parse import variables_of
from mdlmiss.formula._spec import Spec
from mdlmiss.numerics._family import GAUSSIAN
from mdlmiss.numerics._glm import fit_glm
from mdlmiss.numerics._linalg import columns, full_rank_columns, solve, weighted_gram
from mdlmiss.numerics._regressors import Regressors
from mdlmiss.numerics._sandwich import influence_rows
from mdlmiss.numerics._types import Matrix, Vector
from mdlmiss.numerics.smoothing._plug_in import plug_in_bandwidth
from mdlmiss.numerics.smoothing._sums import KERNELS
from mdlmiss.working._accounting import ByHand, accounted
from mdlmiss.working._conditional import Neighbours, corrected_regressions
from mdlmiss.working._probability import Probability

_LEAST_DONORS = 20.0
_MOST_OWN_WEIGHT = 0.15


def _powers(z: Vector, degree: int) -> Matrix:
    return np.polynomial.legendre.legvander(2 * (z - z.min()) / np.ptp(z) - 1, degree)


def _limits(spec: Spec) -> tuple[float, float]:
    assert spec.smooth is not None
    return float(np.nanmin(spec.smooth.matrix)), float(np.nanmax(spec.smooth.matrix))


def _window(spec: Spec, report: Report) -> Window:
    """Choose the bandwidth for the residuals from a polynomial pilot fit to the complete rows."""
    assert spec.smooth is not None
    name, complete = spec.smooth.formula.factors[0].label, spec.complete
    values = spec.smooth.matrix[complete, 0]
    if len(spec.smooth.names) > 1 or not ((values > values.min()) & (values < values.max())).any():
        raise MdlmissError(
            f"smooth() needs a numeric variable with at least three values, which '{name}' is not. "
            "Make it an ordinary term."
        )
    z, x, y = spec.smooth.matrix[complete, 0], spec.design.matrix[complete, 1:], spec.y[complete]
    if len(z) < x.shape[1] + 10:
        raise MdlmissError(
            f"smooth() needs at least {x.shape[1] + 10} complete rows in this model, and there are {len(z)}. "
            f"Make '{name}' an ordinary term."
        )
    powers, x, y = _powers(z, 6), x - x.mean(axis=0), y - y.mean()
    both = np.hstack([powers, x])
    keep = full_rank_columns(both, 1e-10)
    own = set(spec.smooth.formula.variables)
    for k, term in enumerate(spec.design.encoder.encoding.terms[spec.design.encoder.kept][1:]):
        if not keep[7 + k] or variables_of(spec.design.formula.terms[term]) <= own:
            raise MdlmissError(
                f"'{spec.design.names[k + 1]}' is a function of '{name}', so the curve absorbs it. Remove it."
            )
    kernel = options.KERNEL.of(spec)
    bandwidth, how = options.CURVE_BANDWIDTH.of(spec), "as given"
    if bandwidth is None:
        pilot = fit_glm(Regressors(both[:, keep]), y, GAUSSIAN).params[keep[:7].sum() :]
        bandwidth, how = plug_in_bandwidth(z, y - x @ pilot) * KERNELS[kernel].canonical, "plug-in"
    report.facts["Curve"] = f"local linear in '{name}', {kernel} kernel; it includes the intercept"
    report.facts["Bandwidth"] = f"{bandwidth:.3g} in the units of '{name}' ({how})"
    return Window(bandwidth, kernel)


def _weighted(spec: Spec, report: Report, probability: Probability, limits: tuple[float, float]) -> Estimate:
    """Solve sum (R / pi) x~ (y~ - x~' beta) = 0: the estimator "part" of Liang et al. (2004), section 3.2."""
    assert spec.smooth is not None
    window, used, weights = _window(spec, report), probability.observed, probability.weights
    z, x = spec.smooth.matrix[:, 0], spec.design.matrix[:, 1:]
    smoother = window.smoother(z[used], z[used], weights[used])
    left = np.zeros((len(used), x.shape[1] + 1))
    left[used] = np.column_stack([x[used], spec.y[used]])
    left[used] -= smoother(left[used])
    information = weighted_gram(left[:, :-1], weights)
    params = solve(information, (weights * left[:, -1]) @ left[:, :-1])
    errors = left[:, -1] - left[:, :-1] @ params
    errors[used] /= np.sqrt(1 - np.clip(smoother.own_weights(slice(None)), 0, 0.9))
    instruments = left[:, :-1] * weights[:, None]
    instruments[used] -= smoother.transpose(instruments[used])
    rows = instruments * errors[:, None]
    influence = influence_rows(information, accounted(rows, ByHand(probability, -rows)))
    curve = SmoothCurve(
        window, z, x, spec.y, weights, params, errors, influence, spec.clusters, probability, errors, limits
    )
    return conclude(spec, params, influence, True, weights, curve=curve, pinned={"bandwidth": window.bandwidth})


def cc(spec: Spec, report: Report) -> Estimate:
    rest = complete_rows(spec, report)
    return _weighted(rest, report, Probability(rest.complete, np.ones(len(rest.y))), _limits(spec))


def ipw(spec: Spec, report: Report) -> Estimate:
    describe_block(spec, report)
    return _weighted(spec, report, probability_of_complete(spec, report), _limits(spec))


def aipw(spec: Spec, report: Report) -> Estimate:
    """Solve sum (R / pi) T - (R / pi - 1) E(T | y, z) = 0, T = x~ (y~ - x~' beta): Liang et al. (2004), eq. (5).

    E(x | z) is smoothed from the augmented covariate in every row, which is steadier than weighting alone.
    Weights are capped at n^(1/3): a large one can make the equations singular. The cap vanishes in the limit,
    and since E(T | y, z) is nonparametric it costs little bias meanwhile.
    """
    assert spec.smooth is not None
    if spec.complete.all():
        return ipw(spec, report)
    if not spec.smooth.complete.all():
        raise MdlmissError(
            f"'{spec.smooth.names[0]}' has gaps, but 'aipw' needs it in every row. Use method='ipw' or 'cc'."
        )
    separated, complete = with_indicators(incomplete_block(spec, report), spec.complete), spec.complete
    window, probability = _window(spec, report), probability_of_complete(spec, report)
    z, features, weights = spec.smooth.matrix[:, 0], separated.features, probability.weights
    cap = len(z) ** (1 / 3)
    capped, weights = weights > cap, np.minimum(weights, cap)
    if capped.any():
        report.facts["Weights"] = f"{capped.sum():,} capped at {cap:.3g}; the imputation model covers the excess"
    smoother = window.smoother(z, z)
    own = np.clip(smoother.own_weights(slice(None)), 0, 0.9)
    if own.mean() > _MOST_OWN_WEIGHT:
        report.warn(
            f"The curve spends {own.sum():.0f} degrees of freedom on {len(z):,} rows, so it follows the noise of the "
            "imputations and the slopes may be biased. Give a larger bandwidth=, or use method='ipw'."
        )
    base, powers = design_of(spec, "impute", complete).matrix, _powers(z, 3)
    powers = powers[:, full_rank_columns(powers[complete], 1e-10)][:, 1:]
    base, spread = regressors(base, separated, spec.y, complete, extend=True, curve=powers)
    positions = columns([spec.y, z])
    widths = 1.5 * KERNELS[window.kernel].canonical * positions.std(axis=0) * len(z) ** (-1 / 6)
    neighbours = Neighbours(complete, positions, widths, _LEAST_DONORS, kernel=window.kernel)
    moments = corrected_regressions(features, feature_regressions(base, features, complete), spread, neighbours)
    report.facts["Imputation model"] = (
        f"a regression, plus a kernel smooth of its residuals in '{spec.outcome_name}' and '{spec.smooth.names[0]}'"
    )
    x = separated.combine(
        np.column_stack([np.ones(len(z)), moments.mean + weights[:, None] * (features - moments.mean)])
    )[:, 1:]
    trend = smoother(np.column_stack([x, spec.y]))
    loadings = [
        separated.loadings[0][:, 1:] - trend[:, :-1],
        *(loading[:, 1:] for loading in separated.loadings[1:]),
    ]
    equations = LinearEquations(loadings, features, spec.y - trend[:, -1], moments, weights)
    params = equations.params
    rows, surprise = equations.rows(params)
    errors = equations.y - (x - trend[:, :-1]) @ params
    rows = accounted(rows + equations.smoothing_rows(params), ByHand(probability, -surprise * ~capped[:, None]))
    rows -= smoother.transpose(x - trend[:, :-1]) * errors[:, None]
    influence = influence_rows(equations.information, rows)
    errors /= np.sqrt(1 - own)
    shift = -(equations.actual - equations.expected) @ params * weights * ~capped
    curve = SmoothCurve(
        window,
        z,
        x,
        spec.y,
        np.ones(len(z)),
        params,
        errors,
        influence,
        spec.clusters,
        probability,
        shift,
        _limits(spec),
    )
    return conclude(spec, params, influence, True, weights, curve=curve, pinned={"bandwidth": window.bandwidth})
