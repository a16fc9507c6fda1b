"""Long-format rows laid out as subjects by visits."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mdlmiss.formula._spec import Spec
from mdlmiss.numerics._resources import require_memory
from mdlmiss.numerics._types import Array, Mask, Matrix

SCHEDULE_ADVICE = "Pass the number of the scheduled visit as time=, and keep the actual times for the formula."


@dataclass(frozen=True)
class Panel:
    """`rows` (N, K) gives the position in the data of each subject's visit, or -1 if the row is absent."""

    rows: Array
    subjects: pd.Index
    visits: pd.Index
    observed: Mask

    def wide(self, values: Array) -> Matrix:
        """Lay out one value, or one row of values, for each row of the data; NaN where it is absent."""
        wide = values[self.rows].astype(float, copy=False)
        wide[self.rows < 0] = np.nan
        return wide


def make_panel(spec: Spec, *, ordered: bool) -> Panel:
    """Lay out the data. Visits at which no outcome was observed are left out."""
    assert spec.groups is not None and spec.time is not None
    if ordered:
        spec.time.require_order()
    require_memory(
        4.0 * len(spec.groups) * len(spec.time) * len(spec.design.names),
        f"{len(spec.groups):,} subjects by {len(spec.time):,} distinct times",
        SCHEDULE_ADVICE,
    )
    rows = np.full((len(spec.groups), len(spec.time)), -1)
    rows[spec.groups.codes, spec.time.codes] = np.arange(len(spec.y))
    observed = (rows >= 0) & spec.observed[rows]
    held = observed.any(axis=0)
    return Panel(rows[:, held], spec.groups.labels, spec.time.labels[held], observed[:, held])


def fill(wide: Matrix, *, additive: bool = False) -> Matrix:
    """Fill the gaps of a variable that is a function of the visit or constant within subjects.

    With `additive`, also of one that is the sum of two such parts, as age is.
    """
    gaps = np.isnan(wide)
    if not gaps.any() or gaps.all():
        return wide
    guesses = [np.fmax.reduce(wide, axis=0, keepdims=True)]
    followed = int(((~gaps).sum(axis=1) > 1).sum())
    if followed:
        guesses.append(np.fmax.reduce(wide, axis=1, keepdims=True))
    if additive and followed > 2:
        fullest = wide[np.argmin(gaps.sum(axis=1))]
        guesses.append(np.fmax.reduce(wide - fullest, axis=1, keepdims=True) + fullest)
    for guess in guesses:
        if (np.abs(wide - guess) <= 1e-9 * np.nanstd(wide))[~gaps].all():
            return np.where(gaps, guess, wide)
    return wide


def is_baseline(wide: Matrix) -> bool:
    """Say whether a variable is constant within subjects."""
    return not (np.fmax.reduce(wide, axis=1) > np.fmin.reduce(wide, axis=1)).any()
