"""Working correlations: valid, shown, and aware of skipped visits."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import mdlmiss as mm

GEE = {"groups": "id", "time": "t", "mechanism": "mcar", "method": "gee"}


def panel(subjects, visits, seed=0, shared=0.6):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"id": np.arange(subjects).repeat(visits), "t": np.tile(np.arange(visits), subjects)})
    data[["x", "a", "b"]] = rng.normal(size=(len(data), 3))
    noise = np.sqrt(shared) * rng.normal(size=subjects)[data.id] + np.sqrt(1 - shared) * rng.normal(size=len(data))
    return data.assign(y=data.x + noise)


def with_skips():
    rng, rows = np.random.default_rng(5), []
    for subject in range(150):
        error = rng.normal()
        for t in range(6):
            error, x = 0.8 * error + 0.6 * rng.normal(), rng.normal()
            rows.append((subject, t, x, 1 + 0.3 * t + 0.5 * x + error))
    return pd.DataFrame(rows, columns=["id", "t", "x", "y"])[rng.random(900) < 0.55]


@pytest.mark.parametrize("family", [sm.families.Gaussian(), sm.families.Gamma(sm.families.links.Log())])
def test_exchangeable_is_that_of_statsmodels_and_is_shown(family):
    data = panel(120, 4).sample(frac=0.8, random_state=0).assign(y=lambda d: np.exp(d.y / 2))
    theirs = smf.gee("y ~ x + t", "id", data, cov_struct=sm.cov_struct.Exchangeable(), family=family).fit()
    ours = mm.fit("y ~ x + t", data, family=family, cov_type="sandwich", **GEE)
    assert_allclose([ours.params, ours.bse], [theirs.params, theirs.bse], atol=1e-6)
    assert f"exchangeable: {theirs.cov_struct.dep_params:.3f}" in str(ours.summary())


def test_ar1_with_skipped_visits_is_that_of_geepack_with_waves():
    results = mm.fit("y ~ t + x", with_skips(), correlation="ar1", **GEE)
    assert_allclose(results.params, [1.1699, 0.2911, 0.5021], atol=5e-5)
    assert "ar1: 0.73" in str(results.summary())


def test_ar1_counts_a_visit_that_is_blank_for_everyone():
    data = with_skips().assign(y=lambda d: d.y.mask(d.t == 2))
    results = mm.fit("y ~ t + x", data, correlation="ar1", cov_type="sandwich", **GEE)
    alpha = float(str(results.summary()).split("ar1: ")[1][:5])
    x, rows = (lambda d: np.column_stack([np.ones(len(d)), d.t, d.x])), [d for _, d in data.dropna().groupby("id")]
    weighted = [np.linalg.solve(alpha ** np.abs(np.subtract.outer(*2 * [d.t.to_numpy()])), x(d)).T for d in rows]
    totals = sum(w @ np.column_stack([x(d), d.y]) for w, d in zip(weighted, rows, strict=True))
    assert_allclose(results.params, np.linalg.solve(totals[:, :3], totals[:, 3]), atol=2e-4)


def test_ar1_with_irregular_times_suggests_the_scheduled_visit():
    data = panel(60, 4)
    irregular = data.assign(t=data.t + np.random.default_rng(0).random(len(data)))
    with pytest.warns(mm.MdlmissWarning, match="scheduled visit"):
        results = mm.fit("y ~ x", irregular, correlation="ar1", **GEE)
    assert_allclose(results.params, mm.fit("y ~ x", data, correlation="ar1", **GEE).params)


def test_an_unstructured_correlation_from_a_few_subjects_is_replaced():
    data = panel(80, 4).query("t < 3 or id < 7")
    with pytest.warns(mm.MdlmissWarning, match="only 7 of the subjects. The one used is exchangeable"):
        results = mm.fit("y ~ x + a + b + t", data, correlation="unstructured", **GEE)
    assert_allclose(results.params, mm.fit("y ~ x + a + b + t", data, **GEE).params)
    with pytest.warns(mm.MdlmissWarning, match="barely estimated.* 15 subjects"):
        results = mm.fit("y ~ x", panel(80, 4, shared=0).query("t < 3 or id < 15"), correlation="unstructured", **GEE)
    assert "1.00" in str(results.summary()).split("Working correlation\n")[1]


@pytest.mark.filterwarnings("ignore::mdlmiss.MdlmissWarning")
def test_an_exchangeable_correlation_near_or_above_one_is_replaced():
    """Most subjects are seen once, and those who are followed up vary more."""
    fits, plain = [], []
    for seed in range(60):
        data = panel(150, 4, seed, shared=0.73).query("t == 0 or id < 40")
        data = data.assign(y=data.x + (data.y - data.x) * np.where(data.id < 40, 2, 1))
        fits.append(mm.fit("y ~ x + t", data, **GEE))
        plain.append(mm.fit("y ~ x + t", data, correlation="independence", **GEE).params["x"] - 1)
    assert sum("pairs of visits alone" in "".join(fit.warnings) for fit in fits) > 30
    errors = np.array([fit.params["x"] - 1 for fit in fits])
    assert errors.std() < 0.8 * np.std(plain)
    assert np.mean(np.abs(errors) < 1.96 * np.array([fit.bse["x"] for fit in fits])) > 0.85


def test_an_outcome_that_never_changes_within_subjects_gets_independence():
    data = panel(60, 3).assign(x=lambda d: d.id % 7, y=lambda d: d.groupby("id").y.transform("first"))
    with pytest.warns(mm.MdlmissWarning, match="The one used is independence"):
        results = mm.fit("y ~ x", data, **GEE)
    assert_allclose(results.params, smf.ols("y ~ x", data).fit().params)


def test_the_default_drops_a_correlation_that_changes_what_is_estimated():
    data, default = panel(300, 4), GEE | {"method": None}
    assert "exchangeable: " in str(mm.fit("y ~ x", data, **default).summary())
    level = np.random.default_rng(1).normal(size=300)[data.id]
    data = data.assign(x=data.x + level, y=data.y + 3 * level)  # x has slope 1 within subjects, and 3 between
    results = mm.fit("y ~ x", data, **default)
    assert_allclose(results.params, smf.ols("y ~ x", data).fit().params)
    assert "correlation is independence, because" in str(results.summary())
    assert mm.fit("y ~ x", data, **GEE).params["x"] < results.params["x"] - 5 * results.bse["x"]


@pytest.mark.filterwarnings("ignore::mdlmiss.MdlmissWarning")
def test_a_correlation_that_is_kept_never_moves_an_estimate_far_in_silence():
    warned = 0
    for seed in range(20):
        data = panel(100, 4, seed, shared=0.9)
        results, plain = mm.fit("y ~ x", data, **GEE | {"method": None}), smf.ols("y ~ x", data).fit()
        warned += bool(results.warnings)
        assert results.warnings or abs(results.params["x"] - plain.params["x"]) <= results.bse["x"]
    assert 0 < warned < 20
