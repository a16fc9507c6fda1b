"""Generalised estimating equations (Liang and Zeger 1986), with working correlations that are kept valid.

Rows are sorted by subject and then by visit. A correlation R acts through a W with W' W = R^-1, so that the
equations are those of least squares on whitened rows. The usual estimates of R are statsmodels'.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular

from mdlmiss.numerics._family import Family
from mdlmiss.numerics._grouping import label_rows, split_by
from mdlmiss.numerics._linalg import weighted_gram
from mdlmiss.numerics._newton import find_root
from mdlmiss.numerics._regressors import Regressors
from mdlmiss.numerics._sandwich import influence_rows, sum_by
from mdlmiss.numerics._types import Array, Matrix, Rows, Vector

# The least eigenvalue of a working correlation. Below it, one contrast of visits has all the weight.
_LEAST = 1e-4


class Impossible(Exception):
    """The estimate is no correlation. The argument says why."""


@dataclass(frozen=True)
class Visits:
    """The subject of each row, numbered from 0, and its place in the schedule. Subjects' `weights` average 1."""

    subjects: Rows
    places: Rows
    weights: Vector

    @cached_property
    def sizes(self) -> Rows:
        return np.bincount(self.subjects)

    @cached_property
    def later(self) -> Rows:
        """The rows that follow another of the same subject."""
        return np.flatnonzero(np.diff(self.subjects) == 0) + 1

    @cached_property
    def steps(self) -> Rows:
        return self.places[self.later] - self.places[self.later - 1]

    def wide(self, values: Array) -> Matrix:
        table = np.zeros((len(self.sizes), self.places.max() + 1))
        table[self.subjects, self.places] = values
        return table

    @cached_property
    def together(self) -> Matrix:
        """The subjects seen at each pair of visits."""
        seen = self.wide(np.ones(len(self.places)))
        return seen.T @ seen

    @cached_property
    def patterns(self) -> list[Array]:
        """For each pattern of visits, the rows of its subjects, (subjects, visits)."""
        rows = self.wide(np.arange(len(self.places)) + 1).astype(np.intp) - 1
        labels = label_rows(list((rows >= 0).T.astype(np.int8)), len(rows))
        return [rows[alike][:, rows[alike[0]] >= 0] for alike in split_by(labels)]


@dataclass(frozen=True)
class Correlation:
    """`value` is a number or a matrix, and `whiten` applies W to each column."""

    value: Array
    whiten: Callable[[Matrix], Matrix]


Estimator = Callable[[Visits, Vector, int], Correlation]


def independence(visits: Visits, pearson: Vector, count: int) -> Correlation:
    return Correlation(np.array(0.0), np.asarray)


def _pair_sums(visits: Visits, pearson: Vector) -> tuple[float, float]:
    """Return the sums, over pairs of one subject's rows, of the product and of the mean square."""
    squares = np.bincount(visits.subjects, pearson**2)
    products = np.bincount(visits.subjects, pearson) ** 2 - squares
    return float(visits.weights @ products / 2), float((visits.weights * squares) @ (visits.sizes - 1) / 2)


def _compound(visits: Visits, value: float) -> Correlation:
    if not min(1 - value, 1 + (visits.sizes.max() - 1) * value) > _LEAST:
        raise Impossible(f"its estimate, {value:.3f}, is impossible or all but so")
    shrink = (1 - np.sqrt((1 - value) / (1 + (visits.sizes - 1) * value))) / visits.sizes

    def whiten(rows: Matrix) -> Matrix:
        return (rows - (sum_by(rows, visits.subjects) * shrink[:, None])[visits.subjects]) / np.sqrt(1 - value)

    return Correlation(np.array(value), whiten)


def exchangeable(visits: Visits, pearson: Vector, count: int) -> Correlation:
    """Divide the mean product by the variance of all rows, which may be far below that of the rows in pairs."""
    products, squares = _pair_sums(visits, pearson)
    rows = visits.weights * visits.sizes
    pairs = rows @ (visits.sizes - 1) / 2
    if pairs <= count:
        raise Impossible("there are no more pairs of visits than coefficients")
    value = products / (pairs - count) / (visits.weights[visits.subjects] @ pearson**2 / (rows.sum() - count))
    found = _compound(visits, value)
    if 1 - value < (1 - products / squares) / 2:
        raise Impossible(f"its estimate, {value:.3f}, is far above the correlation within pairs of visits")
    return found


def exchangeable_in_pairs(visits: Visits, pearson: Vector, count: int) -> Correlation:
    """Divide by the variance of the rows in pairs. The ratio cannot pass 1."""
    products, squares = _pair_sums(visits, pearson)
    return _compound(visits, products / squares if squares else np.nan)


