"""Offsets and exposures, in every method. The tables are simulated."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.special import expit

import mdlmiss as mm
from tests.problems import EXAMPLES, METHODS
from tests.support import assert_valid, stacked_errors

pytestmark = pytest.mark.filterwarnings("ignore::mdlmiss.MdlmissWarning")
RATES = {"family": "poisson", "cov_type": "sandwich"}


def rates(rng, n):
    x, z, s = rng.normal(size=(3, n))
    years = np.exp(0.4 * x + rng.uniform(-1, 1, n))
    full = rng.poisson(years * np.exp(0.5 + 0.3 * x - 0.2 * z + 0.3 * s - 0.045)).astype(float)
    table = pd.DataFrame({"x": x, "z": z, "s": s, "years": years, "full": full, "id": np.arange(n) // 4})
    return table.assign(
        y=table.full.where(rng.random(n) < expit(1 + s - 0.5 * np.log(years))),
        gappy=table.z.where(rng.random(n) < expit(1.5 - 0.6 * np.log1p(full))),
    )


DATA = rates(np.random.default_rng(0), 400)


@pytest.mark.parametrize(
    ("formula", "more"),
    [
        ("full ~ x + z + offset(np.log(years))", {}),
        ("full ~ offset(log(years) - s) + x + z + offset(s)", {}),
        ("full ~ x + z", {"exposure": "years"}),
        ("full ~ x + z", {"exposure": DATA.years[::-1]}),
        ("full ~ x + z", {"offset": np.log(DATA.years).to_numpy()}),
        ("full ~ x + z + offset(-s)", {"offset": "s", "exposure": "years"}),
    ],
)
def test_each_spelling_is_statsmodels_exposure(formula, more):
    theirs = smf.glm("full ~ x + z", DATA, family=sm.families.Poisson(), exposure=DATA.years).fit(cov_type="HC0")
    ours = mm.fit(formula, DATA, method="cc", **RATES, **more)
    assert_allclose([ours.params, ours.bse], [theirs.params, theirs.bse], atol=1e-7)
    assert_allclose(ours.fittedvalues, theirs.fittedvalues, rtol=1e-6)


@pytest.mark.parametrize(("name", "method"), METHODS)
def test_a_covariate_as_an_offset_moves_its_own_coefficient_alone(name, method):
    example = EXAMPLES[name]
    data = example.data()
    term = {"covariate": "z1", "partial": "w", "mnar": "x", "two-phase": "x"}.get(name, example.covariate)
    formula = example.arguments["formula"]
    if name == "partial":
        data, formula = data.assign(w=np.random.default_rng(1).normal(size=len(data))), formula + " + w"
    plain = example.fit(data, method, formula=formula)
    shifted = example.fit(data, method, formula=f"{formula} + offset(0.25 * {term})")
    # Kernels over the outcome see it less the offset, so their neighbours differ.
    room = 0.5 if (name, method) in [("partial", "aipw"), ("covariate", "mean-score")] else 1e-3
    assert_allclose((shifted.params + 0.25 * (plain.params.index == term) - plain.params) / plain.bse, 0, atol=room)
    assert_allclose(shifted.bse, plain.bse, rtol=room / 2)
    assert_allclose(shifted.predict(data), plain.predict(data), atol=room * plain.fittedvalues.std())


def test_aipw_solves_its_equations_with_the_offset_in_the_imputation_model():
    res = mm.fit("y ~ x + z", DATA, surrogate="~ s", exposure="years", method="aipw", **RATES)
    seen, y, t = DATA.y.notna().to_numpy(), DATA.y.fillna(0).to_numpy(), DATA.years.to_numpy()
    x = np.c_[np.ones(len(y)), DATA[["x", "z"]]]
    v, u = np.c_[x, DATA.s], np.c_[x, np.log(t), DATA.s]

    def rows(theta):
        mean, prob, h = t * np.exp(x @ theta[:3]), expit(u @ theta[3:8]), t * np.exp(v @ theta[8:])
        pulls = h + seen * (y - h) / prob - mean, seen - prob, seen * (y - h)
        return np.hstack([terms * pull[:, None] for terms, pull in zip((x, u, v), pulls, strict=True)])

    at = np.r_[res.params, res.working_models["missing"].params, res.working_models["impute"].params]
    assert_allclose(res.bse, stacked_errors(rows, at)[:3], rtol=1e-5)
    spelt = mm.fit(
        "y ~ x + z",
        DATA,
        surrogate="~ s",
        impute="~ x + z + s + offset(log(years))",
        exposure="years",
        method="aipw",
        **RATES,
    )
    assert_allclose(spelt.params, res.params, rtol=1e-9)


def test_cel_estimates_rates_without_bias():
    fits = {
        "cel-aipw": {"formula": "y ~ x + z", "surrogate": "~ s", "method": "cel-aipw", "exposure": "years", **RATES}
    }
    truth = {"Intercept": 0.5, "x": 0.3, "z": -0.2}
    assert_valid(mm.simulate(mm.SimulationDesign(rates, truth, fits, 600), reps=100, progress=False).table)


def test_gee_is_that_of_statsmodels():
    options = {"family": sm.families.Poisson(), "cov_struct": sm.cov_struct.Exchangeable(), "exposure": DATA.years}
    theirs = smf.gee("full ~ x + z", "id", DATA, **options).fit(ctol=1e-10)
    ours = mm.fit("full ~ x + z", DATA, groups="id", exposure="years", method="gee", **RATES)
    assert_allclose([ours.params, ours.bse], [theirs.params, theirs.bse], atol=1e-6)


def test_dropout_fills_an_exposure_that_it_can_and_otherwise_points_to_ipw():
    rng = np.random.default_rng(2)
    data = DATA.assign(t=DATA.index % 4, x=DATA.x.groupby(DATA.id).transform("first"))
    data = data[data.t <= rng.choice(4, 100, p=[0.1, 0.1, 0.1, 0.7])[data.id]]
    model = {"formula": "full ~ x + t", "groups": "id", "time": "t", "mechanism": "mar", **RATES}
    plain = mm.fit(data=data, method="aipw", **model)
    by_visit = mm.fit(data=data.assign(years=2.0**data.t), exposure="years", method="aipw", **model)
    assert_allclose(by_visit.params + np.log([1, 1, 2]), plain.params, atol=1e-7)
    with pytest.raises(mm.MdlmissError, match=r"offset\(log\(years\)\)' is unknown at missed visits.*method='ipw'"):
        mm.fit(data=data, exposure="years", **model)
    assert mm.fit(data=data, exposure="years", method="ipw", **model).converged


def test_predictions_read_the_offset_from_the_new_rows():
    res = mm.fit("full ~ x", DATA, exposure=DATA.years, method="cc", **RATES)
    found = res.predict(pd.DataFrame({"x": [0.0, 0, 0], "years": [1, 10, np.nan]}))
    assert_allclose(found, np.exp(res.params["Intercept"]) * np.array([1, 10, np.nan]))
    with pytest.raises(mm.MdlmissError, match="'years', used in the offset"):
        res.predict(DATA[["x"]])
    with pytest.raises(mm.MdlmissError, match="given as values"):
        mm.fit("full ~ x", DATA, exposure=DATA.years * 12, method="cc", **RATES).predict(DATA)


def test_an_exposure_that_is_given_twice_draws_a_warning():
    assert "counts twice" in mm.fit("full ~ x + offset(log(years))", DATA, exposure="years", **RATES).warnings[0]


def test_a_function_or_column_of_the_users_called_offset_keeps_its_meaning():
    data = DATA.assign(offset=DATA.s)
    assert list(mm.fit("full ~ offset + offset(x)", data, method="cc").params.index) == ["Intercept", "offset"]

    def offset(values):
        return values + 1

    assert list(mm.fit("full ~ offset(x)", DATA, method="cc").params.index) == ["Intercept", "offset(x)"]


@pytest.mark.parametrize("value", [np.nan, np.inf, 0, -1])
@pytest.mark.parametrize(("formula", "more"), [("y ~ x", {"exposure": "years"}), ("y ~ x + offset(log(years))", {})])
def test_an_impossible_exposure_names_its_rows(value, formula, more):
    with pytest.raises(mm.MdlmissError, match=r"2 rows \(labels 7, 31\)"):
        mm.fit(formula, DATA.assign(years=DATA.years.mask(DATA.index.isin([7, 31]), value)), **RATES, **more)


@pytest.mark.parametrize(
    ("formula", "more", "message"),
    [
        ("y ~ x", {"exposure": "years"}, "needs a log link"),
        ("y ~ x - offset(s)", {}, "To subtract an offset"),
        ("y ~ x:offset(s)", {}, "a term of its own"),
        ("y ~ x", {"missing": "~ offset(s)"}, "make it a plain term"),
        ("full ~ gappy", {"impute": "~ full + offset(s)"}, "models a covariate"),
        ("y ~ x", {"offset": "word"}, "must hold numbers"),
        ("y ~ x + offset(word)", {}, "word"),
        ("y ~ x", {"offset": [1, 2]}, "a value for each row"),
    ],
)
def test_a_misplaced_offset_is_refused(formula, more, message):
    with pytest.raises(mm.MdlmissError, match=message):
        mm.fit(formula, DATA.assign(word=np.where(DATA.x > 0, "a", "b")), **more)
