"""Allowing for an estimated covariance: Satterthwaite's degrees of freedom, and Kenward and Roger (1997)."""

from dataclasses import dataclass

import numpy as np

from mdlmiss.numerics._linalg import inverse, solve
from mdlmiss.numerics._types import Array, Matrix, Vector
from mdlmiss.numerics.repeated._reml import Reml


@dataclass(frozen=True)
class Satterthwaite:
    """`model_based` is the covariance of the coefficients, and `slopes` its derivatives in the covariance parameters.

    Those have the covariance `uncertainty`.
    """

    model_based: Matrix
    slopes: Array
    uncertainty: Matrix

    @property
    def cov(self) -> Matrix:
        return self.model_based

    def df(self, contrasts: Matrix) -> float:
        """For several contrasts, match the mean of the F statistic, as Fai and Cornelius (1996) do."""
        variances, axes = np.linalg.eigh(contrasts @ self.model_based @ contrasts.T)
        rows = axes.T @ contrasts
        gradients = np.einsum("ap,jpq,aq->aj", rows, self.slopes, rows)
        each = 2 * variances**2 / np.einsum("aj,jk,ak->a", gradients, self.uncertainty, gradients)
        if len(each) == 1 or each.min() <= 2:
            return float(each.min())
        mean = (each / (each - 2)).sum()
        return float(2 * mean / (mean - len(each)))

    def joint(self, contrasts: Matrix, gap: Vector) -> tuple[float, float]:
        return float(gap @ solve(contrasts @ self.cov @ contrasts.T, gap)), self.df(contrasts)


@dataclass(frozen=True)
class KenwardRoger(Satterthwaite):
    adjusted: Matrix

    @property
    def cov(self) -> Matrix:
        return self.adjusted

    def joint(self, contrasts: Matrix, gap: Vector) -> tuple[float, float]:
        statistic, otherwise = super().joint(contrasts, gap)
        count = len(gap)
        moved = inverse(contrasts @ self.model_based @ contrasts.T) @ contrasts @ self.slopes @ contrasts.T
        traces = np.einsum("jaa->j", moved)
        first = traces @ self.uncertainty @ traces
        second = np.einsum("jab,jba->", np.tensordot(self.uncertainty, moved, 1), moved)
        b, g = (first + 6 * second) / (2 * count), ((count + 1) * first - (count + 4) * second) / ((count + 2) * second)
        c = np.array([g, count - g, count + 2 - g]) / (3 * count + 2 * (1 - g))
        with np.errstate(all="ignore"):
            mean = 1 / (1 - second / count)
            rho = (1 + c[0] * b) / ((1 - c[1] * b) ** 2 * (1 - c[2] * b)) / (count * mean**2)
            df = 4 + (count + 2) / (count * rho - 1)
            scale = df / (mean * (df - 2))
        return (statistic * float(scale), float(df)) if count > 1 and df > 0 and scale > 0 else (statistic, otherwise)


def satterthwaite(fit: Reml) -> Satterthwaite:
    return Satterthwaite(fit.cov, fit.cov @ fit.forms @ fit.cov, inverse(fit.hessian))


def kenward_roger(fit: Reml) -> KenwardRoger:
    """The term in the matrices' second derivatives, which a linear structure lacks, is left out for any."""
    plain, data = satterthwaite(fit), fit.data
    mixed = np.einsum("jk,akbc->ajbc", plain.uncertainty, fit.slopes)
    middles = np.concatenate(
        [
            (fit.slopes[data.arm[some]] @ fit.precisions[some, None] @ mixed[data.arm[some]]).sum(axis=1)
            for some in fit.chunks()
        ]
    )
    direct = fit.a.reshape(-1, data.width).T @ (middles[data.pattern] @ fit.a).reshape(-1, data.width)
    through = (fit.forms @ fit.cov @ np.tensordot(plain.uncertainty, fit.forms, 1)).sum(axis=0)
    return KenwardRoger(fit.cov, plain.slopes, plain.uncertainty, fit.cov + 2 * fit.cov @ (direct - through) @ fit.cov)
