"""The empirical likelihood engine, through mm.empirical_likelihood. All data are simulated."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq, minimize_scalar
from scipy.stats import chi2

import mdlmiss as mm
from tests.support import REFERENCE, stacked_errors

TABLE = pd.read_csv(REFERENCE / "el.csv")
Y = TABLE.y.to_numpy()
X = np.column_stack([np.ones(len(Y)), TABLE.filter(like="x")])
Z = np.column_stack([np.ones(len(Y)), TABLE.filter(like="z")])
ZERO = np.zeros(4)
SKEWED = np.random.default_rng(0).exponential(2, 60)


def moments(beta):
    return Z * (Y - X @ beta)[:, None]


def jacobian(beta):
    return -Z[:, :, None] * X[:, None]


def assert_matches_gel(res, scale=1.0):
    """R gmm 1.7, gel."""
    assert res.converged
    assert_allclose(res.params * scale, [1.025507, 0.494470, -1.023161, 1.964549], atol=1e-6)
    assert_allclose(res.bse * scale, [0.022184, 0.023575, 0.021208, 0.018384], atol=1e-6)
    assert_allclose(tuple(res.overidentification_test()), [2.935873, 4, chi2.sf(2.935873, 4)], atol=1e-6)


def ratio_for_mean(x, mean):
    """Owen's statistic, by a scalar root."""
    g = x - mean
    lam = brentq(lambda lam: (g / (1 + lam * g)).sum(), (1e-9 - 1) / g.max(), (1e-9 - 1) / g.min())
    return 2 * np.log1p(lam * g).sum()


@pytest.mark.parametrize("derivatives", [None, jacobian])
@pytest.mark.parametrize("start", [0, 100, -1e6])
def test_matches_r(start, derivatives):
    assert_matches_gel(mm.empirical_likelihood(moments, ZERO + start, derivatives))


def test_dependent_moments_are_dropped_and_counted():
    mixing = np.column_stack([np.eye(8), np.eye(8)[2], np.arange(8), np.zeros(8)])
    res = mm.empirical_likelihood(lambda beta: moments(beta) @ mixing, ZERO)
    assert_matches_gel(res)
    assert res.n_dropped_moments == 3


@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_units_and_row_order_change_nothing(factor):
    assert_matches_gel(mm.empirical_likelihood(lambda beta: moments(beta)[::-1] * np.r_[factor, np.ones(7)], ZERO))
    scale = np.array([1, factor, 1, 1 / factor])
    assert_matches_gel(mm.empirical_likelihood(lambda beta: moments(beta * scale), ZERO + 1), scale)


def test_weights_are_probabilities_that_satisfy_the_moments():
    res = mm.empirical_likelihood(moments, ZERO)
    assert_allclose(res.el_weights.to_numpy() @ moments(res.params.to_numpy()), 0, atol=1e-10)
    assert_allclose(res.el_weights.sum(), 1)
    assert_allclose(-2 * np.log(len(Y) * res.el_weights).sum(), 2.935873, atol=1e-6)


def test_just_identified_is_least_squares_with_whites_errors():
    res = mm.empirical_likelihood(lambda beta: X * (Y - X @ beta)[:, None], ZERO)
    solver = np.linalg.pinv(X)
    assert_allclose(res.params, solver @ Y, rtol=1e-8)
    assert_allclose(res.bse, np.linalg.norm(solver * (Y - X @ solver @ Y), axis=1), rtol=1e-6)
    assert res.overidentification_test().pvalue == 1


@pytest.mark.parametrize("start", [1e-3, 50, 1e4])
def test_nonlinear_moments_from_far_away(start):
    def exponential(t):
        return np.column_stack([SKEWED - t[0], np.log(SKEWED / t[0]) + np.euler_gamma, SKEWED**2 - 2 * t[0] ** 2])

    res = mm.empirical_likelihood(exponential, [start])
    assert res.converged
    assert_allclose(res.params, mm.empirical_likelihood(exponential, [2]).params, rtol=1e-6)


def test_ratio_and_profile_interval_of_a_mean():
    res = mm.empirical_likelihood(lambda t: SKEWED - t[0], {"mean": 0})
    assert_allclose(res.lr_test("mean = 1.2").statistic, ratio_for_mean(SKEWED, 1.2), rtol=1e-8)
    ends = pickle.loads(pickle.dumps(res)).conf_int(0.1, method="profile").loc["mean"]
    assert_allclose([ratio_for_mean(SKEWED, end) for end in ends], chi2.ppf(0.9, 1), rtol=1e-5)


