"""Predictions, tests of terms, ratios and marginal effects."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import expit

import mdlmiss as mm
from mdlmiss.cli import main
from tests.problems import EXAMPLES, METHODS
from tests.support import draw, numerical_jacobian, stacked_errors

pytestmark = pytest.mark.filterwarnings("ignore::mdlmiss.MdlmissWarning")


def table(n=800):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=n), "d": rng.integers(2, size=n), "g": rng.choice(["a", "b", "c"], n)})
    eta = -0.3 + 0.6 * data.x + 0.5 * data.d + 0.4 * (data.g == "b")
    outcomes = {"gaussian": eta + rng.normal(size=n), "binomial": 1.0 * (rng.random(n) < expit(eta))}
    return data.assign(**outcomes, poisson=rng.poisson(np.exp(eta)), site=np.where(data.x > 0.3, "north", "south"))


def both(family, terms):
    formula, kind = f"{family} ~ {terms}", getattr(sm.families, family.capitalize())()
    theirs = sm.formula.glm(formula, table(), family=kind).fit(cov_type="HC0", tol=1e-13)
    return mm.fit(formula, table(), family=family, method="cc", cov_type="sandwich"), theirs


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_predictions_terms_and_effects_are_those_of_statsmodels(family):
    ours, theirs = both(family, "x + d + g")
    new = table().iloc[5:9]
    found = ours.get_prediction(new).summary_frame(0.1)
    pd.testing.assert_frame_equal(found, theirs.get_prediction(new).summary_frame(0.1).set_axis(new.index), atol=1e-8)
    expected = theirs.wald_test_terms(scalar=True).table.astype(float)
    tests = ours.wald_test_terms().table.loc[expected.index]
    assert_allclose(tests.drop(columns="pvalue"), expected.drop(columns="pvalue"), rtol=1e-6)
    assert_allclose(tests.pvalue, expected.pvalue, atol=1e-8)
    effects = theirs.get_margeff(dummy=True).summary_frame().iloc[:, :2]
    for name in "xd":
        assert_allclose(ours.marginal_effects(name)[["estimate", "std_error"]].iloc[0], effects.loc[name], atol=1e-8)


@pytest.mark.parametrize("scale", ["difference", "ratio"])
def test_effects_follow_curves_interactions_and_groups(scale):
    ours, theirs = both("binomial", "x * d + I(x**2) + C(g, Treatment('b'))")
    data = table()

    shares, designs = pd.get_dummies(data.site).pipe(lambda m: m / m.sum()).to_numpy(), {}

    def means(params, **changed):
        if (key := str(changed)) not in designs:
            designs[key] = sm.formula.glm(theirs.model.formula, pd.concat([data, data.assign(**changed)])).exog[
                len(data) :
            ]
        return expit(designs[key] @ params) @ shares

    link = np.log if scale == "ratio" else np.asarray
    wanted = {
        "g": lambda p: np.column_stack([link(means(p, g=level)) - link(means(p, g="b")) for level in "ac"]).ravel(),
        "x": lambda p: (link(means(p, x=data.x + 1e-4)) - link(means(p, x=data.x - 1e-4))) / 2e-4,
    }
    for name, function in wanted.items():
        found, slopes = (
            ours.marginal_effects(name, by="site", scale=scale),
            numerical_jacobian(function, theirs.params, 1e-4),
        )
        assert_allclose(link(found.estimate), function(theirs.params.to_numpy()), atol=1e-7)
        assert_allclose(found.std_error, np.sqrt(np.diag(slopes @ theirs.cov_params() @ slopes.T)), rtol=1e-5)
    sign = "/" if scale == "ratio" else "-"
    found = ours.marginal_effects("g", by="site", scale=scale)
    assert found.iloc[:2, :2].to_numpy().tolist() == [["north", f"a {sign} b"], ["north", f"c {sign} b"]]
    assert list(found)[2:] == list(ours.tidy())[1:] and len(found.plot().axes) == 1
    assert_allclose(
        ours.marginal_means("x", at=[0, 1]).estimate, [ours.predict(data.assign(x=v)).mean() for v in (0, 1)]
    )


def test_least_squares_means_and_the_f_test_match_sas(real):
    how = {"groups": "USUBJID", "time": "AVISIT", "method": "mmrm", "cov_type": "satterthwaite"}
    results = mm.fit("FEV1 ~ RACE + SEX + ARMCD*AVISIT", real("fev"), **how)
    means = results.marginal_means("ARMCD", by="AVISIT", equal_weights=True).query("AVISIT == 'VIS4'")
    assert means.level.tolist() == ["PBO", "TRT"]
    assert_allclose(means[["estimate", "std_error"]], [[48.3855, 1.1886], [52.7841, 1.1877]], atol=5e-4)
    row = results.wald_test_terms().table.loc["ARMCD:AVISIT"]
    assert (round(row.statistic, 2), row.df_constraint, round(row.df_denom)) == (0.26, 3, 148)
    last = results.marginal_effects("ARMCD", by="AVISIT").iloc[-1]
    assert last.p_value == pytest.approx(results.t_test("ARMCD[T.TRT] + ARMCD[T.TRT]:AVISIT[T.VIS4]").pvalue[0])


@pytest.mark.parametrize("method", ["mmrm", "mi"])
def test_those_who_left_count_in_the_average(method):
    data = draw("trial-delta", 100)
    results = mm.fit("y ~ C(visit) * (base + drug)", data.dropna(), groups="id", time="visit", method=method)
    found = results.marginal_means("drug", by="visit").query("level == 1")
    assert_allclose(found.estimate, results.predict(data.assign(drug=1)).groupby(data.visit).mean())


@pytest.mark.parametrize("method", ["aipw", "ipw", "mi"])
def test_gaps_in_a_covariate_are_weighted_or_imputed(method):
    data = draw("risk-difference", 30_000)
    results = mm.fit("y ~ treated + x", data, family="binomial", method=method)
    effect, overall = results.marginal_effects("treated").iloc[0], results.marginal_means().iloc[0]
    assert (
        abs(effect.estimate - mm.simulation_designs()["risk-difference"].truth["risk difference"])
        < 3 * effect.std_error
    )
    assert abs(overall.estimate - data.y.mean()) < 0.003 < data.y.mean() - results.predict().mean()


def test_weighted_errors_are_the_stacked_sandwich_less_the_covariates_own_scatter():
    data = draw("risk-difference", 20_000)
    results = mm.fit("y ~ treated + x", data, family="binomial", method="ipw", missing="~ y + treated")
    found, seen = results.marginal_means("treated").iloc[1], data.x.notna().to_numpy()
    x, z = (sm.add_constant(data[names].fillna(0).to_numpy()) for names in (["treated", "x"], ["y", "treated"]))

    def rows(theta):
        weights, treated = seen / expit(z @ theta[4:]), expit(x @ theta[1:4] + theta[2] * (1 - x[:, 1]))
        scores = x * (weights * (z[:, 1] - expit(x @ theta[1:4])))[:, None]
        return np.column_stack([weights * (treated - theta[0]), scores, z * (seen - expit(z @ theta[4:]))[:, None]])

    at = np.array([found.estimate, *results.params, *results.working_models["missing"].params])
    scatter = np.average(
        (results.predict(data.assign(treated=1))[seen] - found.estimate) ** 2, weights=1 / expit(z @ at[4:])[seen]
    )
    assert found.std_error == pytest.approx(np.sqrt(stacked_errors(rows, at)[0] ** 2 - scatter / 20_000), rel=0.02)


def test_a_fit_without_weights_refuses_unless_the_gaps_do_not_matter():
    data = table().assign(x=lambda d: d.x.mask(d.gaussian > 1.5))
    results = mm.fit("gaussian ~ x + d", data)
    with pytest.raises(mm.MdlmissError, match="averages over 'x', which has gaps"):
        results.marginal_means("d")
    for name in "xd":
        assert_allclose(
            results.marginal_effects(name).iloc[0, 1:].astype(float),
            results.tidy().set_index("term").loc[name],
            rtol=1e-6,
        )
    assert results.get_prediction().summary_frame().isna().all(axis=1).equals(data.x.isna())


def test_a_survey_s_weights_and_degrees_of_freedom_are_used():
    data, how = draw("survey", 1500), mm.simulation_designs()["survey"].fits["full data"]
    results = mm.fit(data=data, **how)
    assert results.marginal_means().estimate[0] == pytest.approx(np.average(data.y_full, weights=data.w))
    assert_allclose(results.marginal_effects("z").iloc[0, 1:].astype(float), results.tidy().iloc[2, 1:].astype(float))
    assert (results.wald_test_terms().table.df_denom == 28).all()


@pytest.mark.parametrize(("name", "method"), METHODS)
def test_every_method_predicts_tests_terms_and_has_slopes(name, method):
    example = EXAMPLES[name]
    results = example.fit(example.data(), method)
    found = results.get_prediction(example.data().head(12)).summary_frame().dropna()
    assert ((found.mean_ci_lower < found["mean"]) & (found["mean"] < found.mean_ci_upper)).all() and len(found)
    assert results.wald_test_terms().table.pvalue[example.covariate] == pytest.approx(
        results.pvalues[example.covariate]
    )
    assert results.marginal_effects(example.covariate).std_error[0] == pytest.approx(results.bse[example.covariate])


def test_a_partially_linear_prediction_does_not_depend_on_the_origin():
    data = draw("liang-curved", 400)
    found = mm.fit("y ~ x + smooth(z)", data).get_prediction({"x": [2.0], "z": [0.5]})
    moved = mm.fit("y ~ x + smooth(z)", data.assign(x=data.x - 2)).curve([0.5])
    assert_allclose([found.predicted_mean, found.se_mean], [moved.estimate, moved.std_error], rtol=1e-6)


@pytest.mark.parametrize(
    ("formula", "family", "name"),
    [
        ("binomial ~ x", "binomial", "odds ratio"),
        ("binomial ~ x", "poisson", "risk ratio"),
        ("poisson ~ x", "poisson", "rate ratio"),
        ("np.log(poisson + 1) ~ x", "gaussian", "ratio of geometric means"),
    ],
)
def test_ratios_are_named_by_the_link(formula, family, name):
    results = mm.fit(formula, table(), family=family, method="cc")
    found, ends = results.tidy(exponentiate=True), ["estimate", "conf_low", "conf_high"]
    assert found.columns.name == name and found.p_value.equals(results.tidy().p_value)
    assert_allclose(found[ends], np.exp(results.tidy()[ends]))
    text = str(results.summary(exponentiate=True))
    assert name.split()[0] in text and f"{found.conf_high[1]:.4f}" in text
    assert name in str(mm.compare(results, exponentiate=True))


def test_the_command_shows_ratios(tmp_path, capsys):
    table().to_csv(path := tmp_path / "t.csv", index=False)
    assert main(["fit", "binomial ~ d", str(path), "--family", "binomial", "--exponentiate", "--format", "json"]) == 0
    found, counts = json.loads(capsys.readouterr().out), pd.crosstab(table().d, table().binomial)
    odds = counts[1] / counts[0]
    assert found["scale"] == "odds ratio" and found["coefficients"][1]["estimate"] == pytest.approx(odds[1] / odds[0])
    assert main(["fit", "gaussian ~ d", str(path), "--exponentiate"]) == 1 and "no ratio" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("terms", "call", "message"),
    [
        ("x + d", lambda r: r.marginal_means("x"), "give its values"),
        ("x + d", lambda r: r.marginal_effects("D"), "Did you mean 'd'"),
        ("x + d", lambda r: r.marginal_effects("d", by="d"), "names a variable twice"),
        ("x + d", lambda r: r.marginal_effects("d", by="x"), "800 groups"),
        ("x + d", lambda r: r.marginal_effects("d", by="sight"), "not a column"),
        ("x + d", lambda r: r.marginal_effects("d", scale="odds"), "not known"),
        ("x + d", lambda r: r.marginal_effects("d", scale="ratio"), "positive means"),
        ("g", lambda r: r.marginal_means("g", at=["q"]), "values of 'g'"),
        ("I(x > 0)", lambda r: r.marginal_effects("x"), "only in steps"),
        ("pd.qcut(x, 3)", lambda r: r.marginal_effects("x"), "a column of its own"),
        ("d + smooth(x)", lambda r: r.marginal_means("d"), "only differences"),
    ],
)
def test_questions_without_an_answer_are_refused(terms, call, message):
    results = mm.fit(f"gaussian ~ {terms}", table(), method="cc")
    with pytest.raises(mm.MdlmissError, match=message):
        call(results)


def test_imbalance_that_remains_is_flagged(real):
    results = mm.fit("tv ~ age + gen + phb + reg", real("boys"), method="ipw")
    assert "balance" in results.diagnostics().flagged
    assert any("still differ from all rows in 'age'" in text for text in results.warnings)


def test_weights_that_leave_imbalance_warn_unless_an_imputation_model_helps():
    rng = np.random.default_rng(0)
    x = rng.exponential(size=2000)
    data = pd.DataFrame({"x": x, "y": np.where(x > 0.7, x + rng.normal(size=2000), np.nan)}).mask(
        lambda d: pd.DataFrame({"x": False, "y": rng.random(2000) < 0.6})
    )
    for method, warns in (("ipw", True), ("aipw", False)):
        results = mm.fit("y ~ x", data, method=method)
        assert results.diagnostics()["balance"].flagged
        assert any("still differ" in text for text in results.warnings) == warns
    assert (
        not mm.fit("y ~ x1 + x2", draw("han-2.1", 2000), surrogate="~ s", method="ipw").diagnostics()["balance"].flagged
    )


def test_every_printed_table_fits_the_page():
    long = "a_rather_long_name_for_a_covariate_of_the_study"
    results = mm.fit(f"gaussian ~ {long} * g * d", table(300).rename(columns={"x": long}), method="cel", bandwidth=2.0)
    reports = [results.summary(), results.diagnostics(), results.wald_test_terms(), mm.compare(*[results] * 7)]
    assert max(len(line) for report in reports for line in str(report).splitlines()) <= 100
    assert str(reports[-1]).count(f"{results.bse.iloc[-1]:.4f}") == 7 and "hull" not in str(reports[0]) + str(
        reports[1]
    )


@pytest.mark.parametrize(
    ("formula", "more"),
    [("y ~ arm", {}), ("y1 + y2 ~ arm", {}), ("y2 ~ arm", {"time": "visit"}), ("y2 ~ arm", {"time": ["y1", "y2"]})],
)
def test_a_table_with_a_column_for_each_visit_is_pointed_to_reshaping(formula, more):
    wide = pd.DataFrame({"id": range(9), "arm": np.arange(9) % 2, "y1": np.arange(9.0), "y2": np.arange(9.0) ** 2})
    with pytest.raises(mm.MdlmissError, match="wide_to_long"):
        mm.fit(formula, wide, groups="id", **more)


@pytest.mark.parametrize("method", ["mi", "mmrm"])
def test_visits_with_no_row_and_unknown_covariates_are_imputed_or_refused(method):
    rng, n = np.random.default_rng(0), 3000
    base, visit = rng.normal(size=n // 3).repeat(3), np.arange(n) % 3
    data = pd.DataFrame({"id": np.arange(n) // 3, "visit": visit, "base": base, "x": rng.normal(size=n)})
    data["y"] = base + data.x + rng.normal(size=n)
    stayed = (visit < 2) | (rng.random(n) < expit(-1.5 * base))
    results = mm.fit("y ~ C(visit) + base + x", data[stayed], groups="id", time="visit", method=method)
    assert results.marginal_effects("base").estimate[0] == pytest.approx(results.params["base"])
    if method == "mmrm":
        with pytest.raises(mm.MdlmissError, match="averages over 'x'"):
            results.marginal_means(by="visit")
    else:
        last = results.marginal_means(by="visit").iloc[-1]
        assert abs(last.estimate - data.y[visit == 2].mean()) < 3 * last.std_error < 0.3


@pytest.mark.parametrize("method", ["ipw", "mi"])
def test_a_blank_row_of_trials_leaves_means_weighted_by_trials(method):
    data = table().assign(trials=lambda d: np.where(d.x > 0, 50, 2))
    wins = np.random.default_rng(1).binomial(data.trials, expit(data.x))
    data = data.assign(wins=wins.astype(float), losses=data.trials - wins)
    data.loc[0, ["wins", "losses"]] = np.nan
    found = mm.fit("cbind(wins, losses) ~ x", data, method=method).marginal_means().estimate[0]
    assert found == pytest.approx(wins.sum() / data.trials.sum(), abs=0.002)


@pytest.mark.parametrize(
    ("formula", "how", "message"),
    [
        ("binomial ~ x + d", {"variable": "d", "by": "site"}, "no account of 'site'"),
        ("binomial ~ x + d", {"variable": "d", "by": 3}, "name of a column"),
        ("np.log(size) ~ d", {"variable": "d", "scale": "ratio"}, "geometric means"),
        ("gaussian ~ np.log(size)", {"variable": "size", "at": [0, 1]}, "not defined"),
        ("gaussian ~ size + offset(np.log(size))", {"variable": "size"}, "in the offset"),
    ],
)
def test_questions_with_no_sound_answer_are_refused(formula, how, message):
    data = table().assign(x=lambda d: d.x.mask(d.index % 5 == 0), size=lambda d: d.poisson + 1)
    results = mm.fit(
        formula,
        data,
        family="binomial" if "binomial" in formula else "gaussian",
        method="mi" if " x " in formula else "cc",
    )
    with pytest.raises(mm.MdlmissError, match=message):
        results.marginal_effects(**how)
