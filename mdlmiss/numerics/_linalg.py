"""Linear algebra that does not depend on the units of the columns."""

from collections.abc import Iterable

import numpy as np
from scipy.linalg import lapack

from mdlmiss.errors import MdlmissError
from mdlmiss.numerics._types import Mask, Matrix, Vector

_IN_CACHE = 40_000  # numbers
_SINGULAR = (
    "The data do not identify every coefficient: the estimating equations are singular. "
    "Remove terms from the model or the working models, or merge rare levels."
)


def solve(matrix: Matrix, right: Matrix) -> Matrix:
    """Solve a square system after scaling its rows and columns. Raises MdlmissError if singular."""
    if matrix.size == 0:
        return np.zeros(right.shape)
    if not np.isfinite(matrix).all():
        raise MdlmissError(_SINGULAR)
    rows, cols, _, _, _, info = lapack.dgeequ(matrix)
    if info == 0:
        scaled = (right.T * rows).T
        _, _, solution, info = lapack.dgesv(matrix * rows[:, None] * cols, scaled)
    if info != 0:
        raise MdlmissError(_SINGULAR)
    return (solution.T * cols).T


def inverse(matrix: Matrix) -> Matrix:
    return solve(matrix, np.eye(len(matrix)))


def is_positive_definite(matrix: Matrix) -> bool:
    return bool(np.isfinite(matrix).all()) and lapack.dpotrf(matrix)[1] == 0


def independent_columns(gram: Matrix, tolerance: float = 1e-12) -> Mask:
    """Flag the columns that are no combination of earlier ones, given their Gram matrix.

    A column is dependent when the earlier ones leave less than `tolerance` of its sum of squares.
    """
    size = np.sqrt(np.diag(gram))
    size = np.where(size > 0, size, 1.0)
    left = gram / np.outer(size, size)
    keep = np.zeros(len(gram), dtype=bool)
    for k in range(len(gram)):
        if left[k, k] > tolerance:
            keep[k] = True
            left[k + 1 :, k + 1 :] -= np.outer(left[k + 1 :, k], left[k, k + 1 :]) / left[k, k]
    return keep


def triangular_factor(x: Matrix) -> Matrix:
    """Return an upper-triangular R with R' R = x' x."""
    return np.asarray(np.linalg.qr(x, mode="r"))


def full_rank_columns(x: Matrix, tolerance: float = 1e-13) -> Mask:
    """Flag the columns of x of whose sum of squares the earlier ones leave more than `tolerance`."""
    keep = independent_columns(x.T @ x, max(tolerance, 1e-8))
    if keep.all():
        return keep
    # The Gram matrix has lost half the digits: decide on the triangular factor instead.
    factor = triangular_factor(x)
    basis = np.zeros((len(factor), 0))
    for k, column in enumerate(factor.T):
        left = column - basis @ (basis.T @ column)
        left -= basis @ (basis.T @ left)
        keep[k] = left @ left > tolerance * (column @ column)
        if keep[k]:
            basis = np.column_stack([basis, left / np.linalg.norm(left)])
    return keep


def columns(vectors: Iterable[Vector]) -> Matrix:
    """Stack vectors as columns that each stay contiguous. Tall matrices are several times quicker that way."""
    return np.array(list(vectors)).T


def unrepeated(matrix: Matrix) -> Matrix:
    """Return the one row of a matrix that is a row broadcast, and any other as it is."""
    return matrix[:1] if matrix.strides[0] == 0 else matrix


def tall_product(tall: Matrix, small: Matrix) -> Matrix:
    """Return tall @ small with contiguous columns."""
    return (small.T @ tall.T).T


def weighted_gram(x: Matrix, weights: Vector) -> Matrix:
    """Return x' diag(weights) x."""
    size = max(_IN_CACHE // max(x.shape[1], 1), 2048)
    if len(x) <= 2 * size or np.ndim(weights) == 0:
        return (x.T * weights) @ x
    pieces = (slice(start, start + size) for start in range(0, len(x), size))
    return np.add.reduce([(x[rows].T * weights[rows]) @ x[rows] for rows in pieces])


def whitener(x: Matrix) -> Matrix:
    """Return an upper-triangular T for which the columns of x T are uncorrelated, with mean square 1."""
    gram = x.T @ x / len(x)
    factor, info = lapack.dpotrf(gram)
    if info != 0:
        raise MdlmissError(_SINGULAR)
    return lapack.dtrtri(factor)[0]
