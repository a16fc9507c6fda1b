"""Sampling weights, and the strata and units of a survey."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mdlmiss._wording import counted, quoted
from mdlmiss.errors import MdlmissError
from mdlmiss.formula._columns import Grouping, describe_rows
from mdlmiss.formula._sampling import Survey
from mdlmiss.formula._source import Source
from mdlmiss.numerics._grouping import label_rows
from mdlmiss.numerics._sandwich import Psus
from mdlmiss.numerics._types import Array, Mask, Rows, Vector

_STRATA = "the survey's strata"


@dataclass(frozen=True)
class Sampling:
    """How the user's rows, labelled by `index`, were drawn. The analysis has those that are `kept`, of positive weight.

    `columns` are those that state the design. `uneven` names the rows of any subject whose weights differ.
    """

    index: pd.Index
    kept: Mask
    columns: tuple[str, ...]
    facts: dict[str, str]
    uneven: str = ""


def read_weights(source: Source, given: Any, groups: Any) -> tuple[Sampling, Vector, Psus | None]:
    """Return the design, and for the rows kept their weights, of mean 1, and their units."""
    survey = given if isinstance(given, Survey) else None
    name = source.name_of(survey.weights if survey else given, "weights=")
    weights = source.frame([name], "weights=")[name].to_numpy(dtype=float, na_value=np.nan)
    for flaw, bad in {"missing": np.isnan(weights), "infinite": np.isinf(weights), "negative": weights < 0}.items():
        if bad.any():
            raise MdlmissError(
                f"The weight '{name}' is {flaw} in {describe_rows(source.index, bad)}. Correct it, or make it 0 to "
                "leave a row out."
            )
    if not (kept := weights > 0).any():
        raise MdlmissError(f"The weight '{name}' is 0 in every row. Check the column.")
    left_out = f"; {counted(int((~kept).sum()), 'row')} of weight 0 left out" * (not kept.all())
    facts, columns = {"Sampling weights": f"'{name}'{left_out}"}, [name]
    subjects, uneven, psus = None, "", None
    if groups is not None:
        codes = source.grouping(groups, "groups=").codes
        subjects = np.where(codes < 0, codes.max() + np.cumsum(codes < 0), codes)
        if (varies := _varies(weights, subjects)).any():
            uneven = (
                f"The weight '{name}' changes within a subject or cluster in {describe_rows(source.index, varies)}."
            )
    if survey:
        stated = {_STRATA: survey.strata, "psu=": survey.psu}
        found = {role: _labels(source, one, role) for role, one in stated.items() if one is not None}
        columns += [one.name for one in found.values()]
        psus = _nested(source.index, found.get(_STRATA), found.get("psu="), subjects)
        facts["Survey design"] = _described(psus, found.get(_STRATA), found.get("psu="))
    weights = weights[kept] / weights.max()
    return Sampling(source.index, kept, tuple(columns), facts, uneven), weights / weights.mean(), psus and psus[kept]


def _varies(values: Array, codes: Rows) -> Mask:
    """Flag the rows that differ from the first of their group."""
    return ~np.isclose(values, values[np.unique(codes, return_index=True)[1]][codes], rtol=1e-10, atol=0)


def _labels(source: Source, given: Any, role: str) -> Grouping:
    found = source.grouping(given, role)
    if (blank := found.codes < 0).any():
        raise MdlmissError(
            f"'{found.name}' is used in {role} but is missing in {describe_rows(source.index, blank)}. Every row needs "
            "its place in the design: fill it in."
        )
    return found


def _nested(index: pd.Index, strata: Grouping | None, psu: Grouping | None, subjects: Rows | None) -> Psus:
    stratum = np.zeros(len(index), dtype=np.intp) if strata is None else strata.codes
    units = psu.codes if psu is not None else np.arange(len(index)) if subjects is None else subjects
    codes = label_rows([stratum, units], len(index))
    if subjects is not None and (split := _varies(codes, subjects)).any():
        raise MdlmissError(
            f"A subject or cluster of groups= lies in more than one stratum or PSU, in {describe_rows(index, split)}. "
            "If its label is only unique within a PSU, make one that is unique."
        )
    psus = Psus(codes, stratum[np.unique(codes, return_index=True)[1]])
    if (lonely := np.bincount(psus.strata) == 1).any():
        where = "The survey" if strata is None else f"The stratum {quoted(strata.labels[lonely], 5)} of '{strata.name}'"
        raise MdlmissError(
            f"{where} has only one PSU, from which no variance follows. Merge it with a similar stratum. If the table "
            "is part of a larger sample, pass all of that, and give the other rows a weight of 0."
        )
    return psus


def _described(psus: Psus, strata: Grouping | None, psu: Grouping | None) -> str:
    text = counted(len(psus.strata), "PSU") + ("" if psu is None else f" ('{psu.name}')")
    return text if strata is None else f"{text} in {len(strata):,} strata ('{strata.name}')"
