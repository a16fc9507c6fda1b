import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from mdlmiss.numerics._family import BINOMIAL, as_family
from mdlmiss.numerics._glm import fit_glm
from mdlmiss.numerics._linalg import full_rank_columns, solve
from mdlmiss.numerics._regressors import Regressors

LINKS = sm.families.links


@pytest.mark.parametrize(
    "family",
    [
        sm.families.Gaussian(),
        sm.families.Gaussian(LINKS.Log()),
        sm.families.Binomial(),
        sm.families.Binomial(LINKS.Probit()),
        sm.families.Binomial(LINKS.CLogLog()),
        sm.families.Binomial(LINKS.Log()),
        sm.families.Poisson(),
        sm.families.Gamma(LINKS.Log()),
    ],
)
def test_estimates_and_sandwich_are_those_of_statsmodels(family):
    rng, n = np.random.default_rng(0), 400
    x, weights = sm.add_constant(rng.uniform(-1, 1, (n, 2))), rng.uniform(0.5, 2, n)
    offset = rng.uniform(-0.5, 0, n)
    mean = np.exp(x @ [-1, 0.3, -0.2] + offset)
    y = 1.0 * (rng.random(n) < mean) if isinstance(family, sm.families.Binomial) else mean * rng.gamma(4, 0.25, n)
    theirs = sm.GLM(y, x, family, offset, var_weights=weights).fit([-1, 0, 0], tol=1e-13)
    influence = theirs.model.score_obs(theirs.params, 1) @ np.linalg.inv(theirs.model.hessian(theirs.params, 1, True))
    ours = fit_glm(Regressors(x, offset, weights), y, as_family(family))
    assert ours.converged and not ours.separated
    assert_allclose(ours.params, theirs.params, atol=1e-6)
    assert_allclose(np.linalg.norm(ours.influence, axis=0), np.linalg.norm(influence, axis=0), rtol=1e-4)


def test_separation_is_told_from_a_steep_slope():
    rng = np.random.default_rng(1)
    x = sm.add_constant(np.append(rng.normal(size=300), 40.0))
    assert not fit_glm(Regressors(x), 1.0 * (x[:, 1] + rng.logistic(size=301) > 0), BINOMIAL).separated
    assert fit_glm(Regressors(x), 1.0 * (x[:, 1] > 0), BINOMIAL).separated


def test_linear_algebra_ignores_units():
    year = np.arange(2000.0, 2011).repeat(5)
    x = np.column_stack([year**0, year, year**2, 1e-12 * (year - 3), 0 * year])
    assert full_rank_columns(x).tolist() == [True, True, True, False, False]
    units = np.array([1e-100, 1e100])
    assert_allclose(solve(np.array([[2.0, 1], [1, 3]]) * np.outer(units, units), units * [3, 4]) * units, 1)
