"""Numbering and splitting rows by their values."""

from collections.abc import Iterator, Sequence

import numpy as np

from mdlmiss.numerics._types import Array, Rows


def label_rows(columns: Sequence[Array], count: int) -> Rows:
    """Number the distinct rows of some columns of whole numbers, from 0 and in sorted order."""
    labels, size = np.zeros(count, dtype=np.intp), 1
    for column in columns:
        codes = (column - column.min()).astype(np.intp)
        span = int(codes.max()) + 1
        if size * span >= 2**62:
            labels, size = _renumber(labels, size)
        labels, size = labels * span + codes, size * span
    return _renumber(labels, size)[0]


def _renumber(labels: Rows, size: int) -> tuple[Rows, int]:
    if size <= 8 * len(labels):
        labels = (np.cumsum(np.bincount(labels, minlength=size) > 0) - 1)[labels]
    else:
        labels = np.unique(labels, return_inverse=True)[1]
    return labels, int(labels.max()) + 1


def split_by(labels: Rows) -> Iterator[Rows]:
    """Yield the positions that carry each label."""
    order = np.argsort(labels.astype(np.min_scalar_type(labels.max())), kind="stable")
    yield from np.split(order, np.cumsum(np.bincount(labels))[:-1])
