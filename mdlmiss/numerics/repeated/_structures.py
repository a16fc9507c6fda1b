"""Covariance structures for the visits, with a matrix for each arm."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mdlmiss.numerics._types import Array, Matrix, Rows, Vector


@dataclass(frozen=True)
class Structure:
    """`places` gives each visit's position in the schedule. The parameters run arm by arm.

    Those of "ar1" are the variance and the correlation. Those of the others are the matrix's distinct entries.
    """

    name: str
    places: Rows
    arms: int = 1

    @property
    def linear(self) -> bool:
        return self.name != "ar1"

    @cached_property
    def lags(self) -> Array:
        return np.abs(self.places[:, None] - self.places)

    @cached_property
    def entries(self) -> Array:
        """Which of an arm's parameters each entry of its matrix needs."""
        low, high = (pick.outer(self.places, self.places) for pick in (np.minimum, np.maximum))
        labels = {"unstructured": low * (high.max() + 1) + high, "toeplitz": self.lags}.get(self.name, self.lags > 0)
        return np.unique(labels, return_inverse=True)[1].reshape(self.lags.shape)

    @property
    def size(self) -> int:
        return self.arms * (int(self.entries.max()) + 1)

    def start(self, variances: Matrix) -> Vector:
        """Return the parameters of moderately correlated visits, given each arm's variance at each."""
        if not self.linear:
            return np.column_stack([variances.mean(axis=1), np.full(self.arms, 0.3)]).ravel()[: self.size]
        if self.name != "unstructured":
            variances = np.broadcast_to(variances.mean(axis=1, keepdims=True), variances.shape)
        matrices = np.sqrt(variances[:, :, None] * variances[:, None]) * np.where(self.lags, 0.3, 1.0)
        return matrices.reshape(self.arms, -1)[:, np.unique(self.entries, return_index=True)[1]].ravel()

    def matrices(self, params: Vector) -> Array:
        own = params.reshape(self.arms, -1)
        return own[:, self.entries] if self.linear else own[:, :1, None] * own[:, 1:, None] ** self.lags

    @cached_property
    def _constant_slopes(self) -> Array:
        return np.array([self.matrices(row) for row in np.eye(self.size)]).swapaxes(0, 1)

    def slopes(self, params: Vector) -> Array:
        """Return the derivative of each arm's matrix in each parameter, (arms, parameters, K, K)."""
        if self.linear:
            return self._constant_slopes
        slopes, lags = np.zeros((self.arms, self.size, *self.lags.shape)), self.lags
        for arm, (variance, rho) in enumerate(params.reshape(-1, 2)):
            slopes[arm, 2 * arm : 2 * arm + 2] = rho**lags, variance * lags * rho ** np.maximum(lags - 1, 0)
        return slopes

    def curvature(self, params: Vector, gradients: Array) -> Matrix:
        """Return the second derivatives of the matrices, summed against a function's gradient in each."""
        total, lags = np.zeros((self.size, self.size)), self.lags
        for arm, (variance, rho) in enumerate([] if self.linear else params.reshape(-1, 2)):
            mixed = (gradients[arm] * lags * rho ** np.maximum(lags - 1, 0)).sum()
            twice = variance * (gradients[arm] * lags * (lags - 1) * rho ** np.maximum(lags - 2, 0)).sum()
            total[2 * arm : 2 * arm + 2, 2 * arm : 2 * arm + 2] = [[0, mixed], [mixed, twice]]
        return total
