import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.special import expit

import mdlmiss as mm
from tests.numerics.plain_cel import kernel_weights, plain_cel
from tests.support import assert_valid, draw, numerical_jacobian, stacked_errors

PANEL = {"groups": "id", "time": "t"}
GALLSTONE = {"formula": "chol ~ bsc + month + trt:month", "groups": "id", "time": "month"}
KENYA = {
    "formula": "raven ~ age + ses + braven + boy + time + time:(energy + meat + milk)",
    "groups": "id",
    "time": "visit",
}


def dropout(n=250, binary=False, seed=0):
    """Three visits, with dropout that depends on the last outcome, from the first visit on."""
    rng = np.random.default_rng(seed)
    x, t = rng.normal(size=(n, 1)), np.arange(3)
    y = 0.5 * x + 0.3 * t + rng.normal(size=(n, 1)) + rng.normal(size=(n, 3))
    s = y + rng.normal(size=(n, 3))
    y = 1.0 * (y > 0) if binary else y
    seen = np.logical_and.accumulate(rng.random((n, 3)) < expit(1.6 - 0.4 * np.hstack([x, y[:, :2]])), axis=1)
    columns = {
        "id": np.arange(n)[:, None],
        "t": t,
        "x": x,
        "y": np.where(seen, y, np.nan),
        "s": np.where(seen, s, np.nan),
    }
    return pd.DataFrame({name: np.broadcast_to(values, y.shape).ravel() for name, values in columns.items()})


def transcription(data, mean, augment):
    """Han (2013), eq. (3.4), with Paik's regressions: returns g and the working models' equations, given theta."""
    y = data.pivot(index="id", columns="t", values="y").to_numpy()
    r, y, x = np.column_stack([np.ones(len(y)), ~np.isnan(y)]), np.nan_to_num(y), data.x.to_numpy()[::3]
    past = [np.column_stack([np.ones(len(y)), x, y[:, :k]]) for k in range(3)]
    design = np.stack([np.column_stack([np.ones(len(y)), x, np.full(len(y), k)]) for k in range(3)], axis=1)

    def at(theta):
        values = iter(theta[3:])

        def take(k):
            return past[k] @ [next(values) for _ in range(k + 2)]

        prob = np.column_stack([expit(take(k)) for k in range(3)])
        blocks = [past[k] * (r[:, k + 1] - prob[:, k] * r[:, k])[:, None] for k in range(3)]
        mu, total = mean(design @ theta[:3]), prob.cumprod(axis=1)
        g = r[:, 1:] / total * (y - mu)
        h = {(k, v): mean(take(k)) for k in range(3) for v in range(k, 3)} if augment else {}
        for (k, v), predicted in h.items():
            filled = r[:, v + 1] * y[:, v] + sum((r[:, d] - r[:, d + 1]) * h[d, v] for d in range(k + 1, v + 1))
            blocks.append(past[k] * (r[:, k + 1] * (filled - predicted))[:, None])
            g[:, v] -= (r[:, k + 1] - prob[:, k] * r[:, k]) / total[:, k] * (predicted - mu[:, v])
        return g, blocks

    return design, at


def all_params(results):
    return np.concatenate([results.params, *(model.params for model in results.working_models.values())])


@pytest.mark.parametrize(
    ("method", "family", "options"),
    [
        ("aipw", "gaussian", {}),
        ("aipw", "binomial", {}),
        ("ipw", "gaussian", {}),
        ("ipw", "binomial", {}),
        ("aipw", "gaussian", {"covariance": "estimated"}),
    ],
)
def test_dropout_solves_the_stacked_equations(method, family, options):
    data = dropout(400, binary=family == "binomial")
    model = {"formula": "y ~ x + t", "data": data, "mechanism": "mar", "family": family, "method": method, **PANEL}
    results = mm.fit(**model, **options)
    design, at = transcription(data, expit if family == "binomial" else np.asarray, method == "aipw")
    pilot = at(all_params(mm.fit(**model)))[0]
    precision = np.linalg.inv(pilot.T @ pilot) if options else np.eye(3)

    def rows(theta):
        g, blocks = at(theta)
        return np.hstack([np.einsum("jkp,jk->jp", design, g @ precision), *blocks])

    errors = stacked_errors(rows, all_params(results))
    assert_allclose(results.bse, errors[:3], rtol=1e-4)
    if method == "aipw":
        assert_allclose(results.working_models["impute"].bse, errors[12:], rtol=1e-4)


