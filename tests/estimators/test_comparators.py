"""han, clq and qzl, against plain transcriptions of their equations. All data are simulated."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import root
from scipy.special import expit

import mdlmiss as mm
from tests.support import draw, numerical_jacobian, stacked_errors

pytestmark = pytest.mark.filterwarnings("ignore:Tiny probabilities")

METHODS = ["han", "clq", "qzl"]
DATA = draw("han-2.1", 600).assign(id=np.arange(600) // 3)
R = DATA.y.notna().to_numpy(dtype=float)
X = np.column_stack([np.ones(600), DATA.x1, DATA.x2])
W = np.column_stack([X, DATA.s])


def fit(method, data=DATA, **options):
    return mm.fit("y ~ x1 + x2", data, method=method, **({"surrogate": "~ s", "cov_type": "sandwich"} | options))


class Plain:
    """`fitted` holds the missingness model's coefficients, the imputation model's, and the IPW estimate."""

    def __init__(self, family):
        self.mean = expit if family == "binomial" else lambda eta: eta
        self.data = DATA.assign(y=(DATA.y > 3).astype(float).where(R == 1)) if family == "binomial" else DATA
        self.y = self.data.y.fillna(0).to_numpy()
        self.fitted = root(lambda t: self.scores(t).sum(axis=0), np.zeros(11), tol=1e-12).x

    def terms(self, beta, fitted):
        prob, mu = expit(W @ fitted[:4])[:, None], self.mean(X @ beta)
        return R[:, None], prob, X * (self.y - mu)[:, None], X * (self.mean(W @ fitted[4:8]) - mu)[:, None]

    def scores(self, t):
        r, prob, u, _ = self.terms(t[8:], t)
        return np.hstack([W * (r - prob), W * r * (self.y - self.mean(W @ t[4:8]))[:, None], r * u / prob])


@pytest.mark.parametrize("groups", [None, "id"])
@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_han(family, groups):
    plain = Plain(family)

    def rows(t):
        r, prob, u, s = plain.terms(t[:3], t[12:])
        projected = s @ t[3:12].reshape(3, 3)
        normal = (r * (1 - prob) / prob**2 * s)[:, :, None] * (u - projected)[:, None]
        return np.hstack([r * u / prob - (r / prob - 1) * projected, normal.reshape(600, 9), plain.scores(t[12:])])

    start = np.r_[plain.fitted[8:], np.eye(3).ravel(), plain.fitted]
    solution = root(lambda t: rows(t).sum(axis=0), start, tol=1e-12).x
    res = fit("han", plain.data, family=family, groups=groups)
    assert_allclose(res.params, solution[:3], rtol=1e-6)
    assert_allclose(res.bse, stacked_errors(rows, solution, groups and DATA.id.to_numpy())[:3], rtol=1e-4)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
@pytest.mark.parametrize("method", ["clq", "qzl"])
def test_empirical_likelihood_comparators(method, family):
    plain = Plain(family)

    def rows(t, fitted=plain.fitted):
        r, prob, u, s = plain.terms(t[:3], fitted)
        if method == "qzl":
            return np.hstack([r * u / prob, (r / prob - 1) * s])
        centred = plain.terms(fitted[8:], fitted)[3] - t[3:]
        return np.hstack([r * u / prob, r * centred / prob, (1 - r) * centred / (1 - prob)])

    direct = mm.empirical_likelihood(rows, np.r_[plain.fitted[8:], np.zeros(3 * (method == "clq"))])
    res, t = fit(method, plain.data, family=family), direct.params.to_numpy()
    assert_allclose(res.params, t[:3], rtol=1e-5)

    masses = 600 * direct.el_weights.to_numpy()[:, None]
    slope = numerical_jacobian(lambda t: rows(t).sum(axis=0), t)
    effect = numerical_jacobian(lambda f: rows(t, f).sum(axis=0), plain.fitted)
    own = numerical_jacobian(lambda f: plain.scores(f).sum(axis=0), plain.fitted)
    corrected = rows(t) - plain.scores(plain.fitted) @ np.linalg.solve(own.T, effect.T)
    weighted = np.linalg.solve(rows(t).T @ (masses * rows(t)), slope)
    influence = np.sqrt(masses) * corrected @ weighted @ np.linalg.inv(slope.T @ weighted)
    assert_allclose(res.bse, np.linalg.norm(influence, axis=0)[:3], rtol=1e-4)
    with pytest.raises(mm.MdlmissError, match="not chi-squared"):
        res.lr_test("x1 = 0")


@pytest.mark.parametrize("method", METHODS)
def test_units_and_row_order_change_nothing(method):
    res, other = fit(method), fit(method, DATA.assign(y=1e6 * DATA.y, x1=1e-6 * DATA.x1)[::-1])
    assert_allclose(other.params / [1e6, 1e12, 1e6], res.params, rtol=1e-5)
    assert_allclose(other.bse / [1e6, 1e12, 1e6], res.bse, rtol=1e-4)


@pytest.mark.parametrize("stratum", ["x2 == 1", "s > 3"])
@pytest.mark.parametrize("method", METHODS)
def test_a_stratum_that_is_always_observed(method, stratum):
    data = draw("han-2.1", 3000)
    data["prob"] = np.where(data.eval(stratum), 1.0, expit(0.5 - 0.2 * data.s + 0.6 * data.x1))
    data["y"] = data.y_full.where(np.random.default_rng(1).random(3000) < data.prob)
    res = fit(method, data, missing=mm.Known("prob"))
    assert res.converged
    assert (np.abs(res.params - [2, 1.6, 3]) < 4 * res.bse).all()


@pytest.mark.parametrize("method", METHODS)
def test_without_gaps_or_without_a_surrogate(method):
    full = DATA.assign(y=DATA.y_full)
    assert_allclose(fit(method, full).params, np.linalg.lstsq(X, full.y, rcond=None)[0])
    with pytest.raises(mm.MdlmissError, match="Give surrogate= or impute="):
        fit(method, surrogate=None)
