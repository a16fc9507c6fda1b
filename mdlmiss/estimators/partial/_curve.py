"""The fitted curve of a partially linear model, and its standard error."""

from dataclasses import dataclass

import numpy as np

from mdlmiss.numerics._sandwich import totals_of
from mdlmiss.numerics._types import Matrix, Rows, Vector
from mdlmiss.numerics.smoothing._smoother import Smoother
from mdlmiss.working._probability import Probability

_MOST_POINTS = 201


@dataclass(frozen=True)
class Window:
    bandwidth: float
    kernel: str

    def smoother(
        self, sources: Vector, targets: Vector, weights: Vector | None = None, binned: bool | None = None
    ) -> Smoother:
        return Smoother(
            sources[:, None],
            targets[:, None],
            self.bandwidth,
            weights=weights,
            degree=1,
            kernel=self.kernel,
            least=3.0,
            binned=binned,
        )


@dataclass(frozen=True)
class SmoothCurve:
    """The local linear regression of y - x' beta on z, in the rows of positive weight.

    `shift` is the part of each of the `residuals` that is proportional to 1 / pi.
    """

    window: Window
    z: Vector
    x: Matrix
    y: Vector
    weights: Vector
    params: Vector
    residuals: Vector
    influence: Matrix
    clusters: Rows | None
    probability: Probability
    shift: Vector
    limits: tuple[float, float]

    def _smoother(self, points: Vector) -> Smoother:
        # The choice of binning must not depend on the points, or a prediction would depend on its company.
        used = self.weights > 0
        return self.window.smoother(self.z[used], points, self.weights[used], binned=bool(used.sum() > 300))

    def values(self, points: Vector) -> Vector:
        used = self.weights > 0
        return (
            self._smoother(points)((self.y[used] - self.x[used] @ self.params)[:, None])[:, 0]
            if len(points)
            else points
        )

    def covariances(self, points: Vector) -> Matrix:
        """The sandwich accounts for the slopes and the probabilities."""
        if len(points) > _MOST_POINTS:
            grid = np.linspace(*self.limits, _MOST_POINTS)
            return np.column_stack([np.interp(points, grid, column) for column in self.covariances(grid).T])
        used, found, slopes = self.weights > 0, [], totals_of(self.influence, self.clusters)
        smoother, step = self._smoother(points), max(5_000_000 // len(self.z), 1)
        for start in range(0, len(points), step):
            picks = np.eye(len(points))[:, start : start + step]
            share = np.zeros((len(self.z), picks.shape[1]))
            share[used] = smoother.transpose(picks)
            rows = share * self.residuals[:, None] + self.probability.propagate(-share * self.shift[:, None])
            totals = totals_of(rows - self.influence @ (self.x[used].T @ share[used]), self.clusters)
            found.append(np.column_stack([(totals**2).sum(axis=0), totals.T @ slopes]))
        return np.vstack(found) if found else np.zeros((0, 1 + len(self.params)))
