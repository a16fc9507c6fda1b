"""Ids, the order of visits, lags, and covariates that are given once for each subject."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import mdlmiss as mm
from tests.estimators.test_longitudinal import dropout

DATA = dropout(150).assign(w=np.random.default_rng(1).normal(size=450))
MAR = {"groups": "id", "mechanism": "mar", "method": "aipw"}
EXPECTED = mm.fit("y ~ x + t", DATA, time="t", **MAR)


def text(results):
    return " ".join(str(results.summary()).split())


def assert_same(found, expected=EXPECTED):
    assert_allclose([found.params, found.bse], [expected.params, expected.bse], rtol=1e-7)
    assert (found.nobs, found.n_groups) == (expected.nobs, expected.n_groups)


def test_groups_and_time_may_be_index_levels_series_or_arrays():
    model = {"formula": "y ~ x + t", "mechanism": "mar", "method": "aipw"}
    assert_same(mm.fit(data=DATA.assign(visit=DATA.t).set_index(["id", "visit"]), groups="id", time="visit", **model))
    assert_same(mm.fit(data=DATA, groups=DATA.id.sample(frac=1, random_state=0), time=DATA.t.to_numpy(), **model))
    with pytest.raises(mm.MdlmissError, match="lacks the data's index"):
        mm.fit(data=DATA, groups=DATA.id.set_axis(DATA.index + 1), time="t", **model)
    with pytest.raises(mm.MdlmissError, match="a value for each row"):
        mm.fit(data=DATA, groups=["id", "x"], **model)


@pytest.mark.parametrize("how", [{"missing": "drop"}, {"method": "gee"}, {"time": "t", "mechanism": "mcar"}])
def test_an_id_may_be_blank_in_rows_that_are_left_out(how):
    blank = DATA.assign(id=DATA.id.where(DATA.y.notna()), t=DATA.t.where(DATA.y.notna()))
    results = mm.fit("y ~ x", blank, groups="id", **how)
    assert_same(results, mm.fit("y ~ x", DATA.dropna(), groups="id", **how))
    assert results.fittedvalues.index.equals(DATA.index)
    with pytest.raises(mm.MdlmissError, match="'id' is used in groups= but is missing"):
        mm.fit("y ~ x", blank, groups="id", method="aipw")
    with pytest.raises(mm.MdlmissError, match="'id' is used in groups= but is missing"):
        mm.fit("y ~ x", DATA.assign(id=DATA.id.mask(DATA.index == DATA.y.first_valid_index())), groups="id", **how)


def test_gee_on_clusters_with_no_time():
    theirs = smf.gee("y ~ x + w", "id", DATA.dropna(), cov_struct=sm.cov_struct.Exchangeable()).fit()
    ours = mm.fit("y ~ x + w", DATA.sample(frac=1, random_state=0), groups="id", method="gee", cov_type="sandwich")
    assert_allclose([ours.params, ours.bse], [theirs.params, theirs.bse], atol=1e-6)
    with pytest.raises(mm.MdlmissError, match="needs time="):
        mm.fit("y ~ x", DATA, groups="id", method="gee", correlation="ar1")


def labelled(labels, dtype="str"):
    return DATA.assign(visit=pd.Series(np.array(labels)[DATA.t]).astype(dtype))


@pytest.mark.parametrize("dtype", ["str", "category"])
@pytest.mark.parametrize(
    "labels",
    [
        ["week 0", "week 4", "week 12"],
        ["Baseline", "Week 4", "Week 12"],
        ["Screening", "Baseline", "Visit 1"],
        ["SCREENING", "Day 1", "End of Study"],
        ["Day -7", "Baseline", "Day 7"],
        ["Day 10", "Week 4", "Month 3"],
        ["6 weeks", "3 months", "1 year"],
        ["Week-2", "Week-8", "Week-12"],
        ["baseline_arm_1", "week_4_arm_1", "week_12_arm_1"],
        ["pre", "post", "follow-up"],
        ["2", "9", "10"],
        ["20/12/2023", "15/01/2024", "02/03/2024"],
        ["12/20/2023", "1/15/2024", "3/2/2024"],
        ["20.12.23", "15.01.24", "02.03.24"],
        ["20DEC2023", "15JAN2024", "02MAR2024"],
        ["December 20th, 2023", "January 15, 2024", "March 2, 2024"],
        ["Dec 2023", "Jan 2024", "Apr 2024"],
        ["2023/12/20 9:30", "2024/1/15 14:00", "2024/10/2 8:00"],
    ],
    ids=lambda labels: labels[0],
)
def test_visits_are_ordered_by_what_their_text_means(labels, dtype):
    results = mm.fit("y ~ x + t", labelled(labels, dtype), time="visit", **MAR)
    assert_same(results)
    assert f"Order of visits: {', '.join(labels)}" in text(results)


@pytest.mark.parametrize("dtype", ["str", "category"])
@pytest.mark.parametrize(
    "labels",
    [
        ["c", "a", "b"],
        ["Baseline", "Week 0", "Week 4"],
        ["Week 4", "Follow-up", "Week 52"],
        ["Visit 2", "Week 1", "Week 4"],
    ],
    ids=lambda labels: labels[0],
)
def test_an_unclear_order_is_refused_until_it_is_given(labels, dtype):
    data = labelled(labels, dtype)
    with pytest.raises(mm.MdlmissError, match=r"not clear.*visit_order="):
        mm.fit("y ~ x + t", data, time="visit", **MAR)
    assert_same(mm.fit("y ~ x + t", data, time="visit", visit_order=labels, **MAR))
    assert_same(mm.fit("y ~ x + t", labelled(labels, pd.CategoricalDtype(labels, ordered=True)), time="visit", **MAR))
    assert mm.fit("y ~ x + t", data, groups="id", time="visit", mechanism="mcar").converged  # needs no order


def test_ambiguous_dates_are_refused_until_settled():
    data = labelled(["03/01/2024", "02/02/2024", "01/03/2024"])
    with pytest.raises(mm.MdlmissError, match="dayfirst=True or dayfirst=False"):
        mm.fit("y ~ x + t", data, time="visit", **MAR)
    assert_same(mm.fit("y ~ x + t", data, time="visit", dayfirst=True, **MAR))
    backwards = mm.fit("y ~ x", data, groups="id", time="visit", mechanism="mcar", dayfirst=False)
    assert "Order of visits: 01/03/2024, 02/02/2024, 03/01/2024" in text(backwards)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"visit_order": [0, 1]}, "leaves out '2'"),
        ({"visit_order": [0, 1, 1, 2]}, "twice"),
        ({"visit_order": "012"}, "must be a list"),
        ({"dayfirst": "yes"}, "True or False"),
        ({"visit_order": [0, 1, 2], "time": None}, "describe the column in time="),
    ],
)
def test_bad_orders(options, message):
    with pytest.raises(mm.MdlmissError, match=message):
        mm.fit("y ~ x + t", DATA, **MAR | {"time": "t"} | options)


def test_lag_in_the_model_is_the_previous_scheduled_visit():
    data = DATA.sample(frac=0.9, random_state=0)
    results = mm.fit("y ~ x + lag(w)", data, groups="id", time="t", mechanism="mcar")
    made = data.merge(data[["id", "t", "w"]].assign(t=data.t + 1), on=["id", "t"], suffixes=("", "_before"))
    theirs = smf.ols("y ~ x + w_before", made).fit()
    assert_allclose(results.params, theirs.params)
    assert results.nobs == theirs.nobs and "lag(w) has no value" in text(results)


def test_lag_without_subjects_is_the_row_above_and_says_so():
    results = mm.fit("w ~ np.abs(lag(t, 2))", DATA)
    assert_allclose(results.params, smf.ols("w ~ t.shift(2)", DATA).fit().params)
    assert "the row above" in text(results)


@pytest.mark.parametrize(
    ("formula", "how"),
    [("y ~ lag(y)", {"time": "t"}), ("y ~ lag(w)", {}), ("y ~ lag(w)", {"time": "t", "mechanism": "mar"})],
)
def test_where_lag_cannot_work_the_message_makes_the_column(formula, how):
    with pytest.raises(mm.MdlmissError, match=r"data\.groupby\('id'\)\[.*\]\.shift\(\)"):
        mm.fit(formula, DATA, groups="id", **how)


def test_a_covariate_given_on_first_rows_alone_is_filled():
    data = DATA.assign(arm=np.where(DATA.id % 2, "a", "b"))
    once = data.assign(x=data.x.where(data.t == 0), arm=data.arm.where(data.t == 0)).sample(frac=1, random_state=0)
    results, expected = (mm.fit("y ~ I(x > 0) + arm * t", table, time="t", **MAR) for table in (once, data))
    assert_same(results, expected)
    assert "copied to the later ones: 'x' and 'arm'" in text(results)


def test_a_covariate_that_is_ever_given_later_is_never_filled():
    data = DATA.dropna().assign(w=lambda d: d.w.where((d.t == 0) | (d.index == d.index[d.t == 2][0])))
    results = mm.fit("y ~ w", data, groups="id", time="t", method="cc")
    assert results.nobs == data.w.notna().sum() and "copied" not in text(results)
