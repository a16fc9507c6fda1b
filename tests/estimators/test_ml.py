"""Semiparametric maximum likelihood against a plain EM."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import expit
from scipy.stats import norm

import mdlmiss as mm
from mdlmiss.estimators.two_phase import _ml
from tests.support import draw, numerical_jacobian


class PlainEm:
    """The model is y ~ z * x. `basis` has a column for each cell or spline. The law is that of z less its `trend`."""

    def __init__(self, data, basis, binary, trend):
        self.seen, self.basis, self.binary, self.y = (
            data.z.notna().to_numpy(),
            basis,
            binary,
            data.y.to_numpy()[:, None],
        )
        values = np.unique((data.z - trend).dropna())
        self.own = (data.z - trend).to_numpy()[:, None] == values
        z, x = np.broadcast_arrays(values + trend[:, None], data.x.to_numpy()[:, None])
        self.x = np.stack([np.ones(z.shape), z, x, z * x], axis=2)
        self.counts = self.own.T @ basis
        self.law = self.counts / self.counts.sum(axis=0)

    def step(self, params):
        eta, out = self.x @ params[:4], ~self.seen
        density = expit((2 * self.y - 1) * eta) if self.binary else norm.pdf(self.y, eta, np.exp(params[4]))
        joint = density[out, :, None] * self.law * self.basis[out, None]
        total, shares = joint.sum(axis=(1, 2)), self.own.astype(float)
        value = np.log(total).sum() + np.log(density[self.own]).sum() + (self.counts * np.log(self.law + 1e-300)).sum()
        mass, shares[out] = self.counts + (joint / total[:, None, None]).sum(axis=0), joint.sum(axis=2) / total[:, None]
        self.law = mass / mass.sum(axis=0)
        return shares.ravel(), value

    def fit(self):
        x, y, params = self.x.reshape(-1, 4), np.broadcast_to(self.y, self.own.shape).ravel(), np.zeros(5 - self.binary)
        for _ in range(5000):
            weights, last = self.step(params)[0], params
            mean = expit(x @ params) if self.binary else x @ params[:4]
            beta = params[:4] + np.linalg.solve(
                (x.T * weights * (mean * (1 - mean) if self.binary else 1)) @ x, (weights * (y - mean)) @ x
            )
            params = (
                beta if self.binary else np.append(beta, np.log(np.average((y - x @ beta) ** 2, weights=weights)) / 2)
            )
            if np.abs(params - last).max() < 1e-9:
                return params

    def profile(self, params):
        return [self.step(params)[1] for _ in range(40)][-1]


def sample(binary, smooth, n=160):
    rng = np.random.default_rng(0)
    x = rng.normal(size=n) if smooth else rng.integers(3, size=n) - 1.0
    z = np.round(0.4 * x + rng.normal(size=n), 1)
    y = 1.0 * (rng.random(n) < expit(z + 0.5 * x - 0.5)) if binary else z + 0.5 * x + rng.normal(size=n)
    return pd.DataFrame({"y": y, "x": x, "z": np.where(rng.random(n) < np.where(y > 0.5, 0.8, 0.5), z, np.nan)})


@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize("binary", [False, True])
def test_it_is_the_plain_em_with_the_profile_likelihood_s_errors(binary, smooth):
    data = sample(binary, smooth)
    results = mm.fit("y ~ z * x", data, family="binomial" if binary else "gaussian", method="ml", cov_type="nonrobust")
    x = data.x.to_numpy()
    knots, trend, seen = np.unique(x), 0 * x, data.z.notna()
    if smooth:
        knots = (np.quantile(x[seen], np.linspace(0, 1, 4)) + np.linspace(*np.quantile(x[seen], [0.01, 0.99]), 4)) / 2
        curve = np.column_stack([x**0, x, np.minimum(((x - x.mean()) / x.std()) ** 2, 9)])
        both = sm.OLS(data.z[seen], np.column_stack([curve, data.y])[seen]).fit()
        trend = both.predict(np.column_stack([curve, sm.OLS(data.y, curve).fit().fittedvalues]))
    basis = np.column_stack([np.interp(x, knots, height) for height in np.eye(len(knots))])
    plain = PlainEm(data, basis, binary, trend)
    params = plain.fit()
    assert_allclose([*results.params, *([] if binary else [np.log(results.sigma)])], params, atol=1e-6)
    if not smooth:
        curvature = numerical_jacobian(lambda at: numerical_jacobian(plain.profile, at, 1e-3), params, 1e-3)
        assert_allclose(results.bse, np.sqrt(np.diag(np.linalg.inv(-curvature)))[:4], rtol=1e-3)


def test_selection_on_residuals_needs_no_probabilities():
    rng = np.random.default_rng(1)
    x, w = rng.normal(size=(2, 1500))
    z = 1.0 * (rng.random(1500) < expit(x - w))
    data = pd.DataFrame({"y": x + 0.5 * w + z + rng.normal(size=1500), "x": x, "w": w})
    left = sm.formula.ols("y ~ x + w", data).fit().resid.abs()
    data["z"] = np.where(left > left.quantile(0.7), z, np.nan)
    results = mm.fit("y ~ x + w + z", data, method="ml")
    assert ((results.params - [0, 1, 0.5, 1]).abs() < 3 * results.bse).all() and "B-splines" in str(results.summary())
    assert mm.fit("y ~ x + w + z", data, method="cc").params["z"] > 1.8
    with pytest.raises(mm.MdlmissError, match="two continuous variables"):
        mm.fit("y ~ x + w + v + z", data.assign(v=rng.normal(size=1500)), method="ml")


@pytest.mark.parametrize("binary", [False, True])
def test_a_covariate_that_follows_another_closely_is_not_blurred(binary):
    rng = np.random.default_rng(0)
    x = rng.normal(size=2000)
    z = x + 0.5 * rng.normal(size=2000)
    z = 1.0 * (z > 0) if binary else z
    y = x + z + rng.normal(size=2000)
    cuts = np.quantile(y, [0.075, 0.925])
    data = pd.DataFrame({"y": y, "x": x, "z": np.where((y <= cuts[0]) | (y > cuts[1]), z, np.nan)})
    results = mm.fit("y ~ x + z", data, method="ml", selection=mm.Strata(cuts))
    assert results.converged and ((results.params - [0, 1, 1]).abs() < 3 * results.bse).all()


def test_merging_near_values_changes_little(monkeypatch):
    how = mm.simulation_designs()["che-4.2"].fits["ml est"] | {"data": draw("che-4.2", 2000)}
    exact = mm.fit(**how)
    monkeypatch.setattr(_ml, "_MOST_PAIRS", 1)
    merged = mm.fit(**how)
    assert "at most 50 values" in " ".join(str(merged.summary()).split())
    assert ((merged.params - exact.params).abs() < 0.05 * exact.bse).all()


def test_it_warns_where_the_model_is_wrong_and_refuses_an_empty_cell():
    data = draw("che-4.2", 3000)
    how = {"formula": "y ~ z + x", "selection": mm.Strata([-0.44, 2.45]), "method": "ml"}
    rng = np.random.default_rng(2)
    y = data.x + data.z_full + np.exp(data.z_full) * rng.normal(size=3000)
    bent = data.assign(y=y, z=data.z_full.where(rng.random(3000) < np.where(y > 2.45, 0.6, 0.15)))
    with pytest.warns(mm.MdlmissWarning, match="'ml' disagrees with 'raking'"):
        mm.fit(data=bent, **how)
    with pytest.raises(mm.MdlmissError, match="Phase 2 has no row with the 'x' of"):
        mm.fit(data=data.assign(z=data.z.mask(data.x == 2)), **how)
