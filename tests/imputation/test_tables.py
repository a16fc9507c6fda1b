"""impute(), pool() and the command."""

import io
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import mdlmiss as mm
from mdlmiss.cli import main
from tests.support import draw


def mixed(n=120):
    rng = np.random.default_rng(0)
    z = rng.normal(size=n)
    grade = pd.cut(z + rng.normal(size=n), [-9, -1, 0, 1, 9], labels=["none", "mild", "some", "bad"])
    columns = {
        "dose": np.exp(z + rng.normal(size=n)).astype("float32"),
        "visits": pd.array(rng.poisson(np.exp(z / 2 + 1.5)), dtype="Int64"),
        "smokes": pd.array(z + rng.normal(size=n) > 0, dtype="boolean"),
        "grade": grade.add_categories("unused"),
        "arm": pd.array(rng.choice(["=a", "b", "c"], n), dtype="string"),
        "site": rng.choice(["north", "south"], n).astype(object),
    }
    data = pd.DataFrame(columns).mask(rng.random((n, 6)) < 0.15).assign(z=z)
    return data.set_axis(pd.Index([f"r{k // 2}" for k in range(n)], name="row"))


def test_tables_keep_the_index_the_dtypes_and_every_observed_value():
    data = mixed()
    tables = mm.impute(data, m=3)
    assert len(tables) == 3 and len(list(tables)) == 3 and data.equals(mixed())
    for table in tables:
        assert table.notna().all().all() and table.dtypes.equals(data.dtypes) and table.index.equals(data.index)
        assert table.mask(data.isna().to_numpy()).equals(data)
        assert all(table[name].isin(data[name].dropna()).all() for name in data)
    assert tables[-1].equals(tables[2]) and tables[1:][0].equals(tables[1]) and not tables[0].equals(tables[1])
    assert all(kind in str(tables) for kind in ("predictive mean matching", "logistic", "ordered", "multinomial"))
    first = tables[0]
    data["z"] = 0.0
    assert tables[0].equals(first) and mm.impute(mixed()[::-1], m=2)[0][::-1].equals(first)


def test_polars_in_polars_out():
    data = pl.from_pandas(mixed().drop(columns="grade"))
    table = mm.impute(data, m=2, formula="z ~ visits + I(visits**2)")[0]
    assert table.schema == data.schema and table.null_count().sum_horizontal()[0] == 0


