"""The functions that a formula may use without defining them: formulaic's, and R's."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS, C, stateful_transform
from formulaic.transforms.contrasts import TreatmentContrasts

from mdlmiss._wording import quoted
from mdlmiss.errors import MdlmissError
from mdlmiss.numerics._types import Vector

CODERS = ("C", "factor", "relevel")
SPLINES = ("bs", "cr", "cs", "cc", "ns", "poly", "hashed")


def _plain(values: Any) -> pd.Series:
    while hasattr(values, "__wrapped__"):
        values = values.__wrapped__
    return pd.Series(values)


def _coded(data: Any, contrasts: Any = None, *, levels: Any = None, **options: Any) -> Any:
    """formulaic's C(), which would put a value outside the `levels` in the reference level."""
    if levels is not None:
        levels = list(levels)
        if len(others := pd.unique(_plain(data)[~_plain(data).isin(levels)])):
            raise MdlmissError(f"The level {quoted(others)} is not among the levels= given. Add it, or merge it.")
    return C(data, contrasts, levels=levels, **options)


def factor(data: Any, levels: Sequence[Any] | None = None) -> Any:
    return _coded(data, levels=levels)


@stateful_transform
def relevel(data: Any, ref: Any, _state: dict[str, Any]) -> Any:
    """Make `ref` the reference level. As in R, a number may be named by its text."""
    values = _plain(data)
    if "base" not in _state:
        found = [level for level in values.unique() if ref in (level, str(level), str(level).removesuffix(".0"))]
        if not found:
            raise MdlmissError(f"relevel() finds no level {ref!r} among {quoted(values.unique())}.")
        _state["base"] = found[0]
    return C(values, TreatmentContrasts(base=_state["base"]))


@stateful_transform
def ns(data: Any, df: int = 1, knots: Any = None, *, _state: dict[str, Any]) -> dict[int, Vector]:
    """Return the natural cubic spline basis of R's splines::ns, which is straight beyond the data."""
    from scipy.interpolate import BSpline

    x = np.asarray(data, dtype=float)
    if "knots" not in _state:
        if knots is None and (df < 1 or df != int(df)):
            raise MdlmissError(f"ns() needs a whole number of degrees of freedom, 1 or more, not {df!r}.")
        inner = np.quantile(x, np.linspace(0, 1, int(df) + 1)[1:-1]) if knots is None else np.sort(np.ravel(knots))
        if not ((inner > x.min()) & (inner < x.max())).all():
            raise MdlmissError("The knots of ns() must lie inside the range of the data. Give fewer, or others.")
        _state["knots"] = [*[x.min()] * 4, *inner, *[x.max()] * 4]
    ends = np.array(_state["knots"])[[0, -1]]
    spline, inside = BSpline(_state["knots"], np.eye(len(_state["knots"]) - 4)[:, 1:], 3), np.clip(x, *ends)
    natural = np.linalg.qr(spline(ends, nu=2).T, mode="complete")[0][:, 2:]
    return dict(enumerate(((spline(inside) + (x - inside)[:, None] * spline(inside, nu=1)) @ natural).T, start=1))


def offset(values: Any) -> Any:
    return values * 1.0


def cbind(successes: Any, failures: Any) -> Any:
    """Return the share of successes, which is 0 where there were no trials."""
    trials = successes * 1.0 + failures
    return successes / (trials + (trials == 0))


FUNCTIONS: dict[str, Any] = {
    **TRANSFORMS,
    "C": _coded,
    "factor": factor,
    "relevel": relevel,
    "ns": ns,
    "offset": offset,
    "cbind": cbind,
    "sqrt": np.sqrt,
    "log1p": np.log1p,
    "c": lambda *values: list(values),
    "pd": pd,
    "TRUE": True,
    "FALSE": False,
}


def encodes(function: Any) -> bool:
    """Say whether a function is for formulaic to evaluate: it makes a factor, or learns from the rows fitted."""
    return function is _coded or function is factor or getattr(function, "__is_stateful_transform__", False) is True
