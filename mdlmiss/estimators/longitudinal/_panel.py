"""Long-format rows laid out as subjects by visits."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mdlmiss.errors import MdlmissError
from mdlmiss.formula._spec import Spec
from mdlmiss.formula._table import Grouping
from mdlmiss.numerics._resources import require_memory
from mdlmiss.numerics._types import Array, Mask, Matrix

SCHEDULE_ADVICE = "Pass the number of the scheduled visit as time=, and keep the actual times for the formula."


def has_schedule(spec: Spec) -> bool:
    """Say whether subjects share their times: those of the most-seen subject are over a third of all."""
    assert spec.groups is not None and spec.time is not None
    return bool(len(spec.time) < 3 * np.bincount(spec.groups.codes).max())


def visit_order(time: Grouping) -> Array:
    """Return the rank in time of each of the distinct visits.

    Numbers, dates and categories keep their own order. Text is ordered by the one number in it, as in
    "week 2" and "week 10", because its alphabetical order says nothing about time.
    """
    if not all(isinstance(label, str) for label in time.labels) or isinstance(time.labels, pd.CategoricalIndex):
        return np.arange(len(time))
    found = [re.fullmatch(r"(\D*?)((?:^-)?\d+(?:\.\d+)?)(\D*)", label) for label in time.labels]
    if all(found) and len({(match[1], match[3]) for match in found if match}) == 1:
        return np.argsort(np.argsort([float(match[2]) for match in found if match]))
    if all(re.fullmatch(r"\d{4}-\d\d-\d\d.*", label) for label in time.labels):
        return np.arange(len(time))
    raise MdlmissError(
        f"The visits in '{time.name}' are text whose order in time is not clear. "
        "Use numbers, dates or an ordered Categorical."
    )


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
    rank = visit_order(spec.time) if ordered else np.arange(len(spec.time))
    require_memory(
        4.0 * len(spec.groups) * len(spec.time) * len(spec.design.names),
        f"{len(spec.groups):,} subjects by {len(spec.time):,} distinct times",
        SCHEDULE_ADVICE,
    )
    rows = np.full((len(spec.groups), len(spec.time)), -1)
    rows[spec.groups.codes, rank[spec.time.codes]] = np.arange(len(spec.y))
    observed = (rows >= 0) & spec.observed[rows]
    held = observed.any(axis=0)
    return Panel(rows[:, held], spec.groups.labels, spec.time.labels[np.argsort(rank)][held], observed[:, held])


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
