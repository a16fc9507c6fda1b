"""Kernel estimates of the mean and covariance of incomplete features, given what is always observed."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np

from mdlmiss.numerics._family import BINOMIAL, GAUSSIAN
from mdlmiss.numerics._glm import Glm, fit_glm
from mdlmiss.numerics._types import Mask, Matrix, Rows, Vector
from mdlmiss.numerics.smoothing._smoother import Smoother

_MOST_LEVERAGE = 0.7


@dataclass(frozen=True)
class Neighbours:
    """Smooths values in the `donors` rows to every row, over `positions` (n, d) and within exact `cells`."""

    donors: Mask
    positions: Matrix
    bandwidths: Vector | float
    least: float
    degree: int = 0
    kernel: str = "gaussian"
    cells: Sequence[Rows] | None = None

    def _smoothers(self, targets: Matrix) -> list[tuple[Rows | slice, Rows, Smoother]]:
        found: list[tuple[Rows | slice, Rows, Smoother]] = []
        for rows in self.cells or [slice(None)]:
            donors = np.arange(len(self.donors))[rows][self.donors[rows]]
            smoother = Smoother(
                self.positions[donors],
                targets[rows],
                self.bandwidths,
                degree=self.degree,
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
        """The factor that turns a donor's residual into its leave-one-out residual; 0 in other rows."""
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
    bases: Sequence[Glm] = ()

    @cached_property
    def _left(self) -> Matrix:
        return (
            self.values - np.column_stack([base.mean for base in self.bases]) if self.bases else self.values
        )

    @cached_property
    def fitted(self) -> Matrix:
        return self.values - self._left + self.neighbours.smooth(self._left)

    @cached_property
    def _gradients(self) -> list[Matrix]:
        return self.neighbours.gradients(self._left)

    def propagate(self, column: int, sensitivity: Matrix, moves: list[Matrix] | None = None) -> Matrix:
        """Return the rows that account for the fit, given a statistic's derivative in one fitted column.

        The statistic's derivative in each row's position along each axis is added to `moves`.
        """
        pulled = self.neighbours.transpose(sensitivity)
        rows = pulled * ((self.values - self.fitted)[:, column] * self.neighbours.inflation)[:, None]
        net = sensitivity - pulled
        if self.bases:
            rows += self.bases[column].propagate(net)
        for axis, move in enumerate(moves or ()):
            move += net * self._gradients[axis][:, column, None]
        return rows


def pairs(count: int) -> list[tuple[int, int]]:
    return list(combinations_with_replacement(range(count), 2))


def products(values: Matrix) -> Matrix:
    return np.column_stack([values[:, m] * values[:, n] for m, n in pairs(values.shape[1])])


@dataclass(frozen=True)
class FeatureMoments:
    """Conditional moments of d features. `second` is of their products: centred at `first`, or `raw`."""

    first: Conditional
    second: Conditional
    raw: bool

    @property
    def mean(self) -> Matrix:
        return self.first.fitted

    @cached_property
    def cov(self) -> Matrix:
        """A column for each of `pairs`."""
        return self.second.fitted - products(self.mean) if self.raw else self.second.fitted

    def propagate(
        self,
        by_mean: Callable[[int], Matrix],
        by_cov: Callable[[int, int], Matrix],
        moves: list[Matrix] | None = None,
    ) -> Matrix:
        """Account for the smoothing, given a statistic's derivatives in each mean and each covariance."""
        means = [by_mean(m) for m in range(self.mean.shape[1])]
        rows = np.zeros(means[0].shape)
        for column, (m, n) in enumerate(pairs(len(means))):
            sensitivity = by_cov(m, n)
            rows += self.second.propagate(column, sensitivity, moves if self.raw else None)
            if self.raw:
                means[m] = means[m] - sensitivity * self.mean[:, n, None]
                means[n] = means[n] - sensitivity * self.mean[:, m, None]
        for m, sensitivity in enumerate(means):
            rows += self.first.propagate(m, sensitivity, moves)
        return rows


def local_averages(
    features: Matrix, neighbours: Neighbours, for_products: Neighbours | None = None
) -> FeatureMoments:
    """Average the features and their products among the neighbours."""
    second = Conditional(products(features), for_products or neighbours)
    return FeatureMoments(Conditional(features, neighbours), second, raw=True)


def regress(x: Matrix, values: Vector, donors: Mask) -> Glm:
    """Regress on x among the donors: by logistic regression for an indicator, else by least squares."""
    binary = bool(((values == 0) | (values == 1))[donors].all())
    return fit_glm(x, values, BINOMIAL if binary else GAUSSIAN, donors)


def corrected_regressions(
    features: Matrix, bases: Sequence[Glm], spread: Matrix, neighbours: Neighbours
) -> FeatureMoments:
    """Add smoothed residuals to the features' regressions, and to a regression of their products on `spread`."""
    first = Conditional(features, neighbours, bases)
    squares = products(features - first.fitted)
    models = [fit_glm(spread, column, GAUSSIAN, neighbours.donors) for column in squares.T]
    return FeatureMoments(first, Conditional(squares, neighbours, models), raw=False)
