"""The compiled loops of CEL, over the centres and members of one block.

Notation: member j has residual g_j (length K) and B_j = -dg_j/dbeta (K by p); centre i has multiplier
lambda_i and weights w_ij that sum to 1. With z_ij = 1 + lambda_i' g_j, a_ij = w_ij l'(z_ij) and
b_ij = -w_ij l''(z_ij), where l is log on [LOW, HIGH] and its second-order Taylor expansion outside.

Members run along the last axis of every array and are taken a tile at a time, so that the inner loops
vectorise and stay in cache. Positions are in bandwidths. No array has a row for each pair.
"""

import numpy as np

from mdlmiss.numerics._compiled import dot, exp_negative, helper, kernel, log_positive
from mdlmiss.numerics._types import Array, Matrix, Vector

LOW, HIGH = 0.01, 100.0
_TILE = 1024


@helper
def _add_multiple(out: Vector, factor: float, v: Vector, size: int) -> None:
    for j in range(size):
        out[j] += factor * v[j]


@helper
def _product(out: Vector, u: Vector, v: Vector, size: int) -> None:
    for j in range(size):
        out[j] = u[j] * v[j]


@helper
def _fill(out: Vector, value: float, size: int) -> None:
    for j in range(size):
        out[j] = value


@helper
def _weigh(out: Vector, coords: Matrix, centre: Vector, shape: Vector, at: int, size: int) -> None:
    """Write shape[0] exp(-shape[1] distance^2 / 2) between a centre and members at, at + 1, ..."""
    _fill(out, 0.0, size)
    for d in range(len(centre)):
        row, origin = coords[d, at:], centre[d]
        for j in range(size):
            out[j] += (row[j] - origin) * (row[j] - origin)
    scale, rate = shape[0], -0.5 * shape[1]
    for j in range(size):
        out[j] = scale * exp_negative(rate * out[j])


@helper
def _arguments(z: Vector, g: Matrix, lam: Vector, at: int, size: int) -> None:
    _fill(z, 1.0, size)
    for k in range(len(lam)):
        _add_multiple(z, lam[k], g[k, at:], size)


@helper
def _pseudo_log(out: Vector, z: Vector, size: int) -> None:
    for j in range(size):
        inside = min(max(z[j], LOW), HIGH)
        excess = (z[j] - inside) * (1 / LOW if z[j] < 1.0 else 1 / HIGH)
        out[j] = log_positive(inside) + excess - 0.5 * excess * excess


@helper
def _tilt(a: Vector, b: Vector, w: Vector, size: int) -> None:
    """Write a and b, given z in `b`."""
    for j in range(size):
        inside = min(max(b[j], LOW), HIGH)
        reciprocal = 1.0 / inside
        excess = (b[j] - inside) * reciprocal
        a[j] = w[j] * reciprocal * (1.0 - excess)
        b[j] = w[j] * reciprocal * reciprocal


@helper
def _tilted_weights(
    a: Vector,
    b: Vector,
    w: Vector,
    coords: Matrix,
    centres: Matrix,
    shape: Matrix,
    g: Matrix,
    lam: Matrix,
    i: int,
    at: int,
    size: int,
) -> None:
    """Write a and b for centre i, using `w` as scratch. With no residuals, a is the kernel weight."""
    _weigh(a if len(g) == 0 else w, coords, centres[i], shape[i], at, size)
    if len(g) > 0:
        _arguments(b, g, lam[i], at, size)
        _tilt(a, b, w, size)


@helper
def _invert(matrix: Matrix, out: Matrix) -> None:
    """Write a generalised inverse of a symmetric matrix held in its lower triangle, by sweeping."""
    size = len(out)
    for r in range(size):
        for c in range(size):
            out[r, c] = -matrix[max(r, c), min(r, c)]
    for k in range(size):
        pivot = -out[k, k]
        reciprocal = 1.0 / pivot if pivot > 1e-11 * matrix[k, k] + 1e-280 else 0.0
        for r in range(size):
            for c in range(size):
                if r != k and c != k:
                    out[r, c] += out[r, k] * out[k, c] * reciprocal
        for r in range(size):
            out[r, k] = out[k, r] = out[r, k] * reciprocal
        out[k, k] = reciprocal


@helper
def _maximise(w: Vector, g: Matrix, lam: Vector, step: Vector, h_inv: Matrix, work: Matrix) -> float:
    """Maximise sum_j w l(z) by damped Newton steps from `lam`. Return the maximum.

    `lam` ends at the last point evaluated, and `step` holds the negligible rest of the way.
    """
    dim, members = g.shape
    a, b, scratch = work[0], work[1], work[2]
    gradient, hessian = np.empty(dim), np.empty((dim, dim))
    best = decrement = length = 0.0
    for _ in range(200):
        value = 0.0
        _fill(gradient, 0.0, dim)
        for k in range(dim):
            _fill(hessian[k], 0.0, dim)
        for at in range(0, members, _TILE):
            size = min(_TILE, members - at)
            _arguments(b, g, lam, at, size)
            _pseudo_log(a, b, size)
            value += dot(a, w[at:], size)
            _tilt(a, b, w[at:], size)
            for k in range(dim):
                gradient[k] += dot(a, g[k, at:], size)
                _product(scratch, b, g[k, at:], size)
                for m in range(k + 1):
                    hessian[k, m] += dot(scratch, g[m, at:], size)
        if not value >= best + 1e-4 * length * decrement - 1e-13:
            if length == 0.0:  # the warm start is worse than none
                _fill(lam, 0.0, dim)
            else:
                length *= 0.5
                _add_multiple(lam, -length, step, dim)
            continue
        _invert(hessian, h_inv)
        for k in range(dim):
            step[k] = dot(h_inv[k], gradient, dim)
        best, decrement, length = value, dot(gradient, step, dim), 1.0
        if decrement < 1e-11:
            return best + 0.5 * decrement
        _add_multiple(lam, 1.0, step, dim)
    _fill(step, 0.0, dim)
    return best


