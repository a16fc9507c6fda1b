"""The variables of a table to be completed, and the features that each gives the others' models.

A value is a code, its position in the variable's support. So every imputed value is a possible one, and any function of
one variable is a table that is worked out once.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property

import numpy as np

from mdlmiss.numerics._linalg import independent_columns
from mdlmiss.numerics._types import Array, Mask, Matrix, Rows, Vector

Codes = Sequence[Rows]
_GRID = 24
_SPIKE = 0.05
_REACH = 1.5


class Scale(Enum):
    NUMBER = auto()
    ORDERED = auto()
    NOMINAL = auto()


class Role(Enum):
    OUTCOME = auto()
    COVARIATE = auto()
    AUXILIARY = auto()
    DESIGN = auto()


@dataclass(frozen=True)
class Variable:
    """`codes` is -1 in a gap. `basis` has a row for each feature, and a column for each value of the `support`.

    A number's first feature is what its own model predicts, and the support is in that order. If `curved`, its last
    feature is a bend, for the models whose data call for it. A `shared` variable is constant within clusters. One that
    is drawn compatibly with the model of interest has the codes of its `candidates`.
    """

    name: str
    visit: int | None
    role: Role
    scale: Scale
    support: Vector
    codes: Array
    basis: Matrix
    curved: bool = False
    shared: bool = False
    candidates: Rows | None = None

    @cached_property
    def gaps(self) -> Mask:
        return self.codes < 0

    @cached_property
    def n_missing(self) -> int:
        return int(self.gaps.sum())

    @property
    def matched(self) -> bool:
        """Whether it is imputed by matching. The others are drawn from their classes."""
        return self.scale is Scale.NUMBER and len(self.support) > 2

    @property
    def responses(self) -> int:
        """The number of leading features that describe its value."""
        return 1 if self.scale is Scale.NUMBER else len(self.basis)


@dataclass(frozen=True)
class Product:
    """A term of the model that is `fixed` times a function of each of some variables, listed by their position."""

    fixed: Vector
    factors: dict[int, Vector]
    visit: int | None

    @property
    def owners(self) -> tuple[int, ...]:
        return tuple(self.factors)

    def at(self, codes: Codes, units: Rows, without: int = -1) -> Vector:
        values = self.fixed[units]
        for owner, factor in self.factors.items():
            if owner != without:
                values = values * factor[codes[owner][units]]
        return values

    def over(self, owner: int, candidates: Rows, codes: Codes, units: Rows) -> tuple[Vector, Matrix]:
        """Return two arrays whose product is the term at each unit and each candidate for one of its variables."""
        return self.at(codes, units, owner), self.factors[owner][candidates]


@dataclass(frozen=True)
class Expression:
    """A term of several variables that is no such product. `evaluate` takes some units, and each owner's codes."""

    evaluate: Callable[[Rows, dict[int, Rows]], Vector]
    owners: tuple[int, ...]
    visit: int | None

    def at(self, codes: Codes, units: Rows) -> Vector:
        return self.evaluate(units, {owner: codes[owner][units] for owner in self.owners})

    def over(self, owner: int, candidates: Rows, codes: Codes, units: Rows) -> tuple[Vector, Matrix]:
        every = units.repeat(len(candidates))
        given = {other: codes[other][every] for other in self.owners} | {owner: np.tile(candidates, len(units))}
        return np.ones(len(units)), self.evaluate(every, given).reshape(len(units), -1)


Term = Product | Expression


def standardised(rows: Matrix, counts: Vector | None = None) -> Matrix:
    """Centre each row, and divide it by its standard deviation or, if it takes just two values, by their distance."""
    known = rows if counts is None else rows[:, counts > 0]
    weights = np.ones(known.shape[1]) if counts is None else counts[counts > 0]
    centres = (known @ weights / weights.sum())[:, None]
    low, high = known.min(axis=1, keepdims=True), known.max(axis=1, keepdims=True)
    spreads = np.sqrt((known - centres) ** 2 @ weights / weights.sum())[:, None]
    spreads = np.where(((known == low) | (known == high)).all(axis=1, keepdims=True), high - low, spreads)
    return (rows - centres) / np.where(high - low > 1e-12 * np.abs(centres), spreads, np.inf)


