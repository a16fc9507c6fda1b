"""Intervals and hypothesis tests."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtr, ndtri

from mdlmiss._records import Likelihood
from mdlmiss.errors import MdlmissError
from mdlmiss.numerics._linalg import independent_columns, solve
from mdlmiss.numerics._types import Matrix, Vector
from mdlmiss.results._document import Section, Summary, p_value


def critical_value(alpha: float) -> float:
    if not isinstance(alpha, Real) or not 0 < alpha < 1:
        raise MdlmissError(f"alpha={alpha!r} must lie between 0 and 1; 0.05 gives 95% intervals.")
    return float(ndtri(1 - alpha / 2))


def z_values(estimates: Vector, errors: Vector) -> Vector:
    with np.errstate(divide="ignore", invalid="ignore"):
        return estimates / errors


def two_sided(z: Vector) -> Vector:
    return 2 * ndtr(-np.abs(z))


def coefficient_table(names: Sequence[str], estimates: Vector, errors: Vector, z: Vector, alpha: float) -> pd.DataFrame:
    margin = critical_value(alpha) * errors
    columns = {
        "coef": estimates,
        "std err": errors,
        "z": [f"{value:.3f}" for value in z],
        "P>|z|": [p_value(p) for p in two_sided(z)],
        f"[{alpha / 2:g}": estimates - margin,
        f"{1 - alpha / 2:g}]": estimates + margin,
    }
    return pd.DataFrame(columns, index=list(names))


@dataclass(frozen=True, repr=False)
class ChiSquaredTest:
    """A chi-squared test. It unpacks as ``statistic, df, pvalue``.

    Attributes
    ----------
    name, null : str
        The kind of test and its null hypothesis.
    statistic : float
    df : int
    """

    name: str
    null: str
    statistic: float
    df: int

    @property
    def pvalue(self) -> float:
        """The upper tail probability; 1 if there is nothing to test."""
        return float(chdtrc(self.df, max(self.statistic, 0.0))) if self.df else 1.0

    def __iter__(self) -> Iterator[float]:
        return iter((self.statistic, self.df, self.pvalue))

    def _brief(self) -> str:
        p = p_value(self.pvalue)
        return f"chi2({self.df}) = {self.statistic:.3f}, p {'< ' + p[1:] if p[0] == '<' else '= ' + p}"

    def __repr__(self) -> str:
        return f"{self.name} of the null that {self.null}: {self._brief()}"


def overidentification(likelihood: Likelihood) -> ChiSquaredTest:
    return ChiSquaredTest("Over-identification test", "every moment has mean 0", likelihood.statistic, likelihood.df)


@dataclass(frozen=True, repr=False, eq=False)
class ContrastTests:
    """z tests of linear contrasts, one at a time.

    Attributes
    ----------
    names : tuple of str
        The null hypotheses.
    effect, sd, tvalue : ndarray
        Each contrast's estimate, standard error and z statistic.
    """

    names: tuple[str, ...]
    effect: Vector
    sd: Vector
    tvalue: Vector

    @property
    def pvalue(self) -> Vector:
        """Two-sided p-values."""
        return two_sided(self.tvalue)

    def conf_int(self, alpha: float = 0.05) -> Matrix:
        """Return an interval for each contrast, as rows."""
        return self.effect[:, None] + np.outer(self.sd, [-1, 1]) * critical_value(alpha)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return the table of tests."""
        table = coefficient_table(self.names, self.effect, self.sd, self.tvalue, alpha)
        return Summary("Tests of contrasts", [Section(table=table)])

    def __repr__(self) -> str:
        return str(self.summary())


def spell(matrix: Matrix, values: Vector, names: Sequence[str]) -> tuple[str, ...]:
    """Write out each row of matrix @ beta = values."""
    spelt = []
    for row, value in zip(matrix, values, strict=True):
        terms = [
            f"{'-' if c < 0 else '+'} {'' if abs(c) == 1 else f'{abs(c):g} '}{name}"
            for c, name in zip(row, names, strict=True)
            if c
        ]
        spelt.append(f"{' '.join(terms).removeprefix('+ ')} = {value + 0.0:g}")
    return tuple(spelt)


def distinct(matrix: Matrix, values: Vector, errors: Vector) -> tuple[Matrix, Vector]:
    """Drop the rows of a joint hypothesis that follow from earlier ones."""
    scaled = matrix * errors
    keep = independent_columns(scaled @ scaled.T, 1e-10)
    implied = scaled @ np.linalg.lstsq(scaled[keep], values[keep], rcond=None)[0]
    if not np.allclose(implied, values, rtol=1e-6, atol=1e-9 * np.abs(scaled).max()):
        raise MdlmissError("The parts of the hypothesis contradict each other. Remove one.")
    return matrix[keep], values[keep]


def wald_statistic(gap: Vector, cov: Matrix) -> float:
    if not independent_columns(cov, 1e-12).all():
        raise MdlmissError("The covariance of these contrasts is singular: there are too few clusters or replicates.")
    return float(gap @ solve(cov, gap))


def profile_interval(likelihood: Likelihood, params: Vector, errors: Vector, k: int, alpha: float) -> list[float]:
    """Return where the likelihood ratio for coefficient k crosses its critical value; infinite if it never does."""
    from scipy.optimize import brentq

    target, row = critical_value(alpha), np.eye(len(params))[[k]]

    def excess(distance: float) -> float:
        ratio = likelihood.restricted(row, params[[k]] + distance * errors[k])
        return float(np.sqrt(min(max(ratio, 0.0), 1e6))) - target

    ends = []
    for sign in (-1, 1):
        near, far = 0.0, 1.1 * sign * target
        while abs(far) < 1000 and excess(far) < 0:
            near, far = far, 1.5 * far
        distance = brentq(excess, near, far, xtol=1e-7) if abs(far) < 1000 else sign * np.inf
        ends.append(params[k] + distance * errors[k])
    return ends
