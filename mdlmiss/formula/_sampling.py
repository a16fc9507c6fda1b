"""What the user declares about a sampling design."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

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
        sorted order (or that array flattened); or a mapping from ``(interval, *by values)``, with
        intervals numbered from 0; or the name of a column that holds each row's probability.
    """

    cuts: Sequence[float] | None = None
    by: Sequence[str] | None = None
    probs: Any = None

    def __post_init__(self) -> None:
        if self.by is not None:
            object.__setattr__(self, "by", (self.by,) if isinstance(self.by, str) else tuple(self.by))
        if self.cuts is not None:
            cuts = _numbers(self.cuts, "cuts").ravel()
            if (np.diff(cuts) <= 0).any():
                raise MdlmissError(f"The cuts {cuts.tolist()} are out of order. Give them strictly increasing.")
            object.__setattr__(self, "cuts", tuple(cuts.tolist()))
        if self.probs is not None and not isinstance(self.probs, str):
            keyed = isinstance(self.probs, Mapping)
            probs = _numbers(list(self.probs.values()) if keyed else self.probs, "probs")
            if ((probs < 0) | (probs > 1)).any():
                raise MdlmissError("The probs of Strata must lie between 0 and 1.")
            object.__setattr__(self, "probs", dict(self.probs) if keyed else probs.tolist())


def _numbers(values: Any, name: str) -> Any:
    try:
        numbers = np.atleast_1d(np.asarray(values, dtype=float))
    except (TypeError, ValueError):
        numbers = np.array([np.nan])
    if not np.isfinite(numbers).all():
        raise MdlmissError(f"The {name} of Strata must be finite numbers, not {values!r}.")
    return numbers
