"""method="mi": when it is the default, what it estimates, and what it says."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import mdlmiss as mm
from tests.support import draw

pytestmark = pytest.mark.filterwarnings("ignore:Imputation extrapolates")
MODEL, PANEL = "y ~ x + z + g", {"groups": "id", "time": "t"}


def table(n=400, seed=0, gaps="y x"):
    rng = np.random.default_rng(seed)
    z, g = rng.normal(size=n), rng.choice(["a", "b", "c"], n)
    x = 0.5 * z + rng.normal(size=n)
    y = 1 + x + 0.5 * z + (g == "b") + rng.normal(size=n)
    data = pd.DataFrame({"y": y, "x": x, "z": z, "g": g, "s": y + rng.normal(size=n), "site": np.arange(n) % 40})
    turn = rng.integers(len(gaps.split()), size=n)
    for k, name in enumerate(gaps.split()):
        data[name] = data[name].mask((turn == k) & (rng.random(n) < expit(x if name == "y" else y - 1.5)))
    return data


def within(results, truth, errors=3.0):
    assert ((results.params - truth).abs() < errors * results.bse).all(), results.summary()


def test_it_is_the_default_for_several_patterns_and_for_gaps_in_a_surrogate():
    results = mm.fit(MODEL, table())
    assert (results.method, results.problem, results.nobs, results.warnings) == (
        "mi",
        "Gaps in several variables",
        400,
        (),
    )
    assert results.n_incomplete == table().isna().any(axis=1).sum() and np.isfinite(results.df).all()
    assert mm.fit(MODEL, table(gaps="y s"), surrogate="~ s").method == "mi"
    assert mm.fit(MODEL, table(gaps="x")).method == "single-index"
    assert mm.fit(MODEL, table(gaps="x"), m=5).problem == "Covariate missing at random"
    together = table(gaps="x")
    assert mm.fit(MODEL, together.assign(z=together.z.where(together.x.notna()))).method != "mi"
    assert mm.fit(MODEL, table(), missing="drop").method == "cc"


@pytest.mark.parametrize("more", [{"missing": "~ z"}, {"impute": "~ z"}, {"missing_link": "probit"}, {"method": "ipw"}])
def test_calls_for_another_method_keep_it_and_warn(more):
    with pytest.warns(mm.MdlmissWarning, match="'y' and 'x' have gaps in different rows.*method='mi'"):
        assert mm.fit(MODEL, table(), **more).method == "ipw"


def test_one_blank_outcome_hardly_moves_the_estimates():
    data = table(2000, gaps="x")
    before = mm.fit(MODEL, data, method="mi")
    data.loc[0, "y"] = np.nan
    within(mm.fit(MODEL, data), before.params, 0.5)


def test_large_samples_find_the_truth_where_complete_rows_do_not():
    data, truth = table(10_000, gaps="y x g s"), pd.Series({"Intercept": 1, "x": 1, "z": 0.5, "g[T.b]": 1, "g[T.c]": 0})
    within(mm.fit(MODEL, data, surrogate="~ s", m=8), truth)
    dropped = mm.fit(MODEL, data, missing="drop")
    assert ((dropped.params - truth) / dropped.bse).abs().max() > 6


@pytest.mark.parametrize("name", ["square", "square-binary", "product", "product-binary", "panel", "clusters"])
def test_curves_interactions_visits_and_clusters_are_respected(name):
    design = mm.simulation_designs()[f"mi-{name}"]
    results = mm.fit(data=draw(f"mi-{name}", 4 * design.n), **design.fits["mi"], m=8)
    within(results, pd.Series(design.truth))
    assert ("compatible with the model" in str(results.summary())) == (name not in ("panel", "clusters"))


@pytest.mark.parametrize("family", ["gaussian", "poisson", "negative-binomial"])
def test_a_term_that_is_no_product_and_a_proxy_of_the_outcome(family):
    rng = np.random.default_rng(5)
    x, z = rng.normal(size=(2, 1500))
    eta = 0.3 * x + 0.7 * np.abs(x - z)
    y = eta + 0.5 * rng.normal(size=1500) if family == "gaussian" else rng.poisson(np.exp(eta))
    data = pd.DataFrame({"y": y, "x": x, "z": z, "s": y + rng.normal(size=1500)})
    whole = mm.fit("y ~ x + np.abs(x - z)", data, family=family, method="cc")
    data["x"] = data.x.mask(rng.random(1500) < np.where(y > np.median(y), 0.45, 0.1))
    found = mm.fit("y ~ x + np.abs(x - z)", data, family=family, surrogate="~ s", m=4, iterations=6)
    within(found, whole.params, 2)


@pytest.mark.parametrize(
    ("data", "formula", "more"),
    [
        (table(gaps="y x g"), "y ~ x * z + g", {}),
        (table(), MODEL, {"groups": "site"}),
        (draw("mi-panel", 150), "y ~ x + t + t:arm", PANEL | {"family": "binomial"}),
    ],
)
def test_the_numbers_depend_on_the_seed_and_not_on_the_order_of_rows(data, formula, more):
    first = mm.fit(formula, data, m=4, **more)
    other = data.sample(frac=1, random_state=0).rename(index=str)
    if "groups" in more:
        other[more["groups"]] = other[more["groups"]].map(lambda label: f"{label * 7919 % 1009}")
    again = mm.fit(formula, other, m=4, **more)
    assert again.params.equals(first.params) and again.bse.equals(first.bse)
    assert not mm.fit(formula, data, m=4, seed=1, **more).params.equals(first.params)


def test_workers_change_nothing():
    assert mm.fit(MODEL, table(), n_jobs=2).tidy().equals(mm.fit(MODEL, table()).tidy())


def test_m_grows_until_the_monte_carlo_error_is_small():
    data = table()
    data.loc[:250, "x"] = np.nan
    results = mm.fit(MODEL, data)
    pooled, m = (
        results._report.tables["Uncertainty from the gaps"],
        int(results._report.facts["Imputations"].split(",")[0]),
    )
    assert 20 < m <= 100 and (pooled["Monte Carlo error"] < 0.1 * results.bse).all()
    assert mm.fit(MODEL, data, m=m).params.equals(results.params)
    assert "raise m= to about" in " ".join(str(mm.fit(MODEL, data, m=5).summary()).split())


def test_a_missed_visit_may_be_a_blank_row_or_none():
    data = draw("mi-panel", 200)
    blank, absent = (
        mm.fit("y ~ x + t + t:arm", rows, family="binomial", m=4, **PANEL) for rows in (data, data[data.y.notna()])
    )
    assert blank.method == absent.method == "mi" and blank.nobs == absent.nobs == 800
    assert_allclose(absent.tidy().iloc[:, 1:], blank.tidy().iloc[:, 1:], rtol=1e-12)


def test_covariates_that_change_with_the_visit_are_imputed_and_age_keeps_step():
    rng, data = np.random.default_rng(6), draw("mi-panel", 300)
    data["age"] = (rng.integers(20, 60, 300)[data.id] + 2.0 * data.t).where(data.x.notna())
    data["dose"] = (rng.normal(size=300)[data.id] + rng.normal(size=1200)).astype(float)
    data["v"] = (0.1 * data.age.fillna(43) + data.dose + rng.normal(size=1200)).where(data.y.notna())
    results = mm.fit("v ~ age + dose", data.assign(dose=data.dose.mask(rng.random(1200) < 0.2)), m=10, **PANEL)
    within(results, pd.Series({"Intercept": 0, "age": 0.1, "dose": 1}))
    assert {"age", "dose at t=2"} <= set(results.diagnostics()["convergence"].table.index)


def test_no_complete_row_is_needed():
    data = table(900, gaps="s")
    whole = mm.fit(MODEL, data, method="cc")
    for k, name in enumerate("xzg"):
        data[name] = data[name].mask(data.index % 3 == k)
    within(mm.fit(MODEL, data), whole.params, 2.5)
    with pytest.raises(mm.MdlmissError, match="No row is complete"):
        mm.fit(MODEL, data, method="ipw")


def test_what_the_data_cannot_decide_is_refused():
    data = table()
    with pytest.raises(mm.MdlmissError, match="'s' has no observed value"):
        mm.fit(MODEL, data.assign(s=np.nan), surrogate="~ s")
    with pytest.raises(mm.MdlmissError, match="'x' and 's' are never observed together"):
        mm.fit(MODEL, data.assign(s=data.s.where(data.x.isna())), surrogate="~ s")
    with pytest.raises(mm.MdlmissError, match=r"g\[T.d\]"):
        mm.fit(MODEL, data.assign(g=data.g.where(data.y.notna(), "d")))


@pytest.mark.parametrize("bad", [{"m": 1}, {"m": 2.5}, {"m": True}, {"iterations": 0}, {"seed": -1}, {"reps": 5}])
def test_bad_options_are_refused(bad):
    with pytest.raises(mm.MdlmissError, match=f"{next(iter(bad))}="):
        mm.fit(MODEL, table(), **bad)


def test_too_many_predictors_are_pruned_and_copies_do_no_harm():
    data = table(80)
    noise = pd.DataFrame(np.random.default_rng(7).normal(size=(80, 70))).add_prefix("n")
    wide = pd.concat([data, noise], axis=1).assign(copy=2 * data.z, flat=1.0, apart=data.g == "a")
    results = mm.fit(MODEL, wide, surrogate="~ s + copy + flat + apart + " + " + ".join(noise))
    assert "too many predictors" in " ".join(str(results.summary()).split())
    within(results, mm.fit(MODEL, data, surrogate="~ s").params, 1)


def test_chains_run_on_until_they_settle_or_else_warn():
    """Two near copies that are mostly missing together hold each other at values that ignore the outcome."""
    rng = np.random.default_rng(8)
    x, noise, error, chance = rng.normal(size=(4, 600))
    data = pd.DataFrame({"y": x + 0.5 * error, "x": x, "s": x + 0.15 * noise})
    data.loc[data.y + chance > 0.7, ["x", "s"]] = np.nan
    data.loc[data.index[data.x.notna()][: data.x.isna().sum() + 1], "y"] = np.nan
    with pytest.warns(mm.MdlmissWarning, match="still moving after 10 iterations"):
        hasty = mm.fit("y ~ x", data, surrogate="~ s", m=20, iterations=10)
    patient = mm.fit("y ~ x", data, surrogate="~ s", m=20)
    assert hasty.diagnostics()["convergence"].flagged and "after 10 " not in str(patient.summary())
    assert abs(patient.params["x"] - 1) < abs(hasty.params["x"] - 1)


def test_a_survey_s_weights_reach_the_imputations():
    design = mm.simulation_designs()["survey"]
    data = draw("survey", 6000)
    model = design.fits["aipw"] | {"method": None, "data": data.assign(z=data.z.mask(data.index % 4 == 0))}
    results = mm.fit(**model, m=10)
    assert results.method == "mi" and (results.df < 28).all() and "survey design" in str(results.summary())
    within(results, pd.Series(design.truth))
    assert mm.fit(**model | {"weights": None}, m=3).params["Intercept"] > 1 + 10 * results.bse["Intercept"]


def test_the_bootstrap_imputes_again():
    results = mm.fit(MODEL, table(150), cov_type="bootstrap", reps=40, seed=3, m=3, iterations=3)
    assert (results.method, results.n_failed) == ("mi", 0)
    assert_allclose(results.bse, mm.fit(MODEL, table(150)).bse, rtol=0.45)


def test_diagnostics_and_their_plots():
    results = mm.fit(MODEL, table(gaps="y x g"))
    found = results.diagnostics()
    assert list(found) == ["convergence", "imputed", "extrapolation"] and not found.flagged
    shown = found["imputed"].table
    assert shown.loc["x", "observed mean"] == pytest.approx(table(gaps="y x g").x.mean())
    assert shown.loc["x", "imputed mean"] > shown.loc["x", "observed mean"] + 0.3
    assert len(results.plot_diagnostics().axes) == 6


PLAIN = {
    "airquality": ("Ozone ~ Wind + Temp + Solar", {}),
    "brandsma": ("lpo ~ iqv + ses + sex", {"groups": "sch"}),
    "titanic": ("survived ~ sex + age + passengerClass", {"family": "binomial"}),
    "nhanes2": ("chl ~ age + bmi", {}),
}


@pytest.mark.parametrize("name", ["airquality", "brandsma"])
def test_real_tables_agree_with_mice(real, name):
    peer = real("peers").query("data == @name and peer == 'mice'")
    results = mm.fit(PLAIN[name][0], real(name), **PLAIN[name][1])
    assert results.method == "mi" and not results.warnings
    assert (np.abs(results.params.to_numpy() - peer.estimate) < 0.5 * peer.std_error).all()


def test_extrapolation_draws_a_warning(real):
    with pytest.warns(mm.MdlmissWarning, match=r"'tv' is observed only where 'age' is between 8\.859"):
        results = mm.fit("tv ~ age + gen + phb + reg", real("boys"), m=5)
    assert results.diagnostics().flagged == ("extrapolation",)


def test_no_observed_outcome_of_muscatine_is_set_aside(real):
    model = {"formula": "numobese ~ female + cage + I(cage^2)", "data": real("muscatine"), "family": "binomial"}
    model |= {"groups": "id", "time": "occasion", "mechanism": "mar"}
    with pytest.warns(mm.MdlmissWarning, match="2,344 outcomes.*method='mi'"):
        mm.fit(**model, method="ipw")
    results, peer = mm.fit(**model, method="mi", m=10), real("peers").query("data == 'muscatine'")
    assert "9,856 outcomes used" in str(results.summary())
    within(results, peer.estimate.to_numpy(), 1)


def counts_and_shares(n=8000):
    rng = np.random.default_rng(0)
    x, t, years, trials = rng.normal(size=n), rng.integers(2, size=n), rng.lognormal(size=n), rng.choice([1, 2, 50], n)
    wins = rng.binomial(trials, 1 / (1 + np.exp(1 - x - t)))
    outcomes = {"count": rng.poisson(years * np.exp(x + t)), "cost": rng.gamma(3, np.exp(x + t) / 3)}
    return pd.DataFrame({"x": x, "t": t, "years": years, "wins": wins, "losses": trials - wins} | outcomes), rng


@pytest.mark.parametrize("shares", [(0.3, 0.05, 0), (0, 0.3, 0.2)])
@pytest.mark.parametrize(
    ("outcome", "columns", "how"),
    [
        ("count", ["count"], {"family": "poisson", "exposure": "years"}),
        ("cost", ["cost"], {"family": "gamma"}),
        ("cbind(wins, losses)", ["wins", "losses"], {}),
    ],
)
def test_strong_effects_survive_a_link_that_is_not_linear(outcome, columns, how, shares):
    whole, rng = counts_and_shares()
    data = whole.astype(float)
    for names, share in zip((columns, ["x"], ["t"]), shares, strict=True):
        data.loc[rng.random(len(data)) < share, names] = np.nan
    found, expected = (
        mm.fit(f"{outcome} ~ x + t", data, m=5, **how),
        mm.fit(f"{outcome} ~ x + t", whole, method="cc", **how),
    )
    assert found.method == "mi" and ((found.params - expected.params).abs() < 2.5 * found.bse).all()
    assert (found.bse < 2 * expected.bse).all()


def test_counts_are_trusted_if_their_exposures_differ_or_they_scatter_as_their_family_does():
    data, rng = counts_and_shares(600)
    counts = {"tame": rng.poisson(np.exp(1 + data.x)), "wild": rng.poisson(3 * data.cost)}
    data = data.assign(x=data.x.mask(data.index % 4 == 0), **counts)
    for outcome, exposure, trusted in (("tame", None, True), ("wild", None, False), ("wild", "years", True)):
        results = mm.fit(f"{outcome} ~ x + t", data, family="poisson", exposure=exposure, method="mi", m=2)
        assert ("compatible with the model" in str(results.summary())) == trusted