def test_dropout_cel_and_theorem_three_agree_with_a_transcription():
    data = dropout(120)
    model = {"formula": "y ~ x + t", "data": data, "mechanism": "mar", "bandwidth": 1.2, "exact": True, **PANEL}
    results = mm.fit(**model)
    (design, at), theta = transcription(data, np.asarray, True), all_params(results)
    weights = kernel_weights(design[:, 0, [1]], np.zeros(120), 1.2)
    expected = plain_cel(lambda beta: at(np.append(beta, theta[3:]))[0], weights, np.array([0, 0.5, 0.3]))
    assert_allclose(results.params, expected, atol=2e-5)

    g = at(theta)[0]
    lam = np.zeros((120, 3))
    for _ in range(200):
        z = 1 + lam @ g.T
        hessian = np.einsum("ij,jk,jm->ikm", weights / z**2, g, g)
        lam += 0.2 * np.linalg.solve(hessian, ((weights / z) @ g)[..., None])[..., 0]
    p = weights / (1 + lam @ g.T)
    weighted = np.linalg.solve(np.einsum("ij,jk,jm->ikm", p, g, g), design)
    q = np.einsum("ikp,ik->ip", weighted, g)
    scores = np.hstack(at(theta)[1])
    effect = numerical_jacobian(lambda th: np.einsum("ikp,ik->p", weighted, p @ at(th)[0]), theta)[:, 3:]
    nuisance = -scores @ np.linalg.inv(numerical_jacobian(lambda th: np.hstack(at(th)[1]).sum(axis=0), theta)[:, 3:]).T
    rows = {
        "doubly-robust": q + nuisance @ effect.T,
        "outcome-model": q + nuisance[:, 9:] @ effect[:, 9:].T,
        "missing-model": q - scores[:, :9] @ np.linalg.lstsq(scores[:, :9], q, rcond=None)[0],
        "efficient": q,
    }
    for cov_type, m in rows.items():
        errors = np.linalg.norm(m @ np.linalg.inv(q.T @ q), axis=0)
        assert_allclose(mm.fit(**model, cov_type=cov_type).bse, errors, rtol=2e-3)


def test_gallstone(study):
    model = {"data": study("gallstone"), "missing": "~ bsc + trt + history(chol)", **GALLSTONE}
    assert_allclose(mm.fit(**model, method="aipw").params, [91.438145, 0.649426, 0.494566, 0.300478], atol=1e-5)
    results = mm.fit(**model, method="cel-aipw")
    assert (results.problem, results.method, results.n_groups, results.n_incomplete) == ("Dropout", "cel-aipw", 103, 71)
    assert (abs(results.params - [97.122, 0.627, 0.624, 0.097]) < 0.5 * np.array([12.851, 0.053, 0.210, 0.288])).all()
    assert not any(label.startswith("month=6") for label in results.working_models["missing"].params.index)


def test_kenya(study):
    model = {"data": study("kenya"), "mechanism": "mcar", **KENYA}
    gee, cel = mm.fit(**model, method="gee"), mm.fit(**model, method="cel")
    assert_allclose(gee.params, [11.44, 0.149, 0.007, 0.247, 0.567, 0.954, -0.060, 0.405, -0.227], atol=1e-3)
    assert_allclose(gee.bse, [1.072, 0.082, 0.004, 0.045, 0.180, 0.142, 0.186, 0.204, 0.187], atol=1.5e-3)
    published = [11.53, 0.119, 0.009, 0.241, 0.511, 0.885, 0.119, 0.538, -0.019]
    errors = np.array([0.955, 0.075, 0.004, 0.037, 0.178, 0.149, 0.193, 0.199, 0.191])
    assert (cel.method, cel.n_groups, cel.nobs) == ("cel", 524, 2002)
    assert (abs(cel.params - published) < 1.1 * errors).all()


