"""Bad input gets an MdlmissError that names the cause; doubtful fits warn, and say so in the summary."""

import numpy as np
import pandas as pd
import pytest

import mdlmiss as mm
from tests.support import draw

DATA = draw("han-2.1", 200).assign(id=lambda d: d.index // 2, t=lambda d: d.index % 2)
LOST = DATA.y.isna()


def text(values, **marks):
    return values.astype(str).mask(values.index == 17, marks["mark"])


ERRORS = [
    ("y ~ x11", {}, {}, "'x11'.*Did you mean 'x1'"),
    ("y ~ np.log(X1)", {}, {}, "'X1'.*Did you mean 'x1'"),
    ("y ~ nope(x1)", {}, {}, "function 'nope'"),
    ("y ~ x1 +", {}, {}, "Cannot read the formula"),
    ("y ~ x1 | x2", {}, {}, "Cannot read the formula"),
    ("~ x1", {}, {}, "exactly one outcome"),
    ("y + s ~ x1", {}, {}, "exactly one outcome"),
    ("y ~ y + x1", {}, {}, "both sides"),
    ("y ~ 0", {}, {}, "no coefficient"),
    ("y ~ x1", {"s": DATA.s.mask(DATA.index.isin([17, 104]))}, {"missing": "~ s"}, r"'s'.*missing=.*labels 17, 104"),
    (
        "y ~ x1",
        {"s": DATA.s.mask(DATA.index == 3)},
        {"surrogate": "~ s", "method": "aipw"},
        "'s' is used in surrogate=",
    ),
    ("y ~ x1", {}, {"missing": "~ y"}, "'y' is used in missing="),
    ("y ~ x1", {}, {"missing": "y ~ s"}, "right-hand formula"),
    ("y ~ x1", {}, {"missing": "~ lag(s)"}, r"lag\(\) cannot be used"),
    ("y ~ x1", {"x1": DATA.x1.mask(DATA.index == 4, np.inf)}, {}, r"'x1' is infinite in 1 row \(label 4\)"),
    ("y ~ np.log(x1)", {}, {}, "infinite or undefined"),
    ("y ~ x1 + twice", {"twice": 2 * DATA.x1}, {}, "'twice'.*collinear with 'x1'"),
    ("y ~ x1 + one", {"one": 1.0}, {}, "'one'.*collinear with 'Intercept'"),
    ("y ~ x1 + g", {"g": "a"}, {}, "'g'.*single value"),
    (
        "y ~ g",
        {"g": np.where(LOST & (DATA.t == 0), "z", np.where(DATA.x2, "a", "b"))},
        {},
        r"g\[T.z\].*incomplete rows",
    ),
    (
        "s ~ y + g",
        {"g": np.where(LOST & (DATA.t == 0), "z", np.where(DATA.x2, "a", "b"))},
        {},
        "'z' of 'g' is seen only",
    ),
    ("y ~ x1", {"x1": text(DATA.x1, mark=".")}, {}, r"'x1' holds the text '\.'.*label 17"),
    ("y ~ x2", {"x2": text(DATA.x2, mark="n/a")}, {}, "'x2' holds the text 'n/a'"),
    ("y ~ x1", {"y": text(DATA.y_full, mark="<5")}, {}, "'y' holds the text '<5'"),
    ("y ~ x1", {"x1": DATA.x1.astype(str)}, {}, "numbers stored as text"),
    ("y ~ x1", {"x1": pd.Timestamp("2020-01-01")}, {}, "'x1' holds datetime"),
    ("y ~ x1", {"y": np.array(["maybe", "no", "yes"])[DATA.x2 + DATA.t]}, {}, r"I\(y == 'yes'\)"),
    ("y ~ x1", {}, {"family": "binomial"}, "between 0 and 1, but 'y'"),
    ("y ~ x1", {}, {"family": "poisson"}, "0 or more, but 'y'"),
    ("y ~ x1", {}, {"family": "gauss"}, "family='gauss'"),
    ("y ~ x1", {"y": np.nan}, {}, "'y' is not observed in any row"),
    ("y ~ x1", {"y": DATA.y_full.where(DATA.index < 2)}, {}, "only 2 complete rows"),
    ("y ~ x1", {}, {"method": "apw"}, "Did you mean 'aipw'"),
    ("y ~ x1", {}, {"cov_type": "HC3"}, "cov_type='HC3'"),
    ("y ~ x1", {}, {"method": "aipw", "cov_type": "efficient"}, "not available"),
    ("y ~ x1", {}, {"bandwith": 1}, "Did you mean 'bandwidth'"),
    ("y ~ x1", {}, {"method": "aipw", "bandwidth": 1}, "not an option"),
    ("y ~ x2", {}, {"bandwidth": 1}, "no effect"),
    ("y ~ x1", {}, {"bandwidth": -1}, "positive number"),
    ("y ~ x1", {}, {"bandwidth": "wide"}, "or 'cv'"),
    ("y ~ x1", {}, {"exact": "yes"}, "exact='yes'"),
    ("y ~ x1", {}, {"reps": 10}, "bootstrap"),
    ("y ~ x1", {}, {"auxiliary": "~ s"}, "auxiliary= plays no part"),
    ("y ~ x1", {}, {"missing": "drop", "method": "aipw"}, "complete cases"),
    ("y ~ x1", {}, {"missing": "~ s", "mechanism": "mcar"}, "denies"),
    ("y ~ x1", {}, {"mechanism": "mnar"}, "outcome 'y' is missing"),
    ("y ~ x1", {"p": 0.0}, {"missing": mm.Known("p")}, "'p' is not a possible probability"),
    ("y ~ x1", {"p": 1.0}, {"missing": mm.Known("p")}, "below 1 where the value is missing"),
    ("y ~ x1", {}, {"time": "t"}, "needs groups="),
    ("y ~ x1", {}, {"groups": "ID"}, "Did you mean 'id'"),
    ("y ~ x1", {"id": DATA.id.mask(DATA.index == 9)}, {"groups": "id"}, "groups=.*label 9"),
    ("y ~ x1", {"id": 1}, {"groups": "id"}, "single cluster"),
    ("y ~ x1", {}, {"groups": "id", "cov_type": "efficient"}, "independent rows"),
    ("y ~ C(row)", {"row": DATA.index}, {}, "200 levels.*groups="),
]


@pytest.mark.parametrize(("formula", "columns", "arguments", "message"), ERRORS, ids=[case[-1] for case in ERRORS])
def test_error_names_the_cause(formula, columns, arguments, message):
    with pytest.raises(mm.MdlmissError, match=message):
        mm.fit(formula, DATA.assign(**columns), **arguments)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (DATA.iloc[:0], "no rows"),
        (DATA.to_numpy(), "must be a pandas or polars"),
        ({"y": [1, 2], "x1": [1]}, "equal length"),
        (pd.concat([DATA, DATA.x1], axis=1), "more than one column called 'x1'"),
    ],
)
def test_a_bad_table_is_refused(data, message):
    with pytest.raises(mm.MdlmissError, match=message):
        mm.fit("y ~ x1", data)


