"""How well the weighted complete rows stand for all rows."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mdlmiss._records import Report, Weighting
from mdlmiss._wording import quoted

BALANCED, UNBALANCED = 0.1, 0.25
REMEDY = "Add curves or interactions to the missingness model, or use a method that imputes too."


def balance(weightings: Sequence[Weighting]) -> pd.DataFrame:
    """Return each variable's standardised difference `before` and `after` weighting, and its spread by `chance`."""
    rows = {}
    for one in weightings:
        sampling = np.broadcast_to(one.sampling, one.prob.shape)
        sampling = sampling / sampling.sum()
        own, weighted = (
            w / w.sum() for w in (sampling * one.observed, sampling * one.observed / one.prob.clip(1e-300))
        )
        chance = np.sqrt(max(weighted @ weighted - sampling @ sampling, 0))
        for name, column in zip(one.names, one.covariates.T, strict=True):
            if np.ptp(column) > 0:
                gaps = column - sampling @ column
                spread = np.sqrt(sampling @ gaps**2)
                rows[f"{one.part}: {name}" if one.part else name] = (
                    own @ gaps / spread,
                    weighted @ gaps / spread,
                    chance,
                )
    return pd.DataFrame(rows.values(), list(rows), ["before", "after", "chance"], dtype=float)


def warn_if_unbalanced(report: Report) -> None:
    """For a method that has only its weights to rely on."""
    table = balance(report.weightings)
    left = table.after.abs()[table.after.abs() > np.maximum(UNBALANCED, 3 * table.chance)]
    if len(left):
        report.warn(
            f"After weighting, the complete rows still differ from all rows in {quoted(left.index, 5)}, by up to "
            f"{left.max():.2f} standard deviations, so the estimates may be biased. {REMEDY}"
        )
