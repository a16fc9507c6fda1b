"""An empirical likelihood of rows that are independent only between clusters."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import chdtrc

from mdlmiss.numerics._el import ElFit
from mdlmiss.numerics._linalg import solve
from mdlmiss.numerics._sandwich import sandwich, score_statistic, sum_by
from mdlmiss.numerics._types import Matrix, Rows, Vector


@dataclass(frozen=True)
class ClusteredRows:
    """The `fit` stays consistent, but its likelihood ratios are not chi-squared. These tests are."""

    fit: ElFit
    clusters: Rows

    @property
    def weights(self) -> Vector:
        return np.bincount(self.clusters, self.fit.weights)

    @property
    def df(self) -> int:
        return self.fit.df

    @property
    def dropped(self) -> int:
        return self.fit.dropped

    @property
    def has_ratios(self) -> bool:
        return self.fit.has_ratios

    @cached_property
    def statistic(self) -> float:
        """The score test of the combinations of moments that no parameter moves."""
        fit = self.fit
        slope = fit.moments.jacobian(fit.params).weighted(np.ones(len(self.clusters)))[fit.keep]
        spare = np.linalg.svd(slope / np.linalg.norm(slope, axis=0))[0][:, len(fit.params) :]
        rows = fit.moments.rows(fit.params)[:, fit.keep] @ spare
        return score_statistic(sum_by(rows, self.clusters)) if self.df else 0.0

    @property
    def pvalue(self) -> float:
        return float(chdtrc(self.df, self.statistic)) if self.df else 1.0

    def restricted(self, matrix: Matrix, values: Vector) -> float:
        """Scale the rows' likelihood ratio as clustering scales the Wald statistic."""
        gap = matrix @ self.fit.params[: matrix.shape[1]] - values
        rows = self.fit.influence()[:, : matrix.shape[1]] @ matrix.T
        plain, clustered = (gap @ solve(sandwich(rows, clusters), gap) for clusters in (None, self.clusters))
        return self.fit.restricted(matrix, values) * clustered / plain if plain else 0.0
