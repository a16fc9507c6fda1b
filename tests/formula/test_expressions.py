"""Expressions mean what they would mean on the user's own columns."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import mdlmiss as mm


def table(seed=0, n=240):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {
            "x": rng.normal(size=n),
            "z": rng.uniform(1, 5, n),
            "age": rng.integers(20, 70, n),
            "k": rng.integers(1, 4, n),
            "g": rng.choice(["a", "b", "c"], n),
            "grade": pd.Categorical(rng.choice(["low", "high"], n), ["none", "low", "mid", "high"], ordered=True),
            "day": pd.Timestamp("2020-01-01") + pd.to_timedelta(400 * rng.integers(3, size=n), "D"),
        }
    )
    data["y"] = data.x + data.z + (data.g == "b") + rng.normal(size=n)
    gappy = {f"{name}m": data[name].mask(rng.random(n) < 0.15) for name in ("x", "g", "k", "y")}
    return data.assign(**gappy)


DATA = table()


def cc(formula, data=DATA, **more):
    return mm.fit(formula, data, method="cc", **more)


def filled(values):
    return values.fillna(values.median())


def positive(values):
    return 1 * (values > 0)


def assert_same_fit(ours, theirs):
    """The columns may be named and ordered otherwise, so the fitted values are compared."""
    assert (ours.nobs, len(ours.params)) == (theirs.nobs, len(theirs.params))
    assert_allclose(ours.fittedvalues[theirs.fittedvalues.index], theirs.fittedvalues, atol=1e-7)


AS_STATSMODELS = [
    "pd.cut(age, [40, 55, 70])",
    "pd.cut(xm, [-1, 0, 1])",
    "pd.cut(age, [40, 55, 70], labels=False)",
    "C(g.map({'a': 'A', 'b': 'B'}))",
    "g.map({'a': 1.5, 'b': 4})",
    "gm.map({'a': 1.5, 'b': 4, 'c': 5})",
    "C(k.map({1: 'one', 3: 'three'}), Sum)",
    "x.where(x < 1)",
    "k.replace(3, np.nan)",
    "xm.fillna(0) + xm.isna()",
    "xm.fillna(xm.mean())",
    "np.nan_to_num(xm)",
    "np.where(np.isnan(xm), 0, xm) + pd.notna(xm)",
    "C(gm.fillna('unknown'))",
    "C(km.fillna(0))",
    "gm.replace({np.nan: 'a'})",
    "xm.ffill()",
    "filled(xm)",
    "I(xm.fillna(0) * km)",
    "grade.cat.codes",
    "I(grade >= 'mid')",
    "I(g > 'a')",
    "C(g + grade.astype(str))",
    "C(k.astype(str))",
    "I(k & 1)",
    "I(x > x.median()) + xm",
    "I((z - z.mean()) / np.std(z)) + xm",
    "I(z > np.percentile(z, 30))",
    "pd.qcut(z, 3) + xm",
    "pd.cut(z, 4)",
    "z.rank() + xm",
    "z.groupby(g).transform('mean')",
    "xm.shift(1)",
    "z.diff()",
    "z.rolling(3).mean()",
    "np.where(x > 0, np.log(x), 0)",
    "day.dt.year",
    "(day - day.min()).dt.days",
    "C(day)",
]


@pytest.mark.filterwarnings("ignore:invalid value:RuntimeWarning")
@pytest.mark.parametrize("term", AS_STATSMODELS)
def test_a_term_is_fitted_as_statsmodels_fits_it(term):
    formula = f"y ~ I({term})" if term.startswith("(") else f"y ~ {term}"
    results = cc(formula)
    assert_same_fit(results, smf.ols(formula, DATA).fit())
    assert not any(word in name for name in results.params.index for word in ("_learnt", "_column", "`"))
    rows = results.fittedvalues.dropna().index[[7, 3, 40]]
    try:
        assert_allclose(pickle.loads(pickle.dumps(results)).predict(DATA.loc[rows]), results.fittedvalues[rows])
    except mm.MdlmissError as error:
        assert "depends on all rows" in str(error)
        assert_allclose(results.predict(DATA), results.fittedvalues)


@pytest.mark.parametrize(
    ("term", "missing"),
    [
        ("I(xm > 0)", DATA.xm.isna()),
        ("I(gm == 'a')", DATA.gm.isna()),
        ("positive(xm)", DATA.xm.isna()),
        ("np.where(xm > 0, 1, 0)", DATA.xm.isna()),
        ("km.astype(int)", DATA.km.isna()),
        ("gm.astype(str)", DATA.gm.isna()),
        ("I(xm > xm.median())", DATA.xm.isna()),
        ("I(xm.fillna(0) > km - 2)", DATA.km.isna()),
        ("I(xm.fillna(km) > 0)", DATA.xm.isna() & DATA.km.isna()),
        ("I(g.map({'a': 1, 'b': 2}) > 1)", DATA.g == "c"),
        ("g.map({'a': 1, 'b': 2}).isin([1])", DATA.g == "c"),
        ("I(x.shift(1) > 0)", DATA.index == 0),
    ],
)
def test_a_gap_never_passes_for_false(term, missing):
    assert (cc(f"y ~ {term}").fittedvalues.isna() == missing).all()


def test_a_fill_that_fails_is_an_error():
    with pytest.raises(mm.MdlmissError, match=r"Cannot evaluate.*new category"):
        cc("y ~ gm.fillna('unknown')", DATA.astype({"gm": "category"}))


def test_text_that_is_mapped_gets_the_reference_level_of_its_new_words():
    assert cc("y ~ g.map({'a': 'z', 'b': 'y', 'c': 'y'})").params.index[1].endswith("[T.z]")


def test_a_filled_outcome_has_no_gaps():
    assert_same_fit(mm.fit("ym.fillna(0) ~ x", DATA, method="cc"), smf.ols("ym.fillna(0) ~ x", DATA).fit())


def test_a_filled_variable_may_serve_in_a_working_model():
    results = mm.fit("ym ~ z", DATA, surrogate="~ xm.fillna(0) + xm.isna()", method="aipw")
    made = DATA.assign(a=DATA.xm.fillna(0), b=DATA.xm.isna())
    assert_allclose(results.params, mm.fit("ym ~ z", made, surrogate="~ a + b", method="aipw").params)


@pytest.mark.parametrize("term", ["np.log(k - 1)", "np.log(x)", "np.sqrt(xm.fillna(0))"])
def test_failed_arithmetic_stays_an_error(term):
    with pytest.raises(mm.MdlmissError, match="infinite"):
        cc(f"y ~ {term}")


def test_rows_outside_the_bins_are_counted_and_never_imputed():
    formula, outside = "y ~ pd.cut(age, [40, 55, 70])", int((DATA.age <= 40).sum())
    results = mm.fit(formula, DATA)
    assert (results.method, results.n_incomplete) == ("cc", outside)
    assert f"pd.cut(age, [40, 55, 70]) has no value in {outside} rows" in " ".join(str(results.summary()).split())
    for more in ({"method": "aipw"}, {"formula": formula + " + xm"}):
        with pytest.raises(mm.MdlmissError, match=r"outside its bins.*missing='drop'"):
            mm.fit(**{"formula": formula, "data": DATA} | more)
    for fit in (results, cc(formula, DATA[DATA.age > 40])):
        with pytest.raises(mm.MdlmissError, match="has no value"):
            fit.predict({"age": [45, 95]})


def test_a_code_turned_into_a_gap_is_imputed_like_any_other_with_a_warning():
    with pytest.warns(mm.MdlmissWarning, match="treated as gaps"):
        results = mm.fit("y ~ code.replace(99, np.nan) + z", DATA.assign(code=DATA.xm.fillna(99)))
    assert_allclose(results.params, mm.fit("y ~ xm + z", DATA).params)


def test_a_learnt_constant_leaves_the_raw_variable_to_be_imputed():
    centred, plain = (mm.fit(f"y ~ {term} + z", DATA, method="aipw") for term in ("I(xm - xm.mean())", "xm"))
    assert_allclose(centred.params.iloc[1:], plain.params.iloc[1:], rtol=1e-6)
    assert_allclose(centred.predict(DATA.head()), plain.predict(DATA.head()), rtol=1e-6)


@pytest.mark.parametrize(
    ("r", "python"),
    [
        ("factor(k)", "C(k)"),
        ("as.factor(k):x", "C(k):x"),
        ("factor(g, levels=c('c', 'a', 'b'))", "C(g, levels=['c', 'a', 'b'])"),
        ("relevel(g, ref='b')", "C(g, Treatment('b'))"),
        ("relevel(factor(k), '2')", "C(k, Treatment(2))"),
        ("sqrt(z)", "np.sqrt(z)"),
        ("I(2 * (x + 1)^2 - z^-1)", "I(2 * (x + 1)**2 - 1 / z)"),
        ("I(z^k)", "I(z**k)"),
        ("I((x > 0) ^ (z > 3))", "I((x > 0) != (z > 3))"),
        ("(x + z + k)^2", "(x + z + k)**2"),
        ("x %in% g", "x:g"),
        ("g + x %in% g", "g / x"),
        ("I(g %in% c('a', 'c'))", "I(g != 'b')"),
        ("log(age.y) + I(x.1^2) + x.1", "np.log(age) + I(x**2) + x"),
        ("I(age.y > age.y.median())", "I(age > age.median())"),
        ("poly(x, 2, raw=TRUE)", "x + I(x**2)"),
    ],
)
def test_the_words_of_r(r, python):
    data = DATA.assign(**{"age.y": DATA.age, "x.1": DATA.x})
    results = cc(f"y ~ {r}", data)
    assert_allclose(results.params, cc(f"y ~ {python}").params)
    assert_allclose(results.predict(data.head(2)), results.fittedvalues.head(2))


def test_the_dot_is_every_other_column_but_the_groups():
    data = DATA[["y", "x", "g", "age"]].rename(columns={"x": "blood pressure"})
    assert list(cc("np.abs(y) ~ . - g", data).params.index) == ["Intercept", "blood pressure", "age"]
    assert list(cc("y ~ .", data, groups="age").params.index) == ["Intercept", "blood pressure", "g[T.b]", "g[T.c]"]
    assert len(cc("y ~ .^2", data).params) == 10


def test_ns_is_that_of_r():
    """splines::ns(c(1, 2, 4, 7, 11, 16), 3), predicted at 3 and beyond the data at 20."""
    data = pd.DataFrame({"x": [1.0, 2, 4, 7, 11, 16], "y": [1.0, 3, 2, 5, 4, 8]})
    results = cc("y ~ ns(x, 3)", data)
    assert_allclose(results.params, [1.3478586, 1.1648354, 6.8309411, 5.138839], atol=1e-6)
    assert_allclose(results.predict({"x": [3, 20]}), [2.7654325, 10.4334232], atol=1e-6)


@pytest.mark.parametrize("term", ["x^2", "x**3", "np.log(z)^2", "(x)^2"])
def test_a_power_that_vanishes_warns(term):
    with pytest.warns(mm.MdlmissWarning, match="For a power, write I"):
        assert len(cc(f"y ~ {term}").params) == 2


@pytest.mark.parametrize("term", ["(1|k)", "(1 + x | k)", "(x || k)"])
def test_a_random_effect_points_to_groups(term):
    with pytest.raises(mm.MdlmissError, match="groups="):
        cc(f"y ~ x + {term}")


WIDE = pd.DataFrame(np.random.default_rng(0).normal(size=(300, 31))).add_prefix("x")
NAMES = list(WIDE.columns[1:])


@pytest.mark.parametrize(
    "terms",
    [
        "*".join(NAMES),
        f"({'+'.join(NAMES)})**10",
        ".^5",
        "*".join(f"np.abs({name})" for name in NAMES[:12]),
        "(x1 + x2)**1000000",
        "bs(x1, df=1000000)",
        "cr(x1, 10**6)",
        "poly(x1, 5000)",
        "ns(x1, df=1e6)",
        "bs(x1, df=100):bs(x2, df=100):bs(x3, df=100)",
    ],
)
def test_a_formula_that_would_explode_is_refused(terms):
    with pytest.raises(mm.MdlmissError, match="limit"):
        mm.fit(f"x0 ~ {terms}", WIDE)


@pytest.mark.parametrize("dtype", ["str", "category", pd.CategoricalDtype(["no", "unsure", "yes"])])
def test_an_outcome_of_two_words_is_binomial(dtype):
    events = (DATA.ym > 3).astype(float).where(DATA.ym.notna())
    words = events.map({0: "no", 1: "Yes" if dtype == "str" else "yes"}).astype(dtype)
    results = mm.fit("ill ~ x", DATA.assign(ill=words), method="aipw")
    assert_allclose(results.params, mm.fit("ill ~ x", DATA.assign(ill=events), family="binomial", method="aipw").params)
    assert "ill is 'yes', against 'no'" in str(results.summary()).lower()
    with pytest.raises(mm.MdlmissError, match="not numeric"):
        mm.fit("ill ~ x", DATA.assign(ill=words), family="gaussian")


@pytest.mark.parametrize("ordered", [False, True])
def test_an_arrow_dictionary_is_text_unless_ordered(ordered):
    values = pa.array(DATA.gm.tolist(), from_pandas=True).dictionary_encode()
    values = pa.DictionaryArray.from_arrays(values.indices, values.dictionary, ordered=ordered)
    results = cc("y ~ gm", DATA.assign(gm=pd.Series(values, dtype=pd.ArrowDtype(values.type))))
    expected = pd.Categorical(DATA.gm, values.dictionary.to_pylist()) if ordered else DATA.gm
    assert results.params.equals(cc("y ~ gm", DATA.assign(gm=expected)).params)


TERMS = [
    *AS_STATSMODELS[:-4],
    *["x", "xm", "g", "gm", "C(km)", "grade", "I(z**2)", "np.log(z)", "bs(z, df=4)", "center(z)", "C(k, Helmert)"],
]


@pytest.mark.parametrize("seed", range(150))
def test_complete_cases_agree_with_statsmodels_or_refuse(seed):
    rng = np.random.default_rng(seed)
    data = table(seed + 1, int(rng.integers(60, 300))).sample(frac=1, random_state=seed)
    first, *others = (f"({term})" for term in rng.choice(TERMS, rng.integers(1, 4), replace=False))
    right = first + "".join(f" {rng.choice(['+', '+', '*', ':'])} {term}" for term in others) + " - 1" * (seed % 7 == 0)
    formula = f"{rng.choice(['y', 'ym', 'np.abs(ym)', 'ym.fillna(0)'])} ~ {right}"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        theirs = smf.ols(formula, data).fit()
        try:
            ours = cc(formula, data)
        except mm.MdlmissError as error:
            assert theirs.model.rank < len(theirs.params) or "level" in str(error) or "collinear" in str(error), error
            return
    assert ours.nobs == theirs.nobs
    assert_allclose(ours.fittedvalues[theirs.fittedvalues.index], theirs.fittedvalues, atol=1e-6)
