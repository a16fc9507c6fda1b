"""The direct plug-in bandwidth of Ruppert, Sheather and Wand (1995) for local linear regression."""

from itertools import pairwise

import numpy as np

from mdlmiss.numerics._types import Matrix, Vector

_BINS = 401
_TRIM = 0.01


def plug_in_bandwidth(x: Vector, y: Vector) -> float:
    """Return the bandwidth of a Gaussian kernel: (sigma^2 range / (2 sqrt(pi) n mean(m''^2)))^(1/5).

    Quartics on blocks, chosen by Mallows' Cp, give pilot bandwidths for a local cubic estimate of m'' and
    a local linear one of sigma^2. The outer 1% of x is trimmed, and the result is kept between a
    hundredth of the range and half of it.
    """
    whole = float(np.ptp(x))
    low, high = np.quantile(x, [_TRIM, 1 - _TRIM], method="nearest")
    inside = (x >= low) & (x <= high)
    if len(np.unique(x[inside][:: max(len(x) // 5000, 1)])) < 6 or not y[inside].std() > 0:
        return whole / 4
    x, y = (x[inside] - low) / (high - low), (y[inside] - y[inside].mean()) / y[inside].std()
    with np.errstate(all="ignore"):
        width = _on_unit_interval(x, y)
    return float((high - low) * np.clip(width if np.isfinite(width) else 0.1, 0.01, 0.5))


def _on_unit_interval(x: Vector, y: Vector) -> float:
    n = len(x)
    variance, mixed = _blocked_quartics(x, y)
    pilot = (variance / (abs(mixed) * n) * (3 / 8 if mixed < 0 else 15 / 16) / np.sqrt(np.pi)) ** (1 / 7)
    position = x * (_BINS - 1)
    below = np.minimum(position.astype(np.intp), _BINS - 2)
    counts, sums = (
        np.bincount(below, v * (1 - (position - below)), _BINS) + np.bincount(below + 1, v * (position - below), _BINS)
        for v in (np.ones(n), y)
    )
    margin = int(0.05 * _BINS)
    second = 2 * _local_polynomial(counts, pilot, 3, 2) @ sums
    roughness = (second**2 * counts)[margin:-margin].sum() / n
    constant = (4 * (0.5 + 2 * np.sqrt(2) - 4 * np.sqrt(3) / 3) / np.sqrt(2 * np.pi)) ** (1 / 9)
    hat = _local_polynomial(counts, constant * (variance**2 / (roughness * n) ** 2) ** (1 / 9), 1, 0)
    fit = hat @ sums
    freedom = n - 2 * np.diag(hat) @ counts + counts @ hat**2 @ counts
    variance = (y @ y - 2 * fit @ sums + fit**2 @ counts) / freedom
    return float((variance / (2 * np.sqrt(np.pi) * roughness * n)) ** 0.2)


def _blocked_quartics(x: Vector, y: Vector) -> tuple[float, float]:
    """Return the residual variance and the mean of m'' m'''' for the best number of blocks."""
    fits = []
    most = max(min(len(x) // 20, 5), 1)
    cuts = [np.arange(1, count) / count for count in range(1, most + 1)]
    levels, places = np.unique(np.concatenate([[0.0], *cuts]), return_inverse=True)
    # The rows are put in order of the finest pieces that any blocks need, so that each block is a slice.
    edges = np.quantile(x, levels[1:])
    piece = np.add.reduce([x > edge for edge in edges] or [np.zeros(len(x), dtype=bool)], dtype=np.uint8)
    order, ends = np.argsort(piece, kind="stable"), np.append(0, np.cumsum(np.bincount(piece, minlength=len(levels))))
    x, y = x[order], y[order]
    for count, own in enumerate(np.split(places[1:], np.cumsum([len(one) for one in cuts])[:-1]), start=1):
        residual = mixed = 0.0
        for start, stop in pairwise([0, *ends[own], len(x)]):
            if start == stop:
                continue
            u, v = x[start:stop], y[start:stop]
            half = max(np.ptp(u) / 2, 1e-6)
            u = (u - u.min()) / half - 1
            square = u * u
            powers = np.array([np.ones(len(u)), u, square, square * u, square * square])
            gram, moments = powers @ powers.T, powers @ v
            c = np.linalg.lstsq(gram, moments, rcond=1e-12)[0]
            residual += v @ v - c @ moments
            mixed += 24 * c[4] * (2 * c[2] * gram[0, 0] + 6 * c[3] * gram[0, 1] + 12 * c[4] * gram[0, 2]) / half**6
        fits.append((max(residual, 1e-12), mixed / len(x), count))
    unit = fits[-1][0] / max(len(x) - 5 * most, 1)
    residual, mixed, count = min(fits, key=lambda fit: fit[0] / unit + 10 * fit[2])
    return residual / max(len(x) - 5 * count, 1), np.float64(mixed)


def _local_polynomial(counts: Vector, width: float, degree: int, term: int) -> Matrix:
    """Return the matrix that takes binned sums to one coefficient of the local polynomial at each node."""
    width = float(np.clip(np.nan_to_num(width, nan=1.0), 2 / _BINS, 10.0))
    steps = np.arange(1 - _BINS, _BINS) / ((_BINS - 1) * width)
    terms = np.exp(-(steps**2) / 2) * steps ** np.arange(2 * degree + 1)[:, None]
    moments = np.array([np.correlate(row, counts)[::-1] for row in terms]).T
    gram = moments[:, np.add.outer(np.arange(degree + 1), np.arange(degree + 1))]
    rows = np.linalg.pinv(gram, rcond=1e-13, hermitian=True)[:, term]
    shifted = np.lib.stride_tricks.sliding_window_view(terms[: degree + 1], _BINS, axis=1)[:, ::-1]
    return np.einsum("ik,kij->ij", rows, shifted) / width**term
