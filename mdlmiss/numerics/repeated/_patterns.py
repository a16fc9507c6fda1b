"""Subjects grouped by the visits at which they were seen, and reduced to what their sums of products need."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mdlmiss.numerics._grouping import label_rows, split_by
from mdlmiss.numerics._linalg import triangular_factor
from mdlmiss.numerics._types import Array, Mask, Rows, Vector


@dataclass(frozen=True)
class Patterns:
    """`values` (rows, K, columns) stand for subjects, in order of their `pattern`. A row of `sign` -1 removes one.

    Each pattern has the visits `seen`, an `arm`, and a count of subjects. The first `width` columns are the design, and
    the last is the outcome.
    """

    values: Array
    pattern: Rows
    sign: Vector
    seen: Mask
    arm: Rows
    counts: Vector
    width: int

    @cached_property
    def starts(self) -> Rows:
        return np.searchsorted(self.pattern, np.arange(len(self.seen)))

    def totals(self, rows: Array) -> Array:
        """Add up an array of matrices, one for each row, within each pattern."""
        return np.add.reduceat(rows * self.sign[:, None, None], self.starts)

    def without(self, values: Array, pattern: int) -> "Patterns":
        place, counts = self.starts[pattern], self.counts - (np.arange(len(self.counts)) == pattern)
        values, patterns, sign = (
            np.concatenate([old[:place], [new], old[place:]])
            for old, new in ((self.values, values), (self.pattern, pattern), (self.sign, -1.0))
        )
        return replace(self, values=values, pattern=patterns, sign=sign, counts=counts)


def by_pattern(values: Array, seen: Mask, arm: Rows, width: int, *more: Array) -> tuple[Patterns, Rows]:
    """Return the patterns, which any `more` columns divide further, and that of each subject.

    A pattern's subjects are replaced by the rows of their triangular factor, if those are fewer.
    """
    labels = label_rows([arm, *more, *seen.T.astype(np.int8)], len(seen))
    members, size = list(split_by(labels)), values[0].size
    blocks = [
        values[own]
        if len(own) <= size
        else triangular_factor(values[own].reshape(-1, size)).reshape(-1, *values.shape[1:])
        for own in members
    ]
    pattern, first = np.arange(len(blocks)).repeat([len(block) for block in blocks]), [own[0] for own in members]
    counts = np.bincount(labels).astype(float)
    return Patterns(
        np.concatenate(blocks), pattern, np.ones(len(pattern)), seen[first], arm[first], counts, width
    ), labels


def inverses(matrices: Array, seen: Mask) -> tuple[Array, Vector]:
    """Invert each matrix at the visits seen, with 0 elsewhere. Return the logs of the determinants too."""
    both = seen[:, :, None] & seen[:, None]
    padded = np.where(both, matrices, np.eye(seen.shape[1]))
    return np.linalg.inv(padded) * both, np.linalg.slogdet(padded)[1]
