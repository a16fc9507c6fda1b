"""Weighted quasi-likelihood regression, with the derivatives that sandwich covariances need."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mdlmiss.errors import MdlmissError
from mdlmiss.numerics._family import Family
from mdlmiss.numerics._linalg import inverse, solve, tall_product, weighted_gram
from mdlmiss.numerics._newton import find_root
from mdlmiss.numerics._regressors import Regressors
from mdlmiss.numerics._types import Mask, Matrix, Vector

_MANY_ROWS, _THINNING = 100_000, 17


@dataclass(frozen=True)
class Glm:
    """A solution of sum_j weight_j gain_j (y_j - mean_j) x_j = 0, where gain = slope / variance.

    Every row has a fitted mean, also one that is not `used`, whose `y` and weight are stored as 0. `information` is
    minus the Jacobian of the equations. `separated` means that some coefficient is heading to infinity.
    """

    family: Family
    x: Matrix
    offset: Vector | float
    y: Vector
    used: Mask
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


def fit_glm(rows: Regressors, y: Vector, family: Family, used: Mask | None = None) -> Glm:
    """Fit a generalised linear model to the rows `used`. `y` may leave the family's range, as augmented outcomes do."""
    used = np.ones(len(y), dtype=bool) if used is None else used
    x, offset, y, weights = rows.x, rows.offset, np.where(used, y, 0.0), np.where(used, rows.weight, 0.0)
    if family.linear:
        information = weighted_gram(x, weights)
        params = solve(information, (weights * (y - offset)) @ x)
        # One refinement restores the digits that the normal equations lose.
        params = params + solve(information, (weights * (y - rows.predictor(params))) @ x)
        ones = np.broadcast_to(1.0, y.shape)
        return Glm(family, x, offset, y, used, weights, params, rows.predictor(params), ones, ones, information, True)

    own, ys, ws = (rows, y, weights) if used.all() else (rows.take(used), y[used], weights[used])
    xs = own.x

    def equations(params: Vector, exact: bool = False) -> tuple[Matrix, Matrix]:
        eta = own.predictor(params)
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
    flat = 1e-9 * (np.abs(ws * ys).mean() or 1e-3) if family.name == "binomial" or family.counts else 0.0
    root = find_root(equations, _start(own, ys, ws, family), flat=flat)
    if not root.converged and not family.canonical:  # scoring may have to lengthen its step to get nearer
        again = find_root(equations, root.params, flat=flat, monotone=False)
        root = again if again.converged else root
    unit = np.abs(own.predictor(root.params)).max() if family.link.has_units else 1.0
    separated = root.converged and np.abs(xs @ root.step).max() > 0.02 * unit
    information = -(root.jacobian if family.canonical else equations(root.params, exact=True)[1])
    with np.errstate(over="ignore"):
        mean, slope, gain = _at(family, rows.predictor(root.params))
    return Glm(
        family, x, offset, y, used, weights, root.params, mean, slope, gain, information, root.converged, separated
    )


def _at(family: Family, eta: Vector) -> tuple[Vector, Vector, Vector]:
    mean, slope = family.link.mean(eta), family.link.slope(eta)
    return mean, slope, np.broadcast_to(1.0, eta.shape) if family.canonical else slope / family.variance(mean)


def _start(rows: Regressors, y: Vector, weights: Vector, family: Family) -> Vector:
    """Return the fit to a few of very many rows, or else the coefficients that fit the overall mean."""
    if len(y) > _MANY_ROWS:
        few = slice(None, None, _THINNING)
        with suppress(MdlmissError):
            sketch = fit_glm(rows.take(few), y[few], family)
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
    return solve(rows.x.T @ rows.x, np.broadcast_to(eta - rows.offset, y.shape) @ rows.x)
