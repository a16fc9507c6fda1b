"""Weighted ridge regression on some of the features."""

import numpy as np

from mdlmiss.numerics._compiled import dot, helper, kernel
from mdlmiss.numerics._types import Matrix, Rows, Vector

BLOCK = 256
_RIDGE = 1e-6


@helper
def gather(features: Matrix, terms: Rows, units: Rows, start: int, size: int, block: Matrix) -> None:
    for j in range(len(terms)):
        row = features[terms[j]]
        for i in range(size):
            block[j, i] = row[np.uint64(units[np.uint64(start + i)])]


@helper
def solve_in_place(matrix: Matrix, right: Vector) -> None:
    """Solve by Cholesky's method, from the lower triangle. An unknown that the earlier ones determine is set to 0."""
    count = len(right)
    for j in range(count):
        pivot = matrix[j, j] - dot(matrix[j], matrix[j], j)
        inverse = 1 / np.sqrt(pivot) if pivot > 1e-13 * matrix[j, j] else 0.0
        for k in range(j + 1, count):
            matrix[k, j] = (matrix[k, j] - dot(matrix[k], matrix[j], j)) * inverse
        right[j] = (right[j] - dot(matrix[j], right, j)) * inverse
        matrix[j, j] = inverse
    for j in range(count - 1, -1, -1):
        right[j] *= matrix[j, j]
        for k in range(j):
            right[k] -= matrix[j, k] * right[j]


@kernel
def gram(features: Matrix, terms: Rows, units: Rows, weights: Vector) -> Matrix:
    """Return the weighted sums of squares and products. `weights` has an entry for every unit of the features."""
    count = len(terms)
    sums, block = np.zeros((count, count)), np.zeros((count + 2, BLOCK))
    own, scaled = block[count], block[count + 1]
    for start in range(0, len(units), BLOCK):
        size = min(BLOCK, len(units) - start)
        gather(features, terms, units, start, size, block)
        for i in range(size):
            own[i] = weights[units[start + i]]
        for j in range(count):
            for i in range(size):
                scaled[i] = own[i] * block[j, i]
            for k in range(j + 1):
                sums[j, k] += dot(scaled, block[k], size)
    for j in range(count):
        for k in range(j):
            sums[k, j] = sums[j, k]
    return sums


@kernel
def regress(sums: Matrix, count: int, target: int) -> tuple[Vector, float]:
    """Return the coefficients of a term on the first `count`, of which the first is 1, and the residual variance."""
    matrix, coefs = np.zeros((count, count)), np.zeros(count)
    for j in range(count):
        coefs[j] = sums[target, j]
        for k in range(j + 1):
            matrix[j, k] = sums[j, k]
        matrix[j, j] += _RIDGE * sums[0, 0] * (j > 0)
    solve_in_place(matrix, coefs)
    return coefs, max((sums[target, target] - dot(coefs, sums[target], count)) / sums[0, 0], 1e-10)


@kernel
def combine(features: Matrix, terms: Rows, coefs: Vector) -> Vector:
    """Return the linear predictor of every unit. Units with equal features get exactly equal values."""
    total = np.zeros(features.shape[1])
    for j in range(len(coefs)):
        row, coef = features[terms[j]], coefs[j]
        for i in range(len(total)):
            total[i] += coef * row[i]
    return total


@kernel
def write(features: Matrix, first: int, basis: Matrix, units: Rows, codes: Rows) -> tuple[float, float]:
    """Give some units the features of their codes. Return the mean and standard deviation of the first feature."""
    for j in range(len(basis)):
        for i in units:
            features[first + j, i] = basis[j, codes[i]]
    total = squares = 0.0
    for i in units:
        value = np.float64(features[first, i])
        total, squares = total + value, squares + value * value
    mean = total / len(units)
    return mean, np.sqrt(max(squares / len(units) - mean * mean, 0.0))
