import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit

import mdlmiss as mm
from mdlmiss.numerics import _resources
from mdlmiss.numerics._compiled import exp_negative, log_positive
from mdlmiss.numerics._family import IDENTITY, LOGIT
from mdlmiss.numerics.cel._neighbours import Cell, make_blocks, widen_isolated
from mdlmiss.numerics.cel._residuals import Residuals
from mdlmiss.numerics.cel._solver import _Criterion
from tests.numerics.plain_cel import kernel_weights, plain_cel
from tests.support import REFERENCE, draw, numerical_jacobian


def test_reference_values_from_smoothemplik():
    results = mm.fit("y ~ x1 + x2", pd.read_csv(REFERENCE / "cel.csv"), bandwidth=0.8, exact=True)
    assert (results.problem, results.method) == ("Complete data", "cel")
    assert_allclose(results.params, [1.879718, 1.547729, 3.030652], atol=1e-5)


def test_vectorisable_exp_and_log():
    x = -np.linspace(0, 59.9, 500)
    assert_allclose([exp_negative(v) for v in x], np.exp(x), rtol=1e-13)
    assert exp_negative(-1e9) == 0
    z = np.geomspace(0.01, 100, 500)
    assert_allclose([log_positive(v) for v in z], np.log(z), atol=1e-14)


@pytest.mark.parametrize(("family", "mean"), [("gaussian", lambda eta: eta), ("binomial", expit), ("poisson", np.exp)])
def test_scalar_engine_agrees_with_a_plain_solver(family, mean):
    rng, n = np.random.default_rng(1), 130
    x = np.column_stack([np.ones(n), rng.normal(size=(n, 2)), rng.integers(0, 2, n)])
    mu = mean(x @ [0.2, 0.4, -0.3, 0.3])
    y = {"gaussian": mu + rng.normal(size=n), "binomial": rng.random(n) < mu, "poisson": rng.poisson(np.abs(mu))}[
        family
    ]
    data = pd.DataFrame(x[:, 1:], columns=["a", "b", "c"]).assign(y=y)
    start = mm.fit("y ~ a + b + c", data, family=family, method="cc").params.to_numpy()
    expected = plain_cel(lambda beta: (y - mean(x @ beta))[:, None], kernel_weights(x[:, 1:3], x[:, 3], 1.2), start)
    assert_allclose(mm.fit("y ~ a + b + c", data, family=family, bandwidth=1.2, exact=True).params, expected, atol=1e-5)


def test_vector_engine_with_pseudo_subjects_agrees_with_a_plain_solver():
    data = draw("han-song-wang-1", 90).query("t <= 3")
    wide, subjects = data.pivot(index="id", columns="t", values="y"), data.groupby("id").first()
    seen, b, d, t = wide.notna().to_numpy(), subjects[["b"]].to_numpy(), subjects[["d"]].to_numpy(), np.arange(1, 4)
    weights = kernel_weights(b, d[:, 0], 1.3) * (seen[None] >= seen[:, None]).all(axis=2)

    def residuals(beta):
        return np.nan_to_num(wide.to_numpy() - (beta[0] + beta[1] * b + beta[2] * d + beta[3] * t))

    model = {"formula": "y ~ b + d + t", "data": data, "groups": "id", "time": "t", "mechanism": "mcar"}
    start = mm.fit(**model, method="cc").params.to_numpy()
    expected = plain_cel(residuals, weights / weights.sum(axis=1, keepdims=True), start, seen)
    assert_allclose(mm.fit(**model, bandwidth=1.3, exact=True).params, expected, atol=2e-5)


@pytest.mark.parametrize(("link", "moments"), [(IDENTITY, False), (LOGIT, False), (LOGIT, True)])
def test_derivatives_of_the_criterion(link, moments):
    rng, n, beta = np.random.default_rng(2), 150, np.array([0.1, 0.5])
    x = np.stack([np.ones((n, 2)), rng.normal(size=(n, 1)) + np.array([0, 0.5])], axis=2)
    residuals = Residuals(x, 1.0 * (rng.random((n, 2)) < expit(x @ beta)), np.ones((n, 2)), link, 0.0, moments)
    cell = Cell(np.arange(n), np.arange(4 if moments else 2), x[None, :, 0, 1], np.arange(n))
    blocks = make_blocks([cell], 1.5, exact=True)
    at = np.array([0.5, 0.1]) if link is IDENTITY else beta
    state = _Criterion(residuals, blocks)(at)
    gradient = numerical_jacobian(lambda b: np.array(_Criterion(residuals, blocks)(b).value), at, 1e-5)
    assert_allclose(state.gradient, gradient, rtol=1e-4, atol=1e-5)
    if link is IDENTITY:
        hessian = numerical_jacobian(lambda b: _Criterion(residuals, blocks)(b).gradient, at, 1e-5)
        assert_allclose(state.hessian, hessian, rtol=1e-4)


def heteroscedastic(n, dimensions):
    rng = np.random.default_rng(3)
    data = pd.DataFrame(rng.normal(size=(n, dimensions))).add_prefix("x").assign(b=rng.integers(0, 2, n))
    return data.assign(y=data.sum(axis=1) + rng.normal(size=n) * np.exp(data.x0 / 2)), "y ~ " + " + ".join(data)


@pytest.mark.parametrize("dimensions", [1, 3])
def test_bounded_centres_are_close_to_exact(dimensions):
    data, formula = heteroscedastic(5000, dimensions)
    bounded, exact = mm.fit(formula, data, method="cel"), mm.fit(formula, data, exact=True)
    assert bounded._report.neighbourhoods.centres < 2500 and exact._report.neighbourhoods.centres == 5000
    assert ((bounded.params - exact.params).abs() < 0.05 * exact.bse).all()
    assert_allclose(bounded.bse, exact.bse, rtol=0.02)


def test_threads_do_not_change_the_result(monkeypatch):
    data, formula = heteroscedastic(3000, 2)
    found = []
    for threads in (1, 3):
        monkeypatch.setattr(_resources, "thread_count", lambda threads=threads: threads)
        found.append(mm.fit(formula, data, exact=True))
    assert_array_equal(found[0].params, found[1].params)
    assert_allclose(found[0].bse, found[1].bse, rtol=1e-12)


def test_an_isolated_centre_is_widened_and_the_rest_are_not():
    coords = np.append(np.linspace(-1, 1, 100), 30.0)[None]
    (block,) = make_blocks([Cell(np.arange(101), np.arange(1), coords, np.arange(101))], 0.5, exact=True)
    widened = widen_isolated(block, 6)
    assert block.effective[-1] == pytest.approx(1) and widened.effective[-1] >= 6
    assert_array_equal(widened.shape[:-1], block.shape[:-1])
    assert_allclose(widened.gather(np.zeros((0, 101)))[:, 0], 1)


def test_cross_validation_stays_in_its_range_and_follows_the_variance():
    data, formula = heteroscedastic(600, 1)
    default = 600**-0.1
    assert mm.fit(formula, data).bandwidth == pytest.approx(default)
    flat = data.assign(y=np.random.default_rng(4).normal(size=600))
    rough, smooth = (mm.fit(formula, table, bandwidth="cv").bandwidth for table in (data, flat))
    assert 0.499 * default < rough < smooth < 2.001 * default