def autoregressive(visits: Visits, pearson: Vector, count: int) -> Correlation:
    """Visits d places apart have correlation a^d. If any are skipped, a is fitted to all pairs, as in geepack."""
    later, sizes = visits.later, visits.sizes[visits.subjects]
    weights = visits.weights[visits.subjects]
    if (visits.steps == 1).all():
        products = weights[later] * pearson[later] * pearson[later - 1] / (sizes[later] - 1)
        value = products.sum() / (weights * pearson**2 / sizes)[sizes > 1].sum()
    else:
        value = _fitted_to_all_pairs(visits, pearson / np.sqrt(np.average(pearson**2, weights=weights)))
    if not 1 - abs(value) > _LEAST:
        raise Impossible(f"its estimate, {value:.3f}, is impossible or all but so")
    carried = (value**visits.steps)[:, None]

    def whiten(rows: Matrix) -> Matrix:
        white = rows.copy()
        white[later] = (rows[later] - carried * rows[later - 1]) / np.sqrt(1 - carried**2)
        return white

    return Correlation(np.array(value), whiten)


def _fitted_to_all_pairs(visits: Visits, z: Vector) -> float:
    """Minimise the sum over pairs of (z_j z_k - a^d)^2, for a between -1 and 1."""
    from scipy.optimize import brentq

    lags = np.arange(np.ptp(visits.places) + 1)
    products, pairs = np.zeros(len(lags)), np.zeros(len(lags))
    for apart in range(1, visits.sizes.max()):
        same = visits.subjects[apart:] == visits.subjects[:-apart]
        distance = (visits.places[apart:] - visits.places[:-apart])[same]
        weights = visits.weights[visits.subjects[apart:][same]]
        products += np.bincount(distance, weights * (z[apart:] * z[:-apart])[same], len(lags))
        pairs += np.bincount(distance, weights, len(lags))

    def slope(a: float) -> float:
        return float((lags[1:] * a ** (lags[1:] - 1)) @ (pairs * a**lags - products)[1:])

    grid = np.linspace(1, -1, 201)
    powers = grid[:, None] ** lags
    best = grid[np.argmin((powers**2 @ pairs - 2 * powers @ products).round(9))]
    low, high = max(best - 0.01, -1.0), min(best + 0.01, 1.0)
    return float(brentq(slope, low, high, xtol=1e-14) if slope(low) < 0 < slope(high) else best)


def unstructured(visits: Visits, pearson: Vector, count: int) -> Correlation:
    together, wide = visits.together, visits.wide(pearson)
    if (fewest := int(together[together > 0].min())) < max(2 * count, 10):
        raise Impossible(f"some of its entries would rest on the data of only {fewest} of the subjects")
    with np.errstate(all="ignore"):
        seen = visits.wide(np.ones(len(pearson)))
        products, mass = ((table.T * visits.weights) @ table for table in (wide, seen))
        cov = np.where(together > 0, products / (mass * (1 - count / together)), np.nan)
        value = cov / np.sqrt(np.outer(np.diag(cov), np.diag(cov)))
    blocks = [value[np.ix_(places, places)] for places in (visits.places[rows[0]] for rows in visits.patterns)]
    if not all(np.isfinite(block).all() and np.linalg.eigvalsh(block)[0] > _LEAST for block in blocks):
        raise Impossible("its estimate is not positive definite")
    roots = [solve_triangular(np.linalg.cholesky(block), np.eye(len(block)), lower=True) for block in blocks]

    def whiten(rows: Matrix) -> Matrix:
        white = np.empty(rows.shape)
        for members, root in zip(visits.patterns, roots, strict=True):
            white[members] = root @ rows[members]
        return white

    return Correlation(value, whiten)


@dataclass(frozen=True)
class Gee:
    """`influence` has a row for each subject, and `design` is the whitened derivative of the means, unweighted.

    `scores` gives the subjects' equations at other coefficients, with the correlation as fitted.
    """

    params: Vector
    influence: Matrix
    design: Matrix
    correlation: Array
    converged: bool
    scores: Callable[[Vector], Matrix]


def fit_gee(rows: Regressors, y: Vector, family: Family, visits: Visits, estimator: Estimator, start: Vector) -> Gee:
    """Solve sum w D' V^-1 (y - mu) = 0, estimating the correlation anew at each step. Raises Impossible.

    w is the subject's weight, and what is left of a row's divides its variance.
    """
    x, shared = rows.x, visits.weights[visits.subjects]

    def whitened(params: Vector, held: Correlation | None = None) -> tuple[Matrix, Matrix, Correlation]:
        eta = rows.predictor(params)
        mean = family.link.mean(eta)
        deviation = np.sqrt(family.variance(mean) * shared / np.maximum(rows.weight, 1e-100))
        pearson = (y - mean) / deviation
        finite = np.isfinite(pearson).all()  # if not, the line search will step back
        correlation = held or (estimator if finite else independence)(visits, pearson, len(params))
        design = correlation.whiten(x * (family.link.slope(eta) / deviation)[:, None])
        scores = sum_by(design * correlation.whiten(pearson[:, None]), visits.subjects) * visits.weights[:, None]
        return scores, design, correlation

    def equations(params: Vector) -> tuple[Matrix, Matrix]:
        scores, design, _ = whitened(params)
        return scores, -weighted_gram(design, shared)

    root = find_root(equations, start, monotone=False)
    scores, design, correlation = whitened(root.params)
    influence = influence_rows(weighted_gram(design, shared), scores)
    return Gee(
        root.params, influence, design, correlation.value, root.converged, lambda at: whitened(at, correlation)[0]
    )
