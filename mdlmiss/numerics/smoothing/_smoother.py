"""Weighted Nadaraya-Watson and local linear smoothers, as linear maps with their transposes."""

from dataclasses import dataclass

import numpy as np

from mdlmiss.numerics._linalg import columns
from mdlmiss.numerics._types import Mask, Matrix, Rows, Vector
from mdlmiss.numerics.smoothing._sums import KERNELS, Kernel, Sums, kernel_sums

_FARTHEST = 3.0


@dataclass(frozen=True)
class _Level:
    """The sums at one bandwidth, for the targets that use them, and how much of them each takes."""

    sums: Sums
    targets: Rows | slice
    share: Matrix


def _levels(sources: Matrix, targets: Matrix, kernel: Kernel, least: float, binned: bool | None) -> list[_Level]:
    """Return the sums at doubling bandwidths, the first of them for every target."""
    ones, needy, width = np.ones((len(sources), 1)), np.arange(len(targets)), 1.0
    sums = kernel_sums(sources, targets, kernel, binned=binned)
    mass = sums.forward(ones)[:, 0]
    if (mass >= least).all():
        return [_Level(sums, slice(None), np.ones((1, 1)))]
    levels = [_Level(sums, slice(None), (mass >= least)[:, None].astype(float))]
    while (short := mass < least).any():
        needy, before, width = needy[short], mass[short], 2 * width
        sums = kernel_sums(sources / width, targets[needy] / width, kernel, binned=binned)
        mass = sums.forward(ones)[:, 0]
        full = mass >= least
        share = np.divide(least - before, mass - before, out=np.zeros(len(mass)), where=full)
        levels[-1].share[short, 0] = full * (1 - share)
        levels.append(_Level(sums, needy, share[:, None]))
    return [levels[0], *(level for level in levels[1:] if level.share.any())]


class Smoother:
    """The map from values at `sources` (n, d) to their local fit at `targets` (m, d).

    A window that holds less than `least` sources' worth of kernel mass doubles until it holds more, and
    the last two widths are blended to hold just that. The fit is therefore defined everywhere, continuous
    in the points, and the textbook one wherever the window is full enough. A local line is followed for at
    most three standard deviations of the window's sources. Mass is counted without the `weights`.
    """

    def __init__(
        self,
        sources: Matrix,
        targets: Matrix,
        bandwidths: Vector | float,
        *,
        weights: Vector | None = None,
        degree: int = 0,
        kernel: str = "gaussian",
        least: float = 1.0,
        binned: bool | None = None,
    ) -> None:
        sources, targets = np.asfortranarray(sources), np.asfortranarray(targets)
        centre, extent = sources.mean(axis=0), np.ptp(sources, axis=0)
        sources, targets = sources - centre, targets - centre
        widths = np.maximum(bandwidths, 1e-9 * extent)
        self._size = len(targets)
        self._levels = _levels(
            sources / widths, targets / widths, KERNELS[kernel], min(least, len(sources) / 2), binned
        )
        # Lines are fitted in units of the window, or of the data if the window is wider.
        units = np.where(extent > 0, np.minimum(widths, extent), widths)
        ones, targets = np.ones((len(sources), 1)), targets / units
        self._basis = columns([ones[:, 0], *(sources / units).T]) if degree else ones
        self._weighted = self._basis if weights is None else self._basis * weights[:, None]
        self._coefficients = self._local_fit(targets)

    def _forward(self, values: Matrix) -> Matrix:
        total = self._levels[0].sums.forward(values)
        total *= self._levels[0].share
        for level in self._levels[1:]:
            total[level.targets] += level.share * level.sums.forward(values)
        return total

    def _backward(self, values: Matrix) -> Matrix:
        total = self._levels[0].sums.backward(self._levels[0].share * values)
        for level in self._levels[1:]:
            total += level.sums.backward(level.share * values[level.targets])
        return total

    def _local_fit(self, targets: Matrix) -> Matrix:
        """Return c for which a source's weight at a target is its kernel weight times c' (1, position)."""
        sums = self._forward(self._weighted)
        total = sums[:, :1]
        if sums.shape[1] == 1:
            return 1 / total
        mean, positions = sums[:, 1:] / total, self._basis[:, 1:]

        def spread(a: int, b: int) -> Vector:
            second = self._forward(self._weighted[:, [a + 1]] * positions[:, [b]])[:, 0] / total[:, 0]
            return second - mean[:, a] * mean[:, b]

        gap = targets - mean
        floor = 1e-8 + 1e-12 * (mean**2).sum(axis=1)
        if gap.shape[1] == 1:
            tilt = gap / np.maximum(spread(0, 0), floor)[:, None]
        else:
            a, b, c = np.maximum(spread(0, 0), 0) + floor, spread(0, 1), np.maximum(spread(1, 1), 0) + floor
            tilt = np.column_stack([c * gap[:, 0] - b * gap[:, 1], a * gap[:, 1] - b * gap[:, 0]])
            tilt /= np.maximum(a * c - b * b, floor**2)[:, None]
        tilt /= np.maximum((tilt * gap).sum(axis=1) / _FARTHEST**2, 1.0)[:, None]
        return columns([1 - np.einsum("ja,ja->j", tilt, mean), *tilt.T]) / total

    def __call__(self, values: Matrix) -> Matrix:
        """Smooth each column of `values` (n, q)."""
        fit = np.zeros((self._size, values.shape[1]))
        for coefficient, weighted in zip(self._coefficients.T, self._weighted.T, strict=True):
            fit += coefficient[:, None] * self._forward(weighted[:, None] * values)
        return fit

    def transpose(self, values: Matrix) -> Matrix:
        """Given a statistic's derivative (m, q) in each fitted value, return its derivative in each source's."""
        total = np.zeros((len(self._basis), values.shape[1]))
        for coefficient, weighted in zip(self._coefficients.T, self._weighted.T, strict=True):
            total += weighted[:, None] * self._backward(coefficient[:, None] * values)
        return total

    def own_weights(self, rows: Mask | slice) -> Vector:
        """Return each source's weight in its own fit, where the targets `rows` are the sources in order."""
        mass = np.zeros((self._size, 1))
        for level in self._levels:
            mass[level.targets] += level.share
        return mass[rows, 0] * (self._coefficients[rows] * self._weighted).sum(axis=1)
