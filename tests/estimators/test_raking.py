"""Raking, and the test of the outcome's distribution where no weighting is possible."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import mdlmiss as mm
from tests.support import assert_valid, draw, stacked_errors

CUTS = [-0.44, 2.45]


def test_wilms_matches_survey():
    """survey 4.1: calibrate(twophase(...), phase = 2, calfun = "raking") on the strata and the imputed scores.

    The scores are averaged over a logistic model of uh on late, agey, rel and instit, and are 0 in the strata that
    were sampled in full. survey estimates the variance of phase 1 from phase 2 alone, so its errors differ a little.
    """
    model = {"family": "binomial", "selection": mm.Strata(by="instit"), "method": "raking"}
    results = mm.fit("rel ~ uh + late + agey", mm.datasets.load("wilms"), **model)
    assert_allclose(results.params, [-2.780151, 1.705465, 0.583365, 0.107245], atol=1e-6)
    assert_allclose(results.bse, [0.100266, 0.140859, 0.101031, 0.018504], rtol=0.02)


def test_a_normal_outcome_solves_the_stacked_equations():
    from scipy.optimize import fsolve

    data = draw("che-4.2", 1500)
    results = mm.fit("y ~ z + x", data, selection=mm.Strata(CUTS), method="raking", cov_type="sandwich")
    r, y, strata = data.z.notna().to_numpy(), data.y.to_numpy(), np.eye(3)[np.searchsorted(CUTS, data.y)]
    imputation = smf.ols("z ~ x + y", data).fit()
    guess, x = (np.column_stack([np.ones(len(y)), z, data.x]) for z in (imputation.predict(data), data.z.fillna(0)))
    spread = np.diag([0, np.mean(imputation.resid**2), 0])
    first = np.linalg.solve(guess.T @ guess + len(y) * spread, guess.T @ y)
    known = np.hstack([strata, guess * (y - guess @ first)[:, None] - spread @ first])

    def rows(theta):
        weights, residual = r * np.exp(known @ theta[4:]), y - x @ theta[:3]
        own = np.column_stack([x * residual[:, None], residual**2 - theta[3] ** 2])
        return np.hstack([own * weights[:, None], known * (weights - 1)[:, None]])

    theta = fsolve(lambda t: rows(t).sum(axis=0), [0, 1, 1, 2, 1, 3, 1, 0, 0, 0], xtol=1e-12)
    assert_allclose([*results.params, results.sigma], theta[:4], atol=1e-6)
    assert_allclose([*results.bse, results.sigma_se], stacked_errors(rows, theta)[:4], rtol=1e-4)


def test_monte_carlo_it_covers_and_gains_on_weighting_alone():
    table = mm.simulate("che-4.2", reps=150, fits=["raking est", "ipw est"]).table
    assert_valid(table.loc["raking est"])
    assert table.sd["raking est", "x"] < table.sd["ipw est", "x"] - 2 * table.sd_mcse["ipw est", "x"]


def test_monte_carlo_with_a_logistic_design_a_count_and_a_wrong_mean():
    def generate(rng, n):
        data = draw("che-b.2", n, rng)
        data["y"] = rng.poisson(np.abs(data.z_full + data.x))
        return data.assign(z=data.z_full.where(rng.random(n) < 1 / (1 + np.exp(1 - 0.5 * data.y))))

    whole = generate(np.random.default_rng(1), 400_000).assign(z=lambda d: d.z_full)
    truth = mm.fit("y ~ z + x", whole, family="poisson", method="cc").params.to_dict()
    fits = {"default": {"formula": "y ~ z + x", "family": "poisson", "selection": "~ y"}}
    assert_valid(mm.simulate(mm.SimulationDesign(generate, truth, fits, 1000), reps=100).table)


def test_a_surrogate_sharpens_the_expensive_covariate():
    data = draw("che-4.2", 2000).assign(s=lambda d: d.z_full + 0.3 * np.random.default_rng(1).normal(size=2000))
    plain, helped = (
        mm.fit("y ~ z + x", data, selection=mm.Strata(CUTS), method="raking", surrogate=s) for s in (None, "~ s")
    )
    assert helped.bse["z"] < 0.7 * plain.bse["z"]


def test_a_term_that_cannot_be_imputed_is_left_out_of_the_calibration():
    data = draw("che-4.2", 2000).assign(w=np.random.default_rng(1).normal(size=2000))
    results = mm.fit("y ~ np.maximum(z, w) + x", data, selection=mm.Strata(CUTS), method="raking")
    whole = smf.ols("y ~ np.maximum(z_full, w) + x", data).fit().params.to_numpy()
    assert "imputing failed" in " ".join(str(results.summary()).split())
    assert (abs(results.params - whole) < 3 * results.bse).all()


@pytest.mark.filterwarnings("ignore::mdlmiss.MdlmissWarning")
def test_with_a_stratum_never_sampled_the_likelihood_is_kept_and_tested():
    def fit(seed, skew):
        data = draw("che-4.4", 1500, seed)
        rng = np.random.default_rng(seed + 1000)
        y = data.x + data.z_full + 2 * (rng.gamma(4, 0.5, 1500) - 2) if skew else data.y
        z = data.z_full.where(~y.between(*CUTS) & (rng.random(1500) < 0.4))
        return mm.fit("y ~ z + x", data.assign(y=y, z=z), selection=mm.Strata(CUTS))

    right, wrong = ([fit(seed, skew) for seed in range(30)] for skew in (False, True))
    assert {one.method for one in right + wrong} == {"sw"}
    assert sum(bool(one.warnings) for one in right) <= 2
    assert sum("the data contradict it" in "".join(one.warnings) for one in wrong) >= 27
    assert "A stratum was never sampled" in str(right[0].summary())
