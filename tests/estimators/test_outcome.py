import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import expit
from scipy.stats import norm

import mdlmiss as mm
from tests.support import assert_valid, draw, stacked_errors

BSI = {
    "formula": "gsi ~ age + girl + int",
    "missing": "~ bgsi + winter + summer + age + girl + int",
    "surrogate": "~ bgsi + winter + summer",
}


@pytest.mark.parametrize(
    ("method", "cov_type", "errors"),
    [
        ("cel-aipw", "doubly-robust", [1.060003, 0.062872, 0.266539, 0.269215]),
        ("cel-aipw", "missing-model", [1.038105, 0.062084, 0.260707, 0.261303]),
        ("cel-aipw", "efficient", [1.051890, 0.062951, 0.262726, 0.263635]),
        ("cel-aipw", "sandwich", [1.213156, 0.072393, 0.272999, 0.274854]),
        ("cel-ipw", "missing-model", [1.150080, 0.068263, 0.288368, 0.288167]),
    ],
)
def test_bsi_reference_values(study, method, cov_type, errors):
    params = {
        "cel-aipw": [-5.737311, 0.175992, 0.783207, 0.260750],
        "cel-ipw": [-5.224784, 0.152167, 0.688367, 0.155543],
    }
    results = mm.fit(data=study("bsi"), **BSI, method=method, cov_type=cov_type, bandwidth=1.0, exact=True)
    assert_allclose(results.params, params[method], atol=1e-5)
    assert_allclose(results.bse, errors, rtol=1e-4)


def test_bsi_published_tables(study):
    def fit(**more):
        return mm.fit(data=study("bsi"), **BSI, **more)

    assert_allclose(fit(method="aipw").params, [-5.538217, 0.164633, 0.733833, 0.267272], atol=1e-5)
    default, cases = fit(method="cel-aipw"), fit(method="cc", cov_type="nonrobust")
    assert (default.method, default.nobs, default.n_incomplete, cases.nobs) == ("cel-aipw", 420, 204, 216)
    model = default.working_models["missing"]
    assert_allclose(model.params, [0.473, -0.148, 0.830, 0.513, -0.067, 0.042, 0.165], atol=5.1e-4)
    assert_allclose(model.bse, [0.819, 0.064, 0.244, 0.245, 0.049, 0.204, 0.201], atol=5.1e-4)
    assert_allclose(cases.params, [-5.231, 0.139, 0.634, 0.200], atol=5.1e-4)
    assert_allclose(cases.bse, [1.195, 0.071, 0.294, 0.296], atol=5.5e-4)  # the thesis rounds 0.29546 twice
    assert_allclose(cases.bse, sm.formula.ols(BSI["formula"], study("bsi")).fit().bse)
    assert (abs(default.params - [-5.531, 0.164, 0.745, 0.277]) < 0.25 * np.array([1.098, 0.066, 0.265, 0.266])).all()
    weighted = fit(method="cel-ipw").params
    assert (abs(weighted - [-5.393, 0.164, 0.651, 0.186]) < 0.25 * np.array([1.208, 0.074, 0.290, 0.289])).all()