@pytest.mark.parametrize(
    ("mechanism", "method"),
    [("mar", m) for m in ("cel-aipw", "aipw", "ipw", "cc")] + [("mcar", "cel"), ("mcar", "gee")],
)
def test_absent_rows_blank_rows_and_row_order_are_all_the_same(mechanism, method):
    blank = dropout().groupby("id").filter(lambda rows: rows.y.notna().any())
    blank = blank.assign(
        age=blank.x + blank.t, arm=np.where(blank.id % 2, "a", "b"), week="week " + (5 + 5 * blank.t).astype(str)
    )
    absent = blank.dropna().sort_values(["t", "x"]).assign(id=lambda d: "P" + d.id.astype(str))
    emptied = blank.assign(age=blank.age.where(blank.y.notna()), arm=blank.arm.where(blank.y.notna()))
    first, *others = (
        mm.fit("y ~ age + arm + center(t)", table, groups="id", time=time, mechanism=mechanism, method=method)
        for table, time in [(blank, "t"), (absent, "t"), (emptied, "week")]
    )
    for other in others:
        assert_allclose(other.params, first.params, rtol=1e-6)
        assert_allclose(other.bse, first.bse, rtol=1e-6)
        assert (other.method, other.nobs, other.n_groups) == (method, first.nobs, blank.id.nunique())


def test_lag_history_and_time_varying_surrogates():
    def terms(key, **more):
        labels = (
            mm.fit("y ~ x + t", dropout(), mechanism="mar", method="aipw", **PANEL, **more).working_models[key].params
        )
        return [label.removeprefix("t=2: ") for label in labels.index if label.startswith("t=2: ")]

    assert terms("missing", surrogate="~ s") == ["Intercept", "x", "y[0]", "y[1]", "s[0]", "s[1]"]
    assert terms("missing", missing="~ lag(y) + x:history(s)") == ["Intercept", "y[1]", "x:s[0]", "x:s[1]"]
    assert terms("impute", impute="~ I(lag(y) - lag(lag(y)))") == ["Intercept", "I(`y[1]` - `y[0]`)"]
    with pytest.raises(mm.MdlmissError, match=r"lag\(s\)"):
        terms("missing", missing="~ s")


def test_known_dropout_probabilities_weight_by_their_running_product():
    data = dropout().assign(p=0.8)
    results = mm.fit("y ~ x + t", data, missing=mm.Known("p"), method="ipw", **PANEL)
    assert_allclose(results.params, smf.wls("y ~ x + t", data, weights=0.8 ** -(data.t + 1)).fit().params)


def test_intermittent_gaps_are_set_aside_and_counted():
    data = dropout()
    first = data.id[data.y.notna() & (data.t == 2)].iloc[0]
    gap, cut = (data.assign(y=data.y.mask((data.id == first) & data.t.isin(visits))) for visits in ([1], [1, 2]))
    with pytest.warns(mm.MdlmissWarning, match="1 outcome of 1 subject"):
        results = mm.fit("y ~ x + t", gap, mechanism="mar", **PANEL)
    assert "Set aside" in str(results.summary())
    assert_allclose(results.params, mm.fit("y ~ x + t", cut, mechanism="mar", **PANEL).params)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.assign(x=d.s), "covariate 'x' is unknown at missed visits"),
        (lambda d: pd.concat([d, d.iloc[[4]]]), r"Duplicate \(id, t\) pairs \(1, 1\)"),
        (lambda d: d.assign(t=d.t + d.id / 1000), "shared schedule"),
        (lambda d: d.assign(t=np.array(["start", "middle", "end"])[d.t]), "order in time is not clear"),
    ],
)
def test_dropout_errors(change, message):
    with pytest.raises(mm.MdlmissError, match=message):
        mm.fit("y ~ x", change(dropout()), mechanism="mar", **PANEL)


def test_mcar_is_not_assumed_in_silence():
    for data in (dropout(), dropout().dropna()):
        with pytest.warns(mm.MdlmissWarning, match="MCAR.*mechanism='mar'"):
            assert mm.fit("y ~ x + t", data, **PANEL).problem == "Unbalanced visits"
    assert not mm.fit("y ~ b + t", draw("han-song-wang-balanced", 100), **PANEL).warnings


