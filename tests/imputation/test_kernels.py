"""The compiled loops against plain NumPy and statsmodels."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import log_softmax, softmax

from mdlmiss.numerics.imputation._linear import combine, gram, regress
from mdlmiss.numerics.imputation._loglinear import Loglinear, draw_classes
from mdlmiss.numerics.imputation._matching import match
from mdlmiss.working.chained._draws import multinomial, ordered
from tests.support import numerical_jacobian

TERMS, UNITS = np.array([0, 1, 3]), np.arange(0, 1200, 2, dtype=np.int32)


@pytest.fixture
def features():
    return np.vstack([np.ones(1200), np.random.default_rng(0).normal(size=(4, 1200))]).astype(np.float32)


def test_regression_is_weighted_least_squares(features):
    weights, x = np.random.default_rng(1).exponential(size=1200), features[TERMS].T.astype(float)
    coefs, variance = regress(gram(features, np.array([*TERMS, 4]), UNITS, weights), 3, 3)
    expected = sm.WLS(features[4, UNITS].astype(float), x[UNITS], weights[UNITS]).fit()
    assert_allclose(coefs, expected.params, atol=1e-6)
    assert_allclose(variance, expected.ssr / weights[UNITS].sum(), rtol=1e-6)
    assert_allclose(combine(features, TERMS, coefs), x @ coefs, atol=1e-12)


def test_a_repeated_term_changes_no_prediction(features):
    once, twice = (np.array([0, 1, *more, 4]) for more in ([], [1]))
    found = [
        combine(features, t, regress(gram(features, t, UNITS, np.ones(1200)), len(t) - 1, len(t) - 1)[0])
        for t in (once, twice)
    ]
    assert_allclose(*found, atol=1e-6)


SMOOTH = np.linspace(-2, 2, 5)
LAWS = [
    multinomial(2),
    multinomial(5),
    ordered(5),
    Loglinear(-(SMOOTH**2), np.array([SMOOTH, SMOOTH**2]), 1, np.ones(2)),
]


@pytest.mark.parametrize("law", LAWS)
def test_a_loglinear_fit_maximises_its_penalised_likelihood(features, law):
    rng, x = np.random.default_rng(2), features[TERMS].T.astype(float)
    classes = np.digitize(x[:, 1] + rng.logistic(size=1200), np.linspace(-1, 1, len(law.base) - 1)).astype(np.int32)
    weights, params = rng.exponential(size=1200), np.zeros(law.size(3))
    first, *_, value = (law.fit(features, TERMS, UNITS, weights, classes, params) for _ in range(4))
    assert first == pytest.approx(value, abs=0.05)

    def objective(theta):
        slopes, own = theta[: 3 * law.tilts].reshape(-1, 3), theta[3 * law.tilts :]
        logits = law.base + x @ slopes.T @ law.statistics[: law.tilts] + own @ law.statistics[law.tilts :]
        penalty = law.ridges[: law.tilts] @ (slopes[:, 1:] ** 2).sum(axis=1) + 1e-3 * (slopes[:, 0] ** 2).sum()
        return (
            weights[UNITS] @ log_softmax(logits, axis=1)[UNITS, classes[UNITS]]
            - (penalty + law.ridges[law.tilts :] @ own**2) / 2
        )

    assert_allclose(value, objective(params), rtol=1e-9)
    assert_allclose(numerical_jacobian(objective, params), 0, atol=1e-5)


def test_separated_classes_have_finite_coefficients(features):
    params = np.zeros(3)
    multinomial(2).fit(features, TERMS, UNITS, np.ones(1200), (features[1] > 0).astype(np.int32), params)
    assert 5 < params[1] < 30


def test_classes_are_drawn_with_their_probabilities():
    logits = np.tile([1.0, -np.inf, 0.0, np.nan, 2.0, -np.inf], (1000, 1))
    shares = np.bincount(draw_classes(logits, (np.arange(1000) + 0.5) / 1000), minlength=6) / 1000
    assert_allclose(shares, softmax([1, -np.inf, 0, -np.inf, 2, -np.inf]), atol=1e-3)


def matched(donors, wanted, weights, neighbours, tolerance=np.inf, draws=2000):
    """The shares in which donors, whose scores are their positions, serve one prediction."""
    predicted, gaps = np.append(donors, [wanted] * draws), np.arange(len(donors) + draws) >= len(donors)
    units, scores = np.arange(len(gaps), dtype=np.int32), np.arange(len(donors), dtype=np.float32)
    codes, uniforms = units.copy(), (np.arange(draws) + 0.5) / draws
    match(units, gaps, predicted, np.append(weights, np.ones(draws)), uniforms, neighbours, scores, tolerance, codes)
    return np.bincount(codes[gaps], minlength=len(donors)) / draws


@pytest.mark.parametrize("wanted", [-9.0, 0.3, 1.7, 9.0])
def test_the_nearest_donors_serve_by_weight(wanted):
    rng = np.random.default_rng(3)
    donors, weights = rng.normal(size=60), rng.exponential(size=60)
    expected = weights * (np.argsort(np.argsort(np.abs(donors - wanted))) < 7)
    assert_allclose(matched(donors, wanted, weights, 7), expected / expected.sum(), atol=1e-3)


def test_every_tied_donor_serves_and_no_other():
    donors, weights = np.arange(90) % 3 * 1.0, np.random.default_rng(4).exponential(size=90)
    expected = weights * (donors == 1)
    assert_allclose(matched(donors, 1.0, weights, 5), expected / expected.sum(), atol=3e-3)


def test_a_distant_donor_s_value_is_moved_by_the_difference():
    assert matched(np.array([0.0, *[100.0] * 9]), 3.2, np.ones(10), 1, tolerance=1.0)[3] == 1