def test_requests_too_large_for_memory_are_refused():
    data = draw("han-2.1", 400_000).assign(site=lambda d: d.index % 100_000)
    with pytest.raises(mm.MdlmissError, match=r"100,000 levels.*groups="):
        mm.fit("y ~ x1 + C(site)", data)
    with pytest.raises(mm.MdlmissError, match=r"exact=True.*bounded centres"):
        mm.fit("y ~ x1", data, exact=True)


@pytest.mark.parametrize(
    ("columns", "arguments", "message"),
    [
        ({"sure": ~LOST & (DATA.t == 0)}, {"missing": "~ sure"}, "Separation in the missing= model"),
        ({"sure": ~LOST}, {"missing": "~ sure + s"}, "Separation in the missing= model"),
        ({"p": np.where(DATA.index == 0, 0.001, 0.5)}, {"missing": mm.Known("p")}, "Tiny probabilities"),
        ({"few": DATA.index % 5}, {"groups": "few"}, "Only 5 clusters"),
        ({}, {"bandwidth": 0.05}, "At bandwidth 0.05"),
        ({"y": (DATA.x1 > 0).astype(float).mask(LOST)}, {"family": "binomial", "method": "cc"}, "did not converge"),
    ],
)
def test_warning_is_raised_and_repeated_in_the_summary(columns, arguments, message):
    with pytest.warns(mm.MdlmissWarning) as caught:
        results = mm.fit("y ~ x1", DATA.assign(**columns), **arguments)
    assert any(message in str(warning.message) for warning in caught)
    assert caught[0].filename == __file__
    assert message in " ".join(str(results.summary()).split())
    assert np.isfinite(results.bse).all()


@pytest.mark.parametrize("groups", [None, "id"])
def test_a_level_with_one_complete_row_warns(groups):
    data = DATA.assign(g=np.where(DATA.index == DATA.y.first_valid_index(), "rare", "common"))
    with pytest.warns(mm.MdlmissWarning, match=r"One or two complete .* decide 'g\[T.rare\]'"):
        mm.fit("y ~ x1 + g", data, groups=groups, method="cc")
    assert not mm.fit("y ~ x1 + g", data, method="cc", cov_type="nonrobust").warnings