@pytest.mark.parametrize("method", ["aipw", "ipw"])
@pytest.mark.parametrize("link", ["logit", "probit", "known"])
@pytest.mark.parametrize(("family", "groups"), [("gaussian", None), ("binomial", "id"), ("poisson", None)])
def test_sandwich_is_that_of_the_stacked_equations(method, link, family, groups):
    data = draw("han-2.1", 300).assign(id=np.arange(300) // 3, p=lambda d: expit(0.5 - 0.2 * d.s + 0.4 * d.x1))
    data["y"] = {"gaussian": data.y, "binomial": (data.y > 4) + 0 * data.y, "poisson": data.y.abs().round()}[family]
    mean = {"gaussian": lambda eta: eta, "binomial": expit, "poisson": np.exp}[family]
    how = {"missing": mm.Known("p")} if link == "known" else {"missing": "~ x1 + s", "missing_link": link}
    how["cov_type"] = "sandwich"
    results = mm.fit("y ~ x1 + x2", data, impute="~ x1 + s", family=family, method=method, groups=groups, **how)
    x, z = (sm.add_constant(data[names]).to_numpy() for names in (["x1", "x2"], ["x1", "s"]))
    seen, y = data.y.notna().to_numpy(), data.y.fillna(0).to_numpy()

    def rows(theta):
        beta, rest = theta[:3], theta[3:]
        prob, blocks = data.p.to_numpy(), []
        if link != "known":
            eta = z @ rest[:3]
            prob = expit(eta) if link == "logit" else norm.cdf(eta)
            blocks.append(z * ((seen - prob) * (1 if link == "logit" else norm.pdf(eta) / prob / (1 - prob)))[:, None])
        residual = seen / prob * (y - mean(x @ beta))
        if method == "aipw":
            predicted = mean(z @ rest[-3:])
            blocks.append(z * (seen * (y - predicted))[:, None])
            residual -= (seen / prob - 1) * (predicted - mean(x @ beta))
        return np.hstack([x * residual[:, None], *blocks])

    theta = np.concatenate([results.params, *(model.params for model in results.working_models.values())])
    assert_allclose(results.bse, stacked_errors(rows, theta, data.id.to_numpy() if groups else None)[:3], rtol=1e-4)


def test_default_working_models_hold_the_terms_and_surrogates():
    results = mm.fit("y ~ x1:x2 + I(x1**2)", draw("han-2.1", 300), surrogate="~ s", method="aipw")
    for model in results.working_models.values():
        assert set(model.params.index) == {"Intercept", "x1", "x2", "x1:x2", "I(x1 ** 2)", "s"}
    constant = mm.fit("y ~ x1", draw("han-2.1", 300), mechanism="mcar", method="ipw")
    assert list(constant.working_models["missing"].params.index) == ["Intercept"]


def test_duplicating_every_row_within_its_cluster_adds_no_information():
    data = draw("han-2.1", 300).assign(id=np.arange(300))
    model = {
        "formula": "y ~ x1 + x2",
        "surrogate": "~ s",
        "groups": "id",
        "bandwidth": 0.8,
        "cov_type": "outcome-model",
    }
    once, twice = (mm.fit(data=table, exact=True, **model) for table in (data, data.loc[data.index.repeat(2)]))
    assert_allclose(twice.bse, once.bse, rtol=2e-3)  # the n - 1 in the covariate's standard deviation differs


def test_many_covariates_fall_back_and_say_so():
    data, model = draw("many-covariates", 500), mm.simulation_designs()["many-covariates"].fits["default"]
    default, plain = mm.fit(data=data, **model), mm.fit(data=data, **model | {"method": "aipw"})
    assert default.method == "aipw" and not default.warnings
    assert "too thin for CEL" in str(default.summary())
    assert_allclose(default.params, plain.params)
    assert ((default.bse > plain.bse) & (default.bse < 1.15 * plain.bse)).all()
    with pytest.warns(mm.MdlmissWarning, match="Fell back to 'aipw', with sandwich errors"):
        asked = mm.fit(data=data, **model | {"cov_type": "efficient"})
    assert asked.cov_type == "sandwich"


@pytest.mark.parametrize("term", ["rare", "bs(x1, df=12)"])
def test_a_term_that_smoothing_cannot_identify_falls_back(term):
    data = draw("han-2.1", 600).assign(rare=np.arange(600) < 2)
    assert mm.fit(f"y_full ~ x2 + {term}" + " + x1" * (term == "rare"), data).method == "cc"


def test_monte_carlo_double_robustness_and_efficiency():
    labels = ["cel-aipw both", "cel-aipw missing", "cel-aipw impute"]
    table = mm.simulate("han-2.1", reps=250, fits=[*labels, "aipw both", "cc"]).table
    assert_valid(table.loc[labels])
    assert table.rmse["cel-aipw both", "x1"] < 0.8 * table.rmse["aipw both", "x1"]
    assert table.bias["cc", "Intercept"] < -4 * table.bias_mcse["cc", "Intercept"]
