import io
import json

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mdlmiss as mm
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
    assert run("fit", "y ~ x1", tmp_path / "saved.csv", "--na-values", "-99") == run("fit", "y ~ x1", path)
    assert "-99" in run("fit", "y ~ x1", tmp_path / "saved.csv")[2]


def test_names_stay_text_in_csv(run, tmp_path):
    DATA.rename(columns={"x1": "=1+1"}).to_csv(tmp_path / "odd.csv", index=False)
    assert "\n'=1+1," in run("fit", "y ~ `=1+1`", tmp_path / "odd.csv", "--format", "csv")[1]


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