def test_ids_dates_and_free_text_are_passed_through():
    data = mixed().assign(number=np.arange(120), note=[None, *(f"said {k}" for k in range(119))])
    data = data.assign(seen=pd.date_range("2020-01-01", periods=120), PatientID=np.arange(120) // 2 * 13)
    with pytest.warns(mm.MdlmissWarning, match=r"Neither imputed nor used: 'number' \(an id\)"):
        tables = mm.impute(data, m=2)
    assert list(tables.left_out) == ["number", "note", "seen", "PatientID"]
    assert tables[0][list(tables.left_out)].equals(data[list(tables.left_out)])
    assert tables[0][list(mixed())].equals(mm.impute(mixed(), m=2)[0])
    assert mm.impute(data, m=2, columns=["dose", "z"])[0].visits.isna().any()


def test_with_a_formula_values_stay_possible_and_the_fit_is_fit_s():
    data, formula = mixed(), "z ~ np.log(dose) * smokes + visits + I(visits**2)"
    tables = mm.impute(data, m=4, formula=formula, columns=[], iterations=5)
    assert all(
        (table.dose > 0).all() and (table.visits >= 0).all() and table.dtypes.equals(data.dtypes) for table in tables
    )
    own = mm.fit(formula, data, m=4, iterations=5, cov_type="small-sample")
    pooled = mm.pool(mm.fit(formula, table, method="cc", cov_type="small-sample") for table in tables)
    assert_allclose([pooled.params, pooled.bse], [own.params, own.bse], rtol=1e-5)


def test_a_cluster_s_covariate_stays_constant_and_its_outcomes_alike():
    data = draw("mi-clusters", 900)
    data.loc[data.site < 20, "y"] = np.nan
    table = mm.impute(data.assign(w=data.w.mask(data.index % 7 == 0)), m=2, groups="site")[0]
    assert (table.groupby("site").w.nunique() == 1).all() and table.w[data.w.notna()].equals(data.w.dropna())
    left = (table.y - table.x - 0.5 * table.z - 0.5 * table.w)[data.site < 20]
    assert left.groupby(table.site).mean().var() > 3 * left.var() / 15


def test_visits_are_imputed_together():
    data = draw("mi-panel", 400)
    table = mm.impute(data, m=2, groups="id", time="t")[0]
    assert table.notna().all().all() and (table.groupby("id").x.nunique() == 1).all()
    assert table.y[data.y.isna()].corr(table.groupby("id").y.shift()) > 0.3


@pytest.mark.parametrize(
    ("change", "more", "message"),
    [
        ({"empty": np.nan}, {}, "'empty' has no observed value"),
        ({"a": [1.5, np.nan] * 60, "b": [np.nan, 2.5] * 60}, {}, "'a' and 'b' are never observed together"),
        ({"a": ["1.5", "n/a"] * 60}, {}, "'a' holds the text 'n/a'"),
        ({}, {"columns": ["dos"]}, "Did you mean 'dose'"),
        ({}, {"m": 0}, "m=0 must be"),
        ({}, {"iterations": 0}, "iterations=0 must be"),
    ],
)
def test_bad_input_is_refused(change, more, message):
    with pytest.raises(mm.MdlmissError, match=message):
        mm.impute(mixed().assign(**change), **more)


def test_a_table_without_gaps_comes_back_as_it_is():
    assert mm.impute(mixed().dropna(), m=2)[1].equals(mixed().dropna())


def stated_tables():
    """Five tables that R can make too, in which every third outcome differs."""
    k = np.arange(1, 61)
    columns = {"x": np.sin(k), "z": np.cos(3 * k), "w": np.sin(7 * k)}
    return [pd.DataFrame(columns | {"y": np.sin(k) / 3 + np.cos(k * k + j * (k % 3 == 0))}) for j in range(1, 6)]


MICE = [
    [0.108259696546, 0.185241496094, -0.0229713364111, -0.102741566016],
    [0.106652039192, 0.189232033521, 0.153506348801, 0.230285887214],
    [27.6259329237, 9.91829779453, 30.5297777891, 5.89348378132],
    [0.273590418137, 0.580930330163, 0.245151488833, 0.746417610412],
]
D1 = [0.436155146209, 14.6589568146, 0.730416397755]


def test_pooling_matches_mice():
    """The figures are those of mice 3.15's pool() and D1()."""
    results = mm.pool([smf.ols("y ~ x + z + w", table).fit() for table in stated_tables()])
    found = [results.params, results.bse, results.df, results._report.tables["Uncertainty from the gaps"].iloc[:, 0]]
    assert_allclose(found, MICE, rtol=1e-9)
    test = results.wald_test("x = 0, z = 0, w = 0")
    assert_allclose([test.statistic / 3, test.df_denom, test.pvalue], D1, rtol=1e-9)
    assert (results.problem, results.nobs) == ("Pooled fits", 60) and "Rubin" in str(
        pickle.loads(pickle.dumps(results)).summary()
    )


@pytest.mark.filterwarnings("ignore:.*boundary")
def test_cox_mixed_and_multinomial_models_pool():
    data = draw("mi-clusters", 300)
    tables = [t.assign(time=np.exp(-t.y), kind=np.digitize(t.y, [0, 2])) for t in mm.impute(data, m=3, groups="site")]
    cox = [smf.phreg("time ~ x + z", table, status=1 * (table.index % 4 > 0)).fit() for table in tables]
    pooled = mm.pool(cox)
    assert list(pooled.params.index) == ["x", "z"] and (pooled.df < 223).all()
    assert_allclose(pooled.params, np.mean([fit.params for fit in cox], axis=0))
    assert "site Var" in mm.pool(smf.mixedlm("y ~ x", table, groups="site").fit() for table in tables).params
    fits = [smf.mnlogit("kind ~ x", table).fit(disp=0) for table in tables]
    variances = np.mean([fit.bse[1].x ** 2 for fit in fits]) + 4 / 3 * np.var([fit.params[1].x for fit in fits], ddof=1)
    assert mm.pool(fits).bse["1: x"] == pytest.approx(np.sqrt(variances))


def test_fits_that_cannot_be_pooled():
    one, other = (smf.ols(formula, stated_tables()[0]) for formula in ("y ~ x", "y ~ z"))
    for fits, message in [
        (one.fit(), "a list of fits"),
        ([one.fit()], "at least two"),
        ([one.fit(), other.fit()], "Fit 2 differs"),
        ([one, one], "Call its fit"),
    ]:
        with pytest.raises(mm.MdlmissError, match=message):
            mm.pool(fits)
    with pytest.warns(mm.MdlmissWarning, match="same estimates"):
        results = mm.pool([one.fit(), one.fit()])
    with pytest.raises(mm.MdlmissError, match=r"comes from pool\(\)"):
        results.predict()


def test_the_command_writes_safe_csv_and_overwrites_nothing(tmp_path, capsys):
    mixed().to_csv(path := tmp_path / "study.csv", index=False)
    assert main(["impute", str(path), "--m", "3", "--seed", "2"]) == 0
    text = capsys.readouterr().out
    found = pd.read_csv(io.StringIO(text))
    assert found.imputation.tolist() == [1] * 120 + [2] * 120 + [3] * 120 and found.notna().all().all()
    assert set(found.arm) == {"'=a", "b", "c"}
    assert_allclose(found.dose[120:240], mm.impute(path, m=3, seed=2)[1].dose)
    assert main(["impute", str(path), "--m", "3", "--seed", "2", "--output", str(tmp_path / "new.csv")]) == 0
    assert (tmp_path / "new.csv").read_text() == text
    assert main(["impute", str(path), "--output", str(path)]) == 1 and "never overwritten" in capsys.readouterr().err
    assert main(["fit", "z ~ dose + visits", str(path), "--m", "4", "--seed", "1"]) == 0
    assert "4, each after" in capsys.readouterr().out


def test_the_summary_says_on_what_scale_a_number_is():
    data = mixed().assign(site=np.arange(120) % 12)
    assert "observed values alone" in " ".join(str(mm.fit("z ~ scale(dose)", data, method="mi", m=2).summary()).split())
    tables = mm.impute(data, m=2, columns=["z", "dose"])
    pooled = mm.pool(
        smf.mixedlm("z ~ dose", table.assign(z=table.z + table.site), groups="site").fit() for table in tables
    )
    assert "divided by the residual variance" in str(pooled.summary())


def test_a_few_remarks_are_not_imputed():
    data = mixed()[["z", "dose"]].assign(remark=["moved", "called twice", "ill", *[None] * 117])
    with pytest.warns(mm.MdlmissWarning, match="remark"):
        assert mm.impute(data, m=2)[0].remark.isna().sum() == 117


@pytest.mark.parametrize("copies", [1, 5])
def test_the_command_keeps_leading_zeros(tmp_path, capsys, copies):
    data = pd.concat([mixed()[["z", "dose"]]] * copies).assign(id=[f"{k:03}" for k in range(120 * copies)])
    data.to_csv(path := tmp_path / "study.csv", index=False)
    assert main(["impute", str(path), "--m", "2"]) == 0
    found = pd.read_csv(io.StringIO(capsys.readouterr().out), dtype=str).id
    assert found.str.removeprefix("'").tolist() == data.id.tolist() * 2
