"""Rubin's rules."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mdlmiss.numerics._linalg import solve
from mdlmiss.numerics._types import Array, Matrix, Vector


@dataclass(frozen=True)
class Pooled:
    """`estimates` (m, p) and their mean covariance `within`. `complete_df` is a contrast's df with no gaps."""

    estimates: Matrix
    within: Matrix
    complete_df: Callable[[Matrix], float]

    @property
    def m(self) -> int:
        return len(self.estimates)

    @cached_property
    def params(self) -> Vector:
        return self.estimates.mean(axis=0)

    @cached_property
    def between(self) -> Matrix:
        return np.atleast_2d(np.cov(self.estimates, rowvar=False))

    @cached_property
    def cov(self) -> Matrix:
        return self.within + (1 + 1 / self.m) * self.between

    @property
    def monte_carlo_errors(self) -> Vector:
        return np.sqrt(np.diag(self.between) / self.m)

    def share(self, contrasts: Matrix) -> Array:
        """Return the share of each contrast's variance that is due to the gaps."""
        between, total = (np.einsum("ap,pq,aq->a", contrasts, part, contrasts) for part in (self.between, self.cov))
        return (1 + 1 / self.m) * between / np.maximum(total, 1e-300)

    def df(self, contrasts: Matrix) -> float:
        """Return the degrees of freedom of Barnard and Rubin (1999), for the contrasts' mean share, at least 1e-4."""
        share, complete = max(float(self.share(contrasts).mean()), 1e-4), self.complete_df(contrasts)
        observed = (complete + 1) / (complete + 3) * complete * (1 - share) if np.isfinite(complete) else np.inf
        return 1 / (share**2 / (len(contrasts) * (self.m - 1)) + 1 / max(observed, 1e-3))

    def missing_information(self) -> Vector:
        each = np.eye(len(self.params))
        share, df = self.share(each), np.array([self.df(row[None]) for row in each])
        return share + (1 - share) * 2 / (df + 3)

    def joint(self, contrasts: Matrix, gap: Vector) -> tuple[float, float]:
        """Return k times the F statistic of Li, Raghunathan and Rubin (1991), and its denominator degrees of freedom.

        Those are Reiter's (2007) where his expansion holds, and otherwise Barnard and Rubin's.
        """
        count, within = len(gap), contrasts @ self.within @ contrasts.T
        r = (1 + 1 / self.m) * float(np.trace(solve(within, contrasts @ self.between @ contrasts.T))) / count
        statistic, t, complete = (
            float(gap @ solve(within, gap)) / (1 + r),
            count * (self.m - 1),
            self.complete_df(contrasts),
        )
        if count == 1 or t <= 4 or r < 1e-12:
            return statistic, self.df(contrasts)
        if np.isinf(complete):
            return statistic, 4 + (t - 4) * (1 + (1 - 2 / t) / r) ** 2
        a, v = r * t / (t - 2), (complete + 1) / (complete + 3) * complete
        two, four = v - 2 * (1 + a), v - 4 * (1 + a)
        if four <= 1:
            return statistic, self.df(contrasts)
        higher = two / ((1 + a) ** 2 * four) + 8 * two / ((1 + a) * four**2) + 4 / ((1 + a) * four)
        higher += 4 / (four * two) + 16 * two / four**3 + 8 / four**2
        return statistic, 4 + 1 / (1 / four + a**2 * higher / (t - 4))
