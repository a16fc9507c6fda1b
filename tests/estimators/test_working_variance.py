"""Working variances for a missing outcome, rlsr and gel."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import expit

import mdlmiss as mm
from tests.support import draw, stacked_errors

RIGHT = {"formula": "y ~ x1 + x2", "missing": "~ s + x1 + x2", "impute": "~ s + x1 + x2"}
VISITS = {"formula": "y ~ b + d + t", "groups": "id", "time": "t", "mechanism": "mcar"}


@pytest.mark.parametrize("method", ["ipw", "aipw"])
def test_a_known_variance_divides_the_score(method):
    data = draw("han-2.1", 400)
    results = mm.fit(data=data, **RIGHT, method=method, working_variance="variance", cov_type="sandwich")
    z, seen, y = (
        sm.add_constant(data[["s", "x1", "x2"]].to_numpy()),
        data.y.notna().to_numpy(),
        data.y.fillna(0).to_numpy(),
    )
    x = z[:, [0, 2, 3]]

    def rows(theta):
        prob, mean = expit(z @ theta[3:7]), x @ theta[:3]
        left = seen * (y - mean) / prob - (method == "aipw") * (seen / prob - 1) * (z @ theta[7:] - mean)
        pulls = [left / data.variance.to_numpy(), seen - prob, seen * (y - z @ theta[7:])]
        return np.hstack([one * pull[:, None] for one, pull in zip((x, z, z), pulls, strict=True)])

    at = [*results.params, *results.working_models["missing"].params, *sm.OLS(y[seen], z[seen]).fit().params]
    assert_allclose(results.bse, stacked_errors(rows, np.array(at))[:3], rtol=1e-6)


@pytest.mark.parametrize("method", ["ipw", "aipw", "han", "clq", "qzl", "rlsr"])
def test_a_constant_changes_nothing_and_the_true_variance_gains(method):
    data = draw("han-2.1", 1500).assign(flat=7.0)
    plain, flat, known, fitted = (
        mm.fit(data=data, **RIGHT, method=method, working_variance=v) for v in (None, "flat", "variance", "~ x1 + x2")
    )
    assert_allclose([flat.params, flat.bse], [plain.params, plain.bse], rtol=1e-5)
    for results in (known, fitted):
        assert ((results.params - [2, 1.6, 3]).abs() < 3.5 * results.bse).all() and results.bse["x1"] < plain.bse["x1"]
    assert fitted.working_models["working_variance"].params["x1"] > 0.2


def test_a_wrong_mean_draws_a_warning():
    data = draw("han-2.1", 2000)
    with pytest.warns(mm.MdlmissWarning, match="disagrees with the fit without a working variance"):
        results = mm.fit(data=data.assign(y=data.y + data.x1**2), **RIGHT, working_variance="variance")
    assert results.method == "aipw"


@pytest.mark.parametrize(
    ("given", "message"),
    [("x1", "must be a positive number"), ("~ y", "not on the outcome"), ("varience", "Did you mean")],
)
def test_bad_variances_are_refused(given, message):
    with pytest.raises(mm.MdlmissError, match=message):
        mm.fit(data=draw("han-2.1", 200), **RIGHT, method="aipw", working_variance=given)


def curved(n, family="gaussian"):
    rng = np.random.default_rng(0)
    x, s = rng.uniform(-2, 2, (2, n))
    eta = 0.5 * x + 0.5 * s + 0.6 * s**2 - 0.8
    y = eta + 0.4 * rng.normal(size=n) if family == "gaussian" else 1.0 * (rng.random(n) < expit(eta))
    return pd.DataFrame(
        {"y": np.where(rng.random(n) < expit(0.3 + s - 0.4 * x), y, np.nan), "whole": y, "x": x, "s": s}
    )


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
@pytest.mark.parametrize(("missing", "impute"), [("~ x + s", "~ x + s"), ("~ x", "~ x + s + I(s**2)")])
def test_rlsr_is_right_if_either_model_is(family, missing, impute):
    data = curved(20_000, family)
    results = mm.fit("y ~ x", data, missing=missing, impute=impute, family=family, method="rlsr")
    whole = mm.fit("whole ~ x", data, family=family, method="cc")
    assert ((results.params - whole.params).abs() < 3 * results.bse).all()


def test_rlsr_is_no_more_variable_than_aipw_or_ipw_with_a_wrong_outcome_model():
    data = curved(50_000)
    errors = {name: mm.fit("y ~ x", data, surrogate="~ s", method=name).bse for name in ("rlsr", "aipw", "ipw")}
    assert (errors["rlsr"] < errors["aipw"]).all() and (errors["rlsr"] < errors["ipw"]).all()


def test_gel_is_the_fixed_point_of_gee_and_its_variance_model():
    data = draw("han-song-wang-1", 200)
    results = mm.fit(data=data, **VISITS, method="gel", correlation="independence", working_variance="~ np.abs(b) + t")
    gamma = sm.families.Gamma(sm.families.links.Log())
    variance = sm.formula.glm("I(r**2) ~ np.abs(b) + t", data.assign(r=results.resid), family=gamma).fit().fittedvalues
    plain = sm.formula.wls(VISITS["formula"], data, weights=1 / variance).fit(
        cov_type="cluster", cov_kwds={"groups": data.id, "use_correction": False}
    )
    assert_allclose((results.params - plain.params) / plain.bse, 0, atol=1e-3)
    assert_allclose(results.bse, plain.bse, rtol=1e-3)
    x, y = plain.model.exog, data.y.to_numpy()
    engine = mm.empirical_likelihood(
        lambda b: pd.DataFrame(x * ((y - x @ b) / variance.to_numpy())[:, None]).groupby(data.id).sum().to_numpy(),
        plain.params.to_numpy(),
    )
    assert results.lr_test("t = 0.3").statistic == pytest.approx(
        engine.lr_test((np.eye(4)[3], 0.3)).statistic, rel=1e-2
    )
    low = results.conf_int(method="profile").loc["t", 0]
    assert results.lr_test(f"t = {low}").pvalue == pytest.approx(0.05, abs=1e-4) and f"{low:.4f}" in str(
        results.summary()
    )


def test_gel_gains_by_default_from_a_variance_for_each_visit():
    data = draw("han-song-wang-1", 500)
    gel, gee = (mm.fit(data=data, **VISITS, method=name, correlation="ar1") for name in ("gel", "gee"))
    assert (gel.bse < gee.bse).all() and len(gel.working_models["working_variance"].params) == 5


def test_gel_says_when_its_ratio_intervals_are_too_narrow():
    few, many = (str(mm.fit(data=draw("han-song-wang-1", n), **VISITS, method="gel").summary()) for n in (25, 200))
    assert "run narrow" in few and "run narrow" not in many and "LR marks" in many
