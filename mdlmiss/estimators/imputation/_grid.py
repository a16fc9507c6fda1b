"""A table laid out for imputation: a unit for each row or, with visits, for each subject, in an order of its own.

That order follows from the values alone, so neither the order of the rows nor the labels of subjects change a draw.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mdlmiss.estimators.longitudinal._panel import SCHEDULE_ADVICE, fill, is_baseline
from mdlmiss.formula._columns import Grouping, Table
from mdlmiss.formula._subjects import has_schedule
from mdlmiss.numerics._grouping import label_rows
from mdlmiss.numerics._regressors import in_rows
from mdlmiss.numerics._resources import require_memory
from mdlmiss.numerics._sandwich import Psus
from mdlmiss.numerics._types import Array, Mask, Matrix, Rows, Vector

MOST_STRATA = 100


@dataclass(frozen=True)
class Grid:
    """`rows` (units, visits) gives positions in the table, or -1. Without `visits` it has a single column.

    `values` has each variable in that shape, filled in where its value is certain. Those in `shared` are constant in
    the `clusters`. `blocks` are what was sampled independently, if not the units.
    """

    rows: Array
    visits: Rows | None
    values: Mapping[str, Matrix]
    shared: Collection[str]
    weights: Vector | float
    clusters: Rows | None
    blocks: Rows | None
    strata: Rows | None


def visit_rows(groups: Grouping | None, time: Grouping | None, held: Mask) -> tuple[Array, Rows | None]:
    """Return each subject's row at each visit that has a row among those `held`, if there is a schedule of visits."""
    if groups is None or time is None or not has_schedule(groups, time):
        return np.arange(len(held))[:, None], None
    require_memory(20.0 * len(groups) * len(time), f"{len(groups):,} subjects by {len(time):,} times", SCHEDULE_ADVICE)
    rows, visits = np.full((len(groups), len(time)), -1), np.unique(time.codes[held])
    rows[groups.codes, time.codes] = np.arange(len(held))
    rows = rows[:, visits]
    return rows[(rows >= 0).any(axis=1)], visits


def laid_out(values: Vector, rows: Array, *, measured: bool = False, by_subject: bool = True) -> Matrix:
    """Lay out a column. Unless it is `measured` anew each time, fill in what follows from the subject and the visit."""
    wide = np.where(rows < 0, np.nan, values[rows])
    return wide if measured or rows.shape[1] == 1 else fill(wide, additive=by_subject)


def shifts_of(wide: Matrix) -> Vector | None:
    """Return what each visit adds to a variable that is otherwise constant within subjects, as age is."""
    known = ~np.isnan(wide)
    if wide.shape[1] == 1 or not (whole := known.all(axis=1)).any() or (known.any(axis=1) != whole).any():
        return None
    shifts = wide[whole.argmax()] - wide[whole.argmax(), 0]
    steady = np.abs(wide[whole] - wide[whole, :1] - shifts).max() <= 1e-9 * np.nanstd(wide)
    return shifts if is_baseline(wide) or (steady and whole.sum() > 2) else None


def make_grid(
    table: Table,
    measured: Collection[str],
    held: Mask,
    groups: Grouping | None,
    time: Grouping | None,
    psus: Psus | None,
) -> Grid:
    rows, visits = visit_rows(groups, time, held)
    values = {
        name: laid_out(table[name].values, rows, measured=name in measured, by_subject=table[name].levels is None)
        for name in sorted(table.columns)
    }
    own = rows.max(axis=1)
    weights = np.float32(in_rows(table.weight, own)).astype(float) if np.ndim(table.weight) else 1.0
    inner = None if groups is None or visits is not None else _clustering(groups.codes[own])
    outer = None if psus is None else _clustering(psus.codes[own])
    strata = None if psus is None else label_rows([psus.strata[psus.codes[own]]], len(own))
    many = strata if strata is not None and strata.max() >= MOST_STRATA else None
    clusters = next((codes for codes in (inner, outer, many) if codes is not None), None)
    shared = []
    for name, wide in values.items():
        if clusters is not None and (filled := _by_cluster(wide, clusters)) is not None:
            values[name] = filled
            shared.append(name)

    keys = [column for wide in values.values() for column in wide.T] + [weights] * np.ndim(weights)
    order, (clusters, blocks, strata) = _ordered(keys, [clusters, inner if outer is None else outer, strata])
    values = {name: wide[order] for name, wide in values.items()}
    return Grid(rows[order], visits, values, shared, in_rows(weights, order), clusters, blocks, strata)


def _clustering(codes: Rows) -> Rows | None:
    codes = label_rows([codes], len(codes))
    return codes if 0 < codes.max() < len(codes) - 1 else None


def _by_cluster(wide: Matrix, clusters: Rows) -> Matrix | None:
    """Return a variable with its gaps filled from the same cluster, if enough clusters show it to be constant there."""
    grouped = pd.DataFrame(wide).groupby(clusters)
    highest = grouped.max().to_numpy()
    if (highest > grouped.min().to_numpy()).any() or np.nanmax(wide) == np.nanmin(wide):
        return None
    return highest[clusters] if (grouped.count().to_numpy().max(axis=1) - 1).clip(0).sum() >= 5 else None


def at_rows(table: Table, names: Sequence[str], rows: Array) -> Table:
    """Lay out some columns by subject and visit, with what is certain filled in at missed visits."""
    wide = {name: laid_out(table[name].values, rows, by_subject=table[name].levels is None) for name in names}
    return Table({name: table[name].with_values(v.ravel()) for name, v in wide.items()}, pd.RangeIndex(rows.size))


def _ordered(keys: list[Vector], groupings: list[Rows | None]) -> tuple[Rows, list[Rows | None]]:
    """Sort the units by their values, number each grouping by what it holds, and sort by the groupings first."""
    order = np.lexsort(keys)
    if all(codes is None for codes in groupings):
        return order, groupings
    differs = np.zeros(len(order), dtype=bool)
    for key in keys:
        differs[1:] |= ~np.isclose(key[order[1:]], key[order[:-1]], rtol=0, atol=0, equal_nan=True)
    ranks = np.zeros(len(order), dtype=np.intp)
    ranks[order] = np.cumsum(differs)
    marks, renumbered = pd.util.hash_array(ranks), list[Rows | None]()
    for codes in groupings:
        if codes is not None:
            contents = np.zeros(codes.max() + 1, dtype=np.uint64)
            np.add.at(contents, codes, marks)
            codes = np.argsort(np.argsort(contents, kind="stable"))[codes]
        renumbered.append(codes)
    order = np.lexsort([ranks, *(codes for codes in renumbered if codes is not None)])
    return order, [
        None if codes is None else label_rows([pd.factorize(codes[order])[0]], len(order)) for codes in renumbered
    ]
