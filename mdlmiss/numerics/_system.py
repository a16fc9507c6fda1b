"""Stacked estimating functions that depend on their parameters through a few linear indices.

A row's Jacobian is then a sum of outer products, one for each index: its derivative in the index, which
one extra evaluation gives for all rows at once, times the index's design. No n by r by p array is formed.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np

from mdlmiss.numerics._linalg import solve, unrepeated
from mdlmiss.numerics._newton import Point, Root, find_root, minimize
from mdlmiss.numerics._regressors import as_column, in_rows
from mdlmiss.numerics._sandwich import influence_rows, sum_by
from mdlmiss.numerics._types import Matrix, Rows, Vector

Outputs = Mapping[str, Callable[[], Matrix]]


@dataclass(frozen=True)
class Index:
    """offset + design @ (the parameters of `block`). The moments change appreciably over `scale`."""

    block: str
    design: Matrix
    scale: float = 1.0
    offset: Vector | float = 0.0

    def value(self, params: Mapping[str, Vector]) -> Vector:
        own, design = params[self.block] if self.design.shape[1] else np.zeros(0), unrepeated(self.design)
        found = design[:, 0] * own[0] if len(own) == 1 else design @ own  # one column is slow as a matrix
        return self.offset + np.broadcast_to(found, len(self.design))

    def take(self, rows: Rows) -> "Index":
        return replace(self, design=np.asfortranarray(self.design[rows]), offset=in_rows(self.offset, rows))


def scalar_index(block: str, rows: int, scale: float = 1.0, position: int = 0, size: int = 1) -> Index:
    """Return the index that is one parameter of a block, in every row."""
    return Index(block, np.broadcast_to(np.eye(size)[position], (rows, size)), scale)


@dataclass(frozen=True)
class Part:
    """Named blocks of moments on some `rows` (all, if None), as a function of the indices' values.

    The function returns a way to compute each of its `outputs`. Blocks of the same name add up.
    """

    outputs: Sequence[str]
    indices: Sequence[Index]
    function: Callable[..., Outputs]
    rows: Rows | None = None

    def weighted(self, weights: Vector | float) -> "Part":
        """Multiply each of the part's rows by its weight."""
        if np.all(weights == 1):
            return self

        def times(block: Callable[[], Matrix]) -> Callable[[], Matrix]:
            return lambda: block() * as_column(weights)

        return replace(self, function=lambda *at: {name: times(block) for name, block in self.function(*at).items()})


@dataclass(frozen=True)
class System:
    """Parts on `size` rows, and the current value of each block of parameters.

    With `clusters`, the rows of a cluster are summed into one.
    """

    parts: Sequence[Part]
    values: Mapping[str, Vector]
    size: int
    clusters: Rows | None = None

    def view(self, moments: Sequence[str], free: Sequence[str]) -> "View":
        """Return some of the moments as a function of some of the parameters."""
        return View(self, tuple(moments), tuple(free))

    def solve(self, moments: Sequence[str], free: Sequence[str]) -> tuple["System", Root]:
        """Solve just-identified equations. Return the system at the solution, and the solver's account."""
        view = self.view(moments, free)
        root = find_root(view.equations, view.start, tolerance=1e-5)
        return view.at(root.params), root

    def maximise(self, likelihood: str, scores: Sequence[str], free: Sequence[str]) -> tuple["System", bool]:
        """Maximise the sum of the one-column block `likelihood`, whose derivatives are the `scores`."""
        view, value = self.view(scores, free), self.view([likelihood], free)

        def criterion(params: Vector) -> Point:
            rows, jacobian = view.equations(params)
            return Point(-value.rows(params).sum(), -rows.sum(axis=0), -(jacobian + jacobian.T) / 2)

        minimum = minimize(criterion, view.start)
        return view.at(minimum.params), minimum.converged

    def influence(self, moments: Sequence[str], free: Sequence[str]) -> Matrix:
        """Return the influence rows of parameters that solve these just-identified equations."""
        view = self.view(moments, free)
        rows, jacobian = view.equations(view.start)
        return influence_rows(-jacobian, rows)

    def plug_in_rows(self, moments: Sequence[str], plugged: Mapping[str, str]) -> Matrix:
        """Return what to add to moment rows for blocks fitted beforehand, each by the moments it maps to."""
        own = self.view(list(plugged.values()), list(plugged))
        rows, jacobian = own.equations(own.start)
        effect = self.view(moments, list(plugged)).equations(own.start)[1]
        return -rows @ solve(jacobian.T, effect.T)


@dataclass(frozen=True)
class _Piece:
    rows: Rows | slice
    moments: slice
    params: slice
    slope: Matrix
    design: Matrix


@dataclass(frozen=True)
class _IndexJacobian:
    system: System
    shape: tuple[int, int]
    pieces: Sequence[_Piece]

    def weighted(self, weights: Vector) -> Matrix:
        weights = weights if self.system.clusters is None else weights[self.system.clusters]
        total = np.zeros(self.shape)
        plain = bool((weights == 1).all())
        for piece in self.pieces:
            if len(row := unrepeated(piece.design)) == 1:
                total[piece.moments, piece.params] += np.outer(weights[piece.rows] @ piece.slope, row)
                continue
            design = piece.design if plain else piece.design * weights[piece.rows, None]
            total[piece.moments, piece.params] += piece.slope.T @ design
        return total

    def along(self, direction: Vector) -> Matrix:
        rows = np.zeros((self.system.size, self.shape[1]), order="F")
        for piece in self.pieces:
            _add_into(rows[:, piece.params], piece.rows, (piece.design.T * (piece.slope @ direction[piece.moments])).T)
        return rows if self.system.clusters is None else sum_by(rows, self.system.clusters)


