"""Designs in which multiple imputation must respect a curve, an interaction, visits or clusters."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit, logit, ndtr

from mdlmiss.studies._design import SimulationDesign

_TERMS = {"square": ("I(x ** 2)", "y ~ x + z + I(x**2)"), "product": ("x:z", "y ~ x * z")}


def _entangled(kind: str, binary: bool, rng: np.random.Generator, n: int) -> pd.DataFrame:
    z = rng.normal(size=n)
    x = 0.5 * z + np.sqrt(0.75) * rng.normal(size=n)
    eta = -0.5 + x + 0.5 * z + 0.5 * x * (x if kind == "square" else z)
    y = 1.0 * (rng.random(n) < expit(eta)) if binary else eta + rng.normal(size=n)
    lost = rng.random(n) < expit(-1.5 + 1.5 * y if binary else -0.9 + 0.6 * y)
    return pd.DataFrame({"y": y, "x": np.where(lost, np.nan, x), "z": z})


def _binary_panel(rng: np.random.Generator, n: int) -> pd.DataFrame:
    """A latent normal series gives the marginal logistic model. Gaps depend on the first and the last outcome seen."""
    arm, x, t = 1.0 * (rng.random((n, 1)) < 0.5), rng.normal(size=(n, 1)), np.arange(4)
    latent = rng.multivariate_normal(np.zeros(4), 0.4 + 0.6 * 0.5 ** np.abs(t - t[:, None]), n)
    y = 1.0 * (logit(ndtr(latent)) < -0.3 + 0.5 * x + 0.2 * t - 0.3 * arm * t)
    seen, staying, last = np.ones((n, 4), dtype=bool), np.ones(n, dtype=bool), y[:, 0]
    for visit in range(1, 4):
        staying &= rng.random(n) > expit(-2.6 + 1.4 * last)
        seen[:, visit] = staying & (rng.random(n) > expit(-2.2 + y[:, 0]))
        last = np.where(seen[:, visit], y[:, visit], last)
    x = np.where(rng.random((n, 1)) < expit(-2.2 + y[:, :1]), np.nan, x)
    columns = {"id": np.arange(n)[:, None], "t": t, "arm": arm, "x": x, "y": np.where(seen, y, np.nan)}
    return pd.DataFrame({name: np.broadcast_to(values, y.shape).ravel() for name, values in columns.items()})


def _clusters(rng: np.random.Generator, n: int) -> pd.DataFrame:
    site = np.arange(n) // 15
    w, centre, level, chance = (*rng.normal(size=(3, site.max() + 1))[:, site], rng.random(site.max() + 1)[site])
    x, z = 0.6 * centre + rng.normal(size=n), rng.normal(size=n)
    y = 1 + x + 0.5 * z + 0.5 * w + 0.7 * level + rng.normal(size=n)
    first, second = rng.random((2, n))
    x = np.where((second < 0.5) & (first < expit(-0.8 + 0.6 * y)), np.nan, x)
    y = np.where((second > 0.5) & (first < expit(z)), np.nan, y)
    return pd.DataFrame({"site": site, "y": y, "x": x, "z": z, "w": np.where(chance < 0.2, np.nan, w)})


def _fits(**model: str) -> dict[str, dict[str, str]]:
    return {"mi": model | {"method": "mi"}, "cc": model | {"missing": "drop", "method": "cc"}}


DESIGNS = {
    f"mi-{kind}{'-binary' * binary}": SimulationDesign(
        partial(_entangled, kind, binary),
        {"Intercept": -0.5, "x": 1.0, "z": 0.5, term: 0.5},
        _fits(formula=formula, family="binomial" if binary else "gaussian"),
        1000,
        f"Not from a paper: {formula}, {'binomial' if binary else 'gaussian'}, with a third of x missing given y.",
    )
    for kind, (term, formula) in _TERMS.items()
    for binary in (False, True)
} | {
    "mi-panel": SimulationDesign(
        _binary_panel,
        {"Intercept": -0.3, "x": 0.5, "t": 0.2, "t:arm": -0.3},
        _fits(formula="y ~ x + t + t:arm", family="binomial", groups="id", time="t"),
        500,
        "Not from a paper: a binary outcome at four visits, with dropout, intermittent gaps and gaps in a covariate.",
    ),
    "mi-clusters": SimulationDesign(
        _clusters,
        {"Intercept": 1.0, "x": 1.0, "z": 0.5, "w": 0.5},
        _fits(formula="y ~ x + z + w", groups="site"),
        900,
        "Not from a paper: clusters of 15, with gaps in the outcome, a covariate and a covariate of the cluster.",
    ),
}
