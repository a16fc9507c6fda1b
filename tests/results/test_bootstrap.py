import numpy as np
import pytest
from numpy.testing import assert_allclose

import mdlmiss as mm
from tests.estimators.test_longitudinal import dropout
from tests.problems import EXAMPLES, METHODS
from tests.support import draw

pytestmark = pytest.mark.filterwarnings("ignore::mdlmiss.MdlmissWarning")


@pytest.mark.parametrize(("name", "method"), METHODS)
def test_every_method_bootstraps(name, method):
    example = EXAMPLES[name]
    data = example.data()
    plain, results = example.fit(data, method), example.fit(data, method, cov_type="bootstrap", reps=6, seed=1)
    plain = example.fit(data, method, seed=1) if method == "mi" else plain
    assert results.cov_type == "bootstrap" and results.params.equals(plain.params)
    assert results.replicates.equals(plain.bootstrap(6, 1).replicates)
    assert_allclose(results.bse, results.replicates.std())
    assert len(results.replicates) + results.n_failed == 6 and (results.bse > 0).all()


@pytest.mark.parametrize("name", EXAMPLES)
def test_bootstrap_and_sandwich_agree_for_the_first_method_of_each_problem(name):
    example = EXAMPLES[name]
    first = {"method": next(iter(example.problem.methods)), "cov_type": "sandwich"}
    if name == "dropout":
        # Han's design has weights of 34, with which one subject can carry most of a standard error.
        results = mm.fit("y ~ x + t", dropout(1000), groups="id", time="t", mechanism="mar", **first)
    else:
        results = example.fit(example.data(n=1000), **first)
    again = results.bootstrap(300, n_jobs=2)
    assert again.n_failed <= 3
    assert_allclose(again.bse, results.bse, rtol=0.15)
    assert_allclose(again.conf_int(0.2, method="percentile").T, again.replicates.quantile([0.1, 0.9]))
    assert results.cov_type == "sandwich" and "300 replicates" in str(again.summary())


def test_workers_change_nothing_and_seeds_do():
    results = mm.fit("y ~ scale(x1)", draw("han-2.1", 200))
    one, two, other = (results.bootstrap(20, seed, jobs).replicates for seed, jobs in [(5, 1), (5, 2), (6, 1)])
    assert one.equals(two) and not one.equals(other)


def test_whole_subjects_are_resampled():
    data = draw("han-2.1", 150).assign(id=np.arange(150))
    copies = data.loc[data.index.repeat(4)].sample(frac=1, random_state=0)
    once, repeated = (mm.fit("y ~ x1", table, groups="id", method="aipw").bootstrap(20) for table in (data, copies))
    assert_allclose(repeated.replicates, once.replicates, rtol=1e-6)


def test_failed_replicates_are_counted_and_explained():
    results = mm.fit("y_full ~ x1 + rare", draw("han-2.1", 100).assign(rare=np.arange(100) < 2), method="cc")
    with pytest.warns(mm.MdlmissWarning, match="bootstrap replicates failed.*rare"):
        again = results.bootstrap(60)
    assert 0 < again.n_failed == 60 - len(again.replicates)
    assert f"{again.n_failed} failed" in str(again.summary())


@pytest.mark.parametrize("arguments", [{"reps": 1}, {"reps": 2.5}, {"seed": -1}, {"n_jobs": 0}])
def test_bad_settings(arguments):
    with pytest.raises(mm.MdlmissError, match=next(iter(arguments))):
        mm.fit("y ~ x1", draw("han-2.1", 100), method="cc").bootstrap(**arguments)
