"""A marginal risk difference, where a covariate is missing given the outcome."""

from functools import partial
from types import SimpleNamespace

import numpy as np
import pandas as pd
from scipy.special import expit

from mdlmiss.api import fit
from mdlmiss.studies._design import SimulationDesign


def _generate(rng: np.random.Generator, n: int) -> pd.DataFrame:
    x = rng.normal(size=n)
    treated = 1.0 * (rng.random(n) < expit(0.5 * x))
    y = 1.0 * (rng.random(n) < expit(-1 + treated + x))
    return pd.DataFrame({"y": y, "treated": treated, "x": np.where(rng.random(n) < expit(-1.5 + 1.5 * y), np.nan, x)})


def _difference(method: str, data: pd.DataFrame) -> SimpleNamespace:
    row = fit("y ~ treated + x", data, family="binomial", method=method).marginal_effects("treated")
    row = row.set_axis(["risk difference"])
    return SimpleNamespace(params=row.estimate, bse=row.std_error)


_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(40)
DESIGNS = {
    "risk-difference": SimulationDesign(
        _generate,
        {"risk difference": float(_WEIGHTS @ (expit(_NODES) - expit(_NODES - 1)) / _WEIGHTS.sum())},
        {method: partial(_difference, method) for method in ("aipw", "ipw", "mi")},
        1000,
        "Not from a paper: the marginal effect of a treatment in a logistic model, with a confounder missing given y.",
    )
}
