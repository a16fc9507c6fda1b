"""Covariates missing not at random. The data are simulated, except NHANES."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import root
from scipy.special import expit

import mdlmiss as mm
from tests.support import assert_valid, draw, stacked_errors

pytestmark = pytest.mark.filterwarnings("ignore:The over-identification test")

METHODS = ["el", "pseudo-el", "xz1", "xz2", "acc", "acc2"]
N = 500
DATA = draw("che-2.1", N).assign(id=np.arange(N) // 2)
# With w itself in the missingness model one moment is redundant, and errors depend slightly on which is dropped.
STUDY_2 = draw("che-2.2", N).assign(u=lambda data: np.sign(data.w))
MODELS = {"missing": "~ y + x + u", "impute": "~ y"}


def fit(method, data=DATA, formula="y ~ z + x", **options):
    return mm.fit(formula, data, mechanism="mnar", method=method, **options)


def plain_blocks(beta, alpha, gamma):
    """Che (2020), sections 2.2 to 2.4, for Study 2 with a normal model of z given y."""
    y, x, w, z, u = STUDY_2.fillna(0)[["y", "x", "w", "z", "u"]].to_numpy().T[:, :, None]
    r, one = STUDY_2[["z"]].notna().to_numpy(dtype=float), np.ones((N, 1))
    prob, mean = expit(np.hstack([one, y, x, u]) @ alpha[:, None]), gamma[0] + gamma[1] * y

    def score(z):
        design = np.hstack([one, z, x, w])
        return design * (y - design @ beta[:, None])

    expected = (score(mean - gamma[2]) + score(mean + gamma[2])) / 2  # exact, as the score is quadratic in z
    return {
        "cc": r * score(z),
        "use": prob * expected,
        "v": (prob - r) * expected,
        "missing": np.hstack([one, y, x, u]) * (r - prob),
        "impute": r * np.hstack([z - mean, y * (z - mean), (z - mean) ** 2 - gamma[2] ** 2]) / gamma[2] ** 2,
    }


def stacked(names, t):
    blocks = plain_blocks(t[:4], t[4:8], t[8:])
    return np.hstack([blocks[name] for name in names])


@pytest.fixture(scope="module")
def separate():
    """The complete-case estimate, and the working models fitted on their own."""
    start = np.r_[0, 1, 1, 1, np.zeros(4), 1, 0, 1]
    return root(lambda t: stacked(["cc", "missing", "impute"], t).sum(axis=0), start, tol=1e-12).x


@pytest.mark.parametrize(
    ("method", "names", "free"),
    [
        ("el", ["cc", "missing", "impute", "use"], 11),
        ("el2", ["cc", "use", "missing"], 11),
        ("pseudo-el", ["cc", "use"], 4),
        ("xz1", ["cc", "v"], 4),
        ("xz2", ["cc", "v", "missing"], 8),
    ],
)
@pytest.mark.filterwarnings("ignore:The estimate departs")
def test_empirical_likelihood_methods_solve_the_thesis_equations(method, names, free, separate, monkeypatch):
    monkeypatch.setattr("mdlmiss.estimators._stacked._LENIENCY", (1e-7,))  # the thesis keeps nearly dependent moments
    direct = mm.empirical_likelihood(lambda t: stacked(names, np.r_[t, separate[free:]]), separate[:free])
    res = fit(method, STUDY_2, "y ~ z + x + w", **MODELS)
    assert res.converged and direct.converged
    assert_allclose(res.params, direct.params[:4], atol=1e-5)
    assert_allclose(tuple(res.overidentification_test()), tuple(direct.overidentification_test()), atol=1e-5)
    if free == 11:
        assert_allclose(res.bse, direct.bse[:4], rtol=1e-3)
        assert_allclose(res.lr_test("x = 1").statistic, direct.lr_test("theta2 = 1").statistic, atol=1e-4)
    else:
        with pytest.raises(mm.MdlmissError, match="not chi-squared"):
            res.conf_int(method="profile")


@pytest.mark.filterwarnings("ignore:The estimate departs")
@pytest.mark.parametrize("groups", [None, "id"])
def test_acc(groups, separate):
    def rows(t):
        return np.hstack([stacked(["cc"], t) + stacked(["v"], t), stacked(["missing", "impute"], t)])

    solution = root(lambda t: rows(t).sum(axis=0), separate, tol=1e-12).x
    res = fit("acc", STUDY_2.assign(id=DATA.id), "y ~ z + x + w", groups=groups, **MODELS)
    assert_allclose(res.params, solution[:4], atol=1e-7)
    assert_allclose(res.bse, stacked_errors(rows, solution, groups and DATA.id.to_numpy())[:4], rtol=1e-5)


@pytest.mark.filterwarnings("ignore:The estimate departs")
def test_acc2(separate):
    regressors = np.column_stack([np.ones(N), STUDY_2[["y", "x", "u"]]])
    prob = expit(regressors @ separate[4:8])[:, None]
    phi, weighted = -stacked(["use"], separate) / prob, regressors * prob * (1 - prob)
    left = phi - regressors @ np.linalg.solve(weighted.T @ regressors, weighted.T @ phi)
    k = (STUDY_2[["z"]].notna().to_numpy() - prob) * left
    shift = -stacked(["cc"], separate).T @ k @ np.linalg.solve(k.T @ k, k.sum(axis=0))
    expected = root(lambda beta: stacked(["cc"], np.r_[beta, separate[4:]]).sum(axis=0) + shift, separate[:4]).x
    assert_allclose(fit("acc2", STUDY_2, "y ~ z + x + w", **MODELS).params, expected, atol=1e-6)


@pytest.mark.filterwarnings("ignore::mdlmiss.MdlmissWarning")
@pytest.mark.parametrize("outcome", ["gaussian", "binomial"])
@pytest.mark.parametrize("family", ["gaussian", "truncated-normal", "binomial", "poisson", "negbin"])
def test_expected_score_with_transforms_interactions_and_probit(family, outcome):
    """acc solves eq. (2.3) when the expectation is taken by brute force."""
    z = {"gaussian": DATA.z, "truncated-normal": DATA.z.abs(), "binomial": np.sign(DATA.z - 1) / 2 + 0.5}
    data = DATA.assign(
        z=z.get(family, np.floor(np.exp(DATA.z))), y=DATA.y if outcome == "gaussian" else 1 * (DATA.y > 0)
    )
    term, f = ("z", np.positive) if family == "gaussian" else ("np.log1p(z)", np.log1p)
    res = fit("acc", data, f"y ~ {term} * x", family=outcome, impute_family=family, missing_link="probit")
    y, x, r = data.y.to_numpy()[:, None], data.x.to_numpy()[:, None], data.z.notna().to_numpy()
    alpha, gamma = res.working_models["missing"].params, res.working_models["impute"].params
    prob = stats.norm.cdf(alpha["Intercept"] + alpha["y"] * data.y + alpha["x"] * data.x)
    eta, spread = gamma["Intercept"] + gamma["y"] * y + gamma["x"] * x, np.exp(gamma.iloc[-1])
    if family in ("gaussian", "truncated-normal"):
        grid = np.arange(-8 if family == "gaussian" else 0, 10, 0.01) + 0.005
        mass = stats.norm.pdf(grid, eta, spread)
    else:
        grid = np.arange(300.0)
        mass = {
            "binomial": stats.bernoulli(expit(eta)),
            "poisson": stats.poisson(np.exp(eta)),
            "negbin": stats.nbinom(1 / spread, 1 / (1 + spread * np.exp(eta))),
        }[family].pmf(grid)

    def score(z):
        design = np.stack(np.broadcast_arrays(1.0, f(z), x, f(z) * x), axis=-1)
        linear = design @ res.params.to_numpy()
        return design * (y - (linear if outcome == "gaussian" else expit(linear)))[..., None]

    expected = np.einsum("jq,jqp->jp", mass / mass.sum(axis=1, keepdims=True), score(grid))
    rows = r[:, None] * score(data.z.fillna(0).to_numpy()[:, None])[:, 0] + (prob - r)[:, None] * expected
    assert_allclose(rows.sum(axis=0) / np.linalg.norm(rows, axis=0), 0, atol=1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_units_origins_and_row_order_change_nothing(method):
    res = fit(method)
    scaled = fit(method, DATA.assign(y=1e6 * DATA.y, z=1e-6 * DATA.z)[::-1])
    assert_allclose(scaled.params / [1e6, 1e12, 1e6], res.params, atol=1e-5)
    assert_allclose(scaled.bse / [1e6, 1e12, 1e6], res.bse, rtol=1e-4)
    shifted = fit(method, DATA.assign(y=DATA.y + 3e3, z=DATA.z + 3e3, x=DATA.x + 2000))
    assert_allclose(shifted.params[1:], res.params[1:], atol=1e-3)
    assert_allclose(shifted.bse[1:], res.bse[1:], rtol=5e-3)


@pytest.mark.parametrize("method", METHODS)
def test_duplicates_within_a_cluster_add_nothing(method):
    data = DATA.assign(id=np.arange(N))
    res, doubled = fit(method, data), fit(method, pd.concat([data, data]), groups="id")
    assert_allclose(doubled.params, res.params, atol=1e-5)
    assert_allclose(doubled.bse, res.bse, rtol=1e-4)


@pytest.mark.parametrize("formula", ["y ~ z + x", "y ~ z"])
def test_el_when_every_variable_is_binary(formula):
    data = (draw("che-2.1", 4000) - [0, 0, 1]).apply(np.sign).clip(lower=0)
    res, acc = (fit(method, data, formula, family="binomial") for method in ("el", "acc"))
    assert res.converged
    assert (np.abs(res.params - acc.params) < 0.3 * acc.bse).all()
    assert_allclose(res.bse, acc.bse, rtol=0.03)


@pytest.mark.parametrize("method", ["el", "acc"])
def test_several_incomplete_covariates(method):
    data = draw("che-2.1", 4000)
    data["u"] = 0.5 * data.z + np.random.default_rng(1).normal(size=4000)
    res = fit(method, data, "y ~ z + u + x")
    assert (np.abs(res.params - [0, 0.2, 0, 0.2]) < 4 * res.bse).all()
    assert res.bse["x"] < 0.8 * fit("cc", data, "y ~ z + u + x").bse["x"]


def test_auxiliary_moments_are_tested():
    data = draw("che-2.1", 2000)
    right = fit("el", data, auxiliary="~ x")
    with pytest.warns(mm.MdlmissWarning, match="departs"):
        wrong = fit("el", data, auxiliary="~ 1")
    assert wrong.overidentification_test().pvalue < 1e-6 < 0.001 < right.overidentification_test().pvalue


def test_a_wrong_covariate_model_draws_a_warning():
    with pytest.warns(mm.MdlmissWarning, match="departs from the complete-case"):
        res = fit("el", draw("che-2.1", 2000), impute="~ I(y**2) + I(x**2)")
    assert "Over-identification" in str(res.summary())
    assert any("over-identification test rejects" in message for message in res.warnings)
    assert not fit("el").warnings


def test_precision_that_comes_from_the_working_model_draws_a_warning():
    with pytest.warns(mm.MdlmissWarning, match="'z:x' is far below"):
        fit("el", formula="y ~ z * x")
    assert not fit("acc2", formula="y ~ z * x").warnings


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("el2", {}, "not identified"),
        ("el2", {"impute": "~ 1"}, "not identified"),
        ("el", {"impute_family": "poisson"}, "to be a count"),
        ("el", {"impute_family": "truncated-normal"}, "0 or more"),
        ("el", {"impute_family": "binomial"}, "two-valued"),
        ("el", {"formula": "y ~ np.log(z + 3) + x"}, "term is undefined"),
        ("el", {"auxiliary": "~ y"}, "cannot hold the outcome"),
        ("el", {"data": DATA.assign(x=1 * (DATA.x > 0)), "auxiliary": "~ x"}, "saturated"),
        ("el", {"data": DATA.assign(y=DATA.y.where(DATA.index > 2))}, "missing too"),
        ("acc", {"data": DATA.assign(p=0.5), "missing": mm.Known("p")}, "cannot be Known"),
    ],
)
def test_bad_input(method, options, message):
    with pytest.raises(mm.MdlmissError, match=message):
        fit(method, **options)


def test_study_1():
    table = mm.simulate("che-2.1", reps=100, fits=["el f1", "acc2 f1"], n_jobs=1).table
    assert_valid(table)
    assert (table.xs("x", level="term").sd < 0.062).all()  # complete cases: 0.070


def test_nhanes(study):
    """Che (2020), Table 2.3."""
    data, formula = study("nhanes"), "sbp ~ np.log(extra_drinks + 1) + bmi + age + I(age**2)"
    cases = fit("cc", data, formula)
    # The thesis rounds twice: 1.26645, 1.2665, 1.267.
    assert_allclose(cases.params.round(4), [-1.929, 1.267, 0.414, 3.943, 0.265], atol=5.0001e-4)
    assert_allclose(cases.bse, [0.798, 0.583, 0.080, 0.261, 0.143], atol=5e-4)
    assert cases.pvalues.iloc[-1] > 0.05
    for method, params, errors, within in [
        ("acc", [-2.130, 1.321, 0.388, 3.888, 0.319], [0.741, 0.598, 0.066, 0.198, 0.104], 0.1),
        ("el", [-1.921, 1.094, 0.396, 3.835, 0.315], [0.745, 0.550, 0.062, 0.227, 0.107], 0.5),
    ]:
        res = fit(
            method,
            data,
            formula,
            missing="~ age + bmi + sbp + I(sbp**2)",
            impute="~ age + I(age**2) + bmi + I(bmi**2) + sbp + I(sbp**2)",
            impute_family="negbin",
        )
        assert (np.abs(res.params - params) < within * np.array(errors)).all()
        assert res.pvalues.iloc[-1] < 0.01


@pytest.mark.parametrize("formula", ["y ~ z * x", "y ~ z + I(z**2) + x"])
def test_the_default_needs_no_covariate_model_for_interactions_and_curves(formula):
    results = mm.fit(formula, DATA, mechanism="mnar")
    assert results.method == "acc2" and "'acc2' replaces 'el'" in str(results.summary())
    with pytest.warns(mm.MdlmissWarning) as caught:
        assert mm.fit(formula, DATA, mechanism="mnar", impute="~ y + x").method == "el"
    assert any("interaction or curvature in 'z'" in str(warning.message) for warning in caught)