@pytest.mark.parametrize(
    ("correlation", "structure"),
    [
        ("independence", sm.cov_struct.Independence()),
        ("ar1", sm.cov_struct.Autoregressive(grid=True)),
        ("unstructured", sm.cov_struct.Unstructured()),
    ],
)
def test_gee_is_that_of_statsmodels(correlation, structure):
    data = dropout(binary=True).dropna()
    theirs = smf.gee(
        "y ~ x + t", "id", data, time=data.t.to_numpy(), cov_struct=structure, family=sm.families.Binomial()
    ).fit()
    shuffled = data.sample(frac=1, random_state=0)
    ours = mm.fit(
        "y ~ x + t", shuffled, mechanism="mcar", family="binomial", method="gee", correlation=correlation, **PANEL
    )
    assert_allclose(ours.params, theirs.params, atol=1e-6)
    assert_allclose(ours.bse, theirs.bse, rtol=1e-5)


def test_a_rare_extra_visit_is_set_aside_and_its_subject_kept():
    data = draw("han-song-wang-1", 150)
    extra = pd.concat([data, data.iloc[[0]].assign(t=6)])
    usual, results = (mm.fit("y ~ b + t", table, mechanism="mcar", method="cel", **PANEL) for table in (data, extra))
    assert (results.n_groups, results.nobs) == (150, len(data))
    assert "1 outcome in rare visit patterns" in str(results.summary())
    assert_allclose(results.params, usual.params, atol=1e-5)


