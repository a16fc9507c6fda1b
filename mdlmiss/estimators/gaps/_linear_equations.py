"""The augmented least-squares equations, given conditional moments of the incomplete features."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mdlmiss.numerics._linalg import solve, weighted_gram
from mdlmiss.numerics._types import Matrix, Vector
from mdlmiss.working._conditional import FeatureMoments, pairs


@dataclass(frozen=True)
class LinearEquations:
    """sum_j v_j {w_j T_j + (1 - w_j) E(T_j | observed)} = 0, with T = W (y - W' beta): Sun (2018), eq. (3.11).

    W = A_0 + sum_m f_m A_m with the A in `loadings`. `weights` w is R for the mean score and R / pi for
    AIPW, and `precision` v is 1 or an inverse variance.
    """

    loadings: Sequence[Matrix]
    features: Matrix
    y: Vector
    moments: FeatureMoments
    weights: Vector
    precision: Vector | float = 1.0

    def _design(self, features: Matrix) -> Matrix:
        design = np.array(self.loadings[0], order="F")
        for loading, feature in zip(self.loadings[1:], features.T, strict=True):
            design += loading * feature[:, None]
        return design

    @cached_property
    def actual(self) -> Matrix:
        return self._design(self.features)

    @cached_property
    def expected(self) -> Matrix:
        return self._design(self.moments.mean)

    @cached_property
    def _shares(self) -> tuple[Vector, Vector]:
        return self.precision * self.weights, self.precision * (1 - self.weights)

    @cached_property
    def information(self) -> Matrix:
        seen, unseen = self._shares
        total = weighted_gram(self.actual, seen) + weighted_gram(self.expected, unseen)
        for (m, n), cov in zip(pairs(self.features.shape[1]), self.moments.cov.T, strict=True):
            cross = (self.loadings[m + 1].T * (unseen * cov)) @ self.loadings[n + 1]
            total += cross if m == n else cross + cross.T
        return total

    @cached_property
    def params(self) -> Vector:
        seen, unseen = self._shares
        return solve(self.information, (seen * self.y) @ self.actual + (unseen * self.y) @ self.expected)

    def _by_cov(self, params: Vector, m: int, n: int) -> Matrix:
        """Return the derivative of E(T) in the covariance of features m and n."""
        first, second = self.loadings[m + 1], self.loadings[n + 1]
        rows = -first * (second @ params)[:, None]
        return rows if m == n else rows - second * (first @ params)[:, None]

    def terms(self, params: Vector) -> tuple[Matrix, Matrix]:
        """Return v w (T - E(T)) and v E(T), whose sum is the estimating function."""
        mean = self.expected * (self.y - self.expected @ params)[:, None]
        for (m, n), cov in zip(pairs(self.features.shape[1]), self.moments.cov.T, strict=True):
            mean += self._by_cov(params, m, n) * cov[:, None]
        surprise = self.actual * (self.y - self.actual @ params)[:, None] - mean
        return surprise * self._shares[0][:, None], mean * np.reshape(self.precision, (-1, 1))

    def rows(self, params: Vector) -> tuple[Matrix, Matrix]:
        """Return the estimating function's rows for the sandwich, and their part that is proportional to w.

        Where a row stands in for others (w > 1), its residual is the leave-one-out one.
        """
        surprise, mean = self.terms(params)
        borrowed = 1 - 1 / np.maximum(self.weights, 1)
        return mean + surprise * (1 + borrowed * (self.moments.first.inflation - 1))[:, None], surprise

    def smoothing_rows(self, params: Vector, moves: list[Matrix] | None = None) -> Matrix:
        """Return the rows that account for having estimated the moments."""
        unseen, residual = self._shares[1][:, None], (self.y - self.expected @ params)[:, None]

        def by_mean(m: int) -> Matrix:
            loading = self.loadings[m + 1]
            return unseen * (loading * residual - self.expected * (loading @ params)[:, None])

        return self.moments.propagate(by_mean, lambda m, n: unseen * self._by_cov(params, m, n), moves)
