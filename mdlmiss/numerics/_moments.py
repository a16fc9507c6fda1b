"""Moment functions and their Jacobians, in the form that the solvers take."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from mdlmiss.numerics._linalg import full_rank_columns, tall_product, whitener
from mdlmiss.numerics._types import Array, Matrix, Rows, Vector


class Jacobian(Protocol):
    """The derivatives G_j (r, p) of n moment rows, seen through the two products that are needed."""

    def weighted(self, weights: Vector) -> Matrix:
        """Return sum_j weights_j G_j."""

    def along(self, direction: Vector) -> Matrix:
        """Return the rows direction' G_j, (n, p)."""


class Moments(Protocol):
    def rows(self, params: Vector) -> Matrix: ...
    def jacobian(self, params: Vector) -> Jacobian: ...


def curvature_of(moments: Moments, params: Vector, direction: Vector, weights: Vector) -> Matrix | None:
    """Return the Hessian of sum_j weights_j direction' g_j, if the moments have a quick way to it."""
    if isinstance(moments, MixedMoments):
        return curvature_of(moments.inner, params, moments.mixing @ direction, weights)
    return moments.curvature(params, direction, weights) if hasattr(moments, "curvature") else None


@dataclass(frozen=True)
class DenseJacobian:
    """`values` is (p, n, r)."""

    values: Array

    def weighted(self, weights: Vector) -> Matrix:
        return (weights @ self.values).T

    def along(self, direction: Vector) -> Matrix:
        return (self.values @ direction).T


class PlainMoments:
    """A function of the parameters, differentiated by central differences unless a Jacobian is given."""

    def __init__(self, rows: Callable[[Vector], Matrix], jacobian: Callable[[Vector], Array] | None) -> None:
        self._rows, self._jacobian = rows, jacobian
        self._steps: Vector | None = None

    def rows(self, params: Vector) -> Matrix:
        return self._rows(params)

    def jacobian(self, params: Vector) -> Jacobian:
        if self._jacobian is not None:
            return DenseJacobian(np.ascontiguousarray(np.moveaxis(self._jacobian(params), -1, 0)))
        rows = self._rows(params)
        size = np.einsum("jr,jr->r", rows, rows) + 1e-300
        steps = 1e-5 * np.where(params == 0, 1.0, np.abs(params)) if self._steps is None else self._steps.copy()
        values = np.empty((len(params), *rows.shape))
        for k in range(len(params)):
            # A step is right when it moves the moments by about 1e-5 of their size, whatever the units.
            for _ in range(12):
                shift = np.where(np.arange(len(params)) == k, steps[k], 0.0)
                with np.errstate(all="ignore"):
                    change = self._rows(params + shift) - self._rows(params - shift)
                    moved = np.sqrt((np.einsum("jr,jr->r", change, change) / size).max())
                values[k] = change / (2 * steps[k])
                if 1e-6 < moved < 2e-4:
                    break
                steps[k] *= np.clip(2e-5 / (moved + 1e-300), 1e-4, 1e4) if np.isfinite(moved) else 1e-3
        self._steps = steps
        return DenseJacobian(values)


@dataclass(frozen=True)
class _MixedJacobian:
    inner: Jacobian
    mixing: Matrix

    def weighted(self, weights: Vector) -> Matrix:
        return self.mixing.T @ self.inner.weighted(weights)

    def along(self, direction: Vector) -> Matrix:
        return self.inner.along(self.mixing @ direction)


@dataclass(frozen=True)
class MixedMoments:
    """Fixed linear combinations of other moments, one for each column of `mixing`."""

    inner: Moments
    mixing: Matrix

    def rows(self, params: Vector) -> Matrix:
        return tall_product(self.inner.rows(params), self.mixing)

    def jacobian(self, params: Vector) -> Jacobian:
        return _MixedJacobian(self.inner.jacobian(params), self.mixing)


def novel_combinations(rows: Matrix, essential: int, tolerance: float, *, like_first: bool = False) -> Matrix:
    """Keep the first `essential` moments, and of the rest the combinations that those do not nearly repeat.

    A combination is repeated when the essential moments leave less than `tolerance` of its variance. With
    `like_first`, the rest estimate the same things as the very first moments, and the yardstick is the
    variance of the same combination of those. Neither units nor collinear covariates affect the outcome.
    """
    size, identity = rows.shape[1], np.eye(rows.shape[1])

    def basis(columns: Rows, yardstick: Matrix) -> Matrix:
        kept = full_rank_columns(yardstick, 1e-12)
        return identity[:, columns[kept]] @ whitener(yardstick[:, kept]) if kept.any() else identity[:, :0]

    first = basis(np.arange(essential), rows[:, :essential])
    rest = basis(np.arange(essential, size), rows[:, : size - essential] if like_first else rows[:, essential:])
    gram = rows.T @ rows / len(rows)
    overlap = first.T @ gram @ rest
    left, directions = np.linalg.eigh(rest.T @ gram @ rest - overlap.T @ overlap)
    return np.hstack([first, rest @ directions[:, left > tolerance]])
