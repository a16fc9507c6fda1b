"""Links and variance functions."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import logit, ndtr, ndtri

from mdlmiss._wording import suggestion
from mdlmiss.errors import MdlmissError
from mdlmiss.numerics._types import Array

Function = Callable[[Array], Array]


@dataclass(frozen=True)
class Link:
    """A link: `predictor` maps the mean to the linear predictor and `mean` maps it back.

    `slope` and `curvature` are the first two derivatives of `mean`.
    """

    name: str
    predictor: Function
    mean: Function
    slope: Function
    curvature: Function

    @property
    def has_units(self) -> bool:
        """Whether the linear predictor changes in scale with the mean, as for the identity and other powers."""
        with np.errstate(all="ignore"):
            low, middle, high = self.predictor(np.array([0.01, 0.1, 1.0]))
            return bool(np.isclose(low * high, middle**2))


def _logistic(eta: Array) -> Array:
    return 1 / (1 + np.exp(-np.maximum(eta, -700.0)))  # NumPy's exp vectorises, and scipy's expit does not


def _logistic_density(eta: Array) -> Array:
    tail = np.exp(-np.abs(eta))
    return tail / (1 + tail) ** 2


def _normal_density(eta: Array) -> Array:
    return np.exp(-0.5 * eta**2) / np.sqrt(2 * np.pi)


IDENTITY = Link("identity", np.asarray, np.asarray, np.ones_like, np.zeros_like)
LOG = Link("log", np.log, np.exp, np.exp, np.exp)
LOGIT = Link("logit", logit, _logistic, _logistic_density, lambda eta: -_logistic_density(eta) * np.tanh(eta / 2))
PROBIT = Link("probit", ndtri, ndtr, _normal_density, lambda eta: -eta * _normal_density(eta))
_LINKS = {link.name: link for link in (IDENTITY, LOG, LOGIT, PROBIT)}
_CANONICAL = {"gaussian": "identity", "binomial": "logit", "poisson": "log"}


@dataclass(frozen=True)
class Family:
    """A mean model: a link, a variance function with its derivative, and the outcome's range.

    The variance of `counts` is whole as it stands. With `free_dispersion`, it has a parameter that a fit must set.
    """

    name: str
    link: Link
    variance: Function
    variance_slope: Function
    low: float = -np.inf
    high: float = np.inf
    counts: bool = False
    free_dispersion: bool = False

    @property
    def canonical(self) -> bool:
        return _CANONICAL.get(self.name) == self.link.name

    @property
    def linear(self) -> bool:
        return self.name == "gaussian" and self.canonical

    def __str__(self) -> str:
        return f"{self.name}, {self.link.name} link"


def binomial(link: Link = LOGIT) -> Family:
    return Family("binomial", link, lambda mu: np.maximum(mu * (1 - mu), 1e-15), lambda mu: 1 - 2 * mu, 0, 1)


def negative_binomial(alpha: float) -> Family:
    return Family(
        "negative-binomial", LOG, lambda mu: mu + alpha * mu**2, lambda mu: 1 + 2 * alpha * mu, 0, counts=True
    )


GAUSSIAN = Family("gaussian", IDENTITY, np.ones_like, np.zeros_like)
BINOMIAL = binomial()
POISSON = Family("poisson", LOG, np.asarray, np.ones_like, 0, counts=True)
FAMILIES = {family.name: family for family in (GAUSSIAN, BINOMIAL, POISSON)}
_BY_NAME = FAMILIES | {
    "gamma": Family("gamma", LOG, np.square, lambda mu: 2 * mu, float(np.finfo(float).tiny)),
    "negative-binomial": replace(negative_binomial(0.0), free_dispersion=True),
}


def as_family(family: Any) -> Family:
    """Return the family that a name or a statsmodels family stands for."""
    if isinstance(family, str) and family.lower() in _BY_NAME:
        return _BY_NAME[family.lower()]
    if isinstance(family, type) and hasattr(family, "variance"):
        family = family()
    if not (hasattr(family, "link") and hasattr(family, "variance")):
        raise MdlmissError(
            f"family={family!r} is not known.{suggestion(family, _BY_NAME)} Use {', '.join(map(repr, _BY_NAME))} or a "
            "statsmodels family."
        )
    theirs, name = family.link, type(family).__name__.lower()
    link_name = type(theirs).__name__.lower()
    link = _LINKS.get(link_name) or Link(link_name, theirs, theirs.inverse, theirs.inverse_deriv, theirs.inverse_deriv2)
    variance = family.variance
    slope = getattr(variance, "deriv", lambda mu: (variance(mu * (1 + 1e-6)) - variance(mu * (1 - 1e-6))) / (2e-6 * mu))
    kinds = [kind.__name__.lower() for kind in type(family).__mro__]
    if known := next((FAMILIES[kind] for kind in kinds if kind in FAMILIES), None):
        means = np.array([0.1, 0.35, 0.8, *([] if known.high == 1 else [7.0, 500.0])])
        if np.allclose(variance(means), known.variance(means), rtol=1e-9, atol=0):
            return replace(known, link=link)
        return Family(f"{known.name} with its own variance", link, variance, slope, known.low, known.high)
    low = np.finfo(float).tiny if {"gamma", "inversegaussian"} & set(kinds) else 0.0
    return Family(name, link, variance, slope, low)
