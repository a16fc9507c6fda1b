"""How two estimates of the same coefficients, from the same data, differ in value and in precision."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc, fdtrc

from mdlmiss._records import Estimate
from mdlmiss.numerics._sandwich import sandwich
from mdlmiss.numerics._types import Mask, Vector

# A default does not keep an estimate that agrees less than the first, and a named one warns below the second.
AGREES_ABOVE, WARNS_BELOW = 0.05, 0.01
# Two estimators can all but coincide, and a gap of this many standard errors is then of no consequence.
_NEGLIGIBLE = 0.2


@dataclass(frozen=True)
class Agreement:
    """`furthest` is the coefficient that differs most, and `df` are those of the variance of the difference."""

    statistic: float
    count: int
    furthest: int
    df: float = np.inf

    @property
    def pvalue(self) -> float:
        if np.isinf(self.df):
            return float(chdtrc(self.count, self.statistic))
        return float(fdtrc(self.count, self.df, self.statistic / self.count))

    @property
    def shown(self) -> str:
        return "p < 0.001" if self.pvalue < 0.001 else f"p = {self.pvalue:.3f}"


def agreement(first: Estimate, second: Estimate, among: Mask | slice = slice(None)) -> Agreement:
    """Hausman's test, with the variance of the difference taken from the difference of the influence rows.

    That needs neither estimate to be efficient, and cannot be negative.
    """
    one, other = first.totals()[:, among], second.totals()[:, among]
    errors = np.maximum(np.linalg.norm(other, axis=0), 1e-300)
    cov = sandwich((one - other) / errors) + _NEGLIGIBLE**2 * sandwich(other / errors)
    gap = (first.params - second.params)[among] / errors
    solution, _, rank, _ = np.linalg.lstsq(cov, gap, rcond=1e-11)
    return Agreement(float(gap @ solution), int(rank), int(np.abs(gap).argmax()))


def relative_errors(first: Estimate, second: Estimate) -> tuple[Vector, float]:
    """Return the first's standard errors over the second's, and the standard error of their mean logarithm."""
    one, other = first.totals() ** 2 + 1e-300, second.totals() ** 2 + 1e-300
    shares = one / one.sum(axis=0) - other / other.sum(axis=0)
    return np.sqrt(one.sum(axis=0) / other.sum(axis=0)), float(np.linalg.norm(shares.mean(axis=1)) / 2)
