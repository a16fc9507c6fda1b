"""The residual vectors whose conditional mean CEL sets to zero."""

from dataclasses import dataclass

import numpy as np

from mdlmiss.numerics._family import Link
from mdlmiss.numerics._types import Array, Matrix, Vector


@dataclass(frozen=True)
class Residuals:
    """g = weight (y - mean(offset + x beta)) for N units with K components each.

    `x` is (N, K, p); `y` and `weight` are (N, K), and finite also where a component is absent. With
    `binary_variance`, K more components (y - mean)^2 - mean (1 - mean) follow.
    """

    x: Array
    y: Matrix
    weight: Matrix
    link: Link
    offset: Matrix | float = 0.0
    binary_variance: bool = False

    @property
    def constant_slopes(self) -> bool:
        return self.link.name == "identity" and not self.binary_variance

    def predictor(self, params: Vector) -> Matrix:
        return (self.x.reshape(-1, len(params)) @ params).reshape(self.y.shape) + self.offset

    def values(self, params: Vector) -> Matrix:
        """Return g, (N, K)."""
        mean = self.link.mean(self.predictor(params))
        g = self.weight * (self.y - mean)
        return np.hstack([g, (1 - 2 * mean) * g]) if self.binary_variance else g

    def slopes(self, params: Vector, *, expected: bool = False) -> Array:
        """Return -dg/dbeta, (N, K, p); with `expected`, its mean given the covariates, for weights of mean 1."""
        eta = self.predictor(params)
        slopes = self.x * (self.link.slope(eta) * (1.0 if expected else self.weight))[:, :, None]
        if not self.binary_variance:
            return slopes
        mean = self.link.mean(eta)
        factor = 1 - 2 * mean + (0.0 if expected else 2 * (self.y - mean))
        return np.concatenate([slopes, slopes * factor[:, :, None]], axis=1)
