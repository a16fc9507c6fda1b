"""Kernel estimates of the mean and covariance of incomplete features, given what is always observed."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Protocol

import numpy as np

from mdlmiss.numerics._family import BINOMIAL, GAUSSIAN
from mdlmiss.numerics._glm import Glm, fit_glm
from mdlmiss.numerics._regressors import Regressors
from mdlmiss.numerics._types import Mask, Matrix, Rows, Vector
from mdlmiss.numerics.smoothing._smoother import Smoother

_MOST_LEVERAGE = 0.7


class Regression(Protocol):
    """What is needed of a parametric fit; a Glm is one."""

    @property
    def mean(self) -> Vector: ...

    @property
    def leverage(self) -> Vector: ...

    def propagate(self, sensitivity: Matrix) -> Matrix: ...


@dataclass(frozen=True)
class Neighbours:
    """Smooths values in the `donors` rows to every row, over `positions` (n, d) and within exact `cells`."""

    donors: Mask
    positions: Matrix
    bandwidths: Vector | float
    least: float
    kernel: str = "gaussian"
    cells: Sequence[Rows | slice] = (slice(None),)

    def _smoothers(self, targets: Matrix) -> list[tuple[Rows | slice, Rows, Smoother]]:
        found: list[tuple[Rows | slice, Rows, Smoother]] = []
        for rows in self.cells:
            donors = np.arange(len(self.donors))[rows][self.donors[rows]]
            smoother = Smoother(
                self.positions[donors],
                targets[rows],
                self.bandwidths,
                kernel=self.kernel,
                least=self.least,
            )
            found.append((rows, donors, smoother))
        return found

    @cached_property
    def _own(self) -> list[tuple[Rows | slice, Rows, Smoother]]:
        return self._smoothers(self.positions)

    def smooth(self, values: Matrix, shift: Vector | None = None) -> Matrix:
        """Return the fit at each row's position, or at that position moved by `shift`."""
        fit = np.empty(values.shape)
        for rows, donors, smoother in self._own if shift is None else self._smoothers(self.positions + shift):
            fit[rows] = smoother(values[donors])
        return fit

    def transpose(self, sensitivity: Matrix) -> Matrix:
        pulled = np.zeros(sensitivity.shape)
        for rows, donors, smoother in self._own:
            pulled[donors] = smoother.transpose(sensitivity[rows])
        return pulled

    @cached_property
    def inflation(self) -> Vector:
        """1 / (1 - a donor's weight in its own fit); 0 in other rows."""
        inflation = np.zeros(len(self.donors))
        for rows, donors, smoother in self._own:
            inflation[donors] = 1 / (1 - np.clip(smoother.own_weights(self.donors[rows]), 0, _MOST_LEVERAGE))
        return inflation

    def gradients(self, values: Matrix) -> list[Matrix]:
        """Return the fit's slope along each axis, by differences two bandwidths to either side."""
        steps = 2 * np.diag(np.broadcast_to(self.bandwidths, self.positions.shape[1]))
        return [(self.smooth(values, step) - self.smooth(values, -step)) / (2 * step.max()) for step in steps]


@dataclass(frozen=True)
class Conditional:
    """The mean of each column of `values` (n, q): its regression in `bases`, if any, plus smoothed residuals."""

    values: Matrix
    neighbours: Neighbours
    bases: Sequence[Regression] = ()

    @cached_property
    def left(self) -> Matrix:
        """What the regressions leave to be smoothed."""
        return self.values - np.column_stack([base.mean for base in self.bases]) if self.bases else self.values

    @cached_property
    def smoothed(self) -> Matrix:
        return self.neighbours.smooth(self.left)

    @cached_property
    def fitted(self) -> Matrix:
        return self.values - self.left + self.smoothed

    @cached_property
    def _base_inflation(self) -> Vector:
        return 1 / (1 - np.clip(self.bases[0].leverage, 0, _MOST_LEVERAGE))

    @cached_property
    def inflation(self) -> Vector:
        """The factor that turns a donor's residual into its leave-one-out residual; 0 in other rows."""
        return self.neighbours.inflation * (self._base_inflation if self.bases else 1.0)

    @cached_property
    def _gradients(self) -> list[Matrix]:
        return self.neighbours.gradients(self.left)

    def propagate(self, column: int, sensitivity: Matrix, moves: list[Matrix] | None = None) -> Matrix:
        """Return the rows that account for the fit, given a statistic's derivative in one fitted column.

        The statistic's derivative in each row's position along each axis is added to `moves`.
        """
        pulled = self.neighbours.transpose(sensitivity)
        rows = pulled * ((self.values - self.fitted)[:, column] * self.inflation)[:, None]
        net = sensitivity - pulled
        if self.bases:
            rows += self.bases[column].propagate(net) * self._base_inflation[:, None]
        for axis, move in enumerate(moves or ()):
            move += net * self._gradients[axis][:, column, None]
        return rows


