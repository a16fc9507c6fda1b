"""Who is a neighbour of whom: exact cells, kernel coordinates and centres."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mdlmiss.errors import MdlmissError
from mdlmiss.numerics._grouping import label_rows
from mdlmiss.numerics._resources import run_split
from mdlmiss.numerics._sandwich import sum_by
from mdlmiss.numerics._types import Array, Matrix, Rows, Vector
from mdlmiss.numerics.cel import _kernels

_ALWAYS_EXACT_PAIRS = 200_000
_MAX_EXACT_PAIRS = 2e10
_PAIR_BUDGET = 5e7
_MIN_CENTRES = 256


@dataclass(frozen=True)
class Cell:
    """Units that match exactly, and are compared on the same components of the residual.

    `coords` (d, members) holds their standardised continuous variables. `own` gives the positions, among
    the members, of those that the cell's centres stand for; the rest only serve as neighbours.
    """

    members: Rows
    components: Rows
    coords: Matrix
    own: Rows

    def take(self, values: Array) -> Array:
        """Return the cell's part of an (N, K, ...) array, with the members along the last axis."""
        part = np.moveaxis(values, 0, -1)
        if part.flags.c_contiguous:
            return part[self.components].take(self.members, axis=-1)
        return np.ascontiguousarray(np.moveaxis(values.take(self.members, axis=0), 0, -1)[self.components])

    def add(self, total: Array, part: Array) -> None:
        """Undo `take`, adding into the (N, K, ...) array."""
        for place in np.ndindex(part.shape[:-1]):  # a column at a time is several times quicker
            np.moveaxis(total, 0, -1)[self.components[place[0]]][place[1:]][self.members] += part[place]


@dataclass(frozen=True)
class Block:
    """A cell at one bandwidth, with its centres. Positions are in bandwidths.

    `owner` gives the centre of each own member, `mass` the number a centre stands for, and `effective`
    its effective number of neighbours. A row of `shape` holds the factor that makes the centre's weights
    sum to 1, and the inverse square of its own width in bandwidths.
    """

    cell: Cell
    coords: Matrix
    centres: Matrix
    owner: Rows
    mass: Vector
    shape: Matrix
    effective: Vector

    @property
    def pairs(self) -> int:
        return len(self.centres) * len(self.cell.members)

    def gather(self, values: Matrix, tilt: tuple[Matrix, Matrix] | None = None) -> Matrix:
        """Return each centre's weighted sum of `values` (q, members), then of 1, then of the weights.

        `tilt`, the residuals and multipliers, turns kernel weights into empirical probabilities.
        """
        out = np.zeros((len(self.centres), len(values) + 2))
        arguments = (*self._geometry(tilt), np.ascontiguousarray(values), out)
        run_split(_kernels.gather, len(self.centres), self.pairs, arguments)
        return out

    def scatter(
        self, values: Matrix, tilt: tuple[Matrix, Matrix] | None = None, h_inv: Array | None = None
    ) -> tuple[Matrix, Matrix]:
        """Return each member's weighted sum of `values` (centres, q), and the same corrected for leverage.

        Both are (q, members); the second is empty without `h_inv`.
        """
        plain = np.zeros((values.shape[1], len(self.cell.members)))
        inflated = np.zeros((0, 0) if h_inv is None else plain.shape)
        h_inv = np.zeros((0, 0, 0)) if h_inv is None else h_inv
        arguments = (*self._geometry(tilt), h_inv, np.ascontiguousarray(values), plain, inflated)
        run_split(_kernels.scatter, plain.shape[1], self.pairs, arguments)
        return plain, inflated

    def _geometry(self, tilt: tuple[Matrix, Matrix] | None) -> tuple[Array, ...]:
        g, lam = tilt or (np.zeros((0, 0)), np.zeros((0, 0)))
        return self.coords, self.centres, self.shape, g, lam


