"""The front end: what formulas and tables it takes, and the traps that formulaic sets for missing values."""

import numpy as np
import pandas as pd
import patsy
import polars as pl
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import mdlmiss as mm
from mdlmiss.formula._design import build_design
from mdlmiss.formula._parse import Reader
from mdlmiss.formula._source import Source


@pytest.fixture
def data():
    rng, n = np.random.default_rng(0), 300
    frame = pd.DataFrame(
        {
            "x": rng.normal(size=n),
            "age": rng.uniform(5, 20, n),
            "k": rng.integers(1, 4, n),
            "g": rng.choice(["a", "b", "None"], n),
            "flag": rng.random(n) < 0.4,
        }
    )
    frame["full"] = frame.x + frame.k + rng.normal(size=n)
    return frame.assign(y=frame.full.where(rng.random(n) < 0.7))


def double(values):
    return 2 * values


def design_of(text, frame):
    source = Source(frame)
    formula = Reader(source.names, {"double": double}).right(text, "the formula")
    return build_design(formula, source.table(dict.fromkeys(formula.variables, "the formula")))


@pytest.mark.parametrize(
    "text",
    [
        "x + C(k)",
        "g * x",
        "0 + g + x",
        "flag:x",
        "I(age > 12) + I(x**2)",
        "np.log(age) + double(x)",
        "Q('age') + center(x)",
        "bs(age, df=5)",
        "cr(age, df=4) - 1",
        "C(g, Treatment('b')) + standardize(x)",
        "C(k, Sum) * flag",
        "(x + age + g)**2",
    ],
)
def test_columns_are_those_of_patsy(data, text):
    ours, theirs = design_of(text, data).matrix, np.asarray(patsy.dmatrix(text, data))
    assert ours.shape == theirs.shape
    assert (np.abs(ours[:, :, None] - theirs[:, None]).max(axis=0).min(axis=0) < 1e-9).all()


def test_names_and_estimates_are_those_of_statsmodels(data):
    text = "y ~ C(k) + flag + g + np.log(age) + I(x**2)"
    ours, theirs = mm.fit(text, data, missing="drop", cov_type="sandwich"), smf.ols(text, data).fit(cov_type="HC0")
    assert_allclose(ours.params[theirs.params.index], theirs.params)
    assert_allclose(ours.bse[theirs.params.index], theirs.bse)
    assert (ours.method, ours.nobs) == ("cc", theirs.nobs)


@pytest.mark.parametrize(
    ("text", "name", "dtype"),
    [
        ("g + x", "g", "str"),
        ("g + x", "g", "string"),
        ("g + x", "g", "category"),
        ("g + x", "g", object),
        ("C(k) + x", "k", "Int64"),
        ("flag + x", "flag", "boolean"),
        ("I(age > 12) + x", "age", "Float64"),
        ("center(age) + x", "age", float),
        ("scale(age) + x", "age", float),
        ("bs(age, df=4) + x", "age", float),
    ],
)
def test_a_gap_blanks_its_own_columns_and_rows_only(data, text, name, dtype):
    gaps = np.arange(len(data)) % 7 == 0
    design = design_of(text, data.assign(**{name: data[name].astype(dtype).mask(gaps)}))
    assert (design.complete == ~gaps).all()
    assert np.isnan(design.matrix[gaps, 1:-1]).all()
    assert_allclose(design.matrix[:, -1], data.x)
    assert_allclose(design.matrix[~gaps], design_of(text, data[~gaps]).matrix)


def test_transforms_of_complete_variables_see_every_row(data):
    gappy = data.assign(x=data.x.mask(data.age > 18))
    assert_allclose(design_of("bs(age, df=4) + x", gappy).matrix[:, :-1], design_of("bs(age, df=4)", data).matrix)


