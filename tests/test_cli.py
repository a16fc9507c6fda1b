import io
import json
import shlex

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mdlmiss as mm
from mdlmiss._flags import Wording
from mdlmiss.cli import main
from mdlmiss.studies._published import ANALYSES
from tests.support import draw

DATA = draw("han-2.1", 200).round(6)


@pytest.fixture
def run(capsys):
    def call(*arguments):
        status = main([str(argument) for argument in arguments])
        return status, *capsys.readouterr()

    return call


@pytest.fixture
def path(tmp_path):
    DATA.to_csv(tmp_path / "data.csv", index=False)
    return tmp_path / "data.csv"


def test_formats_hold_the_same_fit(run, path):
    expected = mm.fit("y ~ x1 + x2", path, surrogate="~ s", bandwidth=0.8, exact=True)
    assert_allclose(expected.params, mm.fit("y ~ x1 + x2", DATA, surrogate="~ s", bandwidth=0.8, exact=True).params)
    command = ("fit", "y ~ x1 + x2", path, "--surrogate", "~ s", "--bandwidth", 0.8, "--option", "exact=true")
    assert run(*command) == (0, f"{expected.summary()}\n", "")
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(run(*command, "--format", "csv")[1])), expected.tidy())
    found = json.loads(run(*command, "--format", "json")[1])
    assert (found["method"], found["nobs"], found["converged"]) == ("cel-aipw", 200, True)
    pd.testing.assert_frame_equal(pd.DataFrame(found["coefficients"]), expected.tidy())


def test_a_file_as_people_save_it_gives_the_same_fit(run, path, tmp_path):
    body = DATA.to_csv(index=False, sep=";", decimal=",", na_rep="-99")
    (tmp_path / "saved.csv").write_text(f"Enquête 2020\n\n{body}\n", encoding="utf-16")
    assert run("fit", "y ~ x1", tmp_path / "saved.csv", "--na-values", "-99")[:2] == run("fit", "y ~ x1", path)[:2]
    assert "-99" in run("fit", "y ~ x1", tmp_path / "saved.csv")[2]


def test_code_for_one_column_is_counted(run, tmp_path):
    data = DATA.dropna().assign(age=lambda d: d.index % 12, smoke=lambda d: np.where(d.index % 5, d.index % 2, 9))
    data.to_csv(tmp_path / "t.csv", index=False)
    count = int((data.smoke == 9).sum())
    command = ("fit", "y ~ age + smoke", tmp_path / "t.csv", "--method", "cc", "--format", "json")
    status, out, err = run(*command, "--na-values", "smoke=9", "-77")
    found = json.loads(out)
    assert (status, found["nobs"], found["blanked"]) == (0, len(data) - count, {"smoke=9": count, "-77": 0})
    assert f"note: --na-values smoke=9 blanked {count} values" in err and "-77 blanked 0 values" in found["warnings"][0]


def test_warning_from_reading_reaches_every_output_and_its_advice_works(run, tmp_path):
    DATA.assign(pain=np.resize(["Mild", "Bad", "Don't know"], 200)).to_csv(tmp_path / "t.csv", index=False)
    command = ("fit", "x1 ~ pain", tmp_path / "t.csv", "--method", "cc")
    _, out, err = run(*command)
    (warning,) = json.loads(run(*command, "--format", "json")[1])["warnings"]
    assert err == f"mdlmiss: warning: {warning}\n" and warning in " ".join(out.split())
    _, out, err = run(*command, *shlex.split(warning.split(" pass ")[1]))
    assert "T.Don't know" not in out and "warning" not in err


def test_error_gives_the_files_lines_and_a_flag(run, tmp_path):
    data = DATA.astype({"x1": object})
    data.loc[[3, 7], "x1"] = ".a"
    (tmp_path / "t.csv").write_text("Trial\n" + data.to_csv(index=False))
    status, _, err = run("fit", "y ~ x1", tmp_path / "t.csv")
    error = err.splitlines()[-1]
    assert status == 1 and "lines 6, 10" in error and "--na-values x1=.a" in error and "pd." not in err


def test_flags_for_the_order_of_visits(run, tmp_path):
    data = draw("han-3.1", 150)
    visit = data.k.rank(method="dense").astype(int) - 1
    names, dates = ["spring", "autumn", "winter", "fall"], ["01/09/2024", "02/08/2024", "03/07/2024", "04/06/2024"]
    data.assign(name=np.take(names, visit), date=np.take(dates, visit)).to_csv(tmp_path / "t.csv", index=False)
    command = ("fit", "y ~ k", tmp_path / "t.csv", "--groups", "id", "--mechanism", "mar", "--format", "csv", "--time")
    expected = run(*command, "k")[:2]
    assert expected[0] == 0
    assert run(*command, "name", "--visit-order", *names[: visit.max() + 1])[:2] == expected
    assert run(*command, "date", "--month-first")[:2] == expected
    assert "--day-first or --month-first" in run(*command, "date")[2]


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ("Use method='aipw', or add groups=.", "Use --method aipw, or add --groups."),
        ("Pass skip_rows=[2, 3]; list it in na_values.", "Pass --skip-rows 2 3; list it in --na-values."),
        ("Pass na_values={'a b': [-9, '}']}.", "Pass --na-values 'a b=-9' 'a b=}'"),
        ("Pass decimal='.' or decimal=','.", "Pass --decimal '.' or --decimal ','."),
        ("Use correlation='ar1', or drop exact=.", "Use --correlation ar1, or drop --exact."),
        ("Or call fit('y ~ f(x)', data, groups='id', time='k').", "Or pass --groups id --time k."),
        ("The file's labels=False and the subjects' method=", "The file's --no-labels and the subjects' --method"),
        ("the method= model at time=4", "the --method model at time=4"),
        ("'method=' in x.rank(method='min') and `time=` in my groups=1.csv", None),
        ("The method and the time are groups; f(df=5), alpha=2.", None),
    ],
)
def test_arguments_become_flags_and_the_users_words_stay(message, expected):
    flags = {"method", "groups", "time", "skip_rows", "na_values", "decimal", "correlation", "exact"}
    wording = Wording(flags, ["my groups=1.csv"], ["time"])
    assert wording.message(message) == (expected or message)


