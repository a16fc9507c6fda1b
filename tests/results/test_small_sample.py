"""Leverage-corrected errors and their degrees of freedom."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

import mdlmiss as mm
from tests.problems import EXAMPLES, METHODS
from tests.support import assert_valid, draw


def clustered(rng, n, size=6):
    ids = np.arange(n).repeat(size)
    x, a = rng.normal(size=len(ids)) + 0.5 * rng.normal(size=n)[ids], ids % 2
    y = 1 + x + a + 0.7 * rng.normal(size=n)[ids] + rng.normal(size=len(ids))
    seen = rng.random(len(ids)) < expit(1 + 0.5 * x)
    return pd.DataFrame({"id": ids, "t": np.tile(np.arange(size), n), "x": x, "a": a, "y": np.where(seen, y, np.nan)})


def plain_cr2(x, y, ids):
    """Bell and McCaffrey (2002), with n by n matrices."""
    bread = np.linalg.inv(x.T @ x)
    maker, pieces = np.eye(len(x)) - x @ bread @ x.T, []
    for rows in (ids == label for label in np.unique(ids)):
        values, vectors = np.linalg.eigh(maker[np.ix_(rows, rows)])
        roots = np.where(values > 1e-9, np.abs(values) + 1e-300, np.inf) ** -0.5
        pieces.append(bread @ x[rows].T @ (vectors * roots) @ vectors.T @ maker[rows])
    values = [np.linalg.eigvalsh(g @ g.T) for g in np.swapaxes(pieces, 0, 1)]
    return np.linalg.norm(np.array(pieces) @ y, axis=0), [v.sum() ** 2 / (v @ v) for v in values]


@pytest.mark.parametrize(
    ("formula", "groups"), [("y ~ x + a", None), ("y ~ x + a", "id"), ("y ~ x + I(id == 0)", "id")]
)
@pytest.mark.filterwarnings("ignore:One or two complete")
def test_complete_cases_are_cr2_with_satterthwaites_df(formula, groups):
    data = clustered(np.random.default_rng(0), 12).sample(frac=1, random_state=0)
    results, ols = mm.fit(formula, data, groups=groups, method="cc"), smf.ols(formula, data)
    errors, df = plain_cr2(ols.exog, ols.endog, data.dropna().id.to_numpy() if groups else np.arange(len(ols.endog)))
    assert results.cov_type == "small-sample"
    assert_allclose(results.bse[ols.exog_names], errors)
    assert_allclose(results.df[ols.exog_names], df)


def test_nhanes2_matches_clubsandwich(real):
    results = mm.fit("chl ~ age + bmi", real("nhanes2"), method="cc")
    assert_allclose(results.bse, [40.860203, 16.509274, 22.390849, 1.501111], atol=1e-5)
    assert_allclose(results.df, [3.679694, 6.389960, 1.913721, 4.477453], atol=1e-5)
    test = results.wald_test(np.eye(4)[1:3])
    assert_allclose([test.statistic / test.df, test.df_denom, test.pvalue], [10.9, 2.4, 0.0625], rtol=5e-3)


@pytest.mark.filterwarnings("ignore::mdlmiss.MdlmissWarning")
def test_gee_has_the_bias_reduced_errors_of_statsmodels():
    data = clustered(np.random.default_rng(0), 8).dropna()
    theirs = smf.gee("y ~ x + a", "id", data, cov_struct=sm.cov_struct.Exchangeable()).fit(cov_type="bias_reduced")
    ours = mm.fit("y ~ x + a", data, groups="id", time="t", mechanism="mcar", method="gee")
    assert_allclose(ours.bse, theirs.bse, rtol=1e-5)
    assert (ours.df <= 7).all()


def test_every_interval_and_test_uses_the_degrees_of_freedom():
    results = mm.fit("y ~ x + a", clustered(np.random.default_rng(0), 12), groups="id", method="aipw")
    assert_allclose(results.pvalues, 2 * stats.t.sf(results.tvalues.abs(), results.df))
    assert_allclose(results.conf_int(0.1).T, stats.t.interval(0.9, results.df, results.params, results.bse))
    assert_allclose(results.t_test(np.eye(3)).conf_int(), results.tidy()[["conf_low", "conf_high"]])
    assert_allclose(results.wald_test("x = a").pvalue, results.t_test("x = a").pvalue)
    assert "P>|t|" in str(results.summary()) and "F(2, " in repr(results.wald_test("x = 0, a = 0"))


def test_the_sandwich_stays_as_it_is_and_warns():
    data = clustered(np.random.default_rng(0), 3).dropna()
    with pytest.warns(mm.MdlmissWarning, match="degrees of freedom.*small-sample"):
        results = mm.fit("y ~ x", data, method="cc", cov_type="sandwich")
    assert_allclose(results.bse, smf.ols("y ~ x", data).fit(cov_type="HC0").bse)
    assert np.isinf(results.df).all()


@pytest.mark.filterwarnings("ignore::mdlmiss.MdlmissWarning")
@pytest.mark.parametrize(("name", "method"), METHODS)
def test_every_method_takes_it_and_keeps_its_estimates(name, method):
    example = EXAMPLES[name]
    plain, small = (example.fit(example.data(), method, cov_type=kind) for kind in ("sandwich", "small-sample"))
    assert small.cov_type == "small-sample" and small.params.equals(plain.params)
    assert (small.bse / plain.bse).between(0.99, 1.5).all() and small.df.between(1, len(example.data())).all()


def test_large_samples_keep_the_sandwich():
    results = mm.fit("y ~ x1 + x2", draw("han-2.1", 2000), method="aipw")
    assert results.cov_type == "sandwich" and np.isinf(results.df).all()


def test_monte_carlo_with_ten_clusters():
    model = {"formula": "y ~ x + a", "groups": "id"}
    fits = {"aipw": model | {"method": "aipw"}, "gee": model | {"method": "gee", "time": "t", "mechanism": "mcar"}}
    assert_valid(
        mm.simulate(mm.SimulationDesign(clustered, {"Intercept": 1, "x": 1, "a": 1}, fits, 10), reps=400).table
    )


def test_monte_carlo_with_heavy_dropout_weights():
    assert_valid(mm.simulate("han-3.1", reps=300, fits=["ipw both"]).table)


def with_gaps(rng, n):
    data = clustered(rng, n, 10).dropna()
    return data.assign(x=data.x.mask(rng.random(len(data)) < 0.3), b=rng.normal(size=len(data)))


def test_empirical_likelihood_with_more_moments_than_its_clusters_can_bear():
    model = {"formula": "y ~ x + a + b", "groups": "id", "mechanism": "mnar"}
    assert_valid(
        mm.simulate(mm.SimulationDesign(with_gaps, {"x": 1, "a": 1, "b": 0}, {"el": model}, 30), reps=100).table
    )
    data = with_gaps(np.random.default_rng(0), 30)
    results, by_row = (mm.fit(data=data, cov_type="sandwich", **model | {"groups": groups}) for groups in ("id", None))
    assert_allclose(results.params, by_row.params)
    assert "cannot bear" in str(results.summary()) and len(results.el_weights) == 30
    hypothesis = f"a = {results.params['a'] + results.bse['a']:.6f}"
    assert results.lr_test(hypothesis).statistic == pytest.approx(1, abs=0.2)
    assert by_row.lr_test(hypothesis).statistic > 1.5
