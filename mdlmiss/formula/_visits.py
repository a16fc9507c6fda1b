"""The order of visits in time."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd

from mdlmiss._wording import quoted
from mdlmiss.errors import MdlmissError
from mdlmiss.formula._columns import Grouping

_ADVICE = "List them in order in visit_order=, or use numbers, dates or an ordered Categorical."
_DAYS = {"min": 1 / 1440, "minute": 1 / 1440, "hour": 1 / 24, "hr": 1 / 24, "h": 1 / 24, "day": 1, "d": 1, "week": 7}
_DAYS |= {"wk": 7, "w": 7, "month": 30.44, "mo": 30.44, "mth": 30.44, "m": 30.44, "year": 365.25, "yr": 365.25}
_SCREENING, _RUN_IN, _LAST = -2e300, -1e300, 1e300
_WORDS = {
    **dict.fromkeys(["screening", "screen"], _SCREENING),
    "run in": _RUN_IN,
    **dict.fromkeys(["baseline", "bl", "randomisation", "randomization", "enrolment", "enrollment"], 0.0),
    **dict.fromkeys(["pre", "pretest", "pre test", "pretreatment", "pre treatment", "before"], 0.0),
    **dict.fromkeys(["end of study", "final"], _LAST),
}
# These follow the baseline, but nothing says where they fall among numbered visits.
_LATER = {
    **dict.fromkeys(["post", "posttest", "post test", "posttreatment", "post treatment", "after"], 1.0),
    "end of treatment": 1.0,
    **dict.fromkeys(["follow up", "followup"], 2.0),
}
_NAMED_MONTHS = [f"{order} {year}" for order in ("%d %b", "%d %B", "%b %d", "%B %d") for year in ("%Y", "%y")]
_PLAIN_DATES = ["%Y %m %d", "%Y %m", "%Y %b %d", *_NAMED_MONTHS, "%b %Y", "%B %Y"]
_CLOCKS = ["", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p"]


def in_time_order(time: Grouping, order: Any, dayfirst: Any) -> Grouping:
    """Number the visits by time. If their order is unclear they stay as they are, and say why to whoever needs it."""
    if dayfirst is not None and not isinstance(dayfirst, bool | np.bool_):
        raise MdlmissError(f"dayfirst={dayfirst!r} must be True or False.")
    labels = time.labels
    if isinstance(labels, pd.CategoricalIndex):
        if labels.ordered and order is None:
            return time
        labels = pd.Index(labels.tolist())
    if order is not None:
        keys = _as_listed(time, order)
    elif all(isinstance(label, str) for label in labels):
        try:
            keys = _dates(time.name, list(labels), dayfirst) or _from_words(time.name, list(labels))
        except MdlmissError as error:
            if dayfirst is not None:
                raise
            return replace(time, unclear=str(error))
    elif any(isinstance(label, str) for label in labels):
        return replace(time, unclear=f"The visits in '{time.name}' mix text and numbers. {_ADVICE}")
    else:
        keys = list(labels)
    ranks = pd.factorize(pd.Index(keys), sort=True)[0]
    return Grouping(time.name, ranks[time.codes], labels[np.unique(ranks, return_index=True)[1]])


def _as_listed(time: Grouping, order: Any) -> list[Any]:
    def spelling(label: Any) -> str:
        return str(label).removesuffix(" 00:00:00").removesuffix(".0")

    if isinstance(order, str | set | frozenset) or not np.iterable(order):
        raise MdlmissError("visit_order= must be a list of the visits, from first to last.")
    listed = [spelling(label) for label in order]
    if len(set(listed)) < len(listed):
        raise MdlmissError("visit_order= lists a visit twice. List each once.")
    if absent := [label for label in time.labels if spelling(label) not in listed]:
        raise MdlmissError(f"visit_order= leaves out {quoted(absent)}, found in '{time.name}'. List every visit.")
    return [listed.index(spelling(label)) for label in time.labels]


def _dates(name: str, labels: Sequence[str], dayfirst: Any) -> list[Any] | None:
    """Return the dates that the labels spell, if all spell one in the same way."""
    if all(re.match(r"\d{4}-\d\d-\d\d", label) for label in labels):
        with suppress(ValueError):
            return list(pd.to_datetime(labels, format="ISO8601", utc=True))
        return list(labels)
    texts = [" ".join(re.findall(r"[\d:]+|[^\W\d]+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text))) for text in labels]

    def read(forms: Sequence[str]) -> list[Any] | None:
        for form in (date + clock for date in forms for clock in _CLOCKS):
            with suppress(ValueError):
                return [datetime.strptime(text, form) for text in texts]
        return None

    if plain := read(_PLAIN_DATES):
        return plain
    by_day, by_month = (read([f"{order} %Y", f"{order} %y"]) for order in ("%d %m", "%m %d"))
    if dayfirst is not None and (by_day or by_month):
        if not (dates := by_day if dayfirst else by_month):
            raise MdlmissError(f"The dates in '{name}' cannot all be read with dayfirst={dayfirst}. Check them.")
        return dates
    if by_day and by_month and by_day != by_month:
        example = next(label for label, one, other in zip(labels, by_day, by_month, strict=True) if one != other)
        raise MdlmissError(
            f"The dates in '{name}', such as '{example}', may have the day or the month first. "
            "Pass dayfirst=True or dayfirst=False."
        )
    return by_day or by_month


def _from_words(name: str, labels: Sequence[str]) -> list[Any]:
    """Order labels by the one number in them, as in "week 2" and "week 10", and by words such as "baseline"."""
    plain = [re.sub(r"_arm_\d+$", "", label.casefold()).replace("_", " ").strip() for label in labels]
    found = [re.fullmatch(r"(\D*?)((?:(?<!\w)-)?\d+(?:\.\d+)?)(\D*)", label) for label in plain]
    units = [re.sub(r"\W+", " ", f"{m[1]} {m[3]}").strip().removesuffix("s") if m else None for m in found]
    kinds = set(units) - {None}
    words = _WORDS if kinds else _WORDS | _LATER
    keys = [
        float(match[2]) * (_DAYS.get(str(unit), np.nan) if len(kinds) > 1 else 1.0)
        if match
        else words.get(re.sub(r"\W+", " ", label).removesuffix(" visit"), np.nan)
        for label, match, unit in zip(plain, found, units, strict=True)
    ]
    screened = min(keys) <= _RUN_IN and any(_RUN_IN < key < 0 for key in keys)
    if len(keys) > 1 and (np.isnan(keys).any() or len(set(keys)) < len(keys) or screened):
        raise MdlmissError(
            f"The visits in '{name}' ({quoted(labels, 6)}) are text whose order in time is not clear. {_ADVICE}"
        )
    return list(np.nan_to_num(keys))
