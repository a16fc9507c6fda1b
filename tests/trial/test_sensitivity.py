"""sensitivity() after each kind of fit."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import expit

import mdlmiss as mm
from mdlmiss.cli import main
from tests.support import draw, stacked_errors

MODEL, TERM = "y ~ 0 + C(visit) + C(visit):(base + drug)", "C(visit)[3]:drug"
KINDS = {
    "mmrm": {"method": "mmrm"},
    "jump": {"mechanism": mm.Reference("drug", 0)},
    "mi": {"method": "mi", "m": 4},
    "aipw": {"mechanism": "mar"},
}


def trial(n=80):
    data = draw("trial-delta", n)
    return data.assign(arm=np.where(data.drug, "drug", "placebo"))


@pytest.fixture(scope="module", params=KINDS)
def results(request):
    return mm.fit(MODEL, trial().dropna(), groups="id", time="visit", **KINDS[request.param])


def test_zero_is_the_fit_and_a_shift_adds_its_own_regression(results):
    table, data = results.sensitivity([2, 0], where="arm == 'drug' and visit > 1").table, trial()
    at_zero, at_two = (rows.drop(columns="delta").reset_index(drop=True) for _, rows in table.groupby("delta"))
    assert list(table) == ["delta", *results.tidy()]
    pd.testing.assert_frame_equal(at_zero, results.tidy(), rtol=1e-7)
    shift = sm.formula.ols(MODEL, data.assign(y=2.0 * (data.y.isna() & (data.drug == 1) & (data.visit > 1)))).fit()
    assert_allclose(at_two.estimate - at_zero.estimate, shift.params, atol=1e-9)


@pytest.mark.parametrize(
    "where",
    [
        "drug == 1 & visit > 1",
        "not (`drug` == 0 or visit < 2)",
        "(drug %in% [1]) & (visit >= 2)",
        "arm in ['drug'] and 1 < visit <= 3",
        "drug == 1 and visit not in (0, 1)",
    ],
)
def test_conditions_may_be_spelt_as_in_r_or_pandas(where):
    results = mm.fit(MODEL, trial(), groups="id", time="visit", method="mmrm")
    assert results.sensitivity([1], where).table.equals(results.sensitivity([1], "(drug == 1) & (visit > 1)").table)


def test_the_tipping_point_is_where_the_interval_reaches_zero(results):
    wanted = "drug"
    found = results.sensitivity(np.arange(-1, 9), where="arm == wanted")
    point = found.tipping_point(f"{TERM} - 0.3")
    assert 0 < point < 8 and results.sensitivity([point], "drug == 1").contrast(TERM).conf_high[0] == pytest.approx(
        0.3, abs=1e-4
    )
    assert results.sensitivity([-1, 0], where=f"arm == {wanted!r}").tipping_point(f"{TERM} - 0.3") is None
    assert found.tipping_point("C(visit)[0]:drug") == 0 and TERM in str(found) and len(found.plot(TERM).axes) == 1


def test_two_arms_give_a_grid():
    results = mm.fit(MODEL, trial(200), groups="id", time="visit", method="mmrm")
    grid = results.sensitivity([[0, 1, 4], [-1, 0]], where=["drug == 1", "drug == 0"])
    alone, rows = results.sensitivity([0, 1, 4], where=trial(200).drug == 1), grid.table
    assert_allclose(rows[rows.delta_2 == 0].std_error, alone.table.std_error)
    points = grid.tipping_point(TERM)
    assert points[0] == pytest.approx(alone.tipping_point(TERM)) and points[-1] < points[0]
    assert len(grid.plot(TERM).axes) == 2 and "p-values" in str(grid)
    both = results.sensitivity([1], where=["drug == 1", "drug == 0"]).table
    assert_allclose(both.conf_low, results.sensitivity([1]).table.conf_low)


@pytest.mark.parametrize(
    ("design", "label"), [*(("trial-delta", name) for name in ("mmrm", "mi", "aipw")), ("trial-jump", "jump")]
)
def test_a_known_delta_is_recovered(design, label):
    design = mm.simulation_designs()[design]
    found = design.fits[label](design.generate(np.random.default_rng(0), 500 if label == "jump" else 2000))
    assert abs(found.params[TERM] - design.truth[TERM]) < 3 * found.bse[TERM]


def survey_of(family, n, delta=-1.0):
    """The outcome's mean is lower by delta, on the link's scale, where it is missing."""
    rng = np.random.default_rng(1)
    x, s = rng.normal(size=(2, n))
    lost = rng.random(n) < expit(-0.5 + 0.5 * s)
    eta = 0.3 + 0.5 * x + 0.4 * s + delta * lost
    y = 1.0 * (rng.random(n) < expit(eta)) if family == "binomial" else rng.poisson(np.exp(eta))
    return pd.DataFrame({"y": np.where(lost, np.nan, y), "whole": y, "x": x, "s": s})


@pytest.mark.parametrize("method", ["aipw", "mi"])
@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_other_families_shift_on_the_link_s_scale(family, method):
    data = survey_of(family, 20_000)
    rows = mm.fit("y ~ x", data, surrogate="~ s", family=family, method=method).sensitivity([-1, 0]).table
    gaps = (rows.estimate - np.tile(mm.fit("whole ~ x", data, family=family, method="cc").params, 2)) / rows.std_error
    assert gaps[:2].abs().max() < 3 and gaps[2] > 10


def test_shifted_aipw_errors_are_those_of_the_stacked_equations():
    data = survey_of("binomial", 400)
    results = mm.fit("y ~ x", data, surrogate="~ s", family="binomial", method="aipw", cov_type="sandwich")
    table, seen, y = results.sensitivity([0.8]).table, data.y.notna().to_numpy(), data.y.fillna(0).to_numpy()
    z = np.column_stack([np.ones(400), data.x, data.s])

    def rows(theta):
        prob, eta = expit(z @ theta[2:5]), z @ theta[5:]
        outcome = expit(eta) + seen * (y - expit(eta)) / prob + ~seen * (expit(eta + 0.8) - expit(eta))
        pulls = [outcome - expit(z[:, :2] @ theta[:2]), seen - prob, seen * (y - expit(eta))]
        return np.hstack([x * pull[:, None] for x, pull in zip((z[:, :2], z, z), pulls, strict=True)])

    at = np.concatenate([table.estimate, *(results.working_models[key].params for key in ("missing", "impute"))])
    assert_allclose(table.std_error, stacked_errors(rows, at)[:2], rtol=1e-6)


def test_a_covariate_is_shifted_after_imputation():
    data = survey_of("binomial", 600).rename(columns={"y": "b"})
    data = data.assign(y=data.x + data.whole + data.s, x=data.x.mask(data.index % 4 == 0))
    results = mm.fit("y ~ x + b", data, m=3, iterations=4)
    tables = mm.impute(data, 3, formula="y ~ x + b", columns=[], iterations=4)
    expected = mm.pool(
        mm.fit("y ~ x + b", t.assign(x=t.x + 2 * (data.x.isna() & (data.s > 0))), method="cc") for t in tables
    )
    found = results.sensitivity([2], where="s > 0", variable="x").table
    assert_allclose([found.estimate, found.std_error], [expected.params, expected.bse])
    assert results.sensitivity([0, 3], variable="b").contrast("b").estimate.diff().abs()[1] > 0.05
    with pytest.raises(mm.MdlmissError, match=r"No outcome is missing.*variable="):
        results.sensitivity([1])


def test_after_a_method_that_cannot_shift_it_says_so():
    data = draw("han-2.1", 300)
    results = mm.fit("y ~ x1 + x2", data, surrogate="~ s", method="cel-aipw")
    with pytest.warns(mm.MdlmissWarning, match="fits of 'aipw', which differ from it at delta 0"):
        table = results.sensitivity([0]).table
    assert_allclose(table.estimate, mm.fit("y ~ x1 + x2", data, surrogate="~ s", method="aipw").params)
    with pytest.raises(mm.MdlmissError, match=r"'cc' .* does not. Fit with method='mi'"):
        mm.fit("y ~ x1", data, method="cc").sensitivity([0])


@pytest.mark.parametrize(
    ("deltas", "more", "message"),
    [
        ([], {}, "deltas must be"),
        ([np.nan], {}, "deltas must be"),
        ([1], {"where": "durg == 1"}, "Did you mean 'drug'"),
        ([1], {"where": "base"}, "true or false"),
        ([1], {"where": "y > 0"}, "cannot be told"),
        ([1], {"where": "drug == 2"}, "nothing to shift"),
        ([1], {"where": ["drug == 1"] * 3}, "one condition, or two"),
        ([1], {"variable": "base"}, "after method='mi'"),
    ],
)
def test_bad_input_is_refused(deltas, more, message):
    with pytest.raises(mm.MdlmissError, match=message):
        mm.fit(MODEL, trial(), groups="id", time="visit", method="mmrm").sensitivity(deltas, **more)


def test_the_command(tmp_path, capsys):
    trial().to_csv(path := tmp_path / "trial.csv", index=False)
    call = [
        "fit",
        MODEL,
        str(path),
        "--groups",
        "id",
        "--time",
        "visit",
        "--covariance",
        "ar1",
        "--reference",
        "drug",
        "0",
    ]
    call += ["--strategy", "copy", "--deltas=0,8", "--where", "arm == 'drug'", "--tipping-point", f"{TERM} - 0.3"]
    assert main([*call, "--format", "json"]) == 0
    found = json.loads(capsys.readouterr().out)
    results = mm.fit(
        MODEL, path, groups="id", time="visit", covariance="ar1", mechanism=mm.Reference("drug", 0, "copy")
    )
    assert found["tipping_point"] == pytest.approx(
        results.sensitivity([0, 8], "drug == 1").tipping_point(f"{TERM} - 0.3")
    )
    assert found["cov_type"] == "jackknife" and len(found["sensitivity"]) == 24
    assert main(call) == 0 and "The tipping point is" in capsys.readouterr().out
    assert main([*call[:7], "--where", "drug == 1"]) == 1 and "needs --deltas" in capsys.readouterr().err


def test_an_outcome_cut_from_a_number_is_shifted_in_log_odds():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.integers(2, size=6000), "noise": rng.logistic(size=6000)})
    data["level"] = (data.x + data.noise).mask(rng.random(6000) < 0.4)
    results = mm.fit("I(level > 1) ~ x", data, family="binomial", method="mi")
    found = results.sensitivity([0, 1.5], where="x == 0").table.query("term == 'Intercept'").estimate.to_numpy()
    share = data.level[data.x == 0].isna().mean()
    assert found[0] == pytest.approx(results.params.Intercept)
    assert expit(found[1]) == pytest.approx((1 - share) * expit(found[0]) + share * expit(found[0] + 1.5), abs=0.01)


def test_deltas_that_leave_out_zero_find_the_same_tipping_point():
    results, term = mm.fit(MODEL, trial(), groups="id", time="visit", method="mmrm"), f"{TERM} - 0.3"
    expected = results.sensitivity(range(9), "drug == 1").tipping_point(term)
    far = results.sensitivity([300, 400], "drug == 1")
    assert far.tipping_point(term) == pytest.approx(expected, abs=1e-3) and "no delta" not in str(far)


def test_it_pickles(results):
    found = results.sensitivity([0, 9], "drug == 1")
    assert pickle.loads(pickle.dumps(found)).tipping_point(f"{TERM} - 0.3") == found.tipping_point(f"{TERM} - 0.3")


def test_shares_of_few_trials_are_shifted_in_log_odds():
    rng = np.random.default_rng(0)
    x, lost = rng.normal(size=4000), rng.random(4000) < 0.4
    data = pd.DataFrame({"x": x, "wins": rng.binomial(2, expit(x + 1.5 * lost))}).assign(losses=lambda d: 2 - d.wins)
    expected = mm.fit("cbind(wins, losses) ~ x", data, method="cc").params
    results = mm.fit("cbind(wins, losses) ~ x", data.mask(np.outer(lost, [0, 1, 1]) == 1), method="mi")
    found = results.sensitivity([1.5]).table.set_index("term")
    assert ((found.estimate - expected).abs() < 2.5 * found.std_error).all()
