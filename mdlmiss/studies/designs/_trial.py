"""A two-arm trial with dropout, in which the missing outcomes may be worse than the observed ones predict."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from mdlmiss.api import fit
from mdlmiss.formula._sampling import Reference
from mdlmiss.results._results import Results
from mdlmiss.studies._design import SimulationDesign

_VISITS, _DELTA, _TERM = np.arange(4), 1.5, "C(visit)[3]:drug"
_COV = np.outer(1 + _VISITS / 6, 1 + _VISITS / 6) * (0.3 + 0.7 * 0.6 ** np.abs(_VISITS - _VISITS[:, None]))
_MODEL: dict[str, Any] = {"formula": "y ~ 0 + C(visit) + C(visit):(base + drug)", "groups": "id", "time": "visit"}


def _trial(effect: float, cause: int | None, rng: np.random.Generator, n: int) -> pd.DataFrame:
    """Leaving depends on the error at the visit numbered `cause`, or else at the last one attended."""
    drug, base = (np.arange(n) % 2)[:, None], rng.normal(size=(n, 1))
    errors = rng.multivariate_normal(np.zeros(4), _COV, n)
    stays = rng.random((n, 3)) > expit(-2 + (errors[:, :3] if cause is None else errors[:, [cause]]))
    seen = np.logical_and.accumulate(np.column_stack([np.ones(n), stays]), axis=1)
    y = np.where(seen, 0.5 * base - 0.3 * _VISITS + effect * drug * _VISITS / 3 + errors, np.nan)
    columns = {"id": np.arange(n)[:, None], "visit": _VISITS, "drug": drug, "base": base, "y": y}
    return pd.DataFrame({name: np.broadcast_to(values, y.shape).ravel() for name, values in columns.items()})


def _shifted(how: dict[str, Any], data: pd.DataFrame) -> Results:
    results = fit(data=data, **_MODEL | how)
    return replace(results, _estimate=results.sensitivity([_DELTA], where="drug == 1")._grid.refit((_DELTA,)))


def _delta_design(fits: dict[str, dict[str, Any]], kept: float, text: str) -> SimulationDesign:
    """Those who leave keep the share `kept` of the effect, and are then worse by delta."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    left = 1 - weights @ expit(2 - nodes) ** 3 / weights.sum()
    truth = {_TERM: -(1 - left) + left * (_DELTA - kept)}
    shifted = {label: partial(_shifted, how) for label, how in fits.items()}
    description = (
        f"Not from a paper: the missing outcomes of the drug arm are {_DELTA} above {text}, and are shifted so."
    )
    return SimulationDesign(partial(_trial, -1.0, 0), truth, shifted, 200 if kept else 100, description)


DESIGNS = {
    "trial-null": SimulationDesign(
        partial(_trial, 0.0, None),
        {_TERM: 0.0},
        {
            kind: _MODEL | {"method": "mmrm", "cov_type": kind}
            for kind in ("kenward-roger", "satterthwaite", "small-sample")
        },
        40,
        "Not from a paper: a trial of 20 a side with no effect, from which two fifths drop out at random.",
    ),
    "trial-delta": _delta_design(
        {name: {"method": name, "mechanism": "mar"} for name in ("mmrm", "mi", "aipw")}, 1.0, "their value under MAR"
    ),
    "trial-jump": _delta_design({"jump": {"mechanism": Reference("drug", 0)}}, 0.0, "the reference arm's"),
}
