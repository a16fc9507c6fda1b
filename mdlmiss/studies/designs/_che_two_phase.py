"""Two-phase samples: Che (2020), sections 3.3, 4.3 and B.4."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from mdlmiss.estimators._catalogue import TWO_PHASE
from mdlmiss.formula._sampling import Strata
from mdlmiss.numerics._types import Array
from mdlmiss.studies._design import SimulationDesign, figures


def _table(y: Array, x: Array, z: Array, selected: Array) -> pd.DataFrame:
    return pd.DataFrame({"y": y, "x": x, "v": 1 * (x > 0.5), "z": np.where(selected, z, np.nan), "z_full": z})


def _case_control(rng: np.random.Generator, n: int, *, fixed: bool = False) -> pd.DataFrame:
    x = rng.normal(size=n)
    z = 1 * (rng.random(n) < np.where(x < 0, 0.2, 0.5))
    y, draw = 1 * (rng.random(n) < expit(-2.8 + 0.5 * x + z)), rng.random(n)
    selected = pd.Series(draw).groupby(y).rank().to_numpy() <= 150 if fixed else draw < expit(-4.1 + 2.5 * y)
    return _table(y, x, z, selected)


def _by_interval(rng: np.random.Generator, y: Array, cuts: Sequence[float], probs: Sequence[float]) -> Array:
    return rng.random(len(y)) < np.array(probs)[np.searchsorted(cuts, y)]


def _tails(rng: np.random.Generator, n: int) -> pd.DataFrame:
    z = rng.normal(size=n)
    # The text cuts at 0.5 and 1.5 and calls those the tertiles. Only the real tertiles give Table 3.2.
    x = np.searchsorted([1.2, 3.47], rng.exponential(np.where(z > 0, 0.2, 0.5) ** -1.0))
    y = 0.5 * x + 0.5 * z + rng.normal(size=n)
    return _table(y, x, z, _by_interval(rng, y, [-0.05, 0.9], [0.2, 0, 0.3]))


def _chapter_4(probs: Sequence[float] | None, rng: np.random.Generator, n: int) -> pd.DataFrame:
    z = rng.normal(size=n)
    x = np.searchsorted([-0.44, 0.44], 0.1 * z + np.sqrt(0.99) * rng.normal(size=n))
    if probs is None:
        y = 1 * (rng.random(n) < expit(-4 + x + z))
        return _table(y, x, z, rng.random(n) < expit(-3.5 + 2.3 * y))
    y = x + z + rng.normal(0, 2, n)
    return _table(y, x, z, _by_interval(rng, y, _CUTS, probs))


def _smooth_selection(rng: np.random.Generator, n: int) -> pd.DataFrame:
    x = rng.normal(size=n)
    z = 0.5 * x + np.sqrt(0.75) * rng.normal(size=n)
    y = 0.5 * x + z + rng.normal(size=n)
    return _table(y, x, z, rng.random(n) < expit(-1 + 0.5 * y + 0.5 * x))


def _fits(family: str, methods: Sequence[str], designs: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    return {
        f"{method} {label}": {"formula": "y ~ z + x", "family": family, "selection": design, "method": method}
        | (
            {"auxiliary": "~ x"}
            if "auxiliary" in TWO_PHASE.methods[method].uses and TWO_PHASE.methods[method].counterpart
            else {}
        )
        for method in methods
        for label, design in designs.items()
        if (label != "known" or method in ("cml", "el", "el2")) and (label == "est" or method != "ml")
    }


def _design(
    table: str, generate: Callable[..., pd.DataFrame], n: int, truth: Sequence[float], fits: Any, text: str
) -> SimulationDesign:
    description = (
        f"Che (2020), Table {table}. A label ends with the selection model: known probabilities, the design's own "
        "estimated (est), or a finer one (sat)."
    )
    terms = dict(zip(["Intercept", "z", "x", "sigma"], truth, strict=False))
    return SimulationDesign(generate, terms, fits, n, description, figures(n, text, minus=truth))


_CUTS = [-0.44, 2.45]
_THREE, _FOUR = ["cml", "sw", "el", "pseudo-el"], ["cml", "sw", "el2", "el3", "el4", "el5", "ml"]
_BINARY = {"est": "~ y", "sat1": "~ y * v", "sat2": "~ y * x"}


def _strata(cuts: Sequence[float], probs: Sequence[float]) -> dict[str, Strata]:
    return {"known": Strata(cuts, probs=probs), "est": Strata(cuts), "sat": Strata(cuts, by=["x"])}


_POSITIVE, _ZERO = [0.3, 0.05, 0.5], [0.3, 0, 0.5]
_FITS_POSITIVE = _fits("gaussian", [*_FOUR, "ipw", "raking"], _strata(_CUTS, _POSITIVE))
# The regression of y on x alone: the mean of z rises by 0.1 phi(0.44) / Phi(-0.44) with each level of x.
_FITS_POSITIVE["el1 known"] = _FITS_POSITIVE["el2 known"] | {"method": "el1", "auxiliary_params": [-0.10975, 1.10975]}
_FITS_POSITIVE["cc"] = _FITS_POSITIVE["cml est"] | {"method": "cc"}
_DEFAULTS = {
    "default": _FITS_POSITIVE["sw est"] | {"method": None},
    "default auxiliary": _FITS_POSITIVE["el5 est"] | {"method": None},
}
_FITS_POSITIVE |= _DEFAULTS
_FITS_ZERO = _fits("gaussian", _FOUR, _strata(_CUTS, _ZERO)) | _DEFAULTS

_ALL: dict[str, tuple[Callable[..., pd.DataFrame], int, Sequence[float], Any, str]] = {
    "3.1": (
        _case_control,
        10_000,
        [-2.8, 1, 0.5],
        _fits("binomial", _THREE, {"known": Strata(probs=expit([-4.1, -1.6]))} | _BINARY),
        """
        cml known: -2.814 .997 .519 / .168 .244 .258
        cml est: -2.802 .997 .519 / .117 .244 .258
        cml sat1: -2.803 .997 .509 / .116 .245 .204
        cml sat2: -2.803 .997 .514 / .113 .244 .123
        el est: -2.802 .997 .519 / .117 .244 .258
        el sat1: -2.803 .997 .502 / .115 .244 .133
        el sat2: -2.803 .997 .515 / .113 .245 .123
        sw est: -2.802 .997 .519 / .117 .244 .258
        sw sat1: -2.803 .997 .509 / .115 .245 .139
        sw sat2: -2.803 .997 .514 / .113 .244 .123
        """,
    ),
    "3.2": (
        _tails,
        1000,
        [0, 0.5, 0.5, 1],
        _fits("gaussian", [*_THREE, "ml"], _strata([-0.05, 0.9], [0.2, 0, 0.3])),
        """
        cml known: .007 .505 .496 .991 / .118 .075 .087 .049
        cml est: .006 .506 .497 .992 / .106 .075 .087 .049
        cml sat: .003 .507 .500 .993 / .092 .075 .071 .048
        el est: .006 .505 .497 .992 / .104 .075 .087 .049
        el sat: .004 .506 .500 .992 / .088 .076 .068 .049
        sw est: .006 .506 .497 .992 / .103 .075 .087 .049
        sw sat: .002 .507 .501 .993 / .085 .074 .067 .048
        ml est: .002 .505 .497 1.004 / .075 .064 .058 .034
        """,
    ),
    "4.1": (
        partial(_chapter_4, None),
        2000,
        [-4, 1, 1],
        _fits("binomial", _FOUR, {"known": Strata(probs=expit([-3.5, -1.2])), "est": "~ y", "sat": "~ y + C(x)"}),
        """
        cml known: -4.1265 1.0515 1.0603 / .5971 .3131 .3574
        cml est: -4.1187 1.0515 1.0603 / .5473 .3131 .3574
        cml sat: -4.1173 1.0514 1.0581 / .5442 .3131 .3557
        sw est: -4.1173 1.0514 1.0580 / .5443 .3131 .3557
        sw sat: -4.1187 1.0515 1.0603 / .5473 .3131 .3574
        el3 est: -4.0763 1.0564 1.0305 / .3829 .3181 .2048
        el3 sat: -4.0683 1.0411 1.0292 / .3850 .3368 .2049
        el5 est: -4.0763 1.0562 1.0305 / .3829 .3181 .2048
        el5 sat: -4.1600 1.0323 1.0621 / .4031 .3242 .2153
        ml est: -4.0700 1.0485 1.0278 / .3688 .3158 .1977
        """,
    ),
    "4.2": (
        partial(_chapter_4, _POSITIVE),
        2000,
        [0, 1, 1, 2],
        _FITS_POSITIVE,
        """
        cml known: 0 .999 1.001 1.994 / .126 .083 .099 .056
        cml est: 0 .999 1.002 1.994 / .118 .083 .099 .054
        cml sat: 0 1 .999 1.995 / .105 .082 .081 .054
        sw est: 0 .999 1.001 1.995 / .114 .080 .095 .048
        sw sat: -.002 1.003 1 1.997 / .100 .079 .076 .047
        el3 est: .001 1.001 .998 1.996 / .095 .083 .071 .054
        el3 sat: .001 1 .998 1.996 / .095 .080 .071 .050
        el4 est: .001 1.001 .998 1.996 / .095 .080 .071 .047
        el4 sat: .001 1.001 .998 1.996 / .096 .079 .072 .046
        el5 est: .001 1.001 .998 1.996 / .095 .080 .071 .047
        el5 sat: 0 1.001 .999 1.997 / .095 .078 .071 .046
        ml est: 0 1.001 .999 2 / .095 .080 .072 .043
        """,
    ),
    "4.3": (
        partial(_chapter_4, _POSITIVE),
        300,
        [0, 1, 1, 2],
        _FITS_POSITIVE,
        """
        cml known: .027 1.014 .974 1.963 / .332 .219 .247 .148
        cml est: .022 1.025 .986 1.974 / .318 .218 .248 .148
        cml sat: .020 1.028 .986 1.977 / .276 .219 .206 .148
        sw est: .015 1.034 .993 1.982 / .311 .213 .241 .134
        sw sat: .008 1.042 .999 1.994 / .269 .216 .197 .134
        el3 est: .024 1.028 .981 1.978 / .247 .222 .183 .151
        el3 sat: .026 1.026 .980 1.976 / .246 .219 .183 .142
        el4 est: .025 1.024 .981 1.971 / .247 .214 .183 .132
        el4 sat: .019 1.020 .984 1.968 / .250 .212 .186 .129
        el5 est: .021 1.032 .985 1.981 / .247 .214 .183 .130
        el5 sat: .014 1.036 .991 1.989 / .253 .213 .187 .130
        ml est: .017 .989 1.025 1.981 / .255 .204 .202 .111
        """,
    ),
    "4.4": (
        partial(_chapter_4, _ZERO),
        2000,
        [0, 1, 1, 2],
        _FITS_ZERO,
        """
        cml known: .001 .998 1.001 1.994 / .127 .087 .102 .058
        cml est: 0 .999 1.002 1.994 / .121 .087 .102 .058
        cml sat: .001 1 .999 1.995 / .107 .087 .084 .057
        sw est: 0 .999 1.002 1.994 / .119 .087 .102 .058
        sw sat: .002 1 .998 1.995 / .105 .087 .082 .057
        el3 est: .002 1 .998 1.996 / .097 .088 .073 .057
        el3 sat: .002 1 .997 1.996 / .097 .085 .073 .054
        el4 est: .002 1 .998 1.996 / .097 .088 .073 .057
        el4 sat: .001 1.001 .998 1.996 / .098 .085 .073 .053
        el5 est: .002 1 .997 1.996 / .097 .088 .073 .057
        el5 sat: .002 1.001 .997 1.996 / .097 .084 .073 .053
        ml est: .001 1.002 .998 1.998 / .097 .079 .073 .043
        """,
    ),
    "4.5": (
        partial(_chapter_4, _ZERO),
        300,
        [0, 1, 1, 2],
        _FITS_ZERO,
        """
        cml known: -.014 1.028 1.009 1.967 / .338 .226 .267 .159
        cml est: -.010 1.031 1.012 1.969 / .320 .227 .268 .160
        cml sat: .001 1.037 .997 1.974 / .280 .229 .224 .159
        sw est: -.010 1.031 1.012 1.969 / .319 .227 .268 .159
        sw sat: -.002 1.035 1 1.975 / .274 .229 .213 .158
        el3 est: .007 1.034 .996 1.973 / .244 .233 .190 .161
        el3 sat: .008 1.034 .998 1.973 / .244 .227 .192 .157
        el4 est: .009 1.032 .995 1.969 / .241 .233 .188 .164
        el4 sat: .005 1.035 .996 1.965 / .250 .229 .191 .156
        el5 est: .007 1.036 .996 1.975 / .244 .233 .189 .161
        el5 sat: .006 1.038 .996 1.978 / .248 .225 .191 .151
        ml est: .007 1.030 .996 1.977 / .240 .214 .187 .111
        """,
    ),
    "B.1": (
        partial(_case_control, fixed=True),
        10_000,
        [-2.8, 1, 0.5],
        _fits("binomial", _THREE, _BINARY),
        """
        cml est: -2.813 1.018 .522 / .117 .239 .247
        cml sat1: -2.815 1.020 .524 / .115 .239 .198
        cml sat2: -2.814 1.021 .524 / .113 .239 .124
        el est: -2.813 1.018 .522 / .117 .239 .247
        el sat1: -2.814 1.020 .514 / .116 .239 .130
        el sat2: -2.814 1.019 .520 / .114 .240 .122
        sw est: -2.813 1.018 .522 / .117 .239 .247
        sw sat1: -2.814 1.020 .515 / .116 .239 .131
        sw sat2: -2.814 1.018 .518 / .113 .239 .121
        """,
    ),
    "B.2": (
        _smooth_selection,
        500,
        [0, 1, 0.5, 1],
        _fits("gaussian", _THREE, {"est": "~ y + x", "sat": "~ y * x"}),
        """
        cml est: .008 1 .493 .985 / .081 .091 .075 .061
        cml sat: .005 1 .498 .985 / .080 .091 .076 .061
        el est: .011 .995 .489 .980 / .084 .093 .089 .062
        el sat: .008 .993 .499 .979 / .082 .092 .075 .062
        sw est: .005 1 .498 .985 / .074 .091 .076 .061
        sw sat: .005 1 .498 .985 / .074 .091 .076 .061
        """,
    ),
}
DESIGNS = {f"che-{table.lower()}": _design(table, *parts) for table, parts in _ALL.items()}
