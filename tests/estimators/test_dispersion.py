"""The families "negative-binomial" and "gamma". The tables are simulated."""

import re
from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.special import expit

import mdlmiss as mm
from tests.problems import EXAMPLES, METHODS
from tests.support import draw

pytestmark = pytest.mark.filterwarnings("ignore::mdlmiss.MdlmissWarning")
NEGBIN = {"family": "negative-binomial", "cov_type": "sandwich"}


def visits(n, seed=0):
    rng = np.random.default_rng(seed)
    data = draw("han-2.1", n, seed).assign(x=rng.normal(size=n), years=rng.uniform(1, 3, n))
    data["frailty"] = rng.gamma(1.25, 0.8, n)
    data["k"] = rng.poisson(data.years * data.frailty * np.exp(0.5 + 0.4 * data.x)).astype(float)
    data["far"] = np.minimum(abs(data.frailty - 1), 1)
    return data.assign(seen=data.k.where(rng.random(n) < expit(2.5 - 3.5 * data.far)))


def alpha(results):
    return float(re.search(r"alpha = ([\d.]+)", str(results.summary()))[1])


def test_complete_data_give_the_maximum_likelihood_fit():
    data = visits(500)
    theirs = smf.negativebinomial("k ~ x", data, exposure=data.years).fit(method="newton", tol=1e-12, disp=0)
    ours = mm.fit("k ~ x", data, exposure="years", method="cc", **NEGBIN)
    assert_allclose(ours.params, theirs.params[:2], atol=1e-7)
    assert alpha(ours) == pytest.approx(theirs.params["alpha"], rel=1e-4)
    family = sm.families.NegativeBinomial(alpha=theirs.params["alpha"])
    for kind, name in (("sandwich", "HC0"), ("nonrobust", "nonrobust")):
        found = mm.fit("k ~ x", data, exposure="years", method="cc", family="negative-binomial", cov_type=kind)
        expected = smf.glm("k ~ x", data, exposure=data.years, family=family).fit(cov_type=name, tol=1e-13)
        assert_allclose(found.bse, expected.bse, rtol=1e-5)


def test_the_dispersion_is_that_of_the_complete_table_and_not_of_the_complete_rows():
    data = visits(20_000)
    whole, rows = (alpha(mm.fit(f"{y} ~ x", data, exposure="years", method="cc", **NEGBIN)) for y in ("k", "seen"))
    found = mm.fit("seen ~ x", data, exposure="years", surrogate="~ far", method="aipw", **NEGBIN)
    assert abs(alpha(found) - whole) < 0.04 < abs(rows - whole)


def test_counts_that_are_not_overdispersed_get_the_poisson_fit():
    data = visits(300).assign(k=np.random.default_rng(1).binomial(4, 0.5, 300))
    found = mm.fit("k ~ x", data, method="cc", **NEGBIN)
    assert alpha(found) == 0
    assert_allclose(found.params, mm.fit("k ~ x", data, method="cc", family="poisson").params, atol=1e-9)


@pytest.mark.parametrize(
    ("name", "method"), [(n, m) for n, m in METHODS if not EXAMPLES[n].problem.methods[m].families]
)
def test_each_name_is_its_statsmodels_family(name, method):
    example, rng = EXAMPLES[name], np.random.default_rng(0)
    data = example.data()
    outcome = example.arguments["formula"].split()[0]
    size = np.exp(1.5 + 0.3 * (data[outcome] - data[outcome].mean()) / data[outcome].std())
    counts = (1.0 + rng.poisson(size.fillna(1) * rng.gamma(3, 1 / 3, len(data)))) * (size / size)
    data = data.assign(**{outcome: counts})
    if name == "two-phase":
        example = replace(example, arguments=example.arguments | {"selection": mm.Strata([4])})
    found = example.fit(data, method, family="gamma")
    assert_allclose(found.params, example.fit(data, method, family=sm.families.Gamma(sm.families.links.Log())).params)
    found = example.fit(data, method, family="negative-binomial")
    # The default imputation model of a covariate follows the family's name, so there the fits are only close.
    expected = example.fit(data, found.method, family=sm.families.NegativeBinomial(alpha=alpha(found)))
    assert found.converged and alpha(found) > 0
    assert_allclose((found.params - expected.params) / found.bse, 0, atol=1 if example.gappy != "y" else 1e-3)