def pairs(count: int) -> list[tuple[int, int]]:
    return list(combinations_with_replacement(range(count), 2))


def products(values: Matrix) -> Matrix:
    return np.column_stack([values[:, m] * values[:, n] for m, n in pairs(values.shape[1])])


@dataclass(frozen=True)
class FeatureMoments:
    """Conditional moments of d features. `second` is the mean of the products of what `first` smooths.

    It is None for the indicators of one category, whose covariance follows from their means.
    """

    first: Conditional
    second: Conditional | None

    @property
    def mean(self) -> Matrix:
        return self.first.fitted

    @cached_property
    def cov(self) -> Matrix:
        """A column for each of `pairs`."""
        if self.second is None:
            return np.column_stack(
                [self.mean[:, m] * ((m == n) - self.mean[:, n]) for m, n in pairs(self.mean.shape[1])]
            )
        return self.second.fitted - products(self.first.smoothed)

    def propagate(
        self,
        by_mean: Callable[[int], Matrix],
        by_cov: Callable[[int, int], Matrix],
        moves: list[Matrix] | None = None,
    ) -> Matrix:
        """Account for the smoothing, given a statistic's derivatives in each mean and each covariance."""
        means = [by_mean(m) for m in range(self.mean.shape[1])]
        rows = np.zeros(means[0].shape)
        centre = self.mean if self.second is None else self.first.smoothed
        for column, (m, n) in enumerate(pairs(len(means))):
            sensitivity = by_cov(m, n)
            if self.second is not None:
                rows += self.second.propagate(column, sensitivity)
            elif m == n:
                means[m] = means[m] + sensitivity
            means[m] = means[m] - sensitivity * centre[:, n, None]
            means[n] = means[n] - sensitivity * centre[:, m, None]
        for m, sensitivity in enumerate(means):
            rows += self.first.propagate(m, sensitivity, moves)
        return rows


def local_averages(features: Matrix, neighbours: Neighbours, for_products: Neighbours | None = None) -> FeatureMoments:
    """Average the features and their products among the neighbours."""
    second = Conditional(products(features), for_products or neighbours)
    return FeatureMoments(Conditional(features, neighbours), second)


def are_indicators(features: Matrix) -> bool:
    """Say whether the columns mark classes that exclude each other."""
    return bool(((features == 0) | (features == 1)).all() and (features.sum(axis=1) <= 1).all())


def regress(x: Matrix, values: Vector, donors: Mask) -> Glm:
    """Regress on x among the donors: by logistic regression for an indicator, else by least squares."""
    binary = bool(((values == 0) | (values == 1))[donors].all())
    return fit_glm(Regressors(x), values, BINOMIAL if binary else GAUSSIAN, donors)


def corrected_regressions(
    features: Matrix, bases: Sequence[Regression], spread: Matrix, neighbours: Neighbours
) -> FeatureMoments:
    """Add smoothed residuals to the features' regressions, and to a regression of their products on `spread`."""
    first = Conditional(features, neighbours, bases)
    if are_indicators(features[neighbours.donors]):
        return FeatureMoments(first, None)
    squares = products(first.left)
    models = [fit_glm(Regressors(spread), column, GAUSSIAN, neighbours.donors) for column in squares.T]
    return FeatureMoments(first, Conditional(squares, neighbours, models))
