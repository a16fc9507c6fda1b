import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import ndtri

from mdlmiss.numerics.smoothing._plug_in import plug_in_bandwidth
from mdlmiss.numerics.smoothing._smoother import Smoother

SHAPES = {"gaussian": lambda u: np.exp(-(u**2) / 2), "quartic": lambda u: (abs(u) < 1) * (1 - u**2) ** 2}


@pytest.mark.parametrize("kernel", SHAPES)
@pytest.mark.parametrize("degree", [0, 1])
@pytest.mark.parametrize("dimensions", [1, 2])
@pytest.mark.parametrize("binned", [False, True])
def test_equals_weighted_least_squares_at_each_target(kernel, degree, dimensions, binned):
    rng = np.random.default_rng(0)
    x, targets, weights = rng.random((400, dimensions)), rng.random((20, dimensions)), rng.uniform(1, 3, 400)
    y, width = np.sin(4 * x.sum(axis=1)) + rng.normal(size=400) / 3, 0.1 if kernel == "gaussian" else 0.3
    expected = []
    for target in targets:
        root = np.sqrt(weights * SHAPES[kernel]((x - target) / width).prod(axis=1))
        design = np.column_stack([np.ones(400), x - target])[:, : 1 + degree * dimensions]
        expected.append(np.linalg.lstsq(design * root[:, None], y * root)[0][0])
    smoother = Smoother(x, targets, width, weights=weights, degree=degree, kernel=kernel, binned=binned)
    assert_allclose(smoother(y[:, None])[:, 0], expected, atol=0.01 if binned else 1e-6)


@pytest.mark.parametrize("binned", [False, True])
def test_transpose_and_own_weights_belong_to_the_same_matrix(binned):
    rng = np.random.default_rng(0)
    x = rng.standard_t(3, (80, 1))
    smoother = Smoother(x, x, 0.3, weights=rng.uniform(1, 3, 80), degree=1, kernel="quartic", least=3, binned=binned)
    matrix = smoother(np.eye(80))
    assert_allclose(matrix.sum(axis=1), 1, atol=1e-9)
    assert_allclose(smoother.transpose(np.eye(80)), matrix.T, atol=1e-9)
    assert_allclose(smoother.own_weights(slice(None)), np.diag(matrix), atol=0.01 if binned else 1e-9)


@pytest.mark.parametrize("kernel", SHAPES)
@pytest.mark.parametrize("binned", [False, True])
@pytest.mark.parametrize("width", [1e-200, 1e-4, 0.05])
def test_an_empty_window_widens(kernel, binned, width):
    x = np.r_[np.linspace(0, 1, 30), np.linspace(50, 51, 30)][:, None]
    smoother = Smoother(x, np.array([[-3.0], [5], [25.5], [60]]), width, kernel=kernel, binned=binned)
    assert_allclose(smoother(np.where(x < 2, 3.0, 7.0))[:, 0], [3, 3, 5, 7], atol=0.1)


def test_a_lone_source_does_not_fill_its_own_window():
    x = np.r_[np.linspace(0, 1, 50), 100][:, None]
    assert_allclose(Smoother(x, x, 0.1, least=5).own_weights(slice(None))[-1], 1 / 5)


def test_a_very_wide_window_gives_the_least_squares_line():
    x, y = np.random.default_rng(0).normal(size=(2, 50))
    fit = Smoother(x[:, None], np.array([[-1.0], [1.0]]), 1e12, degree=1)(y[:, None])
    assert_allclose(fit[:, 0], np.polyval(np.polyfit(x, y, 1), [-1, 1]))


@pytest.mark.parametrize(
    ("n", "frequency", "dpill"),
    [(200, 2, 0.06774542), (200, 6, 0.04485546), (200, 12, 0.02905983), (1000, 2, 0.08478348), (1000, 12, 0.01883279)],
)
def test_plug_in_bandwidth_matches_r(n, frequency, dpill):
    """The references are dpill(x, y) of KernSmooth 2.23-20."""
    i = np.arange(1, n + 1)
    x = i * 0.6180339887 % 1
    y = np.sin(frequency * x) + 0.3 * ndtri(i * i * 0.4142135624 % 1)
    assert plug_in_bandwidth(x, y) == pytest.approx(dpill, rel=0.005)
    assert plug_in_bandwidth(1e3 * x + 7, y / 50) == pytest.approx(1e3 * dpill, rel=0.005)


@pytest.mark.parametrize("x", [np.arange(90) % 3.0, np.arange(90.0)])
def test_plug_in_bandwidth_is_usable_without_noise(x):
    for y in (0 * x, x, x**2):
        assert 0 < plug_in_bandwidth(x, y) <= np.ptp(x) / 2
