"""Each estimator against a plain transcription of its equations. All data are simulated."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import fsolve
from scipy.special import expit, softmax
from statsmodels.formula.api import logit, ols, wls

import mdlmiss as mm
from mdlmiss.estimators.gaps._feature_regressions import feature_regressions
from tests.support import draw, numerical_jacobian, stacked_errors

pytestmark = pytest.mark.filterwarnings("ignore::mdlmiss.MdlmissWarning")

MODEL = "y ~ x + z1"
KERNEL_METHODS = ["single-index", "single-index-aipw", "mean-score"]
METHODS = [*KERNEL_METHODS, "aipw", "ipw", "cc"]


@pytest.fixture(scope="module")
def data():
    table = draw("sun-3.2-correlated", 250)
    return table.assign(r=1.0 * table.x.notna())


@pytest.fixture(scope="module")
def panel():
    return draw("sun-4.2-ar1", 50)


def augmented_fit(data, weights, mean, square, precision=1.0):
    """Solve sum w T + (1 - w) E(T) = 0 for y ~ x + z1, given E(x) and E(x^2)."""
    actual, expected = (np.c_[np.ones(len(data)), x, data.z1] for x in (data.x.fillna(0), mean))
    seen, unseen = np.asarray(precision * weights), np.asarray(precision * (1 - weights))
    gram = (actual.T * seen) @ actual + (expected.T * unseen) @ expected
    gram[1, 1] += unseen @ np.asarray(square - mean**2)
    return np.linalg.solve(gram, (actual.T * seen + expected.T * unseen) @ data.y.to_numpy())


def average(index, width, values):
    """Nadaraya-Watson from the rows where `values` is known."""
    index, values = np.asarray(index), np.asarray(values)
    known = ~np.isnan(values)
    return softmax(-(((index[:, None] - index[known]) / width) ** 2) / 2, axis=1) @ values[known]


def weights_of(data, method):
    return data.r / logit("r ~ y + z1", data).fit(disp=0).predict(data) if "ipw" in method else data.r


def fitted_moments(data, bandwidth):
    index = ols("x ~ y + z1", data).fit().predict(data)
    first, second = (average(index, bandwidth * index.std(), (data.x - index) ** k) for k in (1, 2))
    return index + first, (index + first) ** 2 + second - first**2


@pytest.mark.parametrize("method", KERNEL_METHODS[:2])
def test_residual_index_solves_the_thesis_equations(data, method):
    result = mm.fit(MODEL, data, method=method, index="residual", bandwidth=1.5)
    centre = data.x.mean()

    def step(beta):
        index = data.y - beta[2] * data.z1
        mean = average(index, 1.5 * index.std(), data.x - centre)
        square = average(index, 0.6 * index.std(), (data.x - centre) ** 2)
        return (
            augmented_fit(data, weights_of(data, method), mean + centre, square + 2 * centre * mean + centre**2) - beta
        )

    assert (abs(result.params - fsolve(step, [0, 0.5, 1])) < 0.01 * result.bse).all()


@pytest.mark.parametrize("method", KERNEL_METHODS[:2])
def test_fitted_index_equals_direct_sums(data, method):
    expected = augmented_fit(data, weights_of(data, method), *fitted_moments(data, 2.0))
    assert_allclose(mm.fit(MODEL, data, method=method, bandwidth=2.0).params, expected, atol=1e-7)


def test_variance_by_time_weights_by_smoothed_squared_residuals(panel):
    options = {"groups": "id", "time": "t", "bandwidth": 2.0}
    squares = (panel.y - mm.fit(MODEL, panel, **options).predict(panel)) ** 2
    variance = average(panel.t, panel.t.std() * len(panel) ** -0.2, squares)
    expected = augmented_fit(panel, 1.0 * panel.x.notna(), *fitted_moments(panel, 2.0), 1 / variance)
    assert_allclose(mm.fit(MODEL, panel, variance="time", **options).params, expected, atol=1e-6)


@pytest.mark.parametrize("binary", [False, True])
def test_mean_score_in_exact_cells(data, binary):
    table = data.assign(y=1.0 * (data.y > 0), z1=1.0 * (data.z1 > 0), x=np.sign(data.x) if binary else data.x)
    mean, square = ((table.x**k).groupby([table.y, table.z1]).transform("mean") for k in (1, 2))
    assert_allclose(mm.fit(MODEL, table, method="mean-score").params, augmented_fit(table, table.r, mean, square))


def test_aipw_and_its_clustered_errors_match_the_stacked_equations(data):
    q, x, r, y = np.c_[np.ones(250), data.y, data.z1], data.x.fillna(0).to_numpy(), data.r.to_numpy(), data.y.to_numpy()

    def rows(theta):
        beta, p, mean, variance = theta[:3], expit(q @ theta[3:6]), q @ theta[6:9], theta[9]
        actual, expected = (w * (y - w @ beta)[:, None] for w in (np.c_[q[:, 0], v, data.z1] for v in (x, mean)))
        expected[:, 1] -= variance * beta[1]
        main = expected + (r / p)[:, None] * (actual - expected)
        return np.c_[main, q * (r - p)[:, None], q * (r * (x - mean))[:, None], r * ((x - mean) ** 2 - variance)]

    theta = fsolve(lambda t: rows(t).sum(axis=0), np.r_[0, 0.5, 1, np.zeros(6), 1], xtol=1e-11)
    ids = np.arange(250) // 2
    result = mm.fit(MODEL, data.assign(id=ids), method="aipw", groups="id", cov_type="sandwich")
    assert_allclose(result.params, theta[:3], atol=1e-6)
    assert_allclose(result.bse, stacked_errors(rows, theta, ids)[:3], rtol=1e-4)


def test_kernel_probabilities(data):
    result = mm.fit(MODEL, data, method="ipw", missing="~ y", missing_link="kernel", bandwidth=1.0)
    expected = wls(MODEL, data, weights=1 / average(data.y, data.y.std(), data.r)).fit()
    assert_allclose(result.params, expected.params, atol=1e-8)


def test_the_index_bandwidth_leaves_kernel_probabilities_alone(data):
    options = {"method": "single-index-aipw", "missing": "~ I(y > 0)", "missing_link": "kernel"}
    lines = [
        [
            line
            for line in str(mm.fit(MODEL, data, **options, **more).summary()).splitlines()
            if "Probability band" in line
        ]
        for more in ({}, {"bandwidth": 3.0})
    ]
    assert lines[0] == lines[1] != []


def test_lag_is_the_previous_visit_and_first_visits_are_certain(panel):
    table = panel.assign(r=1.0 * panel.x.notna(), last=panel.groupby("id").x.shift().fillna(0))
    later = table.id.duplicated()
    p = logit("r ~ last + y", table[later]).fit(disp=0).predict(table).where(later, 1.0)
    shuffled = panel.sample(frac=1, random_state=0)
    result = mm.fit(MODEL, shuffled, method="ipw", groups="id", time="t", missing="~ lag(x) + y")
    assert_allclose(result.params, wls(MODEL, table, weights=1 / p).fit().params, atol=1e-6)


def test_multinomial_rows_are_the_derivative_in_each_rows_weight():
    rng = np.random.default_rng(0)
    x, classes, lever = np.c_[np.ones(60), rng.normal(size=60)], np.eye(3)[rng.integers(3, size=60), 1:], rng.random(60)

    def probabilities(weights):
        def at(theta):
            return softmax(np.c_[np.zeros(60), x @ theta.reshape(2, 2)], axis=1)[:, 1:]

        return at(fsolve(lambda theta: ((x.T * weights) @ (classes - at(theta))).ravel(), np.zeros(4), xtol=1e-11))

    base = feature_regressions(x, classes, np.ones(60, dtype=bool))[1]
    assert_allclose(base.mean, probabilities(np.ones(60))[:, 1], atol=1e-7)
    expected = numerical_jacobian(lambda w: lever @ probabilities(w)[:, 1], np.ones(60), 1e-3)
    assert_allclose(base.propagate(lever[:, None])[:, 0], expected, atol=1e-5)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("formula", [MODEL, "y ~ x * z1"])
def test_units_order_and_ids_do_not_matter(data, method, formula):
    table = data.assign(id=np.arange(250) // 2)
    other = table.assign(y=100 * table.y + 5, x=table.x / 10, z1=-table.z1, id="s" + (999 - table.id).astype(str))
    first, second = (
        mm.fit(formula, t, method=method, groups="id") for t in (table, other.sample(frac=1, random_state=0))
    )
    assert second.params["x"] == pytest.approx(1000 * first.params["x"], rel=1e-5)
    assert second.bse["x"] == pytest.approx(1000 * first.bse["x"], rel=1e-5)


@pytest.mark.parametrize("method", KERNEL_METHODS)
def test_the_coding_of_a_category_does_not_matter(data, method):
    table = data.assign(x=pd.cut(data.x, [-9, -0.5, 0.5, 9], labels=list("abc")), b=(np.sign(data.x) + 1) / 2)
    for codings in (("x", "C(x, contr.sum)"), ("b", "I(3 - 2 * b)")):
        first, second = (mm.fit(f"y ~ {term} + z1", table, method=method, cov_type="sandwich") for term in codings)
        assert_allclose(first.predict(table), second.predict(table), atol=1e-6)
        assert first.bse["z1"] == pytest.approx(second.bse["z1"], rel=1e-5)


def test_partly_missing_rows_count_as_incomplete(data):
    table = data.assign(z2=data.z2.where(data.index >= 30))
    block = table.assign(x=table.x.where(table.z2.notna()), z2=table.z2.where(table.x.notna()))
    result = mm.fit(f"{MODEL} + z2", table, method="single-index")
    assert_allclose(result.params, mm.fit(f"{MODEL} + z2", block).params)
    assert f"{(table.x.isna() != table.z2.isna()).sum()} rows missing only" in " ".join(str(result.summary()).split())


def test_gaps_in_outcome_and_covariate(data):
    table = data.assign(y=data.y.where(data.index >= 30))
    table["r"] = 1.0 * (table.x + table.y).notna()
    result = mm.fit(MODEL, table, missing_link="logit")
    assert result.method == "ipw"
    assert_allclose(
        result.params, wls(MODEL, table, weights=1 / logit("r ~ z1", table).fit(disp=0).predict()).fit().params
    )
    for method in METHODS[:4]:
        with pytest.raises(mm.MdlmissError, match=r"missing too.*'ipw' or 'cc'"):
            mm.fit(MODEL, table, method=method)


def test_complete_subjects(panel):
    whole = panel.groupby("id").filter(lambda rows: rows.x.notna().all())
    result = mm.fit(MODEL, panel, method="cc", groups="id", complete="subjects")
    assert_allclose(result.params, ols(MODEL, whole).fit().params)


@pytest.mark.parametrize("method", METHODS[:4])
def test_an_imputation_model_without_the_outcome_is_flagged(data, method):
    with pytest.warns(mm.MdlmissWarning) as caught:
        mm.fit(MODEL, data, method=method, impute="~ z1")
    assert any("impute= leaves out 'y'" in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"variance": "time"}, "needs groups= and a numeric time="),
        ({"bandwidth": -1}, "positive number"),
        ({"index": "residual", "impute": "~ y"}, "takes no impute="),
        ({"method": "ipw", "bandwidth": 1}, "without missing_link='kernel'"),
        ({"method": "ipw", "missing_link": "kernal"}, "'probit', 'kernel'"),
        ({"method": "aipw", "missing_link": "kernel"}, "is for 'ipw' and"),
        ({"method": "ipw", "missing": "~ lag(x)"}, "needs groups=, time="),
    ],
)
def test_bad_options_name_the_way_out(data, options, message):
    with pytest.raises(mm.MdlmissError, match=message):
        mm.fit(MODEL, data, **options)


@pytest.mark.parametrize(
    ("outcome", "most", "logged"), [("`the count`", 9, True), ("I(n + 1)", 9, True), ("n", 1, False)]
)
def test_counts_enter_the_default_imputation_model_by_their_logarithm_too(data, outcome, most, logged):
    counts = data.y.round().clip(0, most)
    result = mm.fit(f"{outcome} ~ x + z1", data.assign(n=counts, **{"the count": counts}), family="poisson")
    assert any("log1p" in name for name in result.working_models["impute"].params.index) == logged


def test_the_compiled_quadrature_gives_the_same_fit(data, monkeypatch):
    table = data.assign(y=1.0 * (data.y > data.y.median()))
    plain = mm.fit(MODEL, table, family="binomial")
    monkeypatch.setattr("mdlmiss.estimators.gaps._expected_score._COMPILED_ABOVE", 0)
    compiled = mm.fit(MODEL, table, family="binomial")
    assert_allclose([compiled.params, compiled.bse], [plain.params, plain.bse], rtol=1e-5)
