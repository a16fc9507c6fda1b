"""Missing outcomes: Han (2013), section 2.4, and a design with many covariates."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from mdlmiss.studies._design import SimulationDesign, figures


def _generate(rng: np.random.Generator, n: int, *, wide: bool = False) -> pd.DataFrame:
    x1, x2 = rng.normal(0, 2, n), rng.binomial(1, 0.5, n)
    x3, x4 = rng.normal(size=(2, n)) if wide else np.zeros((2, n))
    s = 1 + x1 + x2 + x3 + x4 + rng.normal(0, 2, n)
    log_variance = 0.92 + 0.8 * x1 + 0.4 * x2 if wide else 0.2 + 0.4 * s + 0.4 * x1
    y = 1 + s + 0.6 * x1 + 2 * x2 + 0.5 * (x3 + x4) + rng.normal(size=n) * np.exp(log_variance / 2)
    seen = rng.random(n) < expit(0.5 - 0.2 * s + 0.6 * x1 - 0.2 * x2 + 0.2 * (x3 + x4))
    columns = {"y": np.where(seen, y, np.nan), "y_full": y, "s": s, "x1": x1, "x2": x2}
    columns["variance"] = 4 + np.exp(0.92 + 0.8 * x1 + 0.4 * x2)
    return pd.DataFrame(columns | ({"x3": x3, "x4": x4} if wide else {}))


def _fits(covariates: str, methods: list[str]) -> dict[str, dict[str, Any]]:
    right = f"~ s + {covariates}"
    scenarios = {"both": (right, right), "missing": (right, "~ x1"), "impute": ("~ s + x2", right)}
    return {
        f"{method} {scenario}": {
            "formula": f"y ~ {covariates}",
            "missing": missing,
            "impute": impute,
            "method": method,
        }
        for method in methods
        for scenario, (missing, impute) in scenarios.items()
        if not (scenario == "missing" and method in ("ipw", "cel-ipw"))
    }


def _with_variances() -> dict[str, dict[str, Any]]:
    fits = _fits("x1 + x2", ["ipw", "aipw", "han", "rlsr", "clq", "qzl"])
    variances = {"V2": "~ x1 + I(x1**2) + x2", "V3": "variance"}
    return {f"{label} V1": how for label, how in fits.items() if how["method"] == "rlsr"} | {
        f"{label} {name}": how | {"working_variance": given}
        for name, given in variances.items()
        for label, how in fits.items()
    }


def _many(rng: np.random.Generator, n: int) -> pd.DataFrame:
    continuous = np.sqrt(0.2) * rng.normal(size=(n, 1)) + np.sqrt(0.8) * rng.normal(size=(n, 5))
    x = np.column_stack([continuous, rng.binomial(1, [0.5, 0.5, 0.4, 0.3, 0.2], (n, 5))])
    s = 0.3 * x.sum(axis=1) + rng.normal(size=n)
    y = 1 + s + 0.2 * x.sum(axis=1) + rng.normal(size=n) * np.exp(0.2 * x[:, 0])
    seen = rng.random(n) < expit(0.8 - 0.4 * s + 0.4 * x[:, 0] - 0.3 * x[:, 5])
    return pd.DataFrame(x, columns=_TEN).assign(s=s, y=np.where(seen, y, np.nan))


_TEN = [f"x{k}" for k in range(1, 11)]
_SCENARIOS = "A label ends with the working model that is right."

DESIGNS = {
    "han-2.1": SimulationDesign(
        _generate,
        {"Intercept": 2, "x1": 1.6, "x2": 3},
        _fits("x1 + x2", ["cel-aipw", "cel-ipw", "aipw", "ipw", "han", "clq", "qzl"])
        | {
            "cc": {"formula": "y ~ x1 + x2", "method": "cc"},
            "cel full data": {"formula": "y_full ~ x1 + x2", "method": "cel"},
            "default": {"formula": "y ~ x1 + x2", "surrogate": "~ s"},
        },
        200,
        f"Han (2013), Tables 2.1 (n = 200) and 2.2 (n = 800), with constant working variance. {_SCENARIOS}",
        figures(
            200,
            """
            cel-aipw both: 0 -2 -3 / 36 18 57
            cel-aipw missing: 1 1 -7 / 39 23 71
            cel-aipw impute: -1 -1 -2 / 37 18 53
            cel-ipw both: -1 0 -4 / 40 22 68
            cel-ipw impute: -49 7 -12 / 39 21 63
            aipw both: 0 -2 -4 / 41 26 67
            aipw missing: 0 0 -7 / 44 30 81
            aipw impute: -1 -1 -3 / 42 31 72
            ipw both: -1 0 -5 / 44 28 76
            ipw impute: -49 6 -12 / 44 32 76
            han both: 0 -2 -3 / 41 27 68
            han missing: -1 0 -5 / 44 28 74
            han impute: -1 -2 -4 / 44 34 82
            clq both: 1 -1 -4 / 43 28 72
            clq missing: -8 4 -7 / 104 52 147
            clq impute: -3 -2 1 / 128 44 182
            qzl both: -3 -3 -4 / 42 30 72
            qzl missing: 1 4 -8 / 45 32 77
            qzl impute: -31 -45 -23 / 46 31 83
            """,
            0.01,
        )
        | figures(
            800,
            """
            cel-aipw both: nan 0 -3 / 18 9 26
            cel-aipw missing: nan 1 -4 / 20 11 33
            cel-aipw impute: 2 0 -2 / 18 9 24
            cel-ipw both: 3 0 -3 / 21 11 32
            cel-ipw impute: -46 7 -12 / 19 10 29
            aipw both: 3 1 -3 / 21 13 33
            aipw missing: 3 1 -4 / 22 15 38
            aipw impute: 3 nan -3 / 21 16 35
            ipw both: 3 1 -4 / 23 14 37
            ipw impute: -46 8 -12 / 22 16 37
            han both: nan nan -3 / 21 13 33
            han missing: nan nan nan / 22 14 36
            han impute: nan 1 -3 / 22 18 40
            clq both: 3 1 -3 / 21 13 35
            clq missing: 3 0 -1 / 31 34 78
            clq impute: 2 1 -2 / 27 18 46
            qzl both: 2 0 -3 / 21 14 33
            qzl missing: 3 2 -4 / 22 14 36
            qzl impute: -31 -50 -26 / 25 17 44
            """,
            0.01,
        ),
    ),
    "han-2.2-variance": SimulationDesign(
        _generate,
        {"Intercept": 2, "x1": 1.6, "x2": 3},
        _with_variances(),
        800,
        "Han (2013), Table 2.2. A label has the working model that is right, and then the working variance: constant "
        "(V1), fitted (V2) or true (V3).",
        figures(
            800,
            """
            rlsr both V1: 3 1 -2 / 21 13 30
            rlsr impute V1: 3 1 -3 / 22 16 36
            ipw both V2: 3 0 -3 / 22 12 35
            ipw impute V2: -46 7 -12 / 19 10 29
            aipw both V2: 2 -1 -3 / 22 13 43
            aipw missing V2: 0 -1 -1 / 45 33 45
            aipw impute V2: 2 0 -1 / 19 10 28
            han both V2: 1 0 -1 / 19 9 27
            han missing V2: 3 1 -4 / 23 12 37
            han impute V2: 1 0 -1 / 20 11 30
            rlsr both V2: 0 0 1 / 30 8 29
            rlsr impute V2: 1 0 0 / 20 8 28
            clq both V2: 0 1 1 / 33 18 64
            clq missing V2: 2 0 -4 / 24 18 38
            clq impute V2: -6 -3 4 / 39 21 51
            qzl both V2: 1 0 -2 / 18 9 25
            qzl missing V2: 3 2 -3 / 23 11 35
            qzl impute V2: -12 -13 -1 / 27 19 34
            ipw both V3: 3 1 -2 / 21 11 34
            ipw impute V3: -46 8 -11 / 19 9 27
            aipw both V3: 2 1 -2 / 18 7 24
            aipw missing V3: 3 1 -3 / 23 15 39
            aipw impute V3: 2 1 -1 / 18 9 23
            han both V3: 2 1 -1 / 18 7 24
            han missing V3: 3 2 -3 / 21 11 33
            han impute V3: 2 0 -2 / 18 9 26
            rlsr both V3: nan 0 -1 / 17 7 22
            rlsr impute V3: 2 0 -1 / 17 7 22
            clq both V3: 3 1 -2 / 21 8 33
            clq missing V3: 3 1 -2 / 21 11 34
            clq impute V3: -31 -5 1 / 21 10 32
            qzl both V3: 2 1 -1 / 18 8 24
            qzl missing V3: 3 2 -2 / 21 11 33
            qzl impute V3: -4 -6 0 / 20 10 27
            """,
            0.01,
        ),
    ),
    "han-2.3": SimulationDesign(
        partial(_generate, wide=True),
        {"Intercept": 2, "x1": 1.6, "x2": 3, "x3": 1.5, "x4": 1.5},
        _fits("x1 + x2 + x3 + x4", ["cel-aipw", "aipw"]),
        800,
        f"Han (2013), Table 2.3, with three continuous covariates. {_SCENARIOS}",
        figures(
            800,
            """
            cel-aipw both: nan nan nan nan nan / 18 9 25 13 13
            cel-aipw missing: nan nan nan nan nan / 21 12 36 19 20
            cel-aipw impute: 0 0 0 0 1 / 19 10 27 15 15
            """,
            0.01,
        ),
    ),
    "many-covariates": SimulationDesign(
        _many,
        {"Intercept": 1} | dict.fromkeys(_TEN, 0.5),
        {
            label: {"formula": "y ~ " + " + ".join(_TEN), "surrogate": "~ s", "method": method}
            for label, method in {"default": None, "aipw": "aipw"}.items()
        },
        500,
        "Not from a paper: a missing outcome with five continuous and five binary covariates.",
    ),
}
