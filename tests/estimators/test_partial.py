"""The partially linear estimators, on simulated data."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.formula.api import logit, ols

import mdlmiss as mm
from tests.support import assert_valid, draw

pytestmark = pytest.mark.filterwarnings("ignore::mdlmiss.MdlmissWarning")

MODEL = "y ~ x + smooth(z)"
METHODS = ["aipw", "ipw", "cc"]


@pytest.fixture(scope="module")
def data():
    return draw("liang-curved", 250)


def local_linear(z, targets, width, weights):
    """The matrix of the weighted local linear smoother with the quartic kernel."""
    rows = []
    for target in targets:
        design = np.c_[np.ones(len(z)), z - target]
        weighted = design.T * weights * np.maximum(1 - ((z - target) / width) ** 2, 0) ** 2
        rows.append(np.linalg.solve(weighted @ design, weighted)[0])
    return np.array(rows)


@pytest.mark.parametrize("case", ["known", "fitted", "cc", "no gaps"])
def test_slope_and_curve_equal_the_direct_formulas(data, case):
    fitted = logit("r ~ y + z", data.assign(r=1.0 * data.x.notna())).fit(disp=0).predict()
    seen = data.assign(fitted=1 / fitted, known=1 / data.prob).dropna()
    x, y, z = seen[["x", "y", "z"]].to_numpy().T
    weights = seen[case].to_numpy() if case in seen else np.ones(len(z))
    left = np.eye(len(z)) - local_linear(z, z, 0.25, weights)
    slope = (weights * (left @ x)) @ (left @ y) / (weights @ (left @ x) ** 2)
    options = {
        "known": {"method": "ipw", "missing": mm.Known("prob")},
        "fitted": {"method": "ipw"},
        "cc": {"method": "cc"},
    }
    result = mm.fit(MODEL, seen if case == "no gaps" else data, bandwidth=0.25, **options.get(case, {}))
    assert result.params["x"] == pytest.approx(slope, rel=1e-6)
    points = [0.1, 0.5, 0.9]
    assert_allclose(result.curve(points).estimate, local_linear(z, points, 0.25, weights) @ (y - slope * x), atol=1e-6)


def test_a_very_wide_window_gives_the_linear_ipw_fit_and_its_errors(data):
    """The linear fit's sandwich has the correction for fitted probabilities, eq. (7) of Liang et al. (2004)."""
    table = data.assign(id=np.arange(250) // 2)
    result = mm.fit(MODEL, table, method="ipw", bandwidth=1e9, groups="id")
    linear = mm.fit("y ~ x + z", table, method="ipw", groups="id")
    assert result.params["x"] == pytest.approx(linear.params["x"])
    # The leverage correction, about 1 / n, is the only difference.
    assert result.bse["x"] == pytest.approx(linear.bse["x"], rel=0.02)
    at = np.array([1, 0, 0.5])
    assert result.curve([0.5]).std_error.iloc[0] == pytest.approx(np.sqrt(at @ linear.cov_params() @ at), rel=0.02)


def test_a_narrow_window_on_a_discrete_variable_gives_a_level_for_each_value(data):
    table = data.assign(z=np.floor(5 * data.z))
    result, expected = mm.fit(MODEL, table, method="cc", bandwidth=0.5), ols("y ~ x + C(z) - 1", table).fit().params
    assert_allclose([*result.curve(range(5)).estimate, *result.params], expected, atol=1e-6)


def test_a_curve_alone(data):
    result = mm.fit("y ~ smooth(z)", data, bandwidth=0.25)
    assert result.params.empty
    z = data.z.to_numpy()
    assert_allclose(result.predict(), local_linear(z, z, 0.25, 1.0) @ data.y, atol=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_predictions_include_the_curve_even_beyond_the_complete_rows(data, method):
    table = data.assign(x=data.x.where(data.z < 0.97))
    result = mm.fit(MODEL, table, method=method)
    assert_allclose(result.predict(), table.x * result.params["x"] + result.curve(table.z).estimate.to_numpy())
    assert_allclose(result.predict(table.tail(7)), result.predict().tail(7))
    with pytest.raises(mm.MdlmissError, match="does not extend"):
        result.curve([2.0])


@pytest.mark.parametrize("method", METHODS)
def test_the_band_stays_open_at_an_isolated_point(data, method):
    table = data.assign(z=data.z.mask(data.index == data.x.first_valid_index(), 9.0))
    band = mm.fit(MODEL, table, method=method).curve()
    assert np.isfinite(band).all(axis=None)
    assert band.std_error.iloc[-1] > band.std_error.iloc[5]


@pytest.mark.parametrize("method", METHODS)
def test_units_and_order_do_not_matter(data, method):
    other = data.assign(y=10 * data.y + 3, x=data.x + 5e3, z=50 * data.z + 1990).sample(frac=1, random_state=0)
    first, second = (mm.fit(MODEL, table, method=method) for table in (data, other))
    assert_allclose([second.params, second.bse], [10 * first.params, 10 * first.bse], rtol=1e-4)


def test_a_curve_that_nearly_interpolates_is_flagged(data):
    with pytest.warns(mm.MdlmissWarning, match="degrees of freedom"):
        mm.fit(MODEL, data, bandwidth=1e-4)


@pytest.mark.parametrize(
    ("formula", "rows", "message"),
    [
        ("y ~ x + z + smooth(z)", 250, "curve absorbs it"),
        ("y ~ x + smooth(np.sign(z - 0.5))", 250, "at least three values"),
        ("y ~ z + smooth(x)", 250, None),
        (MODEL, 10, "complete rows"),
    ],
)
def test_models_that_cannot_be_fitted(data, formula, rows, message):
    with pytest.raises(mm.MdlmissError, match=message or "Use method='ipw' or 'cc'"):
        mm.fit(formula, data.head(rows), method="aipw")


def test_aipw_is_valid_and_no_more_variable_than_ipw():
    table = mm.simulate("liang-curved", reps=100, fits=["aipw", "ipw"], n_jobs=1).table
    assert_valid(table)
    assert table.sd.iloc[0] < table.sd.iloc[1]


def test_the_band_covers_where_the_curve_is_straight():
    bands = [mm.fit(MODEL, draw("liang-curved", 300, seed)).curve([0.5]).iloc[0] for seed in range(80)]
    errors = np.array([band.estimate / band.std_error for band in bands])
    assert abs(errors.mean()) < 4 / np.sqrt(80)
    assert abs(errors.std() - 1) < 4 / np.sqrt(2 * 80)
