"""Every method works with every family and link that it accepts, in any units."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import mdlmiss as mm
from mdlmiss.estimators import _catalogue

pytestmark = pytest.mark.filterwarnings(
    "ignore::mdlmiss.MdlmissWarning", "ignore:The .* link function does not respect"
)
F, L = sm.families, sm.families.links
FAMILIES = {
    "gamma": lambda: F.Gamma(),
    "gamma identity": lambda: F.Gamma(L.Identity()),
    "inverse gaussian": lambda: F.InverseGaussian(),
    "gaussian log": lambda: F.Gaussian(L.Log()),
    "poisson": lambda: F.Poisson(),
    "poisson sqrt": lambda: F.Poisson(L.Sqrt()),
    "tweedie": lambda: F.Tweedie(var_power=1.5),
    "negative binomial": lambda: F.NegativeBinomial(alpha=0.5),
    "binomial log": lambda: F.Binomial(L.Log()),
    "binomial cloglog": lambda: F.Binomial(L.CLogLog()),
}


def study(binary, n=900):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.arange(n) // 3, "t": np.arange(n) % 3, "z": rng.uniform(-1, 1, n)})
    data["x"], data["s"] = rng.uniform(-1, 1, n // 3)[data.id], rng.uniform(-1, 1, n)
    mean = 1 / (1 + 0.2 * data.x + 0.1 * data.z)
    data["y"] = 1.0 * (rng.random(n) < 0.3 * mean) if binary else rng.gamma(8, mean / 8)
    data["seen"] = rng.random(n) < 0.8
    return data.assign(stays=data.seen.groupby(data.id).cummin())


PANEL = {"groups": "id", "time": "t"}
PROBLEMS = [
    (_catalogue.OUTCOME, "y", "seen", {"surrogate": "~ s"}),
    (_catalogue.COMPLETE, None, None, {}),
    (_catalogue.DROPOUT, "y", "stays", PANEL | {"mechanism": "mar"}),
    (_catalogue.UNBALANCED, "y", "seen", PANEL | {"mechanism": "mcar"}),
    (_catalogue.COVARIATE, "x", "seen", {}),
    (_catalogue.MNAR, "x", "seen", {"mechanism": "mnar"}),
    (_catalogue.TWO_PHASE, "x", "seen", {"selection": "~ y"}),
]
CALLS = {
    f"{problem.title}, {name}": (name, *rest)
    for problem, *rest in PROBLEMS
    for name, method in problem.methods.items()
    if not method.families and name != "el2"
}


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("call", CALLS)
def test_it_agrees_with_the_complete_table_in_any_units(call, family):
    (method, gappy, seen, model), binary = CALLS[call], family.startswith("binomial")
    whole = study(binary)
    data = whole.assign(**{gappy: whole[gappy].where(whole[seen])}) if gappy else whole
    formula = "y ~ x + t" if "time" in model else "y ~ x + z"
    results = mm.fit(formula, data, family=FAMILIES[family](), method=method, **model)
    expected = sm.formula.glm(formula, whole, family=FAMILIES[family]()).fit()
    assert results.converged and not any("Separation" in text for text in results.warnings)
    assert ((results.params - expected.params).abs() < 2.5 * results.bse).all()
    assert (results.bse / expected.bse).between(0.2, 2).all()
    # A count's units are its own, in CEL's test of neighbourhoods and in the default model for a covariate.
    counts = family.startswith("poisson") and (method.startswith("cel") or gappy == "x")
    for unit in () if binary or counts or family == "negative binomial" else (1e-9, 1e9):
        scaled = mm.fit(formula, data.assign(y=data.y * unit), family=FAMILIES[family](), method=method, **model)
        assert scaled.converged and not any("Separation" in text for text in scaled.warnings)
        assert_allclose(scaled.tvalues["x"], results.tvalues["x"], rtol=1e-3)


class Wedderburn(F.varfuncs.VarianceFunction):
    def __call__(self, mu):
        return mu**2 * (1 - mu) ** 2

    def deriv(self, mu):
        return 2 * mu - 6 * mu**2 + 4 * mu**3


@pytest.mark.parametrize("kind", [F.Binomial, F.Poisson, F.Gaussian])
def test_a_familys_own_variance_is_used_or_refused(kind):
    family, data = kind(L.Logit(), check_link=False), study(False).assign(y=lambda d: d.y / (1 + d.y))
    family.variance = Wedderburn()
    theirs = sm.formula.glm("y ~ x", data, family=family).fit(tol=1e-12, tol_criterion="params")
    assert_allclose(mm.fit("y ~ x", data, family=family, method="cc").params, theirs.params, atol=1e-7)
    with pytest.raises(mm.MdlmissError, match="its own variance"):
        mm.fit("y ~ x", data.assign(x=data.x.where(data.seen)), family=family, selection="~ z", method="sw")


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_a_level_with_no_events_is_separation_in_any_units(unit):
    data = study(False).assign(g=lambda d: d.id < 20, y=lambda d: unit * d.y * ~d.g)
    assert any("Separation" in text for text in mm.fit("y ~ g", data, family="poisson", method="cc").warnings)


@pytest.mark.parametrize("family", ["gamma", "gamma identity", "inverse gaussian", "binomial log"])
@pytest.mark.parametrize("model", [{"method": "aipw"}, {"mechanism": "mnar", "method": "acc2"}], ids=["aipw", "acc2"])
def test_a_covariates_tails_may_leave_the_range_of_the_link(family, model):
    whole, rng, chosen = study(False), np.random.default_rng(1), FAMILIES[family]()
    mean = chosen.link.inverse(-1.2 + whole.x.to_numpy() if family == "binomial log" else 1 + 0.8 * whole.x.to_numpy())
    whole["y"] = 1.0 * (rng.random(900) < mean) if family == "binomial log" else rng.gamma(8, mean / 8)
    results = mm.fit("y ~ x + z", whole.assign(x=whole.x.where(whole.seen)), family=chosen, **model)
    expected = mm.fit("y ~ x + z", whole, family=chosen, method="cc")
    assert results.converged and ((results.params - expected.params).abs() < 2.5 * results.bse).all()
    assert (results.bse / expected.bse).between(0.8, 2).all()


def test_gamma_converges_where_the_means_differ_ten_thousandfold():
    rng = np.random.default_rng(0)
    level = rng.integers(8, size=600)
    data = pd.DataFrame({"g": level, "y": rng.gamma(0.5, np.exp(1.3 * level))})
    results = mm.fit("y ~ 0 + C(g)", data, family="gamma", method="cc")
    assert results.converged
    assert_allclose(results.params, np.log(data.groupby("g").y.mean()), atol=1e-6)
