"""The manual's shell commands and table of calls. Sphinx runs its Python examples."""

import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mdlmiss as mm
from mdlmiss.cli import main

DOCS = Path(__file__).parent.parent / "docs"
PAGES = {page.stem: page.read_text(encoding="utf-8") for page in sorted(DOCS.glob("*.rst"))}
COMMANDS = re.findall(r"\$ mdlmiss (.*)", "\n".join(PAGES.values()).replace("\\\n", ""))
CALLS = re.findall(r"``((?:mm|res)\..*?)``", PAGES["other-packages"])

pytestmark = pytest.mark.filterwarnings("ignore::mdlmiss.MdlmissWarning")


def simulated(n=240):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n, 5)), columns=["a", "b", "x", "z", "age"])
    return data.assign(y=rng.integers(2, size=n), id=np.arange(n) // 3, visit=np.arange(n) % 3, w=rng.uniform(1, 2, n))


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder, trial, data = tmp_path_factory.mktemp("manual"), mm.datasets.load("gallstone-sim"), simulated()
    mm.datasets.load("bsi-sim").fillna(-99).to_excel(folder / "bsi.xlsx", index=False)
    mm.datasets.load("wilms").to_csv(folder / "wilms.csv", index=False)
    trial.to_stata(folder / "trial.dta", write_index=False)
    trial.to_csv(folder / "trial.csv", index=False)
    data[["y", "x", "z"]].assign(x=data.x.mask(data.a > 1)).to_excel(folder / "study.xlsx", index=False)
    smoke, pain = np.where(data.index < 23, 9, data.visit), np.where(data.a > 1, "Don't know", "none")
    data.assign(smoke=smoke, pain=pain).to_csv(folder / "survey.csv", index=False)
    return folder


@pytest.mark.parametrize("command", COMMANDS)
def test_a_command_of_the_manual_runs(command, files, monkeypatch, capsys, request):
    if "--download" in command:
        request.getfixturevalue("originals")  # so nothing is fetched
    monkeypatch.chdir(files)
    assert main(shlex.split(command)) == 0
    assert capsys.readouterr().out or (files / "imputed.csv").stat().st_size


@pytest.mark.parametrize("call", CALLS)
def test_a_call_of_the_table_runs(call):
    data = simulated().assign(arm=lambda d: d.id % 2, h=lambda d: d.id % 4, psu=lambda d: d.id)
    formula = "y ~ a + b + x + arm + C(visit)"
    results = mm.fit(formula, data, method="cc")
    if "raking" in call:
        data, formula = data.assign(x=data.x.mask(data.w > 1.6)), "y ~ x"
    elif "impute" in call or '"mi"' in call:
        data = data.assign(x=data.x.mask(data.w > 1.8))
    assert eval(call, {"mm": mm, "f": formula, "d": data, "res": results, "fits": [results, results]}) is not None