@kernel
def solve_centres(
    first: int,
    last: int,
    coords: Matrix,
    centres: Matrix,
    shape: Matrix,
    g: Matrix,
    slopes: Array,
    lam: Matrix,
    report: Matrix,
    h_inv: Array,
    cross: Array,
    gradient: Matrix,
    bend: Array,
) -> None:
    """Update each centre's `lam`, and write its terms of the criterion and of its derivatives.

    `report` takes the maximum and the weight outside the range; `h_inv` the inverse of sum b g g';
    `cross` sum (a B - b g lambda' B); `gradient` -sum a B' lambda; `bend` the lower triangle of
    sum b B' lambda lambda' B. All but `h_inv` must start at zero.
    """
    dim, count, members = slopes.shape
    w, step = np.empty(members), np.empty(dim)
    work, along = np.empty((3, _TILE)), np.empty((count, _TILE))
    a, b, scratch = work[0], work[1], work[2]
    for i in range(first, last):
        for at in range(0, members, _TILE):
            _weigh(w[at:], coords, centres[i], shape[i], at, min(_TILE, members - at))
        report[i, 0] = _maximise(w, g, lam[i], step, h_inv[i], work)
        _add_multiple(lam[i], 1.0, step, dim)
        for at in range(0, members, _TILE):
            size = min(_TILE, members - at)
            _arguments(b, g, lam[i], at, size)
            for j in range(size):
                a[j] = 1.0 if (b[j] < LOW) | (b[j] > HIGH) else 0.0
            report[i, 1] += dot(a, w[at:], size)
            _tilt(a, b, w[at:], size)
            for q in range(count):
                _fill(along[q], 0.0, size)
                for k in range(dim):
                    _add_multiple(along[q], lam[i, k], slopes[k, q, at:], size)
                gradient[i, q] -= dot(a, along[q], size)
                _product(scratch, b, along[q], size)
                for k in range(dim):
                    cross[i, k, q] += dot(a, slopes[k, q, at:], size) - dot(scratch, g[k, at:], size)
                for r in range(q + 1):
                    bend[i, q, r] += dot(scratch, along[r], size)


@kernel
def gather(
    first: int,
    last: int,
    coords: Matrix,
    centres: Matrix,
    shape: Matrix,
    g: Matrix,
    lam: Matrix,
    values: Matrix,
    out: Matrix,
) -> None:
    """Add sum_j a_ij values_j to each centre's row of `out`, then sum_j a_ij and sum_j a_ij^2."""
    count, members = values.shape
    work = np.empty((3, _TILE))
    a, b, w = work[0], work[1], work[2]
    for at in range(0, members, _TILE):
        size = min(_TILE, members - at)
        for i in range(first, last):
            _tilted_weights(a, b, w, coords, centres, shape, g, lam, i, at, size)
            for q in range(count):
                out[i, q] += dot(a, values[q, at:], size)
            _fill(w, 1.0, size)
            out[i, count] += dot(a, w, size)
            out[i, count + 1] += dot(a, a, size)


@kernel
def scatter(
    first: int,
    last: int,
    coords: Matrix,
    centres: Matrix,
    shape: Matrix,
    g: Matrix,
    lam: Matrix,
    h_inv: Array,
    values: Matrix,
    plain: Matrix,
    inflated: Matrix,
) -> None:
    """Add sum_i a_ij values_i to each member's column of `plain`, for its first rows.

    `inflated`, unless it has no rows, takes the same with each term divided by sqrt(1 - h_ij), where
    h_ij = b_ij g_j' H_i^-1 g_j is the local leverage, capped at 0.95.
    """
    dim = len(g)
    work = np.empty((4, _TILE))
    a, b, w, scratch = work[0], work[1], work[2], work[3]
    for at in range(first, last, _TILE):
        size = min(_TILE, last - at)
        for i in range(len(centres)):
            _tilted_weights(a, b, w, coords, centres, shape, g, lam, i, at, size)
            for q in range(len(plain)):
                _add_multiple(plain[q, at:], values[i, q], a, size)
            if len(inflated) == 0:
                continue
            _fill(w, 0.0, size)
            for k in range(dim):
                for m in range(k + 1):
                    _product(scratch, g[k, at:], g[m, at:], size)
                    _add_multiple(w, h_inv[i, k, m] * (1.0 if m == k else 2.0), scratch, size)
            for j in range(size):
                a[j] /= np.sqrt(max(1.0 - b[j] * w[j], 0.05))
            for q in range(len(inflated)):
                _add_multiple(inflated[q, at:], values[i, q], a, size)
