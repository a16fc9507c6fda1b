"""The parametric regressions of the incomplete features, whose residuals the kernel methods smooth."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mdlmiss.formula._separate import Separated
from mdlmiss.numerics._family import GAUSSIAN
from mdlmiss.numerics._glm import fit_glm
from mdlmiss.numerics._linalg import full_rank_columns, solve, weighted_gram
from mdlmiss.numerics._multinomial import fit_multinomial
from mdlmiss.numerics._regressors import Regressors
from mdlmiss.numerics._types import Mask, Matrix, Vector
from mdlmiss.working._conditional import Regression, are_indicators, regress

_PILOT_STEPS = 15


def with_indicators(separated: Separated, donors: Mask) -> Separated:
    """Recode d features that take d + 1 patterns as indicators, so that a category's coding does not matter."""
    features = separated.features[donors]
    if are_indicators(features):
        return separated
    left = np.ones(len(features), dtype=bool)
    patterns: list[tuple[float, ...]] = []
    while left.any() and len(patterns) <= features.shape[1]:
        patterns.append(tuple(features[left.argmax()]))
        left &= (features != patterns[-1]).any(axis=1)
    if left.any():
        return separated
    patterns.sort()
    designs = [separated.combine(np.tile((1.0, *pattern), (len(donors), 1))) for pattern in patterns]
    indicators = np.zeros(separated.features.shape)
    indicators[donors] = np.column_stack([(features == pattern).all(axis=1) for pattern in patterns[1:]])
    return replace(separated, features=indicators, loadings=[designs[0], *(d - designs[0] for d in designs[1:])])


def regressors(
    x: Matrix, separated: Separated, y: Vector, donors: Mask, *, extend: bool, curve: Matrix | None = None
) -> tuple[Matrix, Matrix]:
    """Return the regressors of the features' means and of their covariances.

    If a feature interacts with z, its slope on the outcome and its variance both change with z. With
    `extend`, x grows to follow that, as far as five donors a column allow. `curve` holds further
    regressors of the outcome.
    """
    ones, modifiers = np.ones((len(donors), 1)), separated.modifiers()
    if not modifiers.size:
        return x, ones

    def basis(*blocks: Matrix) -> Matrix:
        matrix = np.hstack(blocks)
        matrix = np.hstack([ones, matrix - matrix[donors].mean(axis=0)])[:, np.r_[True, _varies(matrix[donors])]]
        return matrix[:, full_rank_columns(matrix[donors], 1e-10)]

    spread = basis(modifiers)
    if not extend:
        return x, spread
    centred = basis(x)
    crossed = basis(*(centred * column[:, None] for column in spread.T))
    if not are_indicators(separated.features[donors]):
        observed = basis(separated.loadings[0], modifiers, ones if curve is None else curve)
        shrink, means, bends = _normal_pilot(separated, y, observed, donors, curve)
        bent = basis(centred, crossed * shrink, *(bends * mean[:, None] for mean in means.T))
        if bent.shape[1] < donors.sum() / 5:
            return bent, basis(shrink, bends * shrink, *([spread * shrink] if means.shape[1] > 1 else []))
    return (crossed if crossed.shape[1] < donors.sum() / 5 else x), spread


def _varies(matrix: Matrix) -> Mask:
    return np.ptp(matrix, axis=0) > 1e-11 * np.abs(matrix).max(axis=0)


def _normal_pilot(
    separated: Separated, y: Vector, z: Matrix, donors: Mask, curve: Matrix | None
) -> tuple[Matrix, Matrix, Matrix]:
    """Fit f | z ~ N(mu, S) and y | f, z ~ N(a + b' f, s^2) by EM, where a and b depend on z.

    Given y, the mean of f is then a polynomial in y and z divided by D = 1 + b' S b / s^2, which no
    polynomial follows into the tails. Returns 1 / D, the centred mean, and the derivatives of log D in
    the coefficients. With those among the regressors, an error in this fit has no first-order effect.
    """
    origin = separated.features[donors].mean(axis=0)
    features = separated.features - origin
    extra = np.zeros((len(y), 0)) if curve is None else curve
    base = np.hstack([separated.combine(np.tile(np.append(1.0, origin), (len(y), 1))), extra])
    loadings = np.array([np.hstack([loading, 0 * extra]) for loading in separated.loadings[1:]])
    means, weights, cov = features * donors[:, None], donors.astype(float), np.zeros((len(y), *2 * origin.shape))
    for _ in range(_PILOT_STEPS):
        design = base + np.einsum("jm,mjp->jp", means, loadings)
        unseen = np.tensordot(np.einsum("jmn,njp->mjp", cov, loadings), loadings, ([0, 1], [0, 1]))
        beta = solve(weighted_gram(design, weights) + unseen, (weights * y) @ design)
        noise = max((weights @ (y - design @ beta) ** 2 + beta @ unseen @ beta) / weights.sum(), 1e-8 * y.var())
        prior = z @ solve(weighted_gram(z, weights), (z.T * weights) @ means)
        scatter = (weighted_gram(means - prior, weights) + cov.sum(axis=0)) / weights.sum()
        slopes = (loadings @ beta).T
        lean = slopes @ scatter
        total = noise + (lean * slopes).sum(axis=1, keepdims=True)
        fitted = prior + lean / total * (y - base @ beta - (slopes * prior).sum(axis=1))[:, None]
        cov = (scatter - lean[:, :, None] * (lean / total)[:, None]) * ~donors[:, None, None]
        means, weights = np.where(donors[:, None], features, fitted), np.ones(len(y))
    return noise / total, fitted, np.einsum("jm,mjp->jp", lean / total, loadings)


@dataclass(frozen=True)
class _Class:
    """One probability of a multinomial logit. `influence` has a row for each row of x."""

    x: Matrix
    probabilities: Matrix
    column: int
    influence: Matrix
    leverage: Vector

    @cached_property
    def mean(self) -> Vector:
        return self.probabilities[:, self.column]

    def propagate(self, sensitivity: Matrix) -> Matrix:
        slopes = [self.mean * ((k == self.column) - p) for k, p in enumerate(self.probabilities.T)]
        return self.influence @ np.vstack([(self.x.T * slope) @ sensitivity for slope in slopes])


def _multinomial(x: Matrix, indicators: Matrix, donors: Mask) -> list[Regression] | None:
    """Fit a multinomial logit, unless it is separated."""
    fit = fit_multinomial(Regressors(x[donors]), indicators[donors])
    if fit.separated or not fit.root.converged:
        return None
    influence = np.zeros((len(x), len(fit.root.params)))
    influence[donors] = fit.influence
    fitted, leverage = fit.probabilities(x)[:, 1:], fit_glm(Regressors(x), indicators[:, 0], GAUSSIAN, donors).leverage
    return [_Class(x, fitted, column, influence, leverage) for column in range(indicators.shape[1])]


def feature_regressions(x: Matrix, features: Matrix, donors: Mask) -> list[Regression]:
    """Regress each feature on x among the donors; the indicators of one category jointly."""
    joint = features.shape[1] > 1 and are_indicators(features[donors]) and _multinomial(x, features, donors)
    return joint or [regress(x, feature, donors) for feature in features.T]
