"""A stratified two-stage sample whose weights depend on the outcome."""

import numpy as np
import pandas as pd
from scipy.special import expit

from mdlmiss.formula._sampling import Survey
from mdlmiss.studies._design import SimulationDesign

# The strata are of one size, and their effects average 0. Those with high outcomes give more PSUs, and more of each.
_EFFECTS = np.linspace(-0.6, 0.6, 15)
_PSUS = np.repeat([2, 3, 4], 5)


def _two_stage(rng: np.random.Generator, n: int) -> pd.DataFrame:
    strata = np.repeat(np.arange(len(_PSUS)), _PSUS)
    psu = np.repeat(np.arange(len(strata)), -(-4 * n // len(strata)))
    stratum, size = strata[psu], len(psu)
    level, tilt, centre = rng.normal(size=(3, len(strata)))[:, psu] * np.array([[0.4], [0.1], [0.4]])
    x, z, s = centre + rng.normal(size=size), 1.0 * (rng.random(size) < 0.4), rng.normal(size=size)
    error = 0.7 * s + rng.normal(size=size)
    y = 1 + (1 + tilt) * x + 0.5 * z + _EFFECTS[stratum] + level + error
    prob = 0.05 + 0.6 * expit(-1 + 0.7 * error + _EFFECTS[stratum] - 0.3 * error * x)
    columns = {
        "stratum": stratum,
        "psu": psu - np.searchsorted(strata, stratum),
        "w": 1 / (prob * _PSUS[stratum]),
        "y": np.where(rng.random(size) < expit(1 + 0.7 * s - 0.4 * x), y, np.nan),
        "x": x,
        "z": z,
        "s": s,
        "y_full": y,
        "z_seen": np.where(rng.random(size) < expit(1.3 - 0.3 * y), z, np.nan),
    }
    return pd.DataFrame(columns)[rng.random(size) < prob].reset_index(drop=True)


_MODEL = {"formula": "y ~ x + z", "surrogate": "~ s", "weights": Survey("w", "stratum", "psu")}
DESIGNS = {
    "survey": SimulationDesign(
        _two_stage,
        {"Intercept": 1.0, "x": 1.0, "z": 0.5},
        {
            **{method: _MODEL | {"method": method} for method in ("aipw", "ipw", "mi", "cc")},
            "aipw unweighted": _MODEL | {"method": "aipw", "weights": None},
            "full data": {"formula": "y_full ~ x + z", "weights": _MODEL["weights"]},
        },
        1500,
        "Not from a paper: 45 PSUs in 15 strata, with weights that depend on the outcome, which has gaps.",
    )
}
