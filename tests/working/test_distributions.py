"""The covariate's distributions and their expectations, against SciPy. All data are simulated."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.integrate import quad
from scipy.optimize import minimize
from scipy.special import expit

from mdlmiss.numerics._regressors import Regressors
from mdlmiss.working._distributions import DISTRIBUTIONS
from mdlmiss.working._laws import variable_law
from tests.support import numerical_jacobian

SCIPY = {
    "gaussian": lambda eta, s: stats.norm(eta, np.exp(s)),
    "truncated-normal": lambda eta, s: stats.truncnorm(-eta / np.exp(s), np.inf, eta, np.exp(s)),
    "binomial": lambda eta, s: stats.bernoulli(expit(eta)),
    "poisson": lambda eta, s: stats.poisson(np.exp(eta)),
    "negbin": lambda eta, s: stats.nbinom(np.exp(-s), 1 / (1 + np.exp(eta + s))),
}


def log_density(name, z, eta, spread):
    frozen = SCIPY[name](eta, spread)
    return frozen.logpmf(z) if DISTRIBUTIONS[name].discrete else frozen.logpdf(z)


def fitted(name, feature):
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(300), rng.normal(size=300)])
    z = SCIPY[name](x @ [0.8, 0.5], -0.3).rvs(random_state=rng).astype(float)
    donors = np.arange(300) < 250
    law = variable_law(DISTRIBUTIONS[name], Regressors(x), z, donors, lambda v: feature(v)[..., None], affine=False)
    return law, x[donors], z[donors]


@pytest.mark.parametrize("name", SCIPY)
def test_density_scores_and_moments(name):
    ours, eta, spread = DISTRIBUTIONS[name], np.array([-4, -0.5, 0.3, 2.5]), np.full(4, -0.4)
    z = np.array([0.0, 1, 0, 1] if name == "binomial" else [0.0, 1, 2, 5])
    frozen = SCIPY[name](eta, spread)
    assert_allclose(ours.log_density(z, eta, spread), log_density(name, z, eta, spread), rtol=1e-9)
    assert_allclose(ours.cdf(z, eta, spread), frozen.cdf(z), atol=1e-12)
    assert_allclose(ours.moments(eta, spread), frozen.stats(), rtol=1e-8)
    slopes = numerical_jacobian(lambda d: log_density(name, z, eta + d[0], spread + d[1]), [0, 0])
    assert_allclose(np.column_stack(ours.scores(z, eta, spread)), slopes, atol=1e-6)


@pytest.mark.parametrize("name", SCIPY)
def test_fit_maximises_the_likelihood(name):
    law, x, z = fitted(name, np.square)
    best = minimize(lambda t: -log_density(name, z, x @ t[:2], t[-1]).sum(), np.zeros(len(law.params)))
    assert law.converged
    assert_allclose(law.params, best.x, atol=1e-5)
    assert stats.kstest(law.ranks(), "uniform").pvalue > 0.001


@pytest.mark.parametrize(
    ("name", "feature"),
    [
        ("gaussian", np.exp),
        ("gaussian", np.abs),
        ("gaussian", lambda z: 1.0 * (z > 1)),
        ("truncated-normal", np.log),
        ("truncated-normal", np.sqrt),
        ("truncated-normal", lambda z: np.maximum(z - 1, 0)),
        ("truncated-normal", lambda z: 1.0 * (z > 1)),
        ("binomial", np.exp),
        ("poisson", np.log1p),
        ("negbin", np.log1p),
    ],
)
def test_expectations_of_transforms(name, feature):
    law, _, _ = fitted(name, feature)
    values = [index.design @ law.params for index in law.indices]
    nodes = law.at(*values)
    for row in (values[0].argmin(), 0, values[0].argmax()):
        frozen = SCIPY[name](values[0][row], law.params[-1])
        if DISTRIBUTIONS[name].discrete:
            expected = frozen.pmf(np.arange(400)) @ feature(np.arange(400.0))
        else:
            low = max(round(frozen.support()[0], 12), -10)
            expected = quad(lambda z, frozen=frozen: feature(z) * frozen.pdf(z), low, 12, points=[0, 1])[0]
        assert_allclose((nodes.weights * nodes.features[..., 0]).sum(axis=1)[row], expected, atol=2e-5)


def test_interpolated_moments_are_the_sums_over_the_counts():
    law, _, _ = fitted("negbin", np.log1p)
    values = [np.linspace(-2, 1, 2000), np.full(2000, law.params[-1])]
    nodes, found = law.at(*values), law.moments_at(*values)
    mean = nodes.weights @ nodes.features
    assert_allclose(
        np.hstack([found.mean, found.cov[:, 0]]),
        np.hstack([mean, nodes.weights @ nodes.features**2 - mean**2]),
        atol=1e-12,
    )
