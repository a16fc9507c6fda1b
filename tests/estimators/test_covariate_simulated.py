"""Bias and coverage on simulated data, where missingness depends on the outcome."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import mdlmiss as mm
from tests.support import assert_valid

pytestmark = pytest.mark.filterwarnings("ignore::mdlmiss.MdlmissWarning")


def generate(kind, rng, n):
    z, w, u, e = rng.normal(size=(4, n))
    x = 0.5 * z + 0.87 * u
    if kind == "category":
        level = np.argmax(
            np.outer(z, [0, 0.7, -0.7, 0]) + np.outer(w, [0, 0, 0, 0.7]) + rng.gumbel(size=(n, 4)), axis=1
        )
        x, y = np.array(list("abcd"))[level], np.array([0, 1, -1, 0.5])[level] + z + e
    elif kind == "interaction":
        y = x + z + 0.7 * x * z + e
    elif kind == "binomial":
        y = 1.0 * (rng.random(n) < expit(x - 0.5 * z))
    else:
        y = 1.0 * rng.poisson(np.exp(0.4 * x + 0.3 * z))
    chance = (
        expit(1.5 - 1.5 * (y > 0.5) - 0.4 * z) if kind in ("binomial", "poisson") else expit(0.8 - 0.5 * y - 0.4 * z)
    )
    return pd.DataFrame({"y": y, "x": pd.Series(x).where(rng.random(n) < chance), "z": z, "w": w})


def check(kind, truth, fits, n, reps):
    assert_valid(mm.simulate(mm.SimulationDesign(partial(generate, kind), truth, fits, n), reps=reps, n_jobs=1).table)


def test_the_default_is_valid_with_correlated_covariates_and_the_residual_index_is_not():
    assert_valid(mm.simulate("sun-3.2-correlated", reps=150, n=500, fits=["single-index"], n_jobs=1).table)
    table = mm.simulate("sun-3.2-correlated", reps=10, n=500, fits=["single-index residual"], n_jobs=1).table
    assert table.bias.min() < -0.1


def test_an_interaction_with_a_continuous_variable():
    check("interaction", {"x": 1, "z": 1, "x:z": 0.7}, {"default": {"formula": "y ~ x * z"}}, 1000, 60)


def test_a_category_of_four_levels():
    check("category", {"x[T.b]": 1, "x[T.c]": -1, "x[T.d]": 0.5}, {"default": {"formula": "y ~ x + z + w"}}, 400, 60)


@pytest.mark.parametrize(("family", "truth"), [("binomial", {"x": 1, "z": -0.5}), ("poisson", {"x": 0.4, "z": 0.3})])
def test_aipw_survives_one_wrong_model(family, truth):
    model = {"formula": "y ~ x + z", "family": family}
    fits = {"missing": model | {"missing": "~ z"}, "impute": model | {"missing": "~ I(y > 0.5) + z", "impute": "~ 1"}}
    check(family, truth | {"Intercept": 0}, fits, 800, 40)
