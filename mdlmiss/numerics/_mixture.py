"""The likelihood of a two-phase sample, maximised over the law of the incomplete covariates.

In a cell, P(Z = z_k | X) = sum_j B_j(X) p_kj. With one function B = 1 that is the free law of Zhao, Lawless and McLeish
(2009), and with B-splines the sieve of Tao, Zeng and Lin (2017). p is fitted by EM, with the squared extrapolation of
Varadhan and Roland (2008).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mdlmiss.numerics._family import LOGIT
from mdlmiss.numerics._linalg import inverse, is_positive_definite, solve
from mdlmiss.numerics._newton import Point, minimize
from mdlmiss.numerics._types import Array, Matrix, Rows, Vector

_MOST_CYCLES = 2000
_STEP = 0.02


@dataclass(frozen=True)
class Cell:
    """Rows `outside` phase 2 have the `basis` B, and at value k the design sum_m `values`[k, m] `loadings`[m].

    The rows `inside` have the value numbered `points`, and the basis `inside_basis`.
    """

    inside: Rows
    points: Rows
    inside_basis: Matrix
    outside: Rows
    basis: Matrix
    loadings: Array
    values: Matrix

    def counts(self) -> Matrix:
        counts = np.zeros((len(self.values), self.basis.shape[1]))
        np.add.at(counts, self.points, self.inside_basis)
        return counts


@dataclass(frozen=True)
class Profile:
    """Each row's log-likelihood, and the gradient of their sum."""

    rows: Vector
    gradient: Vector


class Mixture:
    """`x` is known in phase 2. A `normal` outcome's last parameter is log sigma, and any other is logistic."""

    def __init__(self, x: Matrix, y: Vector, offset: Vector, normal: bool, cells: Sequence[Cell]) -> None:
        self.x, self.y, self.offset, self.normal, self.cells = x, y, offset, normal, cells
        self.counts = [cell.counts() for cell in cells]
        self.laws = [counts / counts.sum(axis=0) for counts in self.counts]
        self.settled = True

    def _density(self, y: Array, eta: Array, params: Vector) -> tuple[Array, Array]:
        """Return the log-density and its derivative in the linear predictor, which may be overwritten."""
        if not self.normal:
            pull = y - LOGIT.mean(eta)
            return np.log(np.maximum(1 - np.abs(pull), 1e-300)), pull
        pull = np.subtract(y, eta, out=eta)
        logs = pull * pull
        logs *= -0.5 * np.exp(-2 * params[-1])
        logs -= params[-1]
        pull *= np.exp(-2 * params[-1])
        return logs, pull

    def profile(self, params: Vector) -> Profile:
        beta, rows, gradient = params[: self.x.shape[1]], np.zeros(len(self.y)), np.zeros(len(params))
        self.settled = True
        for c, cell in enumerate(self.cells):
            x, inside, outside = self.x[cell.inside], cell.inside, cell.outside
            own, pull = self._density(self.y[inside], x @ beta + self.offset[inside], params)
            slopes = (cell.loadings @ beta).T
            slopes[:, 0] += self.offset[outside]  # the first feature is 1
            eta = slopes @ cell.values.T
            logs, pulls = self._density(self.y[outside, None], eta, params)
            top = logs.max(axis=1, keepdims=True)
            densities = np.exp(logs - top, out=logs)
            if not np.isfinite(top).all():
                return Profile(rows - np.inf, gradient)
            law = self.laws[c] = self._fitted(densities, cell.basis, self.counts[c], self.laws[c])
            densities *= cell.basis @ law.T
            total = densities.sum(axis=1, keepdims=True)
            rows[inside] = own + (cell.inside_basis * np.log(law[cell.points] + 1e-300)).sum(axis=1)
            rows[outside] = (np.log(total) + top)[:, 0]
            densities *= pulls
            gradient[: len(beta)] += pull @ x + np.einsum("um,mup->p", densities @ cell.values / total, cell.loadings)
            if self.normal:
                squares = pull @ pull + (np.einsum("uk,uk->u", densities, pulls) / total[:, 0]).sum()
                gradient[-1] += squares * np.exp(2 * params[-1]) - len(inside) - len(outside)
        return Profile(rows, gradient)

    def _fitted(self, densities: Matrix, basis: Matrix, counts: Matrix, law: Matrix) -> Matrix:
        def step(law: Matrix) -> tuple[Matrix, float]:
            """Return the next law, and the log-likelihood of this one."""
            total = ((densities @ law) * basis).sum(axis=1, keepdims=True) + 1e-300
            mass = counts + law * (densities.T @ (basis / total))
            return mass / mass.sum(axis=0), np.log(total).sum() + (counts * np.log(law + 1e-300)).sum()

        for _ in range(_MOST_CYCLES):
            first, _ = step(law)
            move = first - law
            if np.abs(move).sum(axis=0).max() < 1e-9:
                return first
            second, value = step(first)
            bend = second - first - move
            length, start, law = max(np.sqrt((move**2).sum() / ((bend**2).sum() + 1e-300)), 1.0), law, second
            while length > 1.1:
                leap = start + 2 * length * move + length**2 * bend
                if (leap[counts > 0] > 0).all() and (found := step(leap))[1] >= value - 1e-9:
                    law = found[0]
                    break
                length = (length + 1) / 2 if length < 4 else length / 2
        self.settled = False
        return law

    def derivatives(self, params: Vector, root: Matrix) -> tuple[Matrix, Matrix]:
        """Return the rows' scores and the information, by central differences along the columns of `root`."""
        pairs = [[self.profile(params + side * _STEP * column) for side in (1, -1)] for column in root.T]
        scores = solve(root.T, np.array([(above.rows - below.rows) / (2 * _STEP) for above, below in pairs])).T
        information = solve(
            root.T, np.array([(below.gradient - above.gradient) / (2 * _STEP) for above, below in pairs])
        )
        return scores, (information + information.T) / 2


class _Criterion:
    """Minus the profile log-likelihood. Its curvature is learnt from successive gradients, as in BFGS."""

    def __init__(self, model: Mixture, information: Matrix) -> None:
        self.model, self.information = model, information
        self.last: tuple[Vector, Point] | None = None

    def __call__(self, params: Vector) -> Point:
        found = self.model.profile(params)
        point = Point(-found.rows.sum(), -found.gradient, self.information)
        if self.last is not None and np.isfinite(point.value):
            move, change = params - self.last[0], point.gradient - self.last[1].gradient
            if move @ change > 0:
                pulled = self.information @ move
                self.information = (
                    self.information
                    + np.outer(change, change) / (move @ change)
                    - np.outer(pulled, pulled) / (move @ pulled)
                )
        if self.last is None or point.value <= self.last[1].value + 1e-7:
            self.last = params, point
        return replace(point, hessian=self.information)


def fit_mixture(model: Mixture, start: Vector, cov: Matrix) -> tuple[Vector, Matrix, Matrix, bool]:
    """Return the maximum of the profile likelihood, the scores and information there, and whether it was reached.

    `cov` is a rough covariance of the estimate.
    """
    criterion = _Criterion(model, inverse(cov))
    found = minimize(criterion, start, tolerance=1e-10)
    scores, information = model.derivatives(found.params, inverse(np.linalg.cholesky(criterion.information).T))
    return found.params, scores, information, found.converged and model.settled and is_positive_definite(information)
