import dataclasses
import pickle
import re
import shutil
import subprocess
from html.parser import HTMLParser

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import mdlmiss as mm
from tests.support import draw

DATA = draw("han-2.1", 300)
FORMULA = "y ~ x1 * x2 + C(x1 > 1, Treatment(True))"


@pytest.fixture(scope="module")
def pair():
    return mm.fit(FORMULA, DATA, method="cc"), smf.ols(FORMULA, DATA).fit(cov_type="HC0")


def test_members_agree_with_statsmodels(pair):
    ours, theirs = pair
    names = ours.params.index
    for member in ("params", "bse", "tvalues", "pvalues"):
        assert_allclose(getattr(ours, member), getattr(theirs, member)[names], rtol=1e-8)
    assert_allclose(ours.conf_int(0.1), theirs.conf_int(0.1).loc[names])
    assert_allclose(ours.cov_params(), theirs.cov_params().loc[names, names])
    assert_allclose(ours.resid.dropna(), theirs.resid)
    assert_allclose(ours.predict(DATA), theirs.predict(DATA))
    assert_allclose(ours.tidy().set_index("term").conf_high, theirs.conf_int()[1][names])


@pytest.mark.parametrize(
    "hypothesis",
    [
        "x1 = 1.5",
        "x1 = x2 = 0",
        "Intercept = 2, x1 = x2 = x1:x2 = -1",
        "x1 = -5, -x2 = -x1 + 1e-3",
        "x1 + x1:x2 = 2, 2 * x2 = Intercept",
        "C(x1 > 1, Treatment(True))[T.False] = x2",
    ],
)
def test_tests_agree_with_statsmodels(pair, hypothesis):
    ours, theirs = pair
    for member in ("effect", "sd", "tvalue", "pvalue"):
        assert_allclose(getattr(ours.t_test(hypothesis), member), np.ravel(getattr(theirs.t_test(hypothesis), member)))
    expected = theirs.wald_test(hypothesis, scalar=True)
    assert_allclose(tuple(ours.wald_test(hypothesis)), [expected.statistic, expected.df_denom, expected.pvalue])


def test_forms_of_hypothesis(pair):
    ours = pair[0]
    expected = ours.wald_test("x1 = 1, x2 = 0")
    for form in (["x1 = 1", "x2"], {"x1": 1, "x2": 0}, (np.eye(5)[1:3], [1, 0]), "x1 = 1, x2 = 0, x1 + x2 = 1"):
        assert_allclose(tuple(ours.wald_test(form)), tuple(expected))
    assert "x1 = 1, x2 = 0" in repr(expected)
    for bad, message in [("x9 = 0", "Cannot read"), ([1, 0], "Cannot read"), ("x1 = 0, x1 = 1", "contradict")]:
        with pytest.raises(mm.MdlmissError, match=message):
            ours.wald_test(bad)


def test_results_are_immutable(pair):
    ours, before = pair[0], pair[0].tidy()
    with pytest.raises(dataclasses.FrozenInstanceError):
        ours.method = "other"
    for view in (ours.params, ours.bse, ours.cov_params(), ours.fittedvalues):
        view.iloc[0] = 99.0
    assert ours.tidy().equals(before)


def test_what_a_result_lacks_is_an_error(pair):
    ours = pair[0]
    for call in (
        ours.curve,
        ours.overidentification_test,
        lambda: ours.conf_int(method="percentile"),
        lambda: ours.conf_int(5),
    ):
        with pytest.raises(mm.MdlmissError):
            call()


def test_a_local_function_survives_pickling():
    shift = 2

    def moved(values):
        return values + shift

    results = mm.fit("y ~ moved(x1)", DATA)
    assert_allclose(pickle.loads(pickle.dumps(results)).predict(DATA), results.fittedvalues)


def test_summary_states_what_was_done():
    results = mm.fit("gsi ~ age + girl", mm.datasets.load("bsi-sim"), surrogate="~ bgsi", method="cel-aipw")
    text = " ".join(str(results.summary()).split())
    for phrase in (
        "Problem: Missing outcome",
        "Method: cel-aipw",
        "either the missingness model or the imputation model is right",
        "Data: simulated",
        "420 used, 204 incomplete",
        "Missingness model: binomial, logit link: ~ age + girl + bgsi",
        "Imputation model: gaussian",
        "Bandwidth: 0.547",
        "Standard errors: sandwich",
    ):
        assert phrase in text
    dropped = " ".join(str(mm.fit("y ~ x1", DATA, method="cc", surrogate="~ s").summary()).split())
    assert f"Rows left out: {DATA.y.isna().sum()}" in dropped and "does not use surrogate=" in dropped


NAME = r"<b>a&b</b> 5% $_#{\x}^~"


@pytest.fixture(scope="module")
def awkward():
    results = mm.fit(f"y ~ `{NAME}`", DATA.rename(columns={"x1": NAME}))
    return [
        results.summary(),
        results.diagnostics(),
        mm.compare(results, results),
        mm.missing_patterns(DATA.rename(columns={"y": NAME})),
    ]


def test_html_escapes_names(awkward):
    for report in awkward:
        tags, words, parser = set(), [], HTMLParser()
        parser.handle_starttag, parser.handle_data = lambda tag, _, tags=tags: tags.add(tag), words.append
        parser.feed(report._repr_html_())
        assert "table" in tags and "b" not in tags and NAME in map(str.strip, words)


def test_latex_escapes_names(awkward):
    for report in awkward:
        text = report.as_latex()
        assert r"a\&b" in text and r"\textbackslash{}x" in text
        assert not re.search(r"(?<!\\)[%$_#^~<>]", text)


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_latex_compiles(awkward, tmp_path):
    body = "\n".join(report.as_latex() for report in awkward)
    (tmp_path / "t.tex").write_text(rf"\documentclass{{article}}\begin{{document}}{body}\end{{document}}")
    assert not subprocess.run(["pdflatex", "-halt-on-error", "t"], cwd=tmp_path, capture_output=True).returncode


def test_compare_matches_terms_by_name():
    small, large = mm.fit("y ~ x1", DATA, method="cc"), mm.fit("y ~ x2 + x1", DATA, method="cel-aipw")
    comparison = mm.compare(small, large)
    frame = comparison.to_frame().set_index(["fit", "term"])
    assert frame.estimate["cel-aipw", "x1"] == large.params["x1"] and ("cc", "x2") not in frame.index
    assert f"{small.params['x1']:.4f} ({small.bse['x1']:.4f})" in next(
        r for r in str(comparison).splitlines() if r[:2] == "x1"
    )
    with pytest.raises(mm.MdlmissError, match="distinct"):
        mm.compare(small, large, labels=["a", "a"])


def test_missing_patterns():
    found = mm.missing_patterns({"a": [1, 2, None, 4, 5], "b": ["u", None, None, None, "v"], "c": [1, 2, 3, 4, 5]})
    assert found.patterns.to_numpy().astype(int).tolist() == [[0, 0, 0], [0, 1, 0], [1, 1, 0]]
    assert (found.counts.tolist(), found.by_variable.tolist(), found.monotone) == ([2, 2, 1], [1, 3, 0], True)
    assert not mm.missing_patterns({"a": [None, 1], "b": [1, None]}).monotone
