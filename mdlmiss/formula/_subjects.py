"""Rows within subjects: who they belong to, which comes first, and which came before."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mdlmiss._wording import quoted
from mdlmiss.errors import MdlmissError
from mdlmiss.formula._columns import Grouping, Table, describe_rows
from mdlmiss.formula._source import Source
from mdlmiss.formula._visits import in_time_order
from mdlmiss.numerics._types import Array, Mask, Rows


@dataclass(frozen=True)
class Subjects:
    """A row with a blank id or visit is `unplaced`, and stands as a subject of its own. `complaint` names the rows."""

    groups: Grouping | None
    time: Grouping | None
    unplaced: Mask
    complaint: str = ""

    def lag(self, values: Any, steps: int = 1) -> pd.Series:
        """Return each row's value at the subject's previous visit, or without subjects in the previous row."""
        column = pd.Series(values).reset_index(drop=True)
        if self.groups is None:
            return column.shift(steps)
        if self.time is None:
            raise MdlmissError(
                "lag() needs time= to tell which of a subject's rows came before. Add it, or make the column, as in "
                f"data['lag_x'] = data.groupby({self.groups.name!r})['x'].shift()."
            )
        places = self.time.require_order().codes
        if not has_schedule(self.groups, self.time):
            places = pd.Series(places).groupby(self.groups.codes).rank().to_numpy(dtype=np.intp)
        keys = self.groups.codes * (places.max() + 1 + abs(steps)) + places
        return column.reindex(pd.Index(keys).get_indexer(keys - steps)).reset_index(drop=True)

    def first_rows(self) -> Rows | None:
        """Return the position of the first row of each row's subject."""
        if self.groups is None:
            return None
        rows = np.arange(len(self.unplaced))
        order = rows if self.time is None or self.time.unclear else np.argsort(self.time.codes, kind="stable")
        return order[np.unique(self.groups.codes[order], return_index=True)[1]][self.groups.codes]


def has_schedule(groups: Grouping, time: Grouping) -> bool:
    """Say whether subjects share their times: those of the most-seen subject are over a third of all."""
    return bool(len(time) < 3 * np.bincount(groups.codes).max())


def read_subjects(source: Source, groups: Any, time: Any, visit_order: Any, dayfirst: Any) -> Subjects:
    if time is not None and groups is None:
        raise MdlmissError("time= needs groups=, the column that identifies the subject.")
    if time is None and (visit_order is not None or dayfirst is not None):
        raise MdlmissError("visit_order= and dayfirst= describe the column in time=. Add that, or remove them.")
    unplaced, complaint, found = np.zeros(len(source.index), dtype=bool), "", {}
    for role, given in {"time=": time, "groups=": groups}.items():
        if given is not None:
            found[role] = grouping = source.grouping(given, role)
            if (blank := grouping.codes < 0).any():
                where = describe_rows(source.index, blank)
                unplaced |= blank
                complaint = (
                    f"'{grouping.name}' is used in {role} but is missing in {where}. Fill it in or drop those rows."
                )
    if unplaced.all():
        raise MdlmissError(complaint)
    ids, visits = found.get("groups="), found.get("time=")
    if ids is not None and unplaced.any():
        known, count = ids.take(~unplaced), int(unplaced.sum())
        codes: Array = len(known) + np.cumsum(unplaced) - 1
        codes[~unplaced] = known.codes
        ids = Grouping(ids.name, codes, known.labels.astype(object).append(pd.Index([None] * count)))
    if visits is not None:
        visits = in_time_order(replace(visits, codes=np.maximum(visits.codes, 0)), visit_order, dayfirst)
        assert ids is not None
        _require_one_row_a_visit(ids, visits, source.index)
    return Subjects(ids, visits, unplaced, complaint)


def _require_one_row_a_visit(groups: Grouping, time: Grouping, index: pd.Index) -> None:
    keys = pd.Index(groups.codes * len(time) + time.codes)
    if not keys.is_unique:
        pairs = [divmod(key, len(time)) for key in keys[keys.duplicated()].unique()[:5]]
        named = ", ".join(f"({groups.labels[g]}, {time.labels[t]})" for g, t in pairs)
        raise MdlmissError(
            f"Duplicate ({groups.name}, {time.name}) pairs {named} occur in "
            f"{describe_rows(index, keys.duplicated(keep=False))}. Keep one row for each subject and visit."
        )


def fill_from_first_rows(table: Table, names: list[str], subjects: Subjects, notes: list[str]) -> Table:
    """Fill in, within subjects, each variable that is given on first rows alone."""
    gappy = table.incomplete_among(names)
    if not gappy or (first := subjects.first_rows()) is None:
        return table
    later, filled = first != np.arange(len(first)), {}
    followed = np.unique(first[later])
    for name in gappy:
        gaps = table[name].gaps
        # Were the gaps there by chance, so many first rows would hardly have a value and no other.
        if gaps[later].all() and (~gaps[followed]).sum() >= max(len(followed) / 4, 3):
            filled[name] = table[name].values[first]
    if filled:
        notes.append(f"Given only on each subject's first row, and copied to the later ones: {quoted(filled)}.")
    return table.assign(filled)
