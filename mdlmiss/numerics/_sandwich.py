"""The one covariance routine. Every estimator hands it influence rows."""

import numpy as np

from mdlmiss.numerics._linalg import columns, inverse, tall_product
from mdlmiss.numerics._types import Matrix, Rows


def influence_rows(information: Matrix, scores: Matrix) -> Matrix:
    """Return rows whose sum approximates the estimate's error; `information` is minus the Jacobian."""
    return tall_product(scores, inverse(information).T)


def sum_by(rows: Matrix, groups: Rows, count: int = 0) -> Matrix:
    """Add up the rows of each group. Groups are numbered from 0."""
    return columns(np.bincount(groups, column, count) for column in rows.T)


def sandwich(influence: Matrix, clusters: Rows | None = None) -> Matrix:
    """Return the covariance of an estimate with these influence rows, independent between clusters."""
    totals = influence if clusters is None else sum_by(influence, clusters)
    return totals.T @ totals


def score_statistic(rows: Matrix) -> float:
    """Return the chi-squared statistic for independent rows having mean zero, with their own second moments."""
    return float(len(rows) - (residual_after(np.ones((len(rows), 1)), rows) ** 2).sum())


def residual_after(rows: Matrix, regressors: Matrix) -> Matrix:
    """Return what is left of `rows` after least squares on `regressors`."""
    size = np.linalg.norm(regressors, axis=0)
    scaled = regressors[:, size > 0] / size[size > 0]
    return rows - scaled @ np.linalg.lstsq(scaled, rows, rcond=1e-9)[0]
