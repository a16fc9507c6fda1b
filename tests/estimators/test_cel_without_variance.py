"""Where outcomes do not vary, CEL would give a confident wrong number. It must give way, named or not."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import mdlmiss as mm

PANEL = {"groups": "id", "time": "t"}


def trial(n=200):
    rng, t = np.random.default_rng(2), np.array([0, 2, 4, 10])
    a = np.arange(n)[:, None] % 2
    y = 1 + 0.2 * t + 0.1 * a * t + rng.normal(size=(n, 1)) + rng.normal(size=(n, 4))
    stays = np.column_stack([np.ones(n), rng.random((n, 3)) < expit(2.8 - 0.5 * y[:, :-1])])
    y = np.where(np.logical_and.accumulate(stays, axis=1), y, np.nan)
    columns = {"id": np.arange(n)[:, None], "t": t, "a": a, "y": y, "bl": y[:, :1], "chg": y - y[:, :1]}
    return pd.DataFrame({name: np.broadcast_to(values, y.shape).ravel() for name, values in columns.items()})


def cells(family):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=2000), "a": rng.integers(2, size=2000), "b": rng.integers(2, size=2000)})
    y = {"binomial": rng.integers(2, size=2000), "poisson": rng.poisson(2, 2000), "gaussian": rng.normal(size=2000)}[
        family
    ]
    return data.assign(y=np.where(rng.random(2000) < 0.8, y * (data.a + data.b > 0), np.nan))


TRIAL = trial()
TYPO = TRIAL.assign(chg=TRIAL.chg.mask(TRIAL.index.isin([0, 4]), 1e-3))
CASES = {
    "baseline": ("cel-aipw", "aipw", {"formula": "chg ~ t * a", "data": TRIAL, "mechanism": "mar", **PANEL}),
    "baseline, bandwidth": (
        "cel-aipw",
        "aipw",
        {"formula": "chg ~ t * a + bl", "data": TRIAL, "mechanism": "mar", **PANEL},
    ),
    "baseline, mcar": ("cel", "gee", {"formula": "chg ~ t * a", "data": TRIAL, "mechanism": "mcar", **PANEL}),
    "baseline all but 0": ("cel-aipw", "aipw", {"formula": "chg ~ t * a", "data": TYPO, "mechanism": "mar", **PANEL}),
    "outcome is a covariate": ("cel", "gee", {"formula": "y ~ C(t) * bl", "data": TRIAL, "mechanism": "mcar", **PANEL}),
    **{
        family: ("cel-aipw", "aipw", {"formula": "y ~ x + a + b", "data": cells(family), "family": family})
        for family in ("binomial", "poisson", "gaussian")
    },
    "only events": (
        "cel",
        "cc",
        {"formula": "I(1 - y) ~ a + b", "data": cells("binomial").dropna(), "family": "binomial"},
    ),
}


@pytest.mark.filterwarnings("ignore:The rows that decide")
@pytest.mark.parametrize("case", CASES)
def test_cel_gives_way_and_says_why(case):
    trusting, simpler, model = CASES[case]
    with pytest.warns(mm.MdlmissWarning, match=f"CEL cannot weight outcomes that do not vary.*'{simpler}'"):
        named = mm.fit(**model, method=trusting, **({"bandwidth": 1.0} if "bandwidth" in case else {}))
    expected = mm.fit(**model, method=simpler)
    for results in (named, mm.fit(**model)):
        assert results.method == simpler
        assert_allclose([results.params, results.bse], [expected.params, expected.bse], atol=1e-12)


def test_coefficients_of_a_baseline_that_is_fitted_exactly_are_named():
    with pytest.warns(mm.MdlmissWarning, match="'Intercept', 'a' and 'bl' are fitted exactly"):
        mm.fit("chg ~ C(t) * (a + bl)", TRIAL, mechanism="mar", **PANEL)


def test_the_age_effect_in_nhanes(real):
    results = mm.fit("HI_CHOL ~ C(race) + agecat + C(RIAGENDR)", real("nhanes_survey"), family="binomial")
    assert_allclose([results.params.iloc[5], results.bse.iloc[5]], [3.37, 0.26], atol=0.005)
