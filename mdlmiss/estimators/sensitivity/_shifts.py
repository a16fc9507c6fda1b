"""Which missing values a sensitivity analysis shifts."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from mdlmiss._records import Estimate
from mdlmiss._wording import counted, quoted
from mdlmiss.errors import MdlmissError
from mdlmiss.estimators.imputation._grid import at_rows
from mdlmiss.formula._conditions import Condition
from mdlmiss.numerics._types import Array, Mask, Vector


@dataclass(frozen=True)
class Shifted:
    """`refit` takes a delta for each condition. `counts` are the values that each shifts, on the `scale` described."""

    refit: Callable[[Vector], Estimate]
    counts: Sequence[int]
    scale: str


def chosen(conditions: Sequence[Condition | None], rows: Array, gaps: Mask) -> Array:
    """Return, for each condition, 1 at the `gaps` where it holds. Those and `rows` are by unit and visit."""
    found = []
    for condition in conditions:
        holds = np.ones(gaps.shape) if condition is None else _holds(condition, rows)
        if condition is not None and (unknown := int((np.isnan(holds) & gaps).sum())):
            raise MdlmissError(
                f"where={condition.text!r} cannot be told for {counted(unknown, 'missing value')}, because "
                f"{quoted(condition.formula.variables)} is unknown there too. Use variables that are always known; "
                "at a missed visit with no row, those are the subject's and the visit's."
            )
        found.append(np.where(gaps, holds, 0.0))
        if not found[-1].any():
            where = "" if condition is None else f" where {condition.text}"
            raise MdlmissError(f"No value is missing{where}, so there is nothing to shift.")
    return np.array(found)


def _holds(condition: Condition, rows: Array) -> Array:
    return condition.on(at_rows(condition.table, list(condition.table.columns), rows)).reshape(rows.shape)


def counts_of(masks: Array) -> list[int]:
    return [int(mask.sum()) for mask in masks]


def on_scale(name: str, link: str) -> str:
    what = {"identity": "", "logit": "the log odds of ", "log": "the log of the mean of "}
    return what.get(link, f"the {link} link of the mean of ") + f"'{name}'"
