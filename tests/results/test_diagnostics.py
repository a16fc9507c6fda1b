import io

import matplotlib
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import mdlmiss as mm
from tests.problems import EXAMPLES, METHODS
from tests.support import draw

matplotlib.use("Agg")
pytestmark = pytest.mark.filterwarnings("ignore::mdlmiss.MdlmissWarning")
REPS = 200


def rates(design, n, keys, reps=REPS, **model):
    found = [mm.fit(data=draw(design, n, seed), **model).diagnostics().flagged for seed in range(reps)]
    return np.array([np.mean([key in flagged for flagged in found]) for key in keys])


def assert_nominal(found):
    assert ((found > 0) & (found < 0.05 + 3 * np.sqrt(0.05 * 0.95 / REPS))).all(), found


HAN = {"formula": "y ~ x1 + x2", "surrogate": "~ s", "method": "aipw"}


def test_right_models_are_flagged_at_about_the_nominal_rate():
    assert_nominal(rates("han-2.1", 800, ["missing", "impute"], **HAN))
    dropout = mm.simulation_designs()["han-3.1"].fits["aipw both"]
    assert_nominal(rates("han-3.1", 800, ["missing", "impute"], **dropout))


@pytest.mark.parametrize(
    ("key", "wrong"), [("missing", "~ s + x2"), ("impute", "~ x1"), ("impute", "~ x1 + x2 + np.abs(s)")]
)
def test_a_wrong_model_is_flagged(key, wrong):
    assert rates("han-2.1", 800, [key], 20, **HAN, **{key: wrong})[0] >= 0.95


def test_missing_curvature_is_flagged():
    data = draw("han-2.1", 1000)
    bent = data.assign(
        y=(data.y_full + data.s**2 / 4).where(np.random.default_rng(0).random(1000) < expit(1 - data.x1**2 / 4))
    )
    assert {"missing", "impute"} <= set(mm.fit(data=bent, **HAN).diagnostics().flagged)


def test_weights_balance_and_influence():
    data = (
        draw("han-2.1", 400)
        .assign(p=lambda d: expit(0.5 - 0.2 * d.s + 0.6 * d.x1 - 0.2 * d.x2))
        .rename(index="r{}".format)
    )
    found = mm.fit("y ~ x1", data, missing=mm.Known("p"), method="ipw").diagnostics()
    seen = data.dropna()
    assert "weights" not in found.flagged
    assert_allclose(found["weights"].table["effective size"], (1 / seen.p).sum() ** 2 / (seen.p**-2).sum())
    means = np.array([seen.x1.mean(), np.average(seen.x1, weights=1 / seen.p)])
    assert_allclose(found["balance"].table.loc["x1"], (means - data.x1.mean()) / data.x1.std(ddof=0))
    label = seen.x1.idxmin()
    planted = mm.fit(
        "y ~ x1", data.assign(p=data.p.mask(data.index == label, 0.004)), missing=mm.Known("p"), method="aipw"
    )
    assert "weights" in planted.diagnostics().flagged
    assert planted.diagnostics()["influence"].table.index[0] == label


def test_a_wrong_covariate_distribution_and_conflicting_moments_are_flagged():
    data, fits = draw("che-2.2", 2000), mm.simulation_designs()["che-2.2"].fits
    assert {"distribution", "overidentification"} <= set(mm.fit(data=data, **fits["el f3"]).diagnostics().flagged)
    assert "distribution" not in mm.fit(data=data, **fits["acc f1"]).diagnostics().flagged


def test_the_bandwidth_table_holds_refits():
    data = draw("han-2.1", 300)
    table = mm.fit("y ~ x1", data, bandwidth=0.6).diagnostics()["bandwidths"].table
    assert_allclose(table.loc[1.2], mm.fit("y ~ x1", data, bandwidth=1.2).params)


@pytest.mark.parametrize(("name", "method"), METHODS)
def test_every_method_has_readable_diagnostics(name, method):
    found = EXAMPLES[name].fit(EXAMPLES[name].data(), method).diagnostics()
    assert " nan" not in str(found).lower()
    assert all(check.reading.endswith(".") for check in found.checks.values())


@pytest.mark.parametrize(
    ("name", "title"),
    [
        ("outcome", "Estimates across bandwidths"),
        ("dropout", "Attrition by x3"),
        ("covariate", "Influence of each row or subject"),
        ("partial", "Curve, with a 95% pointwise band"),
        ("mnar", "Covariate model: P-P plot"),
    ],
)
def test_the_figure_has_the_panel_of_its_problem(name, title):
    figure = EXAMPLES[name].fit(EXAMPLES[name].data()).plot_diagnostics()
    figure.savefig(io.BytesIO(), dpi=30)
    assert any(axes.get_title().startswith(title) for axes in figure.axes)
    matplotlib.pyplot.close(figure)


def test_forest_and_pattern_plots():
    data = draw("han-2.1", 200).rename(columns={"x1": "$^$"})
    fits = [mm.fit("y ~ `$^$`", data, method=method) for method in ("aipw", "cc")]
    forest, patterns = mm.compare(*fits).plot(), mm.missing_patterns(data).plot()
    assert_allclose(list(forest.axes[1].lines[0].get_xdata()), [fit.params.iloc[1] for fit in fits])
    assert sorted(bar.get_width() for bar in patterns.axes[1].patches) == sorted(data.y.isna().value_counts())
    for figure in (forest, patterns):
        figure.savefig(io.BytesIO(), dpi=30)
        matplotlib.pyplot.close(figure)


def test_dropout_weights_multiply_across_visits():
    data = draw("han-3.1", 500)
    results = mm.fit("y ~ k", data, groups="id", time="k", missing="~ 1", method="ipw")
    table = results.diagnostics()["weights"].table
    assert_allclose(table["largest weight"], 1 / data.y.notna().groupby(data.k).mean())
