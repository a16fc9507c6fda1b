"""Weighted quasi-likelihood regression, with the derivatives that sandwich covariances need."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mdlmiss.errors import MdlmissError
from mdlmiss.numerics._family import Family
from mdlmiss.numerics._linalg import inverse, solve, tall_product, weighted_gram
from mdlmiss.numerics._newton import find_root
from mdlmiss.numerics._types import Mask, Matrix, Vector

_MANY_ROWS, _THINNING = 100_000, 17


@dataclass(frozen=True)
class Glm:
    """A solution of sum_j weight_j gain_j (y_j - mean_j) x_j = 0, where gain = slope / variance.

    Every row has a fitted mean, also those of weight 0, whose `y` is stored as 0. `information` is
    minus the Jacobian of the equations. `separated` means that some coefficient is heading to infinity.
    """

    family: Family
    x: Matrix
    y: Vector
    weights: Vector
    params: Vector
    mean: Vector
    slope: Vector
    gain: Vector
    information: Matrix
    converged: bool
    separated: bool = False

    @cached_property
    def bread(self) -> Matrix:
        return inverse(self.information)

    @property
    def used(self) -> Mask:
        return self.weights != 0

    @property
    def pull(self) -> Vector:
        """The factor that multiplies x_j in row j of the equations."""
        return self.weights * self.gain * (self.y - self.mean)

    @property
    def scores(self) -> Matrix:
        return self.x * self.pull[:, None]

    @property
    def influence(self) -> Matrix:
        return tall_product(self.scores, self.bread)

    @property
    def leverage(self) -> Vector:
        return np.einsum("ij,ij->i", tall_product(self.x, self.bread), self.x) * self.weights * self.gain * self.slope

    def direction(self, sensitivity: Matrix) -> Matrix:
        """Return the derivative of a statistic with respect to each row's `pull`, (n, p).

        `sensitivity` (n, p) is the statistic's derivative with respect to each fitted mean.
        """
        return tall_product(self.x, self.bread @ ((self.x.T * self.slope) @ sensitivity))

    def propagate(self, sensitivity: Matrix) -> Matrix:
        """Return the rows to add to a statistic's own to account for having fitted this model."""
        return self.direction(sensitivity) * self.pull[:, None]


def fit_glm(x: Matrix, y: Vector, family: Family, weights: Vector | None = None) -> Glm:
    """Fit a generalised linear model. `y` may leave the family's range, as augmented outcomes do."""
    weights = np.ones(len(y)) if weights is None else weights.astype(float)
    used = weights != 0
    y = np.where(used, y, 0.0)
    if family.linear:
        information = weighted_gram(x, weights)
        params = solve(information, (weights * y) @ x)
        # One refinement restores the digits that the normal equations lose.
        params = params + solve(information, (weights * (y - x @ params)) @ x)
        ones = np.broadcast_to(1.0, y.shape)
        return Glm(family, x, y, weights, params, x @ params, ones, ones, information, True)

    xs, ys, ws = (x, y, weights) if used.all() else (np.asfortranarray(x[used]), y[used], weights[used])

    def equations(params: Vector, exact: bool = False) -> tuple[Matrix, Matrix]:
        eta = xs @ params
        mean, slope, gain = _at(family, eta)
        curve = gain * slope
        if exact and not family.canonical:
            bend = family.link.curvature(eta) - curve * family.variance_slope(mean)
            curve = curve - (ys - mean) * bend / family.variance(mean)
        pull = ws * gain * (ys - mean)
        if not family.canonical:
            pull[(mean < family.low) | (mean > family.high)] = np.nan
        return xs * pull[:, None], -weighted_gram(xs, ws * curve)

    # The quasi-likelihood has the units of the outcome, and for some links so has the linear predictor.
    flat = 1e-9 * (np.abs(ws * ys).mean() or 1e-3) if family.name in ("binomial", "poisson") else 0.0
    root = find_root(equations, _start(xs, ys, ws, family), flat=flat)
    unit = np.abs(xs @ root.params).max() if family.link.has_units else 1.0
    separated = root.converged and np.abs(xs @ root.step).max() > 0.02 * unit
    information = -(root.jacobian if family.canonical else equations(root.params, exact=True)[1])
    with np.errstate(over="ignore"):
        mean, slope, gain = _at(family, x @ root.params)
    return Glm(family, x, y, weights, root.params, mean, slope, gain, information, root.converged, separated)


def _at(family: Family, eta: Vector) -> tuple[Vector, Vector, Vector]:
    mean, slope = family.link.mean(eta), family.link.slope(eta)
    return mean, slope, np.broadcast_to(1.0, eta.shape) if family.canonical else slope / family.variance(mean)


def _start(x: Matrix, y: Vector, weights: Vector, family: Family) -> Vector:
    """Return the fit to a few of very many rows, or else the coefficients that fit the overall mean."""
    if len(y) > _MANY_ROWS:
        few = slice(None, None, _THINNING)
        with suppress(MdlmissError):
            sketch = fit_glm(np.asfortranarray(x[few]), y[few], family, weights[few])
            if sketch.converged and not sketch.separated and family.canonical:
                return sketch.params
    margin = 1e-6 * (np.abs(y).max() or 1.0)
    mean = float(np.clip(weights @ y / weights.sum(), family.low + margin, family.high - 1e-6))
    with np.errstate(all="ignore"):
        eta = float(family.link.predictor(np.array(mean)))
    if not np.isfinite(eta):
        raise MdlmissError(
            f"The outcome's mean, {mean:.4g}, is outside the range of the {family.link.name} link. Choose another link."
        )
    return solve(x.T @ x, x.sum(axis=0)) * eta
