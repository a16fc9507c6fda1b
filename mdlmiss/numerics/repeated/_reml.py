"""Restricted maximum likelihood, with the derivatives of Wolfinger, Tobias and Sall (1994).

Subject i has the precision W, 0 at missed visits. With A = W X, u = W (y - X beta) and Phi = (sum X' A)^-1, every
derivative is a sum over patterns of traces of K by K matrices.
"""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from mdlmiss.errors import MdlmissError
from mdlmiss.numerics._linalg import inverse
from mdlmiss.numerics._newton import minimize
from mdlmiss.numerics._types import Array, Matrix, Vector
from mdlmiss.numerics.repeated._patterns import Patterns, inverses
from mdlmiss.numerics.repeated._structures import Structure

_NUMBERS_AT_ONCE = 2_000_000


@dataclass
class Reml:
    """Minus the restricted log-likelihood at some covariance `params`, infinite if they are impossible.

    With `scoring`, the Hessian is its expectation, which is the safer guide far from the maximum.
    """

    data: Patterns
    structure: Structure
    scoring: bool
    params: Vector

    def __post_init__(self) -> None:
        data, self.value = self.data, np.inf
        self.matrices = self.structure.matrices(self.params)
        x, y = data.values[:, :, : data.width], data.values[:, :, -1:]
        try:
            np.linalg.cholesky(self.matrices)
            self.precisions, determinants = inverses(self.matrices[data.arm], data.seen)
            own = self.precisions[data.pattern]
            self.a = own @ x
            signed = (self.a * data.sign[:, None, None]).reshape(-1, data.width)
            information = signed.T @ x.reshape(signed.shape)
            self.cov = inverse(information)
        except (np.linalg.LinAlgError, MdlmissError):
            return
        self.beta = self.cov @ (signed.T @ y.ravel())
        residuals = y - x @ self.beta[:, None]
        self.u = own @ residuals
        df = data.counts @ data.seen.sum(axis=1) - data.width
        twice = data.counts @ determinants + data.sign @ (residuals * self.u).sum(axis=(1, 2))
        self.value = float(twice + np.linalg.slogdet(information)[1] + df * np.log(2 * np.pi)) / 2

    @cached_property
    def slopes(self) -> Array:
        return self.structure.slopes(self.params)

    @cached_property
    def _spreads(self) -> tuple[Array, Array]:
        """The sums of A Phi A' and of u u' in each pattern."""
        totals = self.data.totals
        return totals(self.a @ self.cov @ self.a.swapaxes(1, 2)), totals(self.u * self.u.swapaxes(1, 2))

    @cached_property
    def _expected(self) -> Array:
        return self.data.counts[:, None, None] * self.precisions

    @cached_property
    def _in_matrices(self) -> Array:
        """The gradient in each arm's matrix."""
        each = (self._expected - sum(self._spreads)) / 2
        return np.array([each[self.data.arm == arm].sum(axis=0) for arm in range(self.structure.arms)])

    @cached_property
    def gradient(self) -> Vector:
        return np.einsum("ajkl,akl->j", self.slopes, self._in_matrices)

    @cached_property
    def _forms(self) -> Array:
        """For each parameter, with the derivative D, the sum of [A u]' D [A u]."""
        data, both = self.data, np.concatenate([self.a, self.u], axis=2)
        visits, width = both.shape[1:]
        total = np.zeros((len(self.params), width * width))
        for arm, slopes in enumerate(self.slopes):
            own = data.arm[data.pattern] == arm
            flat = both[own].reshape(-1, visits * width)
            products = ((flat.T * data.sign[own]) @ flat).reshape(visits, width, visits, width).swapaxes(1, 2)
            total += slopes.reshape(len(slopes), -1) @ products.reshape(visits * visits, -1)
        return total.reshape(-1, width, width)

    @property
    def forms(self) -> Array:
        """Minus the derivatives of the inverse of Phi."""
        return self._forms[:, :-1, :-1]

    def chunks(self) -> list[Array]:
        """Split the patterns so that a matrix for each of them and each parameter fits in memory."""
        count = len(self.data.seen)
        return np.array_split(np.arange(count), min(count, 1 + count * self.slopes[0].size // _NUMBERS_AT_ONCE))

    @cached_property
    def hessian(self) -> Matrix:
        fitted, squares = self._spreads
        middle = self._expected - 2 * fitted if self.scoring else 2 * (fitted + squares) - self._expected
        count, moved = len(self.params), self.cov @ self.forms
        total = (1 if self.scoring else -1) * moved.reshape(count, -1) @ moved.swapaxes(1, 2).reshape(count, -1).T
        for some in self.chunks():
            slopes = self.slopes[self.data.arm[some]].swapaxes(0, 1)
            total += (slopes @ self.precisions[some]).reshape(count, -1) @ (middle[some] @ slopes).reshape(count, -1).T
        if self.scoring:
            return total / 2
        pulls = self._forms[:, :-1, -1]
        return total / 2 - pulls @ self.cov @ pulls.T + self.structure.curvature(self.params, self._in_matrices)


def fit_reml(data: Patterns, structure: Structure, start: Vector, *, near: bool = False) -> tuple[Reml, bool]:
    """Return the maximum, and whether it was reached. Fisher scoring goes first, unless the start is `near` it."""
    criterion = partial(Reml, data, structure)
    if not np.isfinite((state := criterion(False, start)).value):
        return state, False
    if not near:
        rough = minimize(partial(criterion, True), start, tolerance=0.1, max_steps=50)
        start = rough.state.params
    found = minimize(partial(criterion, False), start, tolerance=1e-6 if near else 1e-9, max_steps=60)
    state = criterion(False, found.params)
    return state, found.converged and bool(np.isfinite(state.value))
