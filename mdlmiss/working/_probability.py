"""The probability of being observed: fitted, or known."""

from dataclasses import dataclass

import numpy as np

from mdlmiss.numerics._family import Link, binomial
from mdlmiss.numerics._glm import Glm, fit_glm
from mdlmiss.numerics._regressors import Regressors
from mdlmiss.numerics._types import Mask, Matrix, Vector


@dataclass(frozen=True)
class Probability:
    """Each row's probability of being observed. `model` is None when nothing was estimated."""

    observed: Mask
    values: Vector
    model: Glm | None = None

    @property
    def weights(self) -> Vector:
        """R / pi."""
        return np.divide(1.0, self.values, out=np.zeros(len(self.values)), where=self.observed)

    @property
    def scores(self) -> Matrix:
        return np.zeros((len(self.values), 0)) if self.model is None else self.model.scores

    def propagate(self, log_sensitivity: Matrix) -> Matrix:
        """Return the rows that account for the fit, given a statistic's derivative in each log probability."""
        if self.model is None:
            return np.zeros(log_sensitivity.shape)
        return self.model.propagate(log_sensitivity * self.weights[:, None])


def fit_probability(rows: Regressors, observed: Mask, link: Link) -> Probability:
    model = fit_glm(rows, observed.astype(float), binomial(link))
    return Probability(observed, model.mean, model)