def test_irregular_times_and_long_series_fall_back_to_gee():
    rng = np.random.default_rng(0)
    irregular = draw("han-song-wang-1", 100).assign(t=lambda d: d.t + rng.random(len(d)))
    long = pd.DataFrame({"id": np.arange(900) // 30, "t": np.arange(900) % 30, "y": rng.normal(size=900)})
    for data in (irregular, long):
        results = mm.fit("y ~ t", data, mechanism="mcar", **PANEL)
        assert results.method == "gee" and results.nobs == len(data)
        assert "too thin for CEL" in str(results.summary())
        assert ("scheduled visit" in " ".join(str(results.summary()).split())) == (data is irregular)


def test_model_based_errors_approach_the_sandwich_where_nothing_is_smoothed():
    data = draw("han-song-wang-balanced", 4000).assign(y=lambda d: d.y - 0.5 * d.b)
    sandwich, *others = (
        mm.fit("y ~ d * t", data, method="cel", cov_type=c, **PANEL).bse for c in (None, "information", "efficient")
    )
    assert_allclose(others, [sandwich, sandwich], rtol=0.03)


def varying(rng, n):
    x, t = rng.normal(size=(n, 2)), np.arange(2)
    y = expit(0.8 * x + 0.3 * t - 0.2) > rng.random((n, 2))
    return pd.DataFrame({"id": np.arange(n).repeat(2), "t": np.tile(t, n), "x": x.ravel(), "y": y.ravel()})[
        rng.random(2 * n) < 0.9
    ]


def test_monte_carlo_with_a_binary_outcome_and_a_time_varying_covariate():
    model = {"formula": "y ~ x + t", "family": "binomial", "mechanism": "mcar", "method": "cel", **PANEL}
    fits = {"plain": model, "moments": model | {"variance_moments": True}}
    table = mm.simulate(
        mm.SimulationDesign(varying, {"Intercept": -0.2, "x": 0.8, "t": 0.3}, fits, 500), reps=100
    ).table
    assert_valid(table)
    assert (table.fell_back <= 5).all()


def test_monte_carlo_of_dropout():
    assert_valid(mm.simulate("han-3.1", reps=120, fits=["cel-aipw both", "cel-aipw missing"]).table)


def test_monte_carlo_of_unbalanced_visits():
    table = mm.simulate("han-song-wang-1", reps=120, fits=["cel", "cc"]).table
    assert_valid(table.loc["cel"])
    assert (table.rmse["cel"] ** 2).sum() < 0.8 * (table.rmse["cc"] ** 2).sum()


def test_other_problems_say_that_they_do_not_model_dropout():
    data = dropout()
    with pytest.warns(mm.MdlmissWarning, match="no model for dropout"):
        mm.fit("y ~ x + t", data.assign(x=data.x.mask(data.id < 20)), mechanism="mar", method="ipw", **PANEL)
    with pytest.warns(mm.MdlmissWarning, match="no model for dropout"):
        mm.fit("y ~ t + smooth(x)", data.dropna(), missing="~ history(y)", **PANEL)


def many_visits(rng, n):
    """Twelve visits, at each of which a few leave, the more so after a high outcome."""
    a, t = np.arange(n)[:, None] % 2, np.arange(12)
    y = a + 0.1 * t + rng.normal(size=(n, 1)) + 0.7 * rng.normal(size=(n, 12))
    stays = rng.random((n, 11)) < expit(4 - 0.7 * y[:, :-1])
    seen = np.logical_and.accumulate(np.column_stack([np.ones(n), stays]), axis=1)
    columns = {"id": np.arange(n)[:, None], "t": t, "a": a, "y": np.where(seen, y, np.nan)}
    return pd.DataFrame({name: np.broadcast_to(values, y.shape).ravel() for name, values in columns.items()})


def test_few_leavers_share_one_model_and_the_sandwich_accounts_for_it():
    data = many_visits(np.random.default_rng(0), 80)
    results = mm.fit("y ~ a + t", data, mechanism="mar", method="ipw", cov_type="sandwich", **PANEL)
    assert not results.warnings and "One model, with an intercept for each" in " ".join(str(results.summary()).split())
    data = data.assign(last=data.groupby("id").y.shift(), stays=1.0 * data.y.notna())
    risk = data.dropna(subset="last").groupby("t").filter(lambda rows: not rows.stays.all())
    pooled = smf.logit("stays ~ C(t) + a + last", risk).fit(disp=0)
    assert_allclose(results.working_models["missing"].params, pooled.params, atol=1e-6)
    x, z = sm.add_constant(data[["a", "t"]]).to_numpy(), pd.DataFrame(pooled.model.exog, risk.index).reindex(data.index)

    def rows(theta):
        prob = expit(z @ theta[3:]).fillna(1)
        residual = (data.y - x @ theta[:3]).fillna(0) / prob.groupby(data.id).cumprod()
        return np.hstack([x * residual.to_numpy()[:, None], z.fillna(0).mul(data.stays - prob, axis=0)])

    assert_allclose(results.bse, stacked_errors(rows, all_params(results), data.id.to_numpy())[:3], rtol=1e-4)


def test_monte_carlo_with_many_visits_and_few_leavers():
    model = {"formula": "y ~ a + t", "mechanism": "mar", **PANEL}
    fits = {method: model | {"method": method} for method in ("aipw", "cc")}
    table = mm.simulate(mm.SimulationDesign(many_visits, {"a": 1, "t": 0.1}, fits, 100), reps=60).table
    assert_valid(table.loc["aipw"])
    assert table.bias["cc", "t"] < -table.sd["cc", "t"]


@pytest.mark.filterwarnings("ignore:Intermittent gaps")
def test_milk_has_sound_probabilities_and_counts_that_add_up(real):
    model = {"formula": "protein ~ Diet + Time", "data": real("milk"), "groups": "Cow", "time": "Time"}
    results = mm.fit(**model, mechanism="mar")
    assert len(results.warnings) == 1 and results.diagnostics()["weights"].table["least probability"].min() > 0.1
    assert abs(results.params["Time"] + 0.0206) < 1.5 * results.bse["Time"]  # nlme's mixed model; GEE has -0.0062
    text = " ".join(str(results.summary()).split())
    assert "1,337 rows = 1,263 outcomes used + 74 set aside" in text
    assert "79 x 19 = 1,501 = 1,337 attended + 164 missed" in text
    with pytest.warns(mm.MdlmissWarning, match="19 visits is barely estimated from 79 subjects"):
        mm.fit(**model, mechanism="mar", method="aipw", covariance="estimated")


def test_the_counts_include_blank_rows_and_subjects_never_seen():
    data = dropout()
    text, seen = " ".join(str(mm.fit("y ~ x", data, mechanism="mcar", **PANEL).summary()).split()), data.dropna()
    assert f"750 rows = {len(seen)} outcomes used + {750 - len(seen)} blank" in text
    assert f"250 ('id'), of whom {seen.id.nunique()} used" in text