def quantiles(values: Vector, counts: Vector, levels: Vector | Sequence[float]) -> Vector:
    """Return the quantiles of sorted values that occur so many times each."""
    total = np.cumsum(counts)
    return values[np.searchsorted(total, np.clip(np.multiply(levels, total[-1]), 0.5, total[-1]))]


def _bend(values: Vector, counts: Vector) -> Vector | None:
    """Return the non-linear part of a natural cubic spline with three knots."""
    knots = quantiles(values, counts, [0.1, 0.5, 0.9])
    if len(set(knots)) < 3:
        knots = np.quantile(values[counts > 0], [0.1, 0.5, 0.9])
    if len(set(knots)) < 3 or (counts > 0).sum() < 3:
        return None
    first, middle, last = (np.maximum(np.minimum(values, knots[2] + 1e3) - knot, 0) ** 3 for knot in knots)
    return (first - last) / (knots[2] - knots[0]) - (middle - last) / (knots[2] - knots[1])


def number_basis(support: Vector, counts: Vector, terms: Matrix) -> tuple[Rows, Matrix, bool]:
    """Return the order in which to keep a number's support, its features in that order, and whether one is a bend.

    `terms` has a row for each of the model's functions of it. A single one, such as a logarithm, sets its scale.
    """
    rows = standardised(np.vstack([terms, support]), counts)
    kept = independent_columns((rows * counts) @ rows.T, 1e-9)
    if kept[:-1].sum() == 1 and len(np.unique(rows[kept][0])) > 2:
        rows = rows[kept][:1]
    elif len(terms):
        rows = rows[::-1]
        rows = rows[independent_columns((rows * counts) @ rows.T, 1e-9) | (np.arange(len(rows)) == 0)]
    order = np.argsort(rows[0], kind="stable")
    rows, bend = rows[:, order], _bend(rows[0, order], counts[order])
    if bend is not None:
        rows = np.vstack([rows, standardised(bend[None], counts[order])])
    return order, rows, bend is not None


def beyond(support: Vector, counts: Vector) -> Vector:
    """Return values outside a number's observed range that it could still take.

    They keep its sign, stay whole if it is, and within 1 if it is a share. An end where values pile up is a limit.
    """
    if len(support) < 10:
        return support[:0]
    centre = support @ counts / counts.sum()
    steps = np.sqrt((support - centre) ** 2 @ counts / counts.sum()) * np.linspace(0, _REACH, 7)[1:]
    piled = counts[[0, -1]] > max(0.02 * counts.sum(), 3)
    extra = np.concatenate([(support[0] - steps)[: 6 * ~piled[0]], (support[-1] + steps)[: 6 * ~piled[1]]])
    extra = np.rint(extra) if (support == np.rint(support)).all() else extra
    low = 0.0 if support[0] >= 0 else -np.inf
    high = 0.0 if support[-1] <= 0 else 1.0 if support[0] >= 0 and support[-1] <= 1 else np.inf
    return np.setdiff1d(extra[(extra > low) & (extra < high)], support)


def spikes(counts: Vector) -> Rows:
    """Return the codes of the values that hold far more of a number's mass than their neighbours."""
    padded = np.pad(counts, 1)
    return np.flatnonzero((counts > _SPIKE * counts.sum()) & (counts > 3 * np.maximum(padded[2:], padded[:-2]) + 3))


def grid_of(scores: Vector, counts: Vector) -> Rows:
    """Return codes of a sorted support that are close together both in value and in probability."""
    if len(scores) <= 2 * _GRID:
        return np.arange(len(scores))
    places = (scores - scores[0]) / (scores[-1] - scores[0]) + (np.cumsum(counts) - counts / 2) / counts.sum() / 2
    even = np.minimum(np.searchsorted(places, np.linspace(0, 1.5, 3 * _GRID - 8)), len(scores) - 1)
    return np.unique(np.concatenate([even, spikes(counts), np.flatnonzero(counts == 0)]))
