"""The one covariance routine. Every estimator hands it influence rows."""

from dataclasses import dataclass

import numpy as np

from mdlmiss.numerics._linalg import columns, inverse, tall_product
from mdlmiss.numerics._types import Mask, Matrix, Rows


def influence_rows(information: Matrix, scores: Matrix) -> Matrix:
    """Return rows whose sum approximates the estimate's error; `information` is minus the Jacobian."""
    return tall_product(scores, inverse(information).T)


def sum_by(rows: Matrix, groups: Rows, count: int = 0) -> Matrix:
    """Add up the rows of each group. Groups are numbered from 0."""
    return columns(np.bincount(groups, column, count) for column in rows.T)


@dataclass(frozen=True)
class Psus:
    """The primary sampling unit of each row, and the stratum of every unit of the design, also of one with no rows."""

    codes: Rows
    strata: Rows

    def __getitem__(self, rows: Rows | Mask | slice) -> "Psus":
        return Psus(self.codes[rows], self.strata)

    @property
    def df(self) -> int:
        """The units that have rows, less their strata."""
        present = np.unique(self.codes)
        return len(present) - len(np.unique(self.strata[present]))

    def totals(self, rows: Matrix) -> Matrix:
        """Centre the units' totals in their strata, and scale them as for sampling with replacement."""
        totals, sizes = sum_by(rows, self.codes, len(self.strata)), np.bincount(self.strata)
        centred = totals - (sum_by(totals, self.strata) / sizes[:, None])[self.strata]
        return centred * np.sqrt(sizes / (sizes - 1))[self.strata, None]


# What makes rows independent: their clusters, their place in a survey, or nothing if they are already.
Grouped = Rows | Psus | None


def totals_of(rows: Matrix, clusters: Grouped) -> Matrix:
    """Return rows whose squares add up to the variance of the sum of these."""
    if isinstance(clusters, Psus):
        return clusters.totals(rows)
    return rows if clusters is None else sum_by(rows, clusters)


def sandwich(influence: Matrix, clusters: Grouped = None) -> Matrix:
    """Return the covariance of an estimate with these influence rows."""
    totals = totals_of(influence, clusters)
    return totals.T @ totals


def score_statistic(rows: Matrix) -> float:
    """Return the chi-squared statistic for independent rows having mean zero, with their own second moments."""
    return float(len(rows) - (residual_after(np.ones((len(rows), 1)), rows) ** 2).sum())


def residual_after(rows: Matrix, regressors: Matrix) -> Matrix:
    """Return what is left of `rows` after least squares on `regressors`."""
    size = np.linalg.norm(regressors, axis=0)
    scaled = regressors[:, size > 0] / size[size > 0]
    return rows - scaled @ np.linalg.lstsq(scaled, rows, rcond=1e-9)[0]
