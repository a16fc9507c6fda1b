"""The outcome's distribution cut into pieces on which the selection probability is constant.

A piece is a level of a binary outcome, an interval of a normal one, or a quadrature node. With t the
standardised outcome (y - mu for a binary one), each piece has a mass and partial moments of t and t^2 - 1.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, log_expit, log_ndtr, ndtr

from mdlmiss.numerics._types import Array, Mask, Matrix, Vector

_LOG_ROOT_2PI = 0.5 * np.log(2 * np.pi)
_PLAIN_WITHIN = 20.0


@dataclass(frozen=True)
class Pieces:
    """`mass`, `first` and `second` are (m, Q), each divided by exp(`log_unit`) so that none underflows."""

    mass: Matrix
    first: Matrix
    second: Matrix
    log_unit: Vector


def _scaled(log_mass: Matrix, possible: Mask | bool) -> tuple[Matrix, Matrix]:
    log_mass = np.where(possible, log_mass, -np.inf)
    unit = log_mass.max(axis=1, keepdims=True)
    return np.exp(log_mass - unit), unit


def levels(eta: Vector, possible: Mask | bool = True) -> Pieces:
    mass, unit = _scaled(np.column_stack([log_expit(-eta), log_expit(eta)]), possible)
    return Pieces(mass, mass * np.column_stack([-expit(eta), expit(-eta)]), np.zeros(mass.shape), unit[:, 0])


def _plain_intervals(inner: Matrix, possible: Mask) -> Pieces:
    """The same where no cut is so far out that anything underflows."""

    def differences(values: Matrix) -> Matrix:
        found = np.zeros((len(values), values.shape[1] + 1), order="F")
        found[:, 1:] = values
        found[:, :-1] -= values
        return found if np.all(possible) else found * possible

    upper, density = inner > 0, np.exp(-0.5 * inner * inner - _LOG_ROOT_2PI)
    mass = differences(np.copysign(ndtr(-np.abs(inner)), np.where(upper, 1.0, -1.0)))  # each tail keeps its digits
    mass += (np.arange(mass.shape[1])[:, None] == (~upper).sum(axis=1)).T & possible
    unit = mass.max(axis=1, keepdims=True)
    density /= unit
    return Pieces(mass / unit, differences(density), differences(inner * density), np.log(unit[:, 0]))


def intervals(eta: Vector, sigma: Vector, cuts: Vector, possible: Mask) -> Pieces:
    """Use the closed forms, on the log scale and in whichever tail is smaller. Impossible intervals get 0."""
    inner = ((cuts[:, None] - eta) / sigma).T
    if not np.abs(inner).max(initial=0) > _PLAIN_WITHIN:
        return _plain_intervals(inner, possible)
    small = log_ndtr(-np.abs(inner))
    large = np.log1p(-np.exp(small))
    zeros, never = np.zeros((len(eta), 1)), np.full((len(eta), 1), -np.inf)
    below = np.hstack([never, np.where(inner < 0, small, large), zeros])
    above = np.hstack([zeros, np.where(inner < 0, large, small), never])
    upper_tail = np.hstack([never, inner]) > 0
    big, little = (
        np.where(upper_tail, above[:, :-1], below[:, 1:]),
        np.where(upper_tail, above[:, 1:], below[:, :-1]),
    )
    mass, unit = _scaled(big + np.log(np.maximum(-np.expm1(little - big), 1e-300)), possible)
    density = np.exp(np.minimum(-0.5 * inner**2 - _LOG_ROOT_2PI - unit, 700.0))

    def differences(values: Array) -> Matrix:
        return np.where(possible, np.hstack([zeros, values]) - np.hstack([values, zeros]), 0.0)

    return Pieces(mass, differences(density), differences(inner * density), unit[:, 0])


def nodes(eta: Vector, sigma: Vector, points: Matrix, log_weights: Matrix) -> Pieces:
    """Use fixed `points`, whose `log_weights` integrate against dy."""
    t = (points - eta[:, None]) / sigma[:, None]
    mass, unit = _scaled(log_weights - 0.5 * t * t - np.log(sigma)[:, None] - _LOG_ROOT_2PI, True)
    return Pieces(mass, mass * t, mass * (t * t - 1), unit[:, 0])


def ranks(y: Vector, eta: Vector, sigma: Vector, ends: Array, prob: Matrix) -> Vector:
    """Return a normal outcome's distribution function given selection, with probability `prob` between `ends`."""
    whole, below = (
        (prob * np.diff(ndtr((np.minimum(ends, top) - eta[:, None]) / sigma[:, None]))).sum(axis=1)
        for top in (np.inf, y[:, None])
    )
    return np.divide(below, whole, out=(y > eta).astype(float), where=whole > 0)