@pytest.mark.parametrize(
    "name", ["int", "C", "I", "scale", "center", "log", "np", "x.1", "blood pressure", "lag", "é", "class", "s"]
)
def test_a_column_may_have_any_name(data, name):
    expected = mm.fit("y ~ age + C(k) + I(age**2) + np.log(age) + scale(x)", data, method="aipw")
    text = f"y ~ `{name}` + C(k) + I(`{name}`**2) + np.log(`{name}`) + scale(x)"
    renamed = data.rename(columns={"age": name})
    found = mm.fit(text, renamed, method="aipw")
    assert_allclose(found.params, expected.params)
    assert "C(k)[T.2]" in found.params
    with pytest.raises(mm.MdlmissError, match="missing in 1 row"):
        mm.fit("y ~ x", renamed.assign(**{name: data.age.mask(data.index == 3)}), missing=f"~ `{name}`")


def test_every_kind_of_table_gives_the_same_fit(data):
    text = "y ~ x + C(k) + g + flag"
    expected = mm.fit(text, data, method="aipw")
    arrays = {name: data[name].to_numpy() for name in data}
    lists = {name: data[name].tolist() for name in data}
    tables = [
        data.convert_dtypes(),
        data.astype(object),
        data.set_axis(["same"] * len(data)),
        data.set_axis(pd.MultiIndex.from_arrays([data.k, data.g])),
        arrays,
        arrays | {"y": np.ma.masked_invalid(arrays["y"])},
        pl.DataFrame(lists),
        pl.DataFrame(lists).fill_nan(None).with_columns(pl.col("g").cast(pl.Categorical)).lazy(),
    ]
    for table in tables:
        found = mm.fit(text, table, method="aipw")
        pd.testing.assert_frame_equal(found.tidy(), expected.tidy())
        assert found.n_incomplete == data.y.isna().sum()


def test_rows_keep_the_users_index_and_the_table_is_untouched(data):
    data = data.sample(frac=1, random_state=0).rename(index=str)
    before = data.copy(deep=True)
    results = mm.fit("y ~ x + g", data)
    pd.testing.assert_frame_equal(data, before)
    pd.testing.assert_series_equal(results.resid, data.y - results.fittedvalues, check_names=False)
    data.loc[:, ["x", "y"]] = 0.0
    assert_allclose(results.resid, before.y - results.predict(before))


def test_predict_reuses_the_fitted_transforms(data):
    power = 3

    def cube(values):
        return values**power

    results = mm.fit("y ~ scale(x) + bs(age, df=4) + C(k) + g + cube(x)", data, method="aipw")
    new = data.iloc[[5, 2]].drop(columns="y")
    pd.testing.assert_series_equal(results.predict(new), results.fittedvalues.iloc[[5, 2]])
    assert results.predict(new.assign(g=[None, "a"])).isna().tolist() == [True, False]
    assert_allclose(results.predict(new.assign(k=new.k.astype(float))), results.predict(new))
    for change, message in [({"g": "z"}, "'g' has the level 'z'"), ({"k": 9}, r"'C\(k\)' has the level 9")]:
        with pytest.raises(mm.MdlmissError, match=message):
            results.predict(new.assign(**change))


def test_predict_refuses_a_term_that_depends_on_the_other_rows(data):
    results = mm.fit("y ~ x.rank()", data, method="aipw")
    with pytest.raises(mm.MdlmissError, match="center"):
        results.predict(data.head())


def test_integer_powers_do_not_overflow(data):
    income = (data.age * 1e5).astype("int64")
    assert_allclose(design_of("I(income**4)", data.assign(income=income)).matrix[:, 1], income.astype(float) ** 4)


def test_an_outcome_may_be_a_condition_or_a_transform(data):
    found = mm.fit("I(y > 2) ~ x", data, family="binomial", method="aipw")
    coded = data.assign(y=(data.y > 2).astype(float).where(data.y.notna()))
    assert_allclose(found.params, mm.fit("y ~ x", coded, family="binomial", method="aipw").params)
