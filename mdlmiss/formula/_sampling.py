"""What the user declares about a sampling design, or about those who leave a trial."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mdlmiss.errors import MdlmissError


@dataclass(frozen=True)
class Known:
    """Probabilities of being observed that were set by design, for ``missing=``.

    Parameters
    ----------
    column : str
        The column that holds each row's probability. With dropout, it is the probability of being seen
        at the row's visit given that the subject was seen at the one before.
    """

    column: str


@dataclass(frozen=True, eq=False)
class Survey:
    """A complex sample, for ``weights=``. Units are taken to be drawn with replacement within strata.

    Parameters
    ----------
    weights : str or Series
        The sampling weights. A row of weight 0 is left out of the fit and stays in the design.
    strata : str or Series, optional
        Each row's stratum.
    psu : str or Series, optional
        Each row's primary sampling unit; the labels may repeat in another stratum. By default each of the fit's
        `groups` is one, or else each row.
    """

    weights: Any
    strata: Any = None
    psu: Any = None


@dataclass(frozen=True)
class Strata:
    """A stratified phase-2 design, for ``selection=``.

    Parameters
    ----------
    cuts : sequence of float, optional
        Increasing cut points of a continuous outcome; each interval includes its upper end. A binary
        outcome is stratified by its two levels and takes no cuts.
    by : list of str, optional
        Always-observed columns whose values are crossed with the outcome's intervals.
    probs : array-like, mapping or str, optional
        The selection probabilities, if known; otherwise they are the observed fractions. Give one for
        each interval; or an array with an axis for the intervals and then one for each `by` column, in
        sorted order or that of its categories (or that array flattened); or a mapping from
        ``(interval, *by values)``, with intervals numbered from 0; or the name of a column that holds each
        row's probability. A Series or DataFrame is read by its labels, as a mapping.
    """

    cuts: Sequence[float] | None = None
    by: Sequence[str] | None = None
    probs: Any = None

    def __post_init__(self) -> None:
        if self.by is not None:
            by = tuple(self.by) if isinstance(self.by, Iterable) and not isinstance(self.by, str) else (self.by,)
            if not all(isinstance(name, str) for name in by) or len(set(by)) < len(by):
                raise MdlmissError("The by of Strata must be a list of column names, each given once.")
            if isinstance(self.by, set | frozenset) and self.probs is not None:
                raise MdlmissError("A set has no order, which probs= needs. Give the by of Strata as a list.")
            object.__setattr__(self, "by", by)
        if self.cuts is not None:
            cuts = _numbers(self.cuts, "cuts").ravel()
            if (np.diff(cuts) <= 0).any():
                raise MdlmissError(f"The cuts {cuts.tolist()} are out of order. Give them strictly increasing.")
            object.__setattr__(self, "cuts", tuple(cuts.tolist()))
        if self.probs is not None and not isinstance(self.probs, str):
            given = _labelled(self.probs)
            keyed = isinstance(given, Mapping)
            probs = _numbers(list(given.values()) if keyed else given, "probs")
            if keyed and probs.ndim > 1:
                raise MdlmissError("The probs of Strata must map each key (interval, *by values) to one number.")
            if ((probs < 0) | (probs > 1)).any():
                raise MdlmissError("The probs of Strata must lie between 0 and 1.")
            object.__setattr__(
                self, "probs", dict(zip(given, probs.tolist(), strict=True)) if keyed else probs.tolist()
            )


def _labelled(probs: Any) -> Any:
    """Turn pandas objects into mappings, so that their labels count and their order does not."""
    if isinstance(probs, pd.DataFrame):
        return {
            (*as_key(row), *as_key(column)): value
            for column, values in probs.items()
            for row, value in values.dropna().items()
        }
    return probs.to_dict() if isinstance(probs, pd.Series) else probs


def as_key(label: Any) -> tuple[Any, ...]:
    return label if isinstance(label, tuple) else (label,)


def _numbers(values: Any, name: str) -> Any:
    try:
        numbers = np.atleast_1d(np.asarray(values, dtype=float))
    except (TypeError, ValueError):
        numbers = np.array([np.nan])
    if not np.isfinite(numbers).all():
        raise MdlmissError(f"The {name} of Strata must be finite numbers, not {values!r}.")
    return numbers


@dataclass(frozen=True)
class Reference:
    """What happens to those who leave a trial, stated by reference to one arm, for ``mechanism=``.

    Parameters
    ----------
    column : str
        The arm, which must be a variable of the formula.
    level
        Its value in the reference arm, usually the placebo.
    strategy : {"jump", "copy", "increments", "mar"}
        After leaving another arm, a subject's mean jumps to the reference arm's; or is taken to have been that all
        along; or changes from where it was as that does. With "mar" it stays the subject's own arm's, for comparison.
    """

    column: str
    level: Any
    strategy: str = "jump"

    def __post_init__(self) -> None:
        if not isinstance(self.column, str) or np.ndim(self.level):
            raise MdlmissError("Reference takes the name of the arm's column, and then its value in the reference arm.")
        if self.strategy not in ("jump", "copy", "increments", "mar"):
            raise MdlmissError(f"strategy={self.strategy!r} is not known. Use 'jump', 'copy', 'increments' or 'mar'.")
