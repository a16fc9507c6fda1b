"""Sampling weights and survey designs. Tables are simulated, but for NHANES."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import expit

import mdlmiss as mm
from tests.problems import EXAMPLES, METHODS
from tests.support import assert_valid, draw, numerical_jacobian

pytestmark = pytest.mark.filterwarnings("ignore::mdlmiss.MdlmissWarning")
DATA = draw("survey", 600)
DESIGN = mm.Survey("w", strata="stratum", psu="psu")
WEIGHTED = [
    *((name, method) for name in ("outcome", "covariate", "dropout") for method in ("aipw", "ipw", "cc")),
    *[("complete", "cc"), ("unbalanced", "gee"), ("unbalanced", "cc"), ("mnar", "cc")],
]
IMPUTED = [(name, "mi") for name in ("outcome", "covariate", "dropout")]


def with_weights(data, values):
    """Give each subject, or each row, one of the values."""
    return data.assign(weight=values[pd.factorize(data.get("id", data.index))[0]])


def design_errors(influence, data):
    totals = pd.DataFrame(influence).groupby([data.stratum.to_numpy(), data.psu.to_numpy()]).sum()
    return np.sqrt(sum(len(part) * part.var() for _, part in totals.groupby(level=0))).to_numpy()


def stacked_design_errors(rows, at, data):
    bread = np.linalg.inv(numerical_jacobian(lambda theta: rows(theta).sum(axis=0), at))
    errors = design_errors(rows(at) @ bread.T, data)
    assert (np.abs(bread @ rows(at).sum(axis=0)) < 1e-4 * errors).all()
    return errors


def test_nhanes_is_svyglm(real):
    design = mm.Survey("WTMEC2YR", strata="SDMVSTRA", psu="SDMVPSU")
    formula = "HI_CHOL ~ C(race) + agecat + C(RIAGENDR)"
    res = mm.fit(formula, real("nhanes_survey"), family="binomial", weights=design, method="cc")
    params = [-4.737983, -0.084887, -0.433219, -0.146212, 2.279734, 3.212360, 3.029969, 0.212760]
    assert_allclose(res.params, params, atol=1e-5)
    assert_allclose(
        res.bse, [0.319499, 0.079883, 0.151193, 0.336416, 0.327023, 0.355868, 0.350569, 0.084613], rtol=1e-4
    )
    assert (res.df == 9).all() and "16 of the design, 9 residual" in str(res.summary())
    joint = res.wald_test(np.eye(8)[1:4])
    assert (joint.df, joint.df_denom) == (3, 9)


def test_a_subpopulation_of_nhanes_is_svyglm_on_a_subset_of_the_design(real):
    data = real("nhanes_survey")
    design = mm.Survey(data.WTMEC2YR * ((data.race == 4) & (data.agecat == "(59,Inf]")), "SDMVSTRA", "SDMVPSU")
    res = mm.fit("HI_CHOL ~ RIAGENDR", data, family="binomial", weights=design, method="cc")
    expected = [[-2.552064, 0.536272], [1.030654, 0.614247], [0.056105, 0.422573]]  # survey 4.1.1
    assert_allclose([res.params, res.bse, res.pvalues], expected, atol=1e-5)


def test_plain_weights_are_weighted_least_squares_with_the_sandwich():
    theirs = smf.wls("y ~ x + z", DATA, weights=DATA.w).fit(cov_type="HC0")
    for weights in ("w", DATA.w[::-1], DATA.w.to_numpy()):
        ours = mm.fit("y ~ x + z", DATA, weights=weights, method="cc")
        assert_allclose([ours.params, ours.bse], [theirs.params, theirs.bse], rtol=1e-9)


@pytest.mark.parametrize(("name", "method"), WEIGHTED + IMPUTED)
@settings(max_examples=3, derandomize=True, deadline=None, database=None)
@given(seed=st.integers(0, 2**32 - 1), scale=st.sampled_from([1e-9, 7.0, 1e12]))
def test_weights_of_one_change_nothing_nor_does_their_scale(name, method, seed, scale):
    example = EXAMPLES[name]
    data = example.data(seed)
    data = with_weights(data, np.random.default_rng(seed).uniform(0.3, 3, len(data)))
    plain, weighted = example.fit(data, method), example.fit(data, method, weights="weight")
    for expected, weights in ((plain, np.ones(len(data))), (weighted, scale * data.weight)):
        found = example.fit(data, method, weights=weights)
        assert_allclose([found.params, found.bse, found.df], [expected.params, expected.bse, expected.df], rtol=1e-6)
    assert not np.allclose(weighted.params, plain.params, rtol=1e-4)
    assert str(weighted.diagnostics()) and all(np.isfinite(m.bse).all() for m in weighted.working_models.values())


@pytest.mark.parametrize(("name", "method"), [pair for pair in METHODS if pair not in WEIGHTED + IMPUTED])
def test_every_other_method_refuses_and_names_those_that_can(name, method):
    example = EXAMPLES[name]
    with pytest.raises(mm.MdlmissError, match=r"cannot take sampling weights.*'cc' can"):
        example.fit(example.data().assign(weight=1.0), method, weights="weight")


@pytest.mark.parametrize(
    ("name", "method"),
    {
        "outcome": "aipw",
        "complete": "cc",
        "dropout": "aipw",
        "unbalanced": "gee",
        "covariate": "aipw",
        "mnar": "cc",
    }.items(),
)
def test_the_default_does_not_trust_the_model(name, method):
    example = EXAMPLES[name]
    assert example.fit(example.data().assign(weight=1.0), weights="weight").method == method


MORE = [("dropout", "aipw", {"covariance": "estimated"}), ("dropout", "aipw", {"missing": None, "mechanism": "mar"})]
MORE += [("unbalanced", "gee", {"correlation": kind}) for kind in ("independence", "ar1", "unstructured")]


@pytest.mark.parametrize(("name", "method", "more"), [*((*pair, {}) for pair in WEIGHTED), *MORE])
def test_a_whole_weight_is_that_many_copies_in_one_psu(name, method, more):
    example = EXAMPLES[name]
    data = example.data(n=600)
    data = with_weights(data, np.random.default_rng(0).integers(1, 4, len(data)))
    data["unit"] = data.get("id", data.index)
    copies = data.loc[data.index.repeat(data.weight)].assign(weight=1.0)
    if "id" in data:
        copies["id"] = copies.id * 4 + copies.groupby(level=0).cumcount()
    found, expected = (
        example.fit(table, method, weights=mm.Survey("weight", psu="unit"), **more) for table in (data, copies)
    )
    # A working correlation's estimate allows for the number of rows.
    room = 0.03 if method == "gee" and more.get("correlation") in (None, "unstructured") else 1e-5
    assert_allclose((found.params - expected.params) / found.bse, 0, atol=room)
    assert_allclose(found.bse, expected.bse, rtol=room)
    for key, model in found.working_models.items():
        assert_allclose(model.params, expected.working_models[key].params, rtol=1e-5, atol=1e-8)
        assert_allclose(model.bse, expected.working_models[key].bse, rtol=1e-4)


def test_aipw_for_an_outcome_is_its_stacked_equations():
    res = mm.fit("y ~ x + z", DATA, surrogate="~ s", weights=DESIGN)
    seen, y, x = DATA.y.notna().to_numpy(), DATA.y.fillna(0).to_numpy(), sm.add_constant(DATA[["x", "z"]].to_numpy())
    v = np.c_[x, DATA.s]

    def rows(theta):
        prob, h = expit(v @ theta[3:7]), v @ theta[7:]
        pulls = h + seen * (y - h) / prob - x @ theta[:3], seen - prob, seen * (y - h)
        return np.hstack(
            [terms * (DATA.w.to_numpy() * pull)[:, None] for terms, pull in zip((x, v, v), pulls, strict=True)]
        )

    at = np.r_[res.params, res.working_models["missing"].params, res.working_models["impute"].params]
    assert_allclose(res.bse, stacked_design_errors(rows, at, DATA)[:3], rtol=1e-5)
    assert (res.df == 45 - 15 - 2).all()


def test_aipw_for_a_covariate_of_a_rate_is_its_stacked_equations():
    rng = np.random.default_rng(0)
    data = DATA.assign(t=rng.uniform(1, 3, len(DATA)))
    data["k"] = rng.poisson(data.t * np.exp(0.2 * data.y_full))
    models = {"missing": "~ k + x", "impute": "~ k + x"}
    res = mm.fit("k ~ x + z_seen", data, family="poisson", exposure="t", weights=DESIGN, **models)
    seen, z, (k, t, w) = data.z_seen.notna().to_numpy(), data.z.to_numpy(), data[["k", "t", "w"]].to_numpy().T
    v = np.c_[np.ones(len(k)), k, data.x]

    def rows(theta):
        def score(value):
            x = np.c_[np.ones(len(k)), data.x, value + 0 * z]
            return x * (k - t * np.exp(x @ theta[:3]))[:, None]

        prob, chance = expit(v @ theta[3:6]), expit(v @ theta[6:])
        expected = chance[:, None] * score(1) + (1 - chance)[:, None] * score(0)
        main = expected + (seen / prob)[:, None] * (score(z) - expected)
        return w[:, None] * np.c_[main, v * (seen - prob)[:, None], v * (seen * (z - chance))[:, None]]

    at = np.r_[res.params, res.working_models["missing"].params, res.working_models["impute"].params]
    assert_allclose(res.bse, stacked_design_errors(rows, at, data)[:3], rtol=1e-4)


def test_rows_left_out_or_of_weight_zero_stay_in_the_design():
    inside = (DATA.x > 0) & ~((DATA.stratum == 3) & (DATA.psu == 0))
    part = DATA.assign(w=DATA.w * inside, x=DATA.x.where(inside, np.inf), g=np.where(inside, "in", "out"))
    zeroed = mm.fit("y_full ~ x", part, weights=DESIGN)
    blanked = mm.fit("y_full ~ x", DATA.assign(x=DATA.x.where(inside)), weights=DESIGN, method="cc")
    x = sm.add_constant(DATA.x.to_numpy())
    scores = x * (part.w * (DATA.y_full - x @ zeroed.params)).to_numpy()[:, None]
    errors = design_errors(scores @ np.linalg.inv((x.T * part.w.to_numpy()) @ x), DATA)
    for res in (zeroed, blanked):
        assert_allclose(res.bse, errors, rtol=1e-8)
        assert (res.df == len(DATA[inside].groupby(["stratum", "psu"])) - 15 - 1).all()
    assert zeroed.nobs == inside.sum() and zeroed.resid.notna().equals(inside)
    with pytest.raises(mm.MdlmissError, match=r"stratum '3'.* of 'stratum' has only one PSU.*weight of 0"):
        mm.fit("y_full ~ x", DATA[inside], weights=DESIGN)


def test_the_bootstrap_resamples_psus_within_strata():
    res = mm.fit("y ~ x + z", DATA, surrogate="~ s", weights=DESIGN)
    boot = res.bootstrap(400)
    assert_allclose(boot.bse, res.bse, rtol=0.15)
    assert boot.df.equals(res.df) and "PSUs within strata" in str(boot.summary())


def test_informative_weights_and_gaps_are_corrected():
    table = mm.simulate("survey", reps=200, fits=["aipw", "aipw unweighted"], progress=False).table
    assert_valid(table.loc["aipw"])
    assert table.coverage["aipw unweighted"].min() < 0.2


def test_weights_that_change_within_a_subject():
    panel, dropout = EXAMPLES["unbalanced"], EXAMPLES["dropout"]
    data = panel.data().assign(weight=lambda d: 1 + d.index % 3)
    expected = panel.fit(data, "cc", weights="weight", cov_type="sandwich")
    found = panel.fit(data, weights="weight", cov_type="sandwich")
    assert_allclose([found.params, found.bse], [expected.params, expected.bse], rtol=1e-8)
    with pytest.raises(mm.MdlmissError, match="Only correlation='independence'"):
        panel.fit(data, weights="weight", correlation="ar1")
    with pytest.raises(mm.MdlmissError, match="weight at entry"):
        dropout.fit(dropout.data().assign(weight=lambda d: 1.0 * (d.index != 4)), weights="weight")


@pytest.mark.parametrize(("value", "flaw"), [(np.nan, "missing"), (np.inf, "infinite"), (-1, "negative")])
def test_an_impossible_weight_names_its_rows(value, flaw):
    data = DATA.assign(w=DATA.w.mask(DATA.index.isin([7, 31]), value))
    with pytest.raises(mm.MdlmissError, match=rf"{flaw} in 2 rows \(labels 7, 31\)"):
        mm.fit("y ~ x", data, weights="w")


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"weights": "weight"}, "not a column"),
        ({"weights": DATA.w.astype(str)}, "must hold numbers"),
        ({"weights": 0 * DATA.w}, "0 in every row"),
        ({"weights": mm.Survey("w", strata="y")}, "'y' is used in the survey's strata but is missing"),
        ({"weights": DESIGN, "groups": "psu"}, "more than one stratum or PSU"),
        ({"weights": DESIGN, "cov_type": "small-sample"}, "design's degrees of freedom"),
        ({"weights": "w", "method": "cc", "cov_type": "nonrobust"}, "does not hold with sampling weights"),
        ({"weights": "w", "bandwidth": 1}, "not an option of method='aipw'"),
    ],
)
def test_a_design_that_cannot_be_honoured_is_refused(more, message):
    with pytest.raises(mm.MdlmissError, match=message):
        mm.fit("y ~ x", DATA, **more)
