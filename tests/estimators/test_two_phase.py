"""Two-phase samples through fit(): reference values, designs, inference, and what is refused or warned of."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mdlmiss as mm
from tests.support import assert_valid, draw

pytestmark = pytest.mark.filterwarnings("error::mdlmiss.MdlmissWarning")

CUTS, PROBS = [-0.44, 2.45], [0.3, 0.05, 0.5]
STRATA, KNOWN = mm.Strata(CUTS), mm.Strata(CUTS, probs=PROBS)
LIKELIHOODS = ["cml", "sw", "el", "pseudo-el", "el1", "el2", "el3", "el4", "el5"]
NORMAL, TAILS, BINARY, SMOOTH = (
    draw("che-4.2", 1000),
    draw("che-4.4", 1000),
    draw("che-4.1", 3000),
    draw("che-b.2", 500),
)


def fit(data=NORMAL, selection=STRATA, method=None, formula="y ~ z + x", **more):
    family = "binomial" if data.y.nunique() == 2 else "gaussian"
    return mm.fit(formula, data, selection=selection, method=method, family=family, **more)


def wilms(method):
    data = mm.datasets.load("wilms")
    return mm.fit("rel ~ uh + late + agey", data, family="binomial", selection=mm.Strata(by=["instit"]), method=method)


def text(res):
    return " ".join(str(res.summary()).split())


def assert_same(res, other, rtol=1e-4):
    assert res.converged and other.converged
    assert_allclose((res.params - other.params) / other.bse, 0, atol=rtol)
    assert_allclose(res.bse, other.bse, rtol=rtol)


@pytest.mark.parametrize(
    ("method", "params", "errors"),
    [
        ("ipw", [-2.685708, 1.668063, 0.625773, 0.078866], [0.1187, 0.1435, 0.1237, 0.0248]),
        ("cml", [-2.696495, 1.790798, 0.667620, 0.076885], [0.1102, 0.1267, 0.1185, 0.0215]),
    ],
)
def test_wilms_matches_osdesign(method, params, errors):
    res = wilms(method)
    assert_allclose(res.params, params, atol=1e-5)
    assert_allclose(res.bse, errors, rtol=0.03)


def test_summary_lists_the_strata_and_the_assumption():
    res = wilms("sw")
    assert res.method == "sw" and res.sigma is None
    assert "rel = 0, instit = 1 3,207 537 0.1674 rel = 0, instit = 2 250 250 1.0000" in text(res)
    assert "Selection depends on 'instit', outside the model. The outcome is assumed to be independent" in text(res)


def test_conflicting_moments_are_reported():
    with pytest.warns(mm.MdlmissWarning, match="The moments conflict"):
        wilms("el5")


def test_zero_probabilities_need_a_correct_auxiliary_model():
    positive = fit(method="el5", auxiliary="~ x")
    assert positive.method == "el5" and "must be correct" not in text(positive)
    assert "v replace u, and the auxiliary model must be correct" in text(fit(TAILS, auxiliary="~ x"))
    unsampled = NORMAL.assign(z=NORMAL.z.where(NORMAL.x != 1))
    assert "auxiliary model must be correct" in text(fit(unsampled, mm.Strata(CUTS, by="x"), "el5"))


def test_a_design_free_of_the_outcome_is_complete_cases_and_says_so():
    with pytest.warns(mm.MdlmissWarning, match="disagrees with 'raking'"):  # the design did use the outcome
        res = fit(selection=mm.Strata(by="x"), method="sw")
    assert_same(res, fit(method="cc"))
    assert "selection does not depend on the outcome" in text(res)


@pytest.mark.parametrize("selection", [STRATA, "~ y"])
@pytest.mark.parametrize("method", [*LIKELIHOODS, "ipw", "raking"])
def test_nothing_missing_is_ordinary_regression(method, selection):
    full = NORMAL.assign(z=NORMAL.z_full)
    assert_same(fit(full, selection, method), mm.fit("y ~ z + x", full, method="cc"))


@pytest.mark.parametrize("method", ["cml", "ipw"])
def test_phase_two_alone_with_known_probabilities(method):
    with pytest.warns(mm.MdlmissWarning, match="phase 2 alone"):
        alone = fit(NORMAL.dropna(), KNOWN, method)
    assert_same(alone, fit(NORMAL, KNOWN, method))


def test_every_form_of_probs_agrees():
    rng = np.random.default_rng(0)
    table = np.array([[0.2, 0.5], [0.1, 0.3], [0.6, 1.0]])
    p = table[np.searchsorted(CUTS, NORMAL.y), NORMAL.v]
    data = NORMAL.assign(p=p, v=np.array(["a", "b"])[NORMAL.v], z=NORMAL.z_full.where(rng.random(1000) < p))
    keyed = {(k, v): table[k, j] for k in (2, 1, 0) for j, v in [(1, "b"), (0, "a")]}
    frame = pd.DataFrame(table, columns=["a", "b"]).iloc[::-1, ::-1]
    first, *others = (
        fit(data, mm.Strata(CUTS, ["v"], probs), "ipw", "y ~ z + x")
        for probs in (table, table.ravel().tolist(), keyed, pd.Series(keyed), frame, "p")
    )
    root = data.dropna().p.to_numpy() ** -0.5
    x = data.dropna().assign(one=1)[["one", "z", "x"]].to_numpy()
    assert_allclose(first.params, np.linalg.lstsq(x * root[:, None], data.dropna().y * root, rcond=None)[0])
    for other in others:
        assert_same(other, first, 1e-10)
    for probs in (PROBS, dict(enumerate(PROBS))):
        assert_same(fit(NORMAL, mm.Strata(CUTS, ["x"], probs), "cml"), fit(NORMAL, KNOWN, "cml"))


@pytest.mark.parametrize("method", ["sw", "pseudo-el", "el3", "el4", "el5"])
def test_some_methods_estimate_known_probabilities(method):
    res = fit(NORMAL, KNOWN, method)
    assert_same(res, fit(method=method))
    assert "estimated, although known" in text(res)


def test_fixed_size_sampling_is_estimated_in_the_bootstrap_too():
    data = draw("che-b.1", 3000)
    fixed = fit(data, mm.Strata(probs=150 / data.y.value_counts()), "cml")
    estimated = fit(data, mm.Strata(), "cml")
    assert_same(fixed, estimated)
    assert "fixed-size sampling" in text(fixed)
    assert_allclose(fixed.bootstrap(60, n_jobs=1).replicates, estimated.bootstrap(60, n_jobs=1).replicates)


def test_bootstrap_agrees_with_the_sandwich_and_survives_a_rare_level():
    data = NORMAL.assign(site=np.arange(1000) < 1)
    res = fit(data, mm.Strata(CUTS, ["site"], np.column_stack([PROBS, PROBS])), "cml")
    boot = res.bootstrap(100, n_jobs=1)
    assert boot.n_failed == 0
    assert_allclose([*boot.bse, boot.sigma_se], [*res.bse, res.sigma_se], rtol=4 / np.sqrt(2 * 100))


@pytest.mark.parametrize("method", ["cml", "sw", "el", "el4", "el5"])
def test_saturated_logistic_design_is_strata_whatever_the_outcome_type(method):
    res = fit(BINARY.assign(y=BINARY.y == 1), "~ C(y) * v", method)
    assert_same(res, fit(BINARY, mm.Strata(by="v"), method), 1e-2)
    if method in ("el", "el4"):
        assert res.n_dropped_moments == 3  # appendix B.3: s1 and s2 have 7 elements and rank 4


@pytest.mark.parametrize("method", ["sw", "el", "el5"])
@pytest.mark.parametrize(("unit", "origin"), [(1e6, 0), (1e-6, 0), (1, 1e4)])
@pytest.mark.parametrize("smooth", [False, True])
def test_units_origin_and_row_order_do_not_matter(smooth, unit, origin, method):
    data = SMOOTH if smooth else TAILS
    moved = data.assign(y=data.y * unit + origin, z=data.z * 1000).sample(frac=1, random_state=0)
    res = fit(data, "~ y + x" if smooth else STRATA, method)
    other = fit(moved, "~ y + x" if smooth else mm.Strata(np.array(CUTS) * unit + origin), method)
    scale = unit / np.array([1, 1000, 1])
    assert_allclose((other.params - [origin, 0, 0]) / scale, res.params, atol=1e-4)
    assert_allclose([*other.bse / scale, other.sigma / unit], [*res.bse, res.sigma], rtol=1e-3)


@pytest.mark.parametrize("method", ["cml", "sw", "el", "el2", "el5", "ipw"])
def test_duplicated_rows_in_groups_add_nothing(method):
    twice = pd.concat([NORMAL, NORMAL]).assign(id=np.tile(np.arange(1000), 2))
    assert_same(fit(twice, method=method, groups="id"), fit(method=method))


def test_several_expensive_covariates_one_of_them_categorical():
    grade = pd.Series(np.array(["a", "b", "c"])[np.arange(1000) % 3]).where(NORMAL.z.notna())
    data = NORMAL.assign(grade=grade, b=(grade == "b").where(grade.notna()) * 1.0, c=(grade == "c") * 1.0)
    res = fit(data, method="el5", formula="y ~ z * x + grade")
    dummies = fit(data.astype({"b": float}), method="el5", formula="y ~ z * x + b + c", auxiliary="~ x")
    assert_allclose(np.sort(res.params), np.sort(dummies.params), atol=1e-6)


def test_likelihood_ratio_inference():
    res = fit(method="el5")
    ends = res.conf_int(method="profile")
    assert_allclose((ends - res.conf_int()).div(res.bse, axis=0), 0, atol=0.3)
    assert_allclose(res.lr_test(f"z = {ends.loc['z', 1]:.8f}").pvalue, 0.05, atol=1e-3)
    with pytest.raises(mm.MdlmissError, match="not chi-squared"):
        fit(method="el2").lr_test("z = 1")


def test_monte_carlo_in_the_extreme_tail_design():
    table = mm.simulate("che-4.4", reps=100, n=1000, fits=["sw est", "el5 est"], n_jobs=1).table
    assert_valid(table)
    assert table.mean_se["el5 est", "x"] < 0.8 * table.mean_se["sw est", "x"]


@pytest.mark.parametrize("design", ["che-4.3", "che-4.5"])
def test_small_finely_stratified_samples_converge(design):
    assert (mm.simulate(design, reps=12, fits=["sw sat", "el5 sat"], n_jobs=1).table.failed == 0).all()


@pytest.mark.parametrize(
    ("name", "label", "terms"),
    [("che-3.2", "sw sat", slice(None)), ("che-4.2", "cml known", slice(None)), ("che-3.1", "cml known", slice(2))],
)
def test_generators_give_the_published_precision(name, label, terms):
    """The column for x in Table 3.1 is twice what its design gives, and is left out."""
    table = mm.simulate(name, fits=[label], reps=20, n_jobs=1).table.iloc[terms]
    assert_allclose(table.mean_se, table.published_sd, rtol=0.1)


@pytest.mark.parametrize("method", ["el", "pseudo-el"])
@pytest.mark.parametrize("selection", ["~ y * v", "~ y * x"])
def test_post_stratifying_terms_do_not_make_the_likelihood_singular(selection, method):
    """Section 3.2.3: these are equivalent to sw in large samples, although s2 loses rank at the true alpha."""
    data = draw("che-3.1", 10_000)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The moments conflict")  # by chance, v predicts y here (p = 0.006)
        res, sw = fit(data, selection, method), fit(data, selection, "sw")
    assert res.converged
    assert_allclose((res.params - sw.params) / sw.bse, 0, atol=0.5)
    assert_allclose(res.bse, sw.bse, rtol=0.1)


INTERVAL = np.searchsorted(CUTS, NORMAL.y)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"selection": mm.Strata(CUTS, probs=PROBS[::-1]), "method": "cml"}, "probs= does not fit the data"),
        ({"selection": mm.Strata(CUTS, ["x"], dict(enumerate(PROBS)) | {(0, "1"): 0.9})}, "match no stratum"),
        ({"data": NORMAL.assign(s=INTERVAL), "selection": mm.Strata(by="s"), "method": "sw"}, "outcome depends on 's'"),
        ({"formula": "y ~ z", "auxiliary": "~ x", "method": "el2"}, "outcome depends on 'x'"),
        ({"method": "el1", "auxiliary_params": [0.5, 0.2]}, "disagrees with the same model"),
        ({"data": SMOOTH, "selection": "~ I(y > 1)", "method": "sw"}, "too abruptly"),
        ({"data": NORMAL.assign(i=np.arange(1000) // 4), "selection": mm.Strata(CUTS, "i")}, "Make by= coarser"),
        (
            {
                "data": NORMAL.assign(z=NORMAL.z.where((INTERVAL != 1) | (NORMAL.z == NORMAL.z[INTERVAL == 1].max()))),
                "method": "ipw",
            },
            "single selected row",
        ),
        (
            {
                "data": NORMAL.assign(z=NORMAL.z_full.where(NORMAL.y.between(0.7, 1.3))),
                "selection": mm.Strata([0.7, 1.3]),
            },
            "say little about sigma|did not converge",
        ),
    ],
)
def test_doubtful_fits_warn(arguments, message):
    with pytest.warns(mm.MdlmissWarning) as caught:
        fit(**arguments)
    assert pd.Series([str(warning.message) for warning in caught]).str.contains(message).any()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"data": TAILS, "method": "ipw"}, "stratum of probability 0. Use method='sw'"),
        ({"data": BINARY.assign(z=BINARY.z.where(BINARY.y == 1)), "selection": mm.Strata()}, "case-only"),
        ({"data": BINARY.assign(z=BINARY.z.where(BINARY.y == BINARY.v)), "selection": mm.Strata(by="v")}, "case-only"),
        ({"selection": mm.Strata(CUTS, probs=[0.3, 0, 0.5])}, "probability 0, but has selected rows"),
        ({"selection": mm.Strata(CUTS, probs=[0.3, 0.05, 1])}, "probability 1, but has rows"),
        ({"selection": mm.Strata(CUTS, probs=[0.3, 0.5])}, "has shape"),
        ({"selection": mm.Strata(CUTS, probs={1: 0.3, 2: 0.05, 3: 0.5})}, "numbers the intervals from 0"),
        ({"selection": mm.Strata(CUTS, probs="z_full")}, "must hold a probability"),
        ({"data": NORMAL.assign(p="0.3"), "selection": mm.Strata(CUTS, probs="p")}, "as a number"),
        ({"selection": mm.Strata(CUTS, by="z")}, "'z' is used in selection= but is itself missing"),
        ({"selection": "~ y + z"}, "'z' is used in selection= but is itself missing"),
        ({"selection": mm.Strata(CUTS, by="y")}, "is the outcome"),
        ({"selection": mm.Strata(CUTS, by="z_full")}, "more than 2,000 strata"),
        ({"selection": mm.Strata([0, 100])}, "No row falls in"),
        ({"selection": "~ 0"}, "no terms"),
        ({"data": SMOOTH, "selection": "~ bs(y, df=4)", "method": "sw"}, "defined for every value"),
        ({"data": BINARY, "selection": mm.Strata([0, 1])}, "Remove cuts="),
        (
            {"data": BINARY.assign(z=BINARY.z_full.where(BINARY.z.notna() | (BINARY.y == 1))), "selection": "~ y"},
            "Strata",
        ),
        ({"data": NORMAL.assign(y=NORMAL.y.where(NORMAL.index > 0))}, "outcome must be known"),
        ({"data": NORMAL.assign(y=NORMAL.x + NORMAL.z_full), "method": "sw"}, "predict 'y' exactly"),
        ({"auxiliary": "~ y"}, "cannot hold the outcome"),
        ({"auxiliary": "~ z"}, "'z' is used in auxiliary="),
        ({"method": "el1", "auxiliary_params": {"x": 1}}, "a number for each of"),
        ({"data": NORMAL.dropna(), "selection": KNOWN, "auxiliary": "~ x", "method": "el5"}, "phase 2 alone"),
    ],
)
def test_impossible_fits_are_refused(arguments, message):
    with pytest.raises(mm.MdlmissError, match=message):
        fit(**arguments)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"cuts": [1, 0]}, "out of order"),
        ({"cuts": [0, np.nan]}, "finite numbers"),
        ({"probs": [30, 5]}, "between 0 and 1"),
        ({"probs": {0: [0.1, 0.2]}}, "one number"),
        ({"by": 3}, "list of column names"),
        ({"by": ["x", "x"]}, "each given once"),
        ({"by": {"x", "v"}, "probs": [0.1, 0.2]}, "no order"),
    ],
)
def test_impossible_strata_are_refused(arguments, message):
    with pytest.raises(mm.MdlmissError, match=message):
        mm.Strata(**arguments)
