"""Raking: the weights nearest to given ones, in the multiplicative sense, that reproduce known totals."""

import numpy as np

from mdlmiss.numerics._linalg import weighted_gram
from mdlmiss.numerics._newton import Point, minimize
from mdlmiss.numerics._types import Matrix, Vector


def rake(weights: Vector, variables: Matrix, totals: Vector) -> Vector | None:
    """Return w = weights exp(variables lambda) with w' variables = totals, or None if there are none."""

    def criterion(lam: Vector) -> Point:
        raked = weights * np.exp(variables @ lam)
        return Point(raked.sum() - totals @ lam, raked @ variables - totals, weighted_gram(variables, raked))

    found = minimize(criterion, np.zeros(len(totals)), max_steps=50)
    raked = weights * np.exp(variables @ found.params)
    # Where the totals are all but out of reach, the search ends with most rows' weights gone.
    return raked if found.converged and np.isfinite(raked).all() and np.median(raked / weights) > 0.1 else None