@pytest.mark.parametrize("variance", [1, 3, 20])
def test_ratio_profiles_out_a_nuisance_parameter(variance):
    def both(t):
        return np.column_stack([SKEWED - t[0], (SKEWED - t[0]) ** 2 - t[1]])

    res = mm.empirical_likelihood(both, {"mean": 1, "variance": 1})
    direct = minimize_scalar(lambda mean: res.lr_test((np.eye(2), [mean, variance])).statistic, bounds=(1, 5))
    assert_allclose(res.lr_test(f"variance = {variance}").statistic, direct.fun, rtol=1e-6)


def test_ratio_is_the_rise_in_the_overidentification_statistic():
    restricted = mm.empirical_likelihood(lambda t: moments(np.insert(t, 1, 0.0)), ZERO[:3])
    ratio = mm.empirical_likelihood(moments, ZERO).lr_test("theta1 = 0")
    assert_allclose(ratio.statistic, restricted.overidentification_test().statistic - 2.935873, atol=1e-5)


def test_ratio_notices_that_the_data_have_changed():
    x = SKEWED.copy()
    res = mm.empirical_likelihood(lambda t: x - t[0], [0])
    x += 1
    with pytest.raises(mm.MdlmissError, match="changed since the fit"):
        res.conf_int(method="profile")


def test_outside_the_convex_hull():
    with pytest.warns(mm.MdlmissWarning, match="convex hull"):
        res = mm.empirical_likelihood(lambda t: np.column_stack([SKEWED - t[0], SKEWED - t[0] + 1]), [0])
    assert not res.converged
    assert 100 < res.overidentification_test().statistic < np.inf
    with pytest.raises(mm.MdlmissError, match="did not converge"):
        res.lr_test("theta0 = 1")


@pytest.mark.parametrize(
    "rows", [lambda t: np.less(SKEWED, t[0]) - 0.5, lambda t: np.column_stack([np.less(Y, t[0]) - 0.5, Y - t[0]])]
)
def test_step_functions_are_not_passed_off_as_converged(rows):
    with pytest.warns(mm.MdlmissWarning, match="jump"):
        assert not mm.empirical_likelihood(rows, [1]).converged


def test_kinks_are_smooth_enough():
    res = mm.empirical_likelihood(lambda t: np.clip(SKEWED - t[0], -1, 1), [1])
    assert res.converged
    assert_allclose(res.params, brentq(lambda t: np.clip(SKEWED - t, -1, 1).sum(), 0, 5), rtol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((moments, ZERO, lambda beta: 2 * jacobian(beta)), "disagrees with the numerical"),
        ((moments, ZERO, lambda beta: np.nan * jacobian(beta)), "derivatives are not finite"),
        ((moments, ZERO, lambda beta: jacobian(beta).sum(axis=0)), "must have shape"),
        ((lambda t: moments(t[:4]), np.zeros(5)), "do not identify"),
        ((lambda t: moments(t)[:, [0, 1, 1, 1]], ZERO), "only 2 linearly independent"),
        ((lambda t: Z * (X @ (1 - t))[:, None], ZERO), "fit every row exactly"),
        ((lambda t: moments(t).T, ZERO), "must be n by r"),
        ((lambda t: np.log(SKEWED - t[0]), [1]), "not finite in"),
        ((lambda t: np.ma.masked_greater(SKEWED - t[0], 3), [0]), "not finite in"),
        ((lambda t: SKEWED - t[0] + 1j, [0]), "complex"),
        ((moments, [0, 0, 0, np.nan]), "finite numbers"),
        ((moments, pd.Series(ZERO, list("aabc"))), "must all differ"),
        ((Z, ZERO), "must be functions"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(mm.MdlmissError, match=message):
        mm.empirical_likelihood(*arguments)


def test_rejected_moments_get_the_sandwich_of_both_first_order_conditions():
    x = np.random.default_rng(0).binomial(6, 0.3, 400)  # less variable than the Poisson count that is assumed

    def moments(theta):
        return np.column_stack([x - theta[0], (x - theta[0]) ** 2 - theta[0]])

    def conditions(t):
        g, slope = moments(t), np.column_stack([-np.ones(len(x)), -2 * (x - t[0]) - 1])
        return np.column_stack([slope @ t[1:], g]) / (1 + g @ t[1:])[:, None]

    results = mm.empirical_likelihood(moments, [2.0])
    theta = results.params.to_numpy()
    lam = np.linalg.lstsq(moments(theta), 1 / (len(x) * results.el_weights) - 1, rcond=None)[0]
    assert results.overidentification_test().pvalue < 0.01 and "test rejects" in str(results.summary())
    assert_allclose(results.bse, stacked_errors(conditions, np.append(theta, lam))[:1], rtol=1e-3)
