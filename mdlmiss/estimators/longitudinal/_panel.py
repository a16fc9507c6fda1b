"""Long-format rows laid out as subjects by visits."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mdlmiss._wording import counted, quoted
from mdlmiss.errors import MdlmissError
from mdlmiss.formula._columns import Table, labels_of
from mdlmiss.formula._spec import Spec
from mdlmiss.numerics._resources import require_memory
from mdlmiss.numerics._types import Array, Mask, Matrix, Rows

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

    def attrition(self, name: str) -> pd.DataFrame:
        """Count, at each visit, those who had not left before it, those seen, and those never seen from it on."""
        present = np.logical_or.accumulate(self.observed[:, ::-1], axis=1)[:, ::-1].sum(axis=0)
        risk, seen = np.append(len(self.rows), present[:-1]), self.observed.sum(axis=0)
        columns = {
            "at risk": risk,
            "seen": seen,
            "left": risk - present,
            "missing (%)": 100 * (1 - seen / len(self.rows)),
        }
        return pd.DataFrame(columns, index=self.visits.rename(name))


def make_panel(spec: Spec, *, ordered: bool, complete: bool = False) -> Panel:
    """Lay out the data. Visits at which no outcome was observed, or none in a `complete` row, are left out."""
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
    observed = (rows >= 0) & (spec.complete if complete else spec.observed)[rows]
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


def design_at(spec: Spec, panel: Panel, values: Mapping[str, Matrix], needed: Mask) -> Array:
    """Return the design at every subject's every visit, (N, K, p), with any row where it is not `needed`."""
    columns = {}
    for name in spec.design.formula.variables:
        gaps = np.isnan(values[name]) & needed
        if gaps.any():
            raise MdlmissError(
                f"The covariate '{name}' is unknown at missed visits of "
                f"{counted(int(gaps.any(axis=1).sum()), 'subject')} "
                f"({quoted(panel.subjects[gaps.any(axis=1)], 5)}), and cannot be filled in: it is neither "
                "constant within subjects nor a function of the visit. Supply it in rows with a blank outcome, "
                "use its baseline value, or use method='mi'."
            )
        columns[name] = spec.table[name].with_values(values[name][needed])
    x = np.zeros((*needed.shape, len(spec.design.names)))
    x[needed] = spec.design.encoder.apply(Table(columns, pd.RangeIndex(int(needed.sum()))))
    x[~needed] = x[needed][0]
    return x


def of_subjects(spec: Spec, panel: Panel, name: str, role: str) -> tuple[Rows, pd.Index]:
    """Number the subjects by a column that is constant within them, and return its levels too."""
    wide = panel.wide(spec.table[name].values)
    own = np.fmax.reduce(wide, axis=1)
    if (unclear := ~(own == np.fmin.reduce(wide, axis=1))).any():
        raise MdlmissError(
            f"'{name}', used in {role}, is missing or changes between visits for the subjects "
            f"{quoted(panel.subjects[unclear], 5)}. It must have one value for each."
        )
    values, codes = np.unique(own, return_inverse=True)
    return codes, labels_of(spec.table, name, values)
