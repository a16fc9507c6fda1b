"""Rows of a design matrix, together with what belongs to each: its offset and its weight."""

from dataclasses import dataclass, replace

import numpy as np

from mdlmiss.numerics._types import Array, Mask, Matrix, Rows, Vector


def in_rows(values: Array | float, rows: Rows | Mask | slice) -> Array | float:
    """Select from values that are given for each row, or once for all."""
    return values[rows] if isinstance(values, np.ndarray) else values


def as_column(values: Vector | float) -> Matrix:
    return np.reshape(values, (-1, 1))


@dataclass(frozen=True)
class Regressors:
    """The linear predictor is `offset` + `x` beta, and `weight` multiplies a row's part in any sum."""

    x: Matrix
    offset: Vector | float = 0.0
    weight: Vector | float = 1.0

    def predictor(self, params: Vector) -> Vector:
        return self.x @ params + self.offset

    def take(self, rows: Rows | Mask | slice) -> "Regressors":
        return Regressors(np.asfortranarray(self.x[rows]), in_rows(self.offset, rows), in_rows(self.weight, rows))

    def weighted(self, factor: Array | float) -> "Regressors":
        return replace(self, weight=self.weight * factor)