class View:
    """The `Moments` that a system's named blocks make."""

    def __init__(self, system: System, moments: tuple[str, ...], free: tuple[str, ...]) -> None:
        self.system, self.moments = system, moments
        self.parts = [part for part in system.parts if set(part.outputs) & set(moments)]
        self.params = _slices({name: len(system.values[name]) for name in free})
        self.start = np.concatenate([system.values[name] for name in free])
        self._last: tuple[bytes, list[tuple[list[Vector], dict[str, Matrix]]]] | None = None
        self._slopes: tuple[bytes, _IndexJacobian] | None = None

    def at(self, params: Vector) -> System:
        changed = {name: params[where] for name, where in self.params.items()}
        return replace(self.system, values={**self.system.values, **changed})

    def _wanted(self, part: Part, indices: Sequence[Vector]) -> dict[str, Matrix]:
        outputs = part.function(*indices)
        return {name: outputs[name]() for name in self.moments if name in part.outputs}

    def _evaluate(self, params: Vector) -> tuple[list[tuple[list[Vector], dict[str, Matrix]]], dict[str, slice]]:
        if self._last is None or self._last[0] != params.tobytes():
            values = self.at(params).values
            indices = [[index.value(values) for index in part.indices] for part in self.parts]
            self._last = (
                params.tobytes(),
                [(v, self._wanted(p, v)) for p, v in zip(self.parts, indices, strict=True)],
            )
        widths = {name: block.shape[1] for _, blocks in self._last[1] for name, block in blocks.items()}
        return self._last[1], _slices({name: widths[name] for name in self.moments})

    def rows(self, params: Vector) -> Matrix:
        evaluated, where = self._evaluate(params)
        rows = np.zeros((self.system.size, where[self.moments[-1]].stop), order="F")
        for part, (_, blocks) in zip(self.parts, evaluated, strict=True):
            for name, block in blocks.items():
                _add_into(rows[:, where[name]], slice(None) if part.rows is None else part.rows, block)
        return rows if self.system.clusters is None else sum_by(rows, self.system.clusters)

    def jacobian(self, params: Vector) -> _IndexJacobian:
        if self._slopes is None or self._slopes[0] != params.tobytes():
            self._slopes = None  # so that two are never held at once
            self._slopes = params.tobytes(), self._differentiated(params)
        return self._slopes[1]

    def _differentiated(self, params: Vector) -> _IndexJacobian:
        evaluated, where = self._evaluate(params)
        pieces = []
        for part, (values, blocks) in zip(self.parts, evaluated, strict=True):
            for k, index in enumerate(part.indices):
                if index.block not in self.params or not index.design.shape[1]:
                    continue
                # Balance the curvature, which acts over `scale`, against rounding, which grows with the value.
                shifted = values[k] + 1e-7 * np.sqrt(index.scale * (index.scale + np.abs(values[k])))
                step = (shifted - values[k])[:, None]
                for name, block in self._wanted(part, [*values[:k], shifted, *values[k + 1 :]]).items():
                    slope = block - blocks[name]
                    if slope[:: len(slope) // 100 + 1].any() or slope.any():
                        slope /= step
                        rows = slice(None) if part.rows is None else part.rows
                        pieces.append(_Piece(rows, where[name], self.params[index.block], slope, index.design))
        return _IndexJacobian(self.system, (where[self.moments[-1]].stop, len(params)), pieces)

    def curvature(self, params: Vector, direction: Vector, weights: Vector) -> Matrix:
        """Return the Hessian of sum_j weights_j direction' g_j, from second differences in each pair of indices."""
        evaluated, where = self._evaluate(params)
        weights = weights if self.system.clusters is None else weights[self.system.clusters]
        total = np.zeros((len(params), len(params)))
        for part, (values, blocks) in zip(self.parts, evaluated, strict=True):
            free = [k for k, index in enumerate(part.indices) if index.block in self.params and index.design.shape[1]]
            steps = {k: 2e-4 * part.indices[k].scale for k in free}

            def moved(
                *which: int,
                sign: int = 1,
                part: Part = part,
                values: list[Vector] = values,
                steps: dict[int, float] = steps,
            ) -> Vector:
                at = [value + sign * steps[k] if k in which else value for k, value in enumerate(values)]
                return np.add.reduce([block @ direction[where[name]] for name, block in self._wanted(part, at).items()])

            centre = np.add.reduce([block @ direction[where[name]] for name, block in blocks.items()])
            bends = {k: moved(k) + moved(k, sign=-1) - 2 * centre for k in free}
            for j, k in combinations_with_replacement(free, 2):
                bend = (
                    bends[j] / 2
                    if j == k
                    else (moved(j, k) + moved(j, k, sign=-1) - 2 * centre - bends[j] - bends[k]) / 2
                )
                one, other = part.indices[j], part.indices[k]
                factor = bend * (weights if part.rows is None else weights[part.rows]) / (steps[j] * steps[k])
                total[self.params[one.block], self.params[other.block]] += (one.design.T * factor) @ other.design
        return total + total.T

    def equations(self, params: Vector) -> tuple[Matrix, Matrix]:
        """Return the rows and their summed Jacobian."""
        rows = self.rows(params)
        return rows, self.jacobian(params).weighted(np.ones(len(rows)))


def _add_into(total: Matrix, rows: Rows | slice, values: Matrix) -> None:
    if isinstance(rows, slice) or len(rows) < 2000:
        total[rows] += values
        return
    for column, added in zip(total.T, values.T, strict=True):  # quicker, as the columns are contiguous
        column[rows] += added


def _slices(sizes: Mapping[str, int]) -> dict[str, slice]:
    ends = np.cumsum(list(sizes.values())).tolist()
    return {name: slice(end - size, end) for (name, size), end in zip(sizes.items(), ends, strict=True)}
