"""Dropout, from Han (2013), section 3.6, and unbalanced visits, from Han, Song and Wang (2014), section 5."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr, ndtri

from mdlmiss.studies._design import SimulationDesign, figures


def _dropout(rng: np.random.Generator, n: int) -> pd.DataFrame:
    x2, x3 = rng.normal(5, 1, n), rng.binomial(1, 0.5, n)
    effects = rng.multivariate_normal([1, 2.5], [[0.3, 0.1], [0.1, 0.2]], n, method="cholesky")
    y = effects[:, :1] + effects[:, 1:] * np.arange(3) + (x2 - x3)[:, None] + rng.normal(size=(n, 3))
    high0, high1 = y[:, 0] > 5.8, y[:, 1] > 6.2
    stays = rng.random((n, 2)) < expit(np.column_stack([2 - 2.5 * high0, 2 - 2 * high0 - 2.5 * high1]))
    later = np.where(np.logical_and.accumulate(stays, axis=1), y[:, 1:], np.nan)
    baseline = pd.DataFrame({"id": np.arange(n), "x2": x2, "x3": x3, "y0": y[:, 0], "high0": 1 * high0})
    return baseline.loc[baseline.index.repeat(2)].assign(k=np.tile([1, 2], n), y=later.ravel()).reset_index(drop=True)


_RIGHT = {"missing": "~ high0 + I(1 * (lag(y) > 6.2))", "impute": "~ x2 + x3 + y0 + history(y)"}
_WRONG = {
    "missing": "~ y0 + history(y)",
    "impute": "~ np.exp((y0 / 9) ** 2) + I((y0 + 3) / (1 + np.exp(lag(y))) + 1)",
}
_SCENARIOS = {
    "both": _RIGHT,
    "missing": _RIGHT | {"impute": _WRONG["impute"]},
    "impute": _RIGHT | {"missing": _WRONG["missing"]},
}
_DROPOUT = {"formula": "y ~ k + x2 + x3", "groups": "id", "time": "k"}
_METHODS = {
    "cel-aipw": {"method": "cel-aipw"},
    "aipw": {"method": "aipw"},
    "aipw estimated": {"method": "aipw", "covariance": "estimated"},
}


def _visits(rng: np.random.Generator, n: int, *, balanced: bool = False) -> pd.DataFrame:
    b = 3 * ndtri(rng.uniform(ndtr(-7 / 3), ndtr(7 / 3), (n, 1)))
    d, t = rng.binomial(1, 0.5, (n, 1)), np.arange(1, 6)
    errors = rng.normal(size=(n, 5)) @ np.linalg.cholesky(0.5 ** np.abs(t - t[:, None])).T
    y = 0.5 + 0.5 * b + d + 0.3 * t + 0.3 * d * t + errors * np.exp((0.4 + 0.6 * np.abs(b) + 0.4 * t) / 2)
    kept = balanced | (rng.random((n, 5)) >= expit(0.1 * np.abs(b) + 0.01 * t - 3))
    columns = {"id": np.arange(n)[:, None], "t": t, "b": b, "d": d, "y": y}
    return pd.DataFrame({name: np.broadcast_to(values, y.shape)[kept] for name, values in columns.items()})


_VISITS = {"formula": "y ~ b + d + t + d:t", "groups": "id", "time": "t", "mechanism": "mcar"}
_TRUTH = {"Intercept": 0.5, "b": 0.5, "d": 1, "t": 0.3, "d:t": 0.3}
_CEL_AND_GEE = {
    "cel": _VISITS | {"method": "cel"},
    "gee ar1": _VISITS | {"method": "gee", "correlation": "ar1"},
    "gee exchangeable": _VISITS | {"method": "gee"},
    "cc": _VISITS | {"method": "cc"},
    "default": _VISITS,
}

DESIGNS = {
    "han-3.1": SimulationDesign(
        _dropout,
        {"Intercept": 1, "k": 2.5, "x2": 1, "x3": -1},
        {
            f"{label} {scenario}": _DROPOUT | models | method
            for label, method in _METHODS.items()
            for scenario, models in _SCENARIOS.items()
        }
        | {"ipw both": _DROPOUT | _RIGHT | {"method": "ipw"}, "cc": _DROPOUT | {"method": "cc"}}
        | {"default": _DROPOUT | _RIGHT},
        800,
        "Han (2013), Table 3.1 (n = 200 and 800), which gives root mean square errors, shown as its sd. "
        "A label ends with the working model that is right.",
        figures(
            200,
            """
            cel-aipw both: 0 0 0 1 / 83 44 13 25
            cel-aipw missing: -8 6 1 0 / 96 53 15 26
            cel-aipw impute: 14 -2 -2 -1 / 384 60 63 61
            aipw both: -3 0 0 4 / 145 43 24 47
            aipw missing: -28 7 4 1 / 186 54 30 52
            aipw impute: 20 -3 -4 2 / 553 92 101 77
            """,
            0.01,
        )
        | figures(
            800,
            """
            cel-aipw both: -1 0 0 0 / 39 21 6 11
            cel-aipw missing: -1 1 0 0 / 42 24 7 12
            cel-aipw impute: 12 -1 -2 1 / 248 30 48 18
            aipw both: -1 0 0 0 / 70 20 12 22
            aipw missing: -7 1 1 -1 / 88 25 15 26
            aipw impute: 22 -3 -4 4 / 441 64 82 66
            """,
            0.01,
        ),
    ),
    "han-song-wang-1": SimulationDesign(
        _visits,
        _TRUTH,
        _CEL_AND_GEE,
        100,
        "Han, Song and Wang (2014), Table 1 (n = 100 and 500): five visits, some missed.",
        figures(
            100,
            """
            cel: .0321 -.0102 -.0472 -.0056 .0133 / .6441 .1873 .9243 .2630 .3713
            gee ar1: -.0223 -.0106 -.0124 .0092 .0068 / .8189 .2366 1.1334 .3007 .4392
            gee exchangeable: -.0190 -.0102 -.0056 .0087 .0028 / .8377 .2341 1.1835 .2947 .4310
            """,
        )
        | figures(
            500,
            """
            cel: .0394 -.0048 -.0673 -.0101 .0269 / .2810 .0775 .3891 .1108 .1574
            gee ar1: .0205 -.0065 -.0426 -.0031 .0177 / .3573 .1054 .5095 .1436 .2066
            gee exchangeable: .0247 -.0064 -.0455 -.0051 .0197 / .3785 .1050 .5458 .1438 .2082
            """,
        ),
    ),
    "han-song-wang-gel": SimulationDesign(
        _visits,
        _TRUTH,
        {
            f"{label} {correlation}": _VISITS
            | {"method": "gel", "correlation": correlation, "working_variance": formula}
            for label, formula in {"gel2": "~ t", "gel3": "~ np.abs(b) + t"}.items()
            for correlation in ("ar1", "exchangeable")
        },
        500,
        "Han, Song and Wang (2014), Table 1: gel, with a log variance linear in time (2) or of the true form (3).",
        figures(
            500,
            """
            gel2 ar1: .0343 -.0054 -.0633 -.0079 .0247 / .3148 .0895 .4471 .1275 .1808
            gel2 exchangeable: .0317 -.0052 -.0589 -.0079 .0248 / .3335 .0933 .4758 .1322 .1880
            gel3 ar1: .0185 -.0062 -.0255 -.0069 .0147 / .2076 .0589 .2982 .0811 .1146
            gel3 exchangeable: .0166 -.0049 -.0210 -.0064 .0135 / .2162 .0615 .3186 .0842 .1209
            """,
        ),
    ),
    "han-song-wang-2": SimulationDesign(
        _visits,
        _TRUTH,
        {f"c = {c}": _VISITS | {"bandwidth": c * 300**-0.1} for c in (0.6, 0.9, 1.5, 2.1, 2.7)}
        | {"cv": _VISITS | {"bandwidth": "cv"}},
        300,
        "Han, Song and Wang (2014), Table 2: the bandwidth is c 300^(-1/10).",
        figures(
            300,
            """
            c = 0.6: .0265 -.0040 -.0372 -.0089 .0171 / .3361 .1048 .4799 .1335 .1886
            c = 0.9: .0285 -.0083 -.0400 -.0079 .0178 / .3315 .0983 .4696 .1310 .1843
            c = 1.5: .0368 -.0069 -.0513 -.0100 .0205 / .3547 .1017 .4873 .1388 .1923
            c = 2.1: .0391 -.0052 -.0547 -.0105 .0205 / .3741 .1041 .5120 .1462 .2033
            c = 2.7: .0410 -.0049 -.0582 -.0107 .0209 / .3914 .1087 .5354 .1523 .2128
            cv: .0394 -.0049 -.0571 -.0108 .0210 / .3781 .1055 .5159 .1475 .2046
            """,
        ),
    ),
    "han-song-wang-balanced": SimulationDesign(
        partial(_visits, balanced=True),
        _TRUTH,
        _CEL_AND_GEE,
        100,
        "The design of Han, Song and Wang (2014), section 5, with no visit missed.",
    ),
}
