"""Intervals and hypothesis tests."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc, ndtr, ndtri, stdtr, stdtrit

from mdlmiss._records import Estimate, Likelihood
from mdlmiss.errors import MdlmissError
from mdlmiss.numerics._linalg import independent_columns, solve
from mdlmiss.numerics._types import Array, Matrix, Vector
from mdlmiss.results._document import Section, Summary, p_value


def critical_value(alpha: float, df: Array | float = np.inf) -> Array:
    if not isinstance(alpha, Real) or not 0 < alpha < 1:
        raise MdlmissError(f"alpha={alpha!r} must lie between 0 and 1; 0.05 gives 95% intervals.")
    return np.where(np.isinf(df), ndtri(1 - alpha / 2), stdtrit(df, 1 - alpha / 2))


def z_values(estimates: Vector, errors: Vector) -> Vector:
    with np.errstate(divide="ignore", invalid="ignore"):
        return estimates / errors


def two_sided(z: Vector, df: Array | float = np.inf) -> Vector:
    return 2 * (ndtr(-np.abs(z)) if np.isinf(df).all() else stdtr(df, -np.abs(z)))


def tidy_columns(estimates: Vector, errors: Vector, df: Vector, alpha: float) -> dict[str, Vector]:
    statistic, margin = z_values(estimates, errors), critical_value(alpha, df) * errors
    columns = {"estimate": estimates, "std_error": errors, "statistic": statistic, "p_value": two_sided(statistic, df)}
    return columns | {"conf_low": estimates - margin, "conf_high": estimates + margin}


def exponentiated(columns: dict[str, Vector]) -> dict[str, Vector]:
    """The standard error and the statistic stay those of the logarithm."""
    with np.errstate(over="ignore"):
        return columns | {name: np.exp(columns[name]) for name in ("estimate", "conf_low", "conf_high")}


def coefficient_table(
    names: Sequence[str], estimates: Vector, errors: Vector, z: Vector, alpha: float, df: Array | float = np.inf
) -> pd.DataFrame:
    margin, letter = critical_value(alpha, df) * errors, "z" if np.isinf(df).all() else "t"
    columns = {
        "coef": estimates,
        "std err": errors,
        **({"df": [f"{value:.1f}" for value in np.ravel(df)]} if letter == "t" else {}),
        letter: [f"{value:.3f}" for value in z],
        f"P>|{letter}|": [p_value(p) for p in two_sided(z, df)],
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
    df_denom : float
        Finite after small-sample or a survey's errors. ``statistic / df`` then has the F distribution.
    """

    name: str
    null: str
    statistic: float
    df: int
    df_denom: float = np.inf

    @property
    def pvalue(self) -> float:
        """The upper tail probability; 1 if there is nothing to test."""
        if np.isfinite(self.df_denom):
            return float(fdtrc(self.df, self.df_denom, self.statistic / self.df))
        return float(chdtrc(self.df, max(self.statistic, 0.0))) if self.df else 1.0

    def __iter__(self) -> Iterator[float]:
        return iter((self.statistic, self.df, self.pvalue))

    def _brief(self) -> str:
        p = p_value(self.pvalue)
        value = f"chi2({self.df}) = {self.statistic:.3f}"
        if np.isfinite(self.df_denom):
            value = f"F({self.df}, {self.df_denom:.1f}) = {self.statistic / self.df:.3f}"
        return f"{value}, p {'< ' + p[1:] if p[0] == '<' else '= ' + p}"

    def __repr__(self) -> str:
        return f"{self.name} of the null that {self.null}: {self._brief()}"


def wald_test(null: str, statistic: float, count: int, df: float, *, plain: bool = False) -> ChiSquaredTest:
    """Refer the statistic to Hotelling's T^2, given the degrees of freedom of the contrasts' covariance.

    The `plain` F test is for a survey's residual degrees of freedom, which allow for the coefficients already.
    """
    if plain:
        return ChiSquaredTest("Wald test", null, statistic, count, df)
    return ChiSquaredTest("Wald test", null, statistic * (1 - (count - 1) / df), count, df - count + 1)


def overidentification(likelihood: Likelihood) -> ChiSquaredTest:
    return ChiSquaredTest("Over-identification test", "every moment has mean 0", likelihood.statistic, likelihood.df)


@dataclass(frozen=True, repr=False, eq=False)
class ContrastTests:
    """z or t tests of linear contrasts, one at a time.

    Attributes
    ----------
    names : tuple of str
        The null hypotheses.
    effect, sd, tvalue : ndarray
        Each contrast's estimate, standard error and statistic.
    df : ndarray
        Its degrees of freedom; infinite for a z test.
    """

    names: tuple[str, ...]
    effect: Vector
    sd: Vector
    tvalue: Vector
    df: Vector

    @property
    def pvalue(self) -> Vector:
        """Two-sided p-values."""
        return two_sided(self.tvalue, self.df)

    def conf_int(self, alpha: float = 0.05) -> Matrix:
        """Return an interval for each contrast, as rows."""
        return self.effect[:, None] + np.outer(self.sd * critical_value(alpha, self.df), [-1, 1])

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return the table of tests."""
        table = coefficient_table(self.names, self.effect, self.sd, self.tvalue, alpha, self.df)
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


def profile_intervals(estimate: Estimate, alpha: float) -> Matrix:
    assert estimate.likelihood is not None
    params, errors = estimate.params, np.sqrt(np.diag(estimate.cov))
    return np.array([_profile_interval(estimate.likelihood, params, errors, k, alpha) for k in range(len(params))])


def _profile_interval(likelihood: Likelihood, params: Vector, errors: Vector, k: int, alpha: float) -> list[float]:
    """Return where the likelihood ratio for coefficient k crosses its critical value; infinite if it never does."""
    from scipy.optimize import brentq

    target, row = float(critical_value(alpha)), np.eye(len(params))[[k]]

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