def test_names_stay_text_in_csv(run, tmp_path):
    DATA.rename(columns={"x1": "=1+1"}).to_csv(tmp_path / "odd.csv", index=False)
    assert "\n'=1+1," in run("fit", "y ~ `=1+1`", tmp_path / "odd.csv", "--format", "csv")[1]


def test_names_keep_their_accents_in_the_c_locale(tmp_path, monkeypatch):
    DATA.rename(columns={"x1": "größe"}).to_csv(tmp_path / "t.csv", index=False)
    monkeypatch.setattr("sys.stdout", out := io.TextIOWrapper(io.BytesIO(), "ascii"))
    assert main(["fit", "y ~ größe", str(tmp_path / "t.csv"), "--method", "cc", "--format", "csv"]) == 0
    assert "größe".encode() in out.buffer.getvalue()


def test_survey_and_exposure_flags(run, tmp_path):
    data = draw("survey", 1500).assign(k=lambda d: (d.y.abs() * 2).round(), t=lambda d: 2 + d.s.abs())
    data.to_csv(path := tmp_path / "survey.csv", index=False)
    flags = "--weights w --survey-strata stratum --psu psu --exposure t --offset z --family negative-binomial"
    found = json.loads(run("fit", "k ~ x", path, *flags.split(), "--format", "json")[1])
    design = mm.Survey("w", "stratum", "psu")
    expected = mm.fit("k ~ x", data, weights=design, exposure="t", offset="z", family="negative-binomial")
    assert [row["std_error"] for row in found["coefficients"]] == pytest.approx(expected.bse.tolist())
    assert found["df"] == expected.df.to_dict()
    assert "need --weights" in run("fit", "k ~ x", path, "--psu", "psu")[2]


def test_strata_flags(run, tmp_path):
    data = draw("che-4.4", 600)
    data.to_csv(tmp_path / "two.csv", index=False)
    found = json.loads(
        run("fit", "y ~ z + x", tmp_path / "two.csv", "--cuts=-0.44,2.45", "--by", "x", "--format", "json")[1]
    )
    assert found["sigma"] == pytest.approx(mm.fit("y ~ z + x", data, selection=mm.Strata([-0.44, 2.45], ["x"])).sigma)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("y ~ x9",), "'x9'"),
        (("y ~ I(x1 * data)",), "'data', used in the formula, is not a column"),
        (("y ~ x1 +",), "Cannot read"),
        (("y ~ x1", "--option", "nonsense"), "NAME=VALUE"),
        (("y ~ x1", "--known", "s", "--missing", "~ s"), "both given"),
        (("y ~ x1", "--na-values", "x11=9"), "--na-values x11=9 names 'x11', which is not a column"),
        (("y ~ x1", "--time", "x1"), "--time needs --groups,"),
        (("y ~ x1", "--seed", "1"), "--seed is an option of --cov-type bootstrap."),
        (("y ~ x1", "--sheet", "Data"), "--sheet does not apply"),
        (("y ~ x1", "--family", "binomial"), "between 0 and 1"),
    ],
)
def test_bad_input_gives_one_line_and_a_failing_status(run, path, arguments, message):
    status, out, err = run("fit", arguments[0], path, *arguments[1:])
    assert (status, out, err.count("\n")) == (1, "", 1) and message in err


def test_an_absent_file_or_analysis_is_one_line(run, tmp_path):
    for arguments in (("fit", "y ~ x", tmp_path / "none.csv"), ("reproduce", "bsi", "bs")):
        status, out, err = run(*arguments)
        assert (status, out, err.count("\n")) == (1, "", 1)


def test_reproduce_offline_says_what_is_simulated(run, monkeypatch, tmp_path):
    monkeypatch.delenv("MDLMISS_DATA", raising=False)
    monkeypatch.setenv("MDLMISS_CACHE", str(tmp_path))
    status, out, _ = run("reproduce")
    reports = dict(zip(ANALYSES, out.strip().split("\n\n\n"), strict=True))
    assert status == 0 and "did not converge" not in out
    for name, report in reports.items():
        simulated = name not in ("pbc", "wilms")
        assert ("SIMULATED" in report.splitlines()[0]) == ("no match" in report) == simulated
    assert "do not match the thesis's" in reports["pbc"]


@pytest.mark.usefixtures("originals")
def test_reproduce_uses_the_originals_when_it_has_them(run):
    out = run("reproduce", "bsi")[1]
    assert "SIMULATED" not in out and "-5.2313 (1.1951)  -5.231 (1.195)" in out


def test_simulate(run):
    assert "han-2.1" in run("simulate")[1]
    out = run("simulate", "han-2.1", "--reps", 5, "--fits", "cc", "--n-jobs", 1, "--format", "json")[1]
    expected = mm.simulate("han-2.1", reps=5, fits=["cc"]).table
    assert [row["bias"] for row in json.loads(out)["table"]] == expected.bias.tolist()
