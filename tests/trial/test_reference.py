"""Reference-based fits against published figures and a subject-by-subject transcription."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mdlmiss as mm
from tests.support import draw

MODEL, PANEL = "y ~ C(visit) * arm + base", {"groups": "id", "time": "visit"}
DIA = {"mar": (-2.8018, 1.1067), "jump": (-2.1256, 0.8581), "copy": (-2.3707, 0.9811), "increments": (-2.4492, 1.0008)}


@pytest.mark.parametrize("strategy", DIA)
def test_the_antidepressant_trial(real, strategy):
    formula, mechanism = "CHANGE ~ 0 + C(VISIT) + C(VISIT):(BASVAL + drug)", mm.Reference("drug", 0, strategy=strategy)
    results = mm.fit(formula, real("dia"), groups="PATIENT", time="VISIT", mechanism=mechanism)
    assert_allclose([results.params.iloc[-1], results.bse.iloc[-1]], DIA[strategy], atol=1e-4)
    assert results.cov_type == "jackknife" and "Subjects who leave" in str(results.summary())


def three_arms(n=66):
    """With gaps between visits, and a subject who was never seen."""
    data = draw("trial-delta", n)
    data["arm"] = np.array(["placebo", "low", "high"])[data.id % 3]
    return data.assign(y=data.y.mask((data.index % 44 == 5) | (data.id == 1)))


def by_hand(data, strategy, **more):
    model, completed = mm.fit(MODEL, data, **PANEL, method="mmrm", **more), []
    means = data.assign(own=model.predict(data), reference=model.predict(data.assign(arm="placebo")))
    for _, rows in means.groupby("id"):
        y, own, reference, arm = (
            *(rows[name].to_numpy(copy=True) for name in ("y", "own", "reference")),
            rows.arm.iloc[0],
        )
        cov, of_reference = (
            np.asarray(model.covariance.loc[name] if more else model.covariance) for name in (arm, "placebo")
        )
        seen = ~np.isnan(y)
        y = own + cov[:, seen] @ np.linalg.solve(cov[np.ix_(seen, seen)], (y - own)[seen])
        t = np.flatnonzero(seen).max(initial=-1) + 1
        if arm != "placebo":
            gained = (own - reference)[t - 1] if t and strategy == "increments" else 0
            before = y[:t] - (reference if strategy == "copy" else own)[:t]
            y[t:] = reference[t:] + gained + of_reference[t:, :t] @ np.linalg.solve(of_reference[:t, :t], before)
        completed.extend(y)
    return data.assign(y=completed)


@pytest.mark.parametrize("more", [{}, {"covariance_by": "arm", "covariance": "ar1"}])
@pytest.mark.parametrize("strategy", ["jump", "copy", "increments"])
def test_estimates_are_the_regression_on_conditional_means(strategy, more):
    data = three_arms()
    results = mm.fit(MODEL, data, **PANEL, mechanism=mm.Reference("arm", "placebo", strategy), **more)
    assert_allclose(results.params, mm.fit(MODEL, by_hand(data, strategy, **more), method="cc").params, atol=1e-8)


def test_errors_are_the_jackknife_s_also_where_patterns_are_reduced():
    data = draw("trial-delta", 70).query("visit < 2")
    how = {"formula": "y ~ drug:visit", **PANEL, "mechanism": mm.Reference("drug", 0)}
    results = mm.fit(data=data, **how)
    whole = results._settled()
    without = np.array(
        [replace(whole, spec=whole.spec.take(np.flatnonzero(data.id != k))).run()[0].params for k in range(70)]
    )
    assert_allclose(results.bse, np.sqrt(69 * without.var(axis=0)), rtol=1e-5)
    assert_allclose(results.bootstrap(100).bse, results.bse, rtol=0.3)


@pytest.mark.parametrize(
    ("change", "more", "message"),
    [
        ({}, {"mechanism": mm.Reference("arm", "Placebo")}, "no level of 'arm', which has 'high'"),
        ({}, {"mechanism": mm.Reference("drug", 0)}, "must be a variable of the formula"),
        ({}, {"mechanism": mm.Reference("visit", 0)}, "changes between visits"),
        ({}, {"time": None}, "needs groups= and time="),
        ({}, {"method": "aipw"}, "Its methods are 'mmrm'"),
        ({}, {"cov_type": "sandwich"}, "jackknife's"),
        ({}, {"covariance_by": "drug"}, "must be the arm"),
        ({"base": lambda d: d.base.mask(d.id == 2)}, {}, "needs the covariates"),
        ({"rare": lambda d: d.id == 2}, {"formula": MODEL + " + rare"}, "without the subject '2'"),
    ],
)
def test_bad_input_is_refused(change, more, message):
    how = {"formula": MODEL, "mechanism": mm.Reference("arm", "placebo")} | PANEL | more
    with pytest.raises(mm.MdlmissError, match=message):
        mm.fit(data=three_arms().assign(**change), **how)


def test_an_unknown_strategy_is_refused():
    with pytest.raises(mm.MdlmissError, match="Use 'jump'"):
        mm.Reference("arm", "placebo", "j2r")


def test_a_second_column_that_codes_the_arm_is_refused():
    data = three_arms().assign(active=lambda d: 1 * (d.arm != "placebo"), high=lambda d: 1 * (d.arm == "high"))
    how = PANEL | {"mechanism": mm.Reference("active", 0)}
    with pytest.raises(mm.MdlmissError, match="'high' varies only outside the reference arm"):
        mm.fit("y ~ C(visit) + active + high + base", data, **how)
    nested = mm.fit("y ~ C(visit) + active + active:high + base", data, **how)
    plain = mm.fit(
        "y ~ C(visit) + C(arm, Treatment('placebo')) + base", data, **PANEL, mechanism=mm.Reference("arm", "placebo")
    )
    assert nested.params["active"] == pytest.approx(plain.params.filter(like="low").iloc[0])
