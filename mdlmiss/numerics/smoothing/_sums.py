"""Sums of a product kernel between two sets of points, directly or by linear binning.

Points are in bandwidths, (n, d), and each kernel is 1 at its centre.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy import ndimage, sparse

from mdlmiss.errors import MdlmissError
from mdlmiss.numerics._types import Array, Matrix

_DIRECT_PAIRS = {1: 100_000, 2: 3_000_000}  # by dimension; a grid in more than two would be too large
_CHUNK_PAIRS = 4_000_000
_MOST_PAIRS = 1e9
_MOST_NODES = 2_000_000


@dataclass(frozen=True)
class Kernel:
    """`reach` is where it vanishes, `spacing` that of the grid for binning, and `canonical` the bandwidth
    that smooths as much as a Gaussian kernel's 1."""

    shape: Callable[[Array], Array]
    reach: float
    spacing: float
    canonical: float


KERNELS = {
    "gaussian": Kernel(lambda u: np.exp(-0.5 * u * u), 7.0, 0.2, 1.0),
    "quartic": Kernel(lambda u: np.maximum(1 - u * u, 0.0) ** 2, 1.0, 0.06, 2.6226),
}


class Sums(Protocol):
    """The matrix K[t, s] of kernel values between targets and sources."""

    def forward(self, values: Matrix) -> Matrix:
        """Return K values."""

    def backward(self, values: Matrix) -> Matrix:
        """Return K' values."""


def kernel_sums(sources: Matrix, targets: Matrix, kernel: Kernel, *, binned: bool | None = None) -> Sums:
    pairs, dimensions = len(sources) * len(targets), sources.shape[1]
    if binned or (binned is None and pairs > _DIRECT_PAIRS.get(dimensions, np.inf)):
        return _Binned(sources, targets, kernel)
    if pairs > _MOST_PAIRS:
        raise MdlmissError(
            f"A product kernel in {dimensions} continuous variables would weigh {pairs:.1e} pairs of rows, too many "
            "to hold or recompute. Use a single-index or parametric method, or at most two continuous variables."
        )
    return _Direct(sources, targets, kernel)


class _Direct:
    def __init__(self, sources: Matrix, targets: Matrix, kernel: Kernel) -> None:
        self.sources, self.targets, self.kernel = sources, targets, kernel
        size = max(_CHUNK_PAIRS // len(sources), 1)
        self.chunks = [slice(start, start + size) for start in range(0, len(targets), size)]
        self.whole: Matrix | None = None
        self.whole = self._matrix(self.chunks[0]) if len(self.chunks) == 1 else None

    def _matrix(self, chunk: slice) -> Matrix:
        if self.whole is not None:
            return self.whole
        matrix = np.ones((len(self.targets[chunk]), len(self.sources)))
        for target, source in zip(self.targets[chunk].T, self.sources.T, strict=True):
            matrix *= self.kernel.shape(np.minimum(np.abs(target[:, None] - source), 25.0))
        return matrix

    def forward(self, values: Matrix) -> Matrix:
        return np.vstack([self._matrix(chunk) @ values for chunk in self.chunks])

    def backward(self, values: Matrix) -> Matrix:
        return np.sum([self._matrix(chunk).T @ values[chunk] for chunk in self.chunks], axis=0)


class _Binned:
    """Spreads the sources on a grid, convolves there, and interpolates to the targets."""

    def __init__(self, sources: Matrix, targets: Matrix, kernel: Kernel) -> None:
        points, spacing = np.hstack([sources.T, targets.T]).T, kernel.spacing
        while True:
            reach = int(np.ceil(kernel.reach / spacing))
            axes = [_axis(column / spacing, reach) for column in points.T]
            self.shape = tuple(int(node.max()) + 2 for node, _ in axes)
            if np.prod(self.shape, dtype=float) <= _MOST_NODES:
                break
            spacing *= 1.5
        self.weights = kernel.shape(spacing * np.arange(-reach, reach + 1))

        def spread(rows: slice) -> sparse.csr_array:
            nodes, shares = list[Any]([np.int32(0)]), list[Any]([1.0])
            for (node, part), size in zip(axes, self.shape, strict=True):
                sides = 1 - part[rows], part[rows]
                nodes = [corner * np.int32(size) + up + node[rows] for corner in nodes for up in (0, 1)]
                shares = [share * side for share in shares for side in sides]
            data, columns = (np.column_stack(corners).ravel() for corners in (shares, nodes))
            starts = np.arange(0, len(data) + 1, len(nodes), dtype=np.int32 if len(data) < 2**31 else np.int64)
            return sparse.csr_array((data, columns, starts), shape=(len(starts) - 1, int(np.prod(self.shape))))

        self.sources, self.targets = spread(slice(len(sources))), spread(slice(len(sources), None))

    def _convolve(self, masses: Matrix) -> Matrix:
        grid = masses.reshape(*self.shape, -1)
        for axis in range(len(self.shape)):
            grid = ndimage.correlate1d(grid, self.weights, axis=axis, mode="constant")
        return grid.reshape(masses.shape)

    def forward(self, values: Matrix) -> Matrix:
        return self.targets @ self._convolve(self.sources.T @ values)

    def backward(self, values: Matrix) -> Matrix:
        return self.sources @ self._convolve(self.targets.T @ values)


def _axis(positions: Array, reach: int) -> tuple[Array, Array]:
    """Return the node below each position and the distance to it. Gaps wider than the kernel are closed up."""
    below = np.floor(positions)
    nodes = below - below.min()
    if nodes.max() > 1000:
        occupied = np.flatnonzero(np.bincount(nodes.astype(np.intp))) if nodes.max() < 1e7 else np.unique(nodes)
        gaps = np.diff(occupied, prepend=0)
        if gaps.max() > 4 * reach:
            closed = np.cumsum(np.minimum(gaps, reach + 2))
            if occupied[-1] < min(len(nodes), 1e7 - 1):
                nodes = np.bincount(occupied, closed)[nodes.astype(np.intp)]
            else:
                nodes = closed[np.searchsorted(occupied, nodes)]
    return nodes.astype(np.int32), positions - below