def make_blocks(cells: Sequence[Cell], bandwidth: float, *, exact: bool) -> list[Block]:
    """Place the centres of every cell.

    Small problems, and all with `exact`, have a centre at each own member. Otherwise a centre is the
    centroid of the members in one box of a grid. A centre's term is a smooth function of its position,
    so this is a quadrature rule for the exact criterion; and any set of centres is consistent.
    """
    pairs = sum(len(cell.own) * len(cell.members) for cell in cells if len(cell.coords))
    if exact and pairs > _MAX_EXACT_PAIRS:
        raise MdlmissError(
            f"exact=True would weigh {pairs:.1e} pairs of rows at every step: too many to hold in memory, "
            "or to recompute in reasonable time. Leave it out: bounded centres give the same estimate to a "
            "small fraction of a standard error."
        )
    exact = exact or pairs <= _ALWAYS_EXACT_PAIRS
    limit = _centre_limit(cells)
    blocks = []
    for cell in cells:
        coords = np.ascontiguousarray(cell.coords / bandwidth)
        own = coords[:, cell.own]
        if exact:
            owner = label_rows([np.unique(v, return_inverse=True)[1] for v in own], len(cell.own))
        else:
            owner = _boxes(own, 0.5 if len(own) == 1 and pairs < _MAX_EXACT_PAIRS / 10 else 1.0, limit)[0]
        mass = np.bincount(owner).astype(float)
        centres = sum_by(own.T, owner) / mass[:, None] if len(own) else np.zeros((1, 0))
        shape, effective = _normalised(cell, coords, centres, np.ones(len(mass)))
        blocks.append(Block(cell, coords, centres, owner, mass, shape, effective))
    return blocks


def _normalised(cell: Cell, coords: Matrix, centres: Matrix, tightness: Vector) -> tuple[Matrix, Vector]:
    """Return the `shape` and the effective neighbours of centres with these widths."""
    ones = np.ones(len(centres))
    raw = Block(cell, coords, centres, np.arange(0), ones, np.column_stack([ones, tightness]), ones)
    total, squares = np.maximum(raw.gather(np.zeros((0, len(cell.members)))), 1e-100).T
    return np.column_stack([1 / total, tightness]), total**2 / squares


def widen_isolated(block: Block, least: float) -> Block:
    """Widen the kernel of each centre until it has `least` effective neighbours, or half its cell.

    An isolated centre's term is a narrow well around the fit that passes through its own row. The
    estimate is drawn into such wells, whose curvature then makes its standard error too small.
    """
    least = min(least, len(block.cell.members) / 2)
    shape, effective = block.shape.copy(), block.effective.copy()
    while len(short := np.flatnonzero(effective < least)):
        # The steps shrink near the target, so that the width is close to a continuous function of position.
        step = np.clip(least / effective[short], 1.1, 3.0) ** (2 / (len(block.coords) + 1))
        shape[short], effective[short] = _normalised(
            block.cell, block.coords, block.centres[short], shape[short, 1] / step
        )
    return replace(block, shape=shape, effective=effective)


def resolvable(cells: Sequence[Cell], bandwidth: float) -> float:
    """Widen a bandwidth, if need be, until the bounded centres are at most two bandwidths apart."""
    limit = _centre_limit(cells)
    crowded = [cell for cell in cells if len(cell.own) > limit and len(cell.coords) > 1]
    return max((_boxes(c.coords[:, c.own], 2 * bandwidth, limit)[1] / 2 for c in crowded), default=bandwidth)


def _centre_limit(cells: Sequence[Cell]) -> int:
    return max(_MIN_CENTRES, int(_PAIR_BUDGET / sum(len(cell.members) for cell in cells)))


def _boxes(coords: Matrix, side: float, limit: int) -> tuple[Rows, float]:
    """Label points by their box, on the finest grid from `side` up that has at most `limit` occupied."""
    while True:
        labels = label_rows(list(np.rint(np.clip(coords / side, -1e8, 1e8))), coords.shape[1])
        excess = (labels.max() + 1) / limit
        if excess <= 1:
            return labels, side
        side *= max(1.1, excess ** (1 / len(coords)))
