"""Stacked estimating functions, against plain transcriptions. All data are simulated."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

from mdlmiss.numerics._moments import novel_combinations
from mdlmiss.numerics._system import Index, Part, System
from tests.support import numerical_jacobian, stacked_errors

RNG = np.random.default_rng(0)
N = 120
X = np.column_stack([np.ones(N), RNG.normal(size=N)])
SEEN = RNG.random(N) < expit(0.5 + X[:, 1])
Y = X.sum(axis=1) + RNG.normal(size=N)
ROWS = np.flatnonzero(SEEN)
CLUSTERS = pytest.mark.parametrize("clusters", [None, RNG.permutation(N) // 3], ids=["rows", "clusters"])


def plain(theta):
    prob = expit(X @ theta[2:])
    return np.hstack([X * (SEEN * (Y - X @ theta[:2]) / prob)[:, None], X * (SEEN - prob)[:, None]])


def weighted_regression(clusters):
    ipw = Part(
        ["ipw"],
        [Index("beta", X).take(ROWS), Index("alpha", X).take(ROWS)],
        lambda eta, logit: {"ipw": lambda: X[ROWS] * ((Y[ROWS] - eta) / expit(logit))[:, None]},
        ROWS,
    )
    score = Part(["score"], [Index("alpha", X)], lambda logit: {"score": lambda: X * (SEEN - expit(logit))[:, None]})
    return System([ipw, score], {"beta": np.array([0.5, 0.2]), "alpha": np.array([0.1, 0.3])}, N, clusters)


@CLUSTERS
def test_rows_and_jacobian(clusters):
    view = weighted_regression(clusters).view(["ipw", "score"], ["beta", "alpha"])
    summing = np.eye(N) if clusters is None else 1.0 * (np.arange(N // 3)[:, None] == clusters)
    expected = numerical_jacobian(lambda theta: summing @ plain(theta), view.start)
    weights, direction = np.linspace(0, 1, len(summing)), np.array([1, -2, 0.5, 3])
    assert_allclose(view.rows(view.start), summing @ plain(view.start), atol=1e-12)
    assert_allclose(view.jacobian(view.start).weighted(weights), np.tensordot(weights, expected, 1), atol=1e-4)
    assert_allclose(view.jacobian(view.start).along(direction), direction @ expected, atol=1e-4)


@CLUSTERS
def test_joint_and_plug_in_errors_are_the_stacked_sandwich(clusters):
    system, root = weighted_regression(clusters).solve(["ipw", "score"], ["beta", "alpha"])
    expected = stacked_errors(plain, root.params, clusters)
    assert_allclose(np.linalg.norm(system.influence(["ipw", "score"], ["beta", "alpha"]), axis=0), expected, rtol=1e-5)
    rows, slope = system.view(["ipw"], ["beta"]).equations(system.values["beta"])
    corrected = rows + system.plug_in_rows(["ipw"], {"alpha": "score"})
    assert_allclose(np.linalg.norm(corrected @ np.linalg.inv(slope).T, axis=0), expected[:2], rtol=1e-5)


def test_novel_combinations_drop_near_repeats_in_any_units():
    a, b, c, noise = np.random.default_rng(1).normal(size=(4, 500))
    rows = np.column_stack([a, b, c, a - b + c + 1e-3 * noise])
    for units in (np.ones(4), np.array([1e6, 1, 1e-6, 1e3])):
        kept = rows * units @ novel_combinations(rows * units, 2, 1e-3)
        assert kept.shape[1] == 3
        assert_allclose(kept @ np.linalg.lstsq(kept, rows, rcond=None)[0], rows, atol=0.01)


def test_curvature_is_the_hessian_of_a_combination_of_the_moments():
    rng = np.random.default_rng(0)
    x, z, weights, direction = rng.normal(size=(40, 2)), rng.normal(size=(40, 3)), rng.random(40), rng.normal(size=2)

    def moments(one, other):
        return {"g": lambda: np.column_stack([np.exp(one) * other, np.sin(one * other)])}

    system = System(
        [Part(["g"], [Index("a", x), Index("b", z)], moments)], {"a": np.ones(2) / 3, "b": np.ones(3) / 4}, 40
    )
    view = system.view(["g"], ["a", "b"])

    def gradient(params):
        return numerical_jacobian(lambda at: weights @ view.rows(at) @ direction, params, 1e-4)

    assert_allclose(
        view.curvature(view.start, direction, weights), numerical_jacobian(gradient, view.start, 1e-4), atol=1e-4
    )
