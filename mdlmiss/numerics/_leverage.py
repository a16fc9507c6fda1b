"""Leverage corrections of a sandwich, and their degrees of freedom.

Take coordinates in which the information is the identity, and let M_c be the share of it that unit c holds. The
unit's fitted score is too small, and is multiplied by (I - M_c)^-power. A power of 1/2 gives CR2 (Bell and
McCaffrey 2002), and 1 the approximate jackknife of Mancl and DeRouen (2001). No matrix has a row for each pair of rows.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import stdtridf, stdtrit

from mdlmiss.numerics._grouping import split_by
from mdlmiss.numerics._linalg import inverse, tall_product, weighted_gram, whitener
from mdlmiss.numerics._sandwich import sum_by
from mdlmiss.numerics._types import Array, Matrix, Rows, Vector

# Where the regression only resembles the estimator, no more leverage is undone than this (Fay and Graubard 2001).
_MOST_APPROXIMATE = 0.75


@dataclass(frozen=True)
class Leverage:
    """The weighted least squares that an estimator is, or resembles.

    Row j of `x` has the sampling weight `weights[j]`, and an error of variance 1 / `precision[j]`. Rows of weight
    0 may hold anything. `units` gives each row's independent unit, unless the rows are. `exact` says that the estimator
    is this regression, with no sampling weights.
    """

    x: Matrix
    weights: Vector
    precision: Vector | float = 1.0
    units: Rows | None = None
    exact: bool = False
    power: float = 0.5

    @cached_property
    def _used(self) -> tuple[Matrix, Vector, Rows]:
        used = np.flatnonzero(self.weights)
        where = slice(None) if len(used) == len(self.weights) else used
        weights = self.weights[where].astype(float)
        scale = np.sqrt(weights * np.broadcast_to(self.precision, self.weights.shape)[where])
        return self.x[where] * scale[:, None], weights, used if self.units is None else self.units[where]

    def rough_df(self) -> Vector:
        """Return the effective number of units behind each coefficient, which is quick, and a little above its df."""
        x, weights, units = self._used
        shares = tall_product(x, inverse(x.T @ x)) ** 2 * weights[:, None]
        shares = shares if self.units is None else sum_by(shares, units)
        shares /= shares.sum(axis=0)
        return 1 / np.einsum("jp,jp->p", shares, shares)

    @cached_property
    def _white(self) -> tuple[Matrix, Matrix]:
        """Return rows z with z' z = I, and the T that turns their coefficients into those of x."""
        x = self._used[0]
        basis = whitener(x) / np.sqrt(len(x))
        return tall_product(x, basis), basis

    @cached_property
    def _directions(self) -> tuple[Matrix, Vector, Rows]:
        """Return the eigenvectors of every M_c as rows, the excess over 1 of their factors, and their units."""
        z, units = self._white[0], self._used[2]
        if self.units is None:
            shares = np.einsum("jp,jp->j", z, z)
            vectors, owners = z / np.sqrt(np.maximum(shares, 1e-300))[:, None], units
        else:
            order, sizes, found = np.argsort(units, kind="stable"), np.bincount(units), []
            for alike in (alike for alike in split_by(sizes) if len(alike) and sizes[alike[0]]):
                rows = order[(np.cumsum(sizes) - sizes)[alike, None] + np.arange(sizes[alike[0]])]
                _, roots, right = np.linalg.svd(z[rows], full_matrices=False)
                found.append((right.reshape(-1, z.shape[1]), roots.ravel() ** 2, alike.repeat(roots.shape[1])))
            vectors, shares, owners = (np.concatenate(part) for part in zip(*found, strict=True))
        # A unit that alone decides a direction has no residual there to restore.
        left = 1 - np.where(shares > 1 - 1e-9, 0.0, shares)
        return vectors, np.maximum(left, 0.0 if self.exact else 1 - _MOST_APPROXIMATE) ** -self.power - 1, owners

    def _inflated(self, rows: Matrix) -> Matrix:
        vectors, excess, owners = self._directions
        along = excess * np.einsum("jp,jp->j", vectors, rows[owners])
        return rows + sum_by(vectors * along[:, None], owners, len(rows))

    def corrected(self, influence: Matrix) -> Matrix:
        """Correct influence rows, one for each unit."""
        basis = self._white[1]
        return self._inflated(influence @ inverse(basis).T) @ basis.T

    def df(self, contrasts: Matrix) -> float:
        """Return the degrees of freedom of the Wishart law nearest to the corrected covariance of some contrasts.

        For one contrast they are Satterthwaite's, and for several those of Pustejovsky and Tipton's (2018) HTZ test.
        """
        (z, basis), (_, weights, units) = self._white, self._used
        count, meat, size = units.max() + 1, weighted_gram(z, weights), len(contrasts)
        reach = [self._inflated(np.tile(row, (count, 1))) for row in contrasts @ basis]
        own = np.array([np.einsum("jp,jp->j", z, rows[units]) for rows in reach])
        # The fitted terms of units c and d, for contrasts s and t, have covariance [c = d] direct_c + F_sc core F_td'.
        sides = np.array([sum_by(np.hstack([z, z * weights[:, None]]) * row[:, None], units, count) for row in own])
        core = np.block([[meat, -np.eye(len(meat))], [-np.eye(len(meat)), 0 * meat]])
        direct = np.array([[np.bincount(units, weights * s * t, count) for t in own] for s in own])
        values, vectors = np.linalg.eigh(direct.sum(axis=2) + np.tensordot(sides @ core, sides, ([1, 2], [1, 2])))
        if not values[0] > 1e-12 * direct.sum(axis=2).trace():
            return float(size)
        unit = (vectors / np.sqrt(values)) @ vectors.T
        sides, direct = np.tensordot(unit, sides, 1), np.einsum("as,stc,bt->abc", unit, direct, unit, optimize=True)
        df = max(size * (size + 1) / _total_variance(direct, sides, core), float(size))
        if self.power == 0.5:
            return df
        # A higher power overstates the variance, and the t quantile of a 95% interval need not allow for that again.
        excess = max(values.sum() / np.trace(contrasts @ basis @ meat @ basis.T @ contrasts.T), 1.0)
        quantile, most = stdtrit(df, 0.975) / np.sqrt(excess), max(df, count - 1.0)
        return most if quantile <= stdtrit(most, 0.975) else float(stdtridf(0.975, quantile))


def _total_variance(direct: Array, sides: Array, core: Matrix) -> float:
    """Return the sum over s and t of the variance of sum_c u_sc u_tc, for normal u."""
    spread = sides @ core
    low = np.einsum("scp,tcp->stc", spread, sides, optimize=True)
    grams = np.einsum("scp,tcq->stpq", spread, sides, optimize=True)
    on_diagonal = [np.einsum("ssc,ttc->", a, a) + np.einsum("stc,tsc->", a, a) for a in (direct + low, low)]
    low_rank = np.einsum("stpq,tsqp->", grams, grams) + np.einsum("stpq,stqp->", grams, grams)
    return float(on_diagonal[0] - on_diagonal[1] + low_rank)
