"""Covariates missing not at random: Che (2020), section 2.5."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from mdlmiss.studies._design import SimulationDesign, figures


def _study_1(rng: np.random.Generator, n: int) -> pd.DataFrame:
    seen = rng.random(n) < 0.5
    y, x, z = (0.5 * rng.normal(size=n) + np.sqrt(0.75) * rng.normal(size=(3, n))) + np.outer([0.2, 0, 1], seen)
    return pd.DataFrame({"y": y, "x": x, "z": np.where(seen, z, np.nan)})


def _study_2(rng: np.random.Generator, n: int) -> pd.DataFrame:
    z, w = rng.exponential(2, n), rng.normal(size=n)
    x = w + rng.normal(size=n)
    y = x + z + w + rng.normal(0, 2, n)
    return pd.DataFrame({"y": y, "x": x, "w": w, "z": np.where(rng.random(n) < expit(1 - 0.5 * z + x + w), z, np.nan)})


def _fits(formula: str, models: list[tuple[str, str]]) -> dict[str, dict[str, Any]]:
    base = {"formula": formula, "mechanism": "mnar"}
    return {"cc": base | {"method": "cc"}} | {
        f"{method} f{k}": base | {"method": method, "impute": impute, "impute_family": family}
        for method in ("el", "pseudo-el", "acc", "acc2", "xz1", "xz2", "el2")
        for k, (impute, family) in enumerate(models, start=1)
        if method != "el2" or impute == "~ y"
    }


DESIGNS = {
    "che-2.1": SimulationDesign(
        _study_1,
        {"Intercept": 0, "z": 0.2, "x": 0.2},
        _fits("y ~ z + x", [("~ y + x", "gaussian"), ("~ I(y**2) + I(x**2)", "gaussian")]),
        400,
        "Che (2020), Table 2.1. The covariate model f1 is right and f2 is wrong.",
        figures(
            400,
            """
            cc: 1 1 1 / 94 71 70
            acc f1: 1 2 1 / 93 69 52
            acc f2: 3 -1 2 / 94 72 53
            acc2 f1: 5 -1 1 / 93 69 53
            acc2 f2: 7 -2 0 / 95 70 54
            xz1 f1: 3 -1 1 / 93 69 53
            xz1 f2: 1 0 1 / 95 72 54
            xz2 f1: 3 -1 1 / 93 69 53
            xz2 f2: 2 0 1 / 95 72 54
            el f1: 1 1 1 / 94 70 53
            el f2: 158 -151 45 / 72 67 52
            """,
            0.001,
        ),
    ),
    "che-2.2": SimulationDesign(
        _study_2,
        {"Intercept": 0, "z": 1, "x": 1, "w": 1},
        _fits(
            "y ~ z + x + w",
            [("~ y + x + w", "truncated-normal"), ("~ y", "truncated-normal"), ("~ y", "gaussian")],
        ),
        400,
        "Che (2020), Table 2.2, with z of mean 2 and errors of standard deviation 2. Every working model is wrong.",
        figures(
            400,
            """
            cc: 4 -7 6 -1 / 222 101 149 206
            acc f1: -168 60 36 29 / 208 96 139 190
            acc f2: -161 59 36 30 / 213 99 140 191
            acc f3: 65 3 -50 -58 / 243 100 213 302
            acc2 f1: -142 19 44 36 / 213 101 143 193
            acc2 f2: -135 15 42 34 / 215 101 143 193
            acc2 f3: -43 -5 30 24 / 218 101 142 192
            xz1 f1: -225 105 36 29 / 226 110 145 198
            xz1 f2: -189 88 32 26 / 217 105 142 195
            xz1 f3: -150 63 29 24 / 207 99 141 193
            xz2 f1: -162 43 42 36 / 232 108 146 199
            xz2 f2: -170 48 42 33 / 232 107 145 198
            xz2 f3: -204 61 45 40 / 217 101 145 196
            el f1: -177 48 48 42 / 226 108 145 198
            el f2: 310 -153 -48 -55 / 219 113 145 195
            el f3: 234 -90 -59 -63 / 201 96 134 185
            el2 f2: 12 -13 5 2 / 223 101 134 188
            el2 f3: 11 -13 6 1 / 223 101 135 189
            """,
            0.001,
        ),
    ),
}
