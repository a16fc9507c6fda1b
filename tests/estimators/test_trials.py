"""Binomial outcomes of several trials. The tables are simulated."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.special import expit

import mdlmiss as mm
from tests.support import assert_valid, stacked_errors

pytestmark = pytest.mark.filterwarnings("ignore::mdlmiss.MdlmissWarning")


def doses(rng, n):
    x, z, trials = rng.normal(size=n), rng.normal(size=n), rng.integers(1, 30, n)
    cured = rng.binomial(trials, expit(-0.3 + 0.6 * x + 0.4 * z)).astype(float)
    table = pd.DataFrame({"x": x, "z": z, "n": trials, "cured": cured, "failed": trials - cured})
    table["s"] = (cured / trials - expit(-0.3 + 0.6 * x + 0.4 * z)) * 5 + rng.normal(size=n)
    seen = rng.random(n) < expit(1 + 0.7 * table.s)
    return table.assign(
        c=table.cured.where(seen),
        f=table.failed.where(seen),
        mar=table.z.where(rng.random(n) < expit(2 * cured / trials)),
        mnar=table.z.where(rng.random(n) < expit(1 + z / 2)),
    )


DATA = doses(np.random.default_rng(0), 300)


@pytest.mark.parametrize("outcome", ["cbind(cured, failed)", "cbind(cured, n - cured)", "cured + failed"])
@pytest.mark.parametrize(("ours", "theirs"), [("sandwich", "HC0"), ("nonrobust", "nonrobust")])
def test_complete_data_give_the_fit_of_statsmodels(outcome, ours, theirs):
    expected = smf.glm("cured + failed ~ x + z", DATA, family=sm.families.Binomial()).fit(cov_type=theirs, tol=1e-13)
    found = mm.fit(f"{outcome} ~ x + z", DATA, family="binomial", cov_type=ours)
    assert_allclose([found.params, found.bse], [expected.params, expected.bse], atol=1e-7)
    assert_allclose(found.fittedvalues, expected.fittedvalues, atol=1e-7)
    assert "cannot take cbind" in " ".join(str(found.summary()).split())


def test_a_row_is_its_trials_one_by_one_in_a_cluster():
    single = DATA.loc[DATA.index.repeat(DATA.n)].rename_axis("row").reset_index()
    single["y"] = 1.0 * (single.groupby("row").cumcount() < single.cured)
    expected = mm.fit("y ~ x + z", single, groups="row", family="binomial", method="cc", cov_type="small-sample")
    found = mm.fit("cbind(cured, failed) ~ x + z", DATA, cov_type="small-sample")
    assert_allclose([found.params, found.bse, found.df], [expected.params, expected.bse, expected.df], rtol=1e-6)


def test_a_table_of_a_few_cells_is_pointed_to_the_classical_errors():
    assert any("cov_type='nonrobust'" in text for text in mm.fit("cbind(cured, failed) ~ x", DATA.head(12)).warnings)
    assert not mm.fit("cbind(cured, failed) ~ x", DATA.head(12), cov_type="nonrobust").warnings


def test_rows_with_no_trials_count_for_nothing():
    padded = pd.concat([DATA, DATA.head(20).assign(cured=0.0, failed=0.0)])
    one, other = (mm.fit("cbind(cured, failed) ~ x + z", data) for data in (DATA, padded))
    assert_allclose([one.params, one.bse], [other.params, other.bse], rtol=1e-8)


def test_aipw_weights_the_outcomes_models_by_the_trials_and_not_the_missingness_model():
    res = mm.fit("cbind(c, n - c) ~ x", DATA, missing="~ s", impute="~ x + s", cov_type="sandwich")
    seen, n = DATA.c.notna().to_numpy(), DATA.n.to_numpy()
    y, (x, u, v) = (
        DATA.c.fillna(0).to_numpy() / n,
        (sm.add_constant(DATA[list(k)].to_numpy()) for k in ("x", "s", "xs")),
    )

    def rows(theta):
        mean, prob, h = expit(x @ theta[:2]), expit(u @ theta[2:4]), expit(v @ theta[4:])
        pulls = n * (h + seen * (y - h) / prob - mean), seen - prob, n * seen * (y - h)
        return np.hstack([terms * pull[:, None] for terms, pull in zip((x, u, v), pulls, strict=True)])

    at = np.r_[res.params, res.working_models["missing"].params, res.working_models["impute"].params]
    assert res.method == "aipw"
    assert_allclose(res.bse, stacked_errors(rows, at)[:2], rtol=1e-5)


def test_where_the_trials_are_missing_too_the_default_weights():
    res = mm.fit("cbind(c, f) ~ x", DATA, surrogate="~ s")
    assert (res.method, res.n_incomplete) == ("ipw", DATA.c.isna().sum())
    with pytest.raises(mm.MdlmissError, match=r"trials is unknown.*n - successes"):
        mm.fit("cbind(c, f) ~ x", DATA, method="aipw")


def test_each_kind_of_gap_is_handled_without_bias():
    fits = {
        "outcome": {"formula": "cbind(c, f) ~ x + z", "surrogate": "~ s"},
        "covariate": {"formula": "cbind(cured, failed) ~ x + mar"},
        "mnar": {"formula": "cbind(cured, failed) ~ x + mnar", "mechanism": "mnar", "method": "acc2"},
    }
    design = mm.SimulationDesign(doses, {"Intercept": -0.3, "x": 0.6}, fits, 400)
    assert_valid(mm.simulate(design, reps=60, progress=False).table)


@pytest.mark.parametrize("method", ["aipw", "ipw", "cc", "gee"])
def test_over_visits_equal_trials_change_nothing(method):
    rng = np.random.default_rng(1)
    data = DATA.assign(id=DATA.index // 3, t=DATA.index % 3, k=rng.binomial(40, 0.4, 300))
    data = data[data.t <= rng.choice(3, 100, p=[0.2, 0.2, 0.6])[data.id]]
    mechanism = "mcar" if method == "gee" else "mar"
    model = {"groups": "id", "time": "t", "family": "binomial", "method": method, "mechanism": mechanism}
    found, expected = (mm.fit(f"{outcome} ~ t", data, **model) for outcome in ("cbind(k, 40 - k)", "I(k / 40)"))
    assert_allclose([found.params, found.bse], [expected.params, expected.bse], rtol=1e-6)


@pytest.mark.parametrize(
    ("formula", "more", "message"),
    [
        ("cbind(cured, n - 2 * cured) ~ x", {}, r"negative count in \d+ rows \(labels"),
        ("cbind(cured, failed) ~ x", {"family": "poisson"}, "is binomial"),
        ("cbind(cured, failed, n) ~ x", {}, r"Write cbind\(successes, failures\)"),
        ("x ~ cbind(cured, failed)", {}, "for a binomial outcome"),
        ("cured + failed ~ x", {}, "exactly one outcome"),
        ("cbind(cured, failed) ~ x", {"method": "cel"}, "cannot take cbind.*'cc' can"),
        ("cbind(cured, failed) ~ mar", {"selection": "~ x"}, "cannot take cbind.*with missing="),
    ],
)
def test_what_cannot_be_fitted_is_refused(formula, more, message):
    with pytest.raises(mm.MdlmissError, match=message):
        mm.fit(formula, DATA, **more)
