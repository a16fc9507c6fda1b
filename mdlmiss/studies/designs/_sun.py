"""Covariates missing at random: Sun (2018), sections 3.6 and 4.5."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit, gammaincinv, ndtr

from mdlmiss.numerics._types import Array
from mdlmiss.studies._design import SimulationDesign, figures

# The thesis prints standard deviations divided by the root of its 1,000 replicates.
_ROOT = 1000**0.5


def _skew(normal: Array) -> Array:
    return (gammaincinv(5, ndtr(normal)) - 5) / np.sqrt(5)


def _errors(rng: np.random.Generator, size: int, normal: bool) -> Array:
    return rng.normal(size=size) if normal else rng.standard_t(5, size) / np.sqrt(5 / 3)


def _independent(alpha: tuple[float, ...], normal: bool, rho: float, rng: np.random.Generator, n: int) -> pd.DataFrame:
    z = rng.normal(size=(n, 3))
    x = rho * z[:, 0] + np.sqrt(1 - rho**2) * rng.normal(size=n)
    x = x if normal else _skew(x)
    y = 0.5 * x + z @ [1, -1, -0.5] + _errors(rng, n, normal)
    seen = rng.random(n) < expit(alpha[0] + alpha[1] * y + alpha[2] * z[:, 0])
    return pd.DataFrame(z, columns=["z1", "z2", "z3"]).assign(y=y, x=np.where(seen, x, np.nan), x_full=x)


def _repeated(alpha: tuple[float, ...], normal: bool, serial: bool, rng: np.random.Generator, n: int) -> pd.DataFrame:
    held = (rng.random((n, 6)) > 0.2) | (np.arange(6) == 0)
    t, z = np.arange(6) + rng.random((n, 6)), rng.normal(size=(2, n, 6))
    x = np.sqrt(0.6) * rng.normal(size=(n, 1)) + np.sqrt(0.4) * rng.normal(size=(n, 6))
    x = x if normal else _skew(x)
    correlation = 0.6 ** np.abs(t[:, :, None] - t[:, None]) if serial else np.full((n, 6, 6), 0.6)
    correlation = np.where(np.eye(6, dtype=bool), 1.0, correlation * held[:, :, None] * held[:, None])
    errors = np.einsum("ijk,ik->ij", np.linalg.cholesky(correlation), _errors(rng, 6 * n, normal).reshape(n, 6))
    y = 0.5 * x + z[0] - z[1] + errors * (0.5 * np.exp(t / 12) if serial else 1.0)
    seen, last = np.ones((n, 6), dtype=bool), x[:, 0]
    for j in range(1, 6):
        seen[:, j] = rng.random(n) < expit(alpha[0] + alpha[1] * last + alpha[2] * y[:, j])
        last = np.where(held[:, j], seen[:, j] * x[:, j], last)
    columns = {
        "id": np.arange(n)[:, None],
        "t": t,
        "y": y,
        "x": np.where(seen, x, np.nan),
        "z1": z[0],
        "z2": z[1],
    }
    return pd.DataFrame({name: np.broadcast_to(values, y.shape)[held] for name, values in columns.items()})


def _published(n: int, text: str) -> dict[tuple[int, str], tuple[list[float], list[float]]]:
    return {key: (list(bias), [_ROOT * 1e-4 * s for s in sd]) for key, (bias, sd) in figures(n, text).items()}


_MODEL = {"formula": "y ~ x + z1 + z2 + z3"}
_CHAPTER_3 = {
    "single-index": _MODEL,
    "single-index residual": _MODEL | {"index": "residual"},
    "single-index-aipw": _MODEL | {"method": "single-index-aipw"},
    "single-index-aipw residual": _MODEL | {"method": "single-index-aipw", "index": "residual"},
    **{method: _MODEL | {"method": method} for method in ("mean-score", "aipw", "ipw", "cc")},
}
_PANEL = {"formula": "y ~ x + z1 + z2", "groups": "id", "time": "t"}
_CHAPTER_4 = {
    "single-index": _PANEL,
    "single-index residual": _PANEL | {"index": "residual"},
    "single-index residual weighted": _PANEL | {"index": "residual", "variance": "time"},
    **{method: _PANEL | {"method": method, "missing": "~ lag(x) + y + z1 + z2"} for method in ("aipw", "ipw")},
    "cc": _PANEL | {"method": "cc"},
    "cc subjects": _PANEL | {"method": "cc", "complete": "subjects"},
}
_TRUTH = {"Intercept": 0, "x": 0.5, "z1": 1, "z2": -1}
_LIGHT, _MIDDLE, _HEAVY = (2.2, -0.9, -0.7), (0.5, -1, -0.5), (-0.5, -0.5, -0.5)

# For each table: the missingness coefficients, whether the data are normal, and its figures at n = 500.
_TABLES_3 = {
    "3.1": (_LIGHT, True, "single-index residual: .0009 -.0037 .0005 -.0018 .0018 / 15 17 14 15 15"),
    "3.2": (
        _MIDDLE,
        True,
        """
        single-index residual: .0020 -.0065 .0005 -.0024 .0012 / 16 20 15 15 15
        single-index-aipw residual: -.0088 -.0210 -.0023 .0216 .0121 / 18 27 19 18 18
        ipw: -.0278 -.0111 -.0292 .0203 .0148 / 27 29 35 33 29
        cc: -.3458 -.0548 -.1631 .1080 .0558 / 20 18 20 19 18
        """,
    ),
    "3.3": (_HEAVY, True, "single-index residual: .0015 -.0055 .0004 -.0022 .0015 / 17 22 15 15 16"),
    "3.4": (_LIGHT, False, "single-index residual: -.0009 -.0017 -.0002 -.0017 -.0003 / 15 18 14 15 14"),
    "3.5": (
        _MIDDLE,
        False,
        """
        single-index residual: -.0008 -.0033 -.0001 -.0017 -.0005 / 16 24 15 16 15
        single-index-aipw residual: .0004 .0306 -.0015 -.0140 -.0108 / 19 32 19 18 18
        ipw: -.0317 -.0188 -.0291 .0189 .0154 / 37 34 40 33 34
        cc: -.3306 -.0570 -.1562 .1014 .0526 / 21 20 20 19 18
        """,
    ),
    "3.6": (_HEAVY, False, "single-index residual: -.0002 0 -.0002 -.0019 -.0003 / 16 25 15 16 16"),
}
_SMALLER = {
    "3.2": "single-index residual: -.0002 -.0127 .0005 -.0006 -.0003 / 22 28 21 21 21",
    "3.5": "single-index residual: 0 -.0012 .0003 -.0001 .0002 / 22 32 21 22 21",
}

# The same, with figures for exchangeable and then for serial, heteroscedastic errors.
_TABLES_4 = {
    "4.1": (
        (1.5, -0.5, -0.5),
        True,
        "single-index residual: -.0003 -.0031 .0017 -.0009 / 27 17 15 14",
        "single-index residual: -.0006 .0038 .0013 -.0001 / 14 11 10 10",
    ),
    "4.2": (
        (2, -0.5, -1.5),
        True,
        """
        single-index residual: -.0012 -.0048 .0017 -.0008 / 27 19 15 14
        single-index residual weighted: .0006 -.0046 .0023 -.0016 / 27 19 15 15
        aipw: -.0072 .0052 -.0024 .0051 / 27 22 17 16
        ipw: -.0215 -.0125 -.0203 .0171 / 33 27 25 27
        cc: -.1830 -.0432 -.0784 .0806 / 26 17 16 16
        cc subjects: -.4855 -.0599 -.0752 .0759 / 41 26 25 25
        """,
        """
        single-index residual: -.0001 .0058 .0006 .0003 / 16 12 10 10
        single-index residual weighted: .0025 .0027 .0017 -.0004 / 15 11 10 10
        aipw: .0024 .0102 .0014 -.0019 / 16 14 13 13
        ipw: -.0065 -.0037 -.0103 .0086 / 20 18 18 19
        cc: -.0970 -.0246 -.0468 .0471 / 15 11 11 11
        cc subjects: -.2048 -.0360 -.0456 .0447 / 26 19 17 17
        """,
    ),
    "4.3": (
        (2, -0.5, -1.5),
        False,
        "single-index residual: .0007 -.0041 .0009 -.0034 / 27 19 14 15",
        "single-index residual: -.0031 .0042 -.0004 -.0008 / 16 12 10 10",
    ),
    "4.4": (
        (0.2, -0.5, -1.5),
        True,
        "single-index residual: -.0009 -.0063 .0017 -.0006 / 27 20 15 15",
        "single-index residual: -.0076 .0123 .0001 .0009 / 16 13 11 10",
    ),
    "4.5": (
        (0.2, -0.5, -1.5),
        False,
        "single-index residual: .0001 -.0047 .0013 -.0028 / 27 22 15 15",
        "single-index residual: -.0091 .0122 -.0013 -.0001 / 16 13 10 11",
    ),
}

DESIGNS = {
    f"sun-{table}": SimulationDesign(
        partial(_independent, alpha, normal, 0.0),
        _TRUTH | {"z3": -0.5},
        _CHAPTER_3,
        500,
        f"Sun (2018), Table {table}: {'normal' if normal else 'skewed and heavy-tailed'} data.",
        _published(500, text) | _published(250, _SMALLER.get(table, "")),
    )
    for table, (alpha, normal, text) in _TABLES_3.items()
}
DESIGNS["sun-3.2-correlated"] = SimulationDesign(
    partial(_independent, _MIDDLE, True, 0.6),
    _TRUTH | {"z3": -0.5},
    _CHAPTER_3,
    1000,
    "The design of Sun (2018), Table 3.2, with a correlation of 0.6 between x and z1.",
)
DESIGNS |= {
    f"sun-{table}{'-ar1' * serial}": SimulationDesign(
        partial(_repeated, alpha, normal, bool(serial)),
        _TRUTH,
        _CHAPTER_4,
        100,
        f"Sun (2018), Table {table}: repeated measures with "
        f"{'serial, heteroscedastic' if serial else 'exchangeable'} errors.",
        _published(100, text),
    )
    for table, (alpha, normal, *texts) in _TABLES_4.items()
    for serial, text in enumerate(texts)
}
