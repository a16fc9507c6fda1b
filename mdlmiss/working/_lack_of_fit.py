"""Checks of a fitted GLM: calibration, and a score test against richer models."""

import numpy as np

from mdlmiss.numerics._glm import Glm
from mdlmiss.numerics._linalg import columns, full_rank_columns, solve, tall_product, weighted_gram
from mdlmiss.numerics._sandwich import Grouped, Psus, sum_by, totals_of
from mdlmiss.numerics._types import Matrix, Vector

_MOST_PRODUCTS = 6
_ROWS_PER_TERM = 10


def calibration(predicted: Vector, observed: Vector, weights: Vector) -> Matrix:
    """Return, for up to ten groups of rising prediction: count, mean prediction, mean observation, its error."""
    edges = np.unique(np.quantile(predicted, np.linspace(0, 1, min(10, max(len(predicted) // 20, 2)) + 1)[1:-1]))
    group = np.unique(np.searchsorted(edges, predicted), return_inverse=True)[1]
    values = [np.ones(len(group)), predicted, observed, weights * (observed - predicted) ** 2]
    mass, fitted, seen, squares = sum_by(np.column_stack(values) * weights[:, None], group).T
    return np.column_stack([np.bincount(group), fitted / mass, seen / mass, np.sqrt(squares) / mass])


def standardised(x: Matrix) -> Matrix:
    """Clipped, so that the powers of one outlying row cannot make the test."""
    x = x[:, np.ptp(x, axis=0) > 1e-9 * np.abs(x).max(axis=0)]
    return np.clip((x - x.mean(axis=0)) / x.std(axis=0), -2.5, 2.5)


def score_test(model: Glm, rivals: Matrix, clusters: Grouped) -> tuple[float, int]:
    """Return the statistic and degrees of freedom of a test for terms that the model lacks.

    They are the `rivals`, the square and cube of the linear predictor, the squares of its columns, and their
    products if few. The variance is the likelihood's for independent indicators, and otherwise empirical.
    """
    used = slice(None) if model.used.all() else model.used
    x, pull = np.asfortranarray(model.x[used]), model.pull[used]
    eta, own = standardised((x @ model.params)[:, None]), standardised(x)
    first, second = np.triu_indices(own.shape[1], 1)
    products = own[:, first] * own[:, second] if len(first) <= _MOST_PRODUCTS else own[:, :0]
    weights = (model.weights * model.gain * model.slope)[used]
    stacked = columns(column for part in (x, rivals[used], eta**2, eta**2 * eta, own**2, products) for column in part.T)
    keep = full_rank_columns(stacked * np.sqrt(weights)[:, None], 1e-8)
    clusters = None if clusters is None else clusters[used]
    units = len(x) if clusters is None else clusters.df if isinstance(clusters, Psus) else len(np.unique(clusters))
    extra = stacked[:, x.shape[1] :][:, keep[x.shape[1] :]][:, : units // _ROWS_PER_TERM]
    if not extra.shape[1] or model.separated:
        return 0.0, 0
    extra = extra - tall_product(x, solve(weighted_gram(x, weights), (x.T * weights) @ extra))
    rows = extra * pull[:, None]
    totals = totals_of(rows, clusters)
    indicators = clusters is None and model.family.name == "binomial" and np.isin(model.y, (0, 1)).all()
    variance = weighted_gram(extra, weights) if indicators else totals.T @ totals
    return float(rows.sum(axis=0) @ solve(variance, rows.sum(axis=0))), extra.shape[1]
