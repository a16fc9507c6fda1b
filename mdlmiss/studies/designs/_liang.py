"""Partially linear models: Liang, Wang, Robins and Carroll (2004), section 5."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

from mdlmiss.formula._sampling import Known
from mdlmiss.studies._design import SimulationDesign, figures


def _table(rng: np.random.Generator, y: Any, x: Any, z: Any, prob: Any) -> pd.DataFrame:
    prob = np.clip(prob, 1e-300, 1.0)
    return pd.DataFrame({"y": y, "x": np.where(rng.random(len(y)) < prob, x, np.nan), "z": z, "prob": prob})


def _paper(case: int, rng: np.random.Generator, n: int) -> pd.DataFrame:
    x, z = rng.random(n), rng.uniform(0 if case == 1 else -1, 1, n)
    y = (0.5 * x if case == 1 else 0) + rng.normal(size=n)
    return _table(rng, y, x, z, ndtr(2 * y if case == 1 else y + np.sign(z) * z**2))


def _curved(rng: np.random.Generator, n: int) -> pd.DataFrame:
    z = rng.random(n)
    x = np.cos(np.pi * z) + rng.normal(size=n)
    y = 0.5 * x + np.sin(2 * np.pi * z) + rng.normal(size=n)
    return _table(rng, y, x, z, expit(1 + 0.6 * y - 0.5 * z))


def _fits(missing: str, link: str) -> dict[str, dict[str, Any]]:
    model = {"formula": "y ~ x + smooth(z)"}
    fitted = model | {"missing": missing, "missing_link": link}
    return {
        "aipw": fitted,
        "aipw known": model | {"missing": Known("prob")},
        "ipw": fitted | {"method": "ipw"},
        "cc": model | {"method": "cc"},
    }


_CASES = {
    1: ("~ y + z", 0.5, "aipw: .521 / .053\naipw known: .513 / .053\nipw: .461 / .097\ncc: .432 / .089"),
    2: (
        "~ y + smooth(z)",
        0.0,
        "aipw: .047 / .070\naipw known: .032 / .063\nipw: -.064 / .139\ncc: -.132 / .098",
    ),
    3: ("~ y + z", 0.0, "aipw: .128 / .071\naipw known: .032 / .063\nipw: .143 / .249\ncc: -.132 / .098"),
}

DESIGNS = {
    f"liang-{case}": SimulationDesign(
        partial(_paper, case),
        {"x": slope},
        _fits(missing, "probit"),
        200,
        f"Liang et al. (2004), Table 1, case {case}. Its spreads are too small for the design it describes.",
        figures(200, text, minus=[slope]),
    )
    for case, (missing, slope, text) in _CASES.items()
}
DESIGNS["liang-curved"] = SimulationDesign(
    _curved,
    {"x": 0.5},
    _fits("~ y + z", "logit"),
    400,
    "Not from the paper: v(z) = sin(2 pi z), x depends on z, and the probabilities stay away from 0.",
)
