"""The CEL estimate: minimise sum_i c_i max_lambda sum_j w_ij l(1 + lambda' g_j(beta))."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mdlmiss.numerics._linalg import is_positive_definite
from mdlmiss.numerics._newton import minimize
from mdlmiss.numerics._resources import run_split
from mdlmiss.numerics._types import Array, Matrix, Vector
from mdlmiss.numerics.cel import _kernels
from mdlmiss.numerics.cel._neighbours import Block
from mdlmiss.numerics.cel._residuals import Residuals


@dataclass(frozen=True)
class Local:
    """One block at one value of beta. `response` (centres, K, p) is H^-1 C, or -dlambda/dbeta."""

    block: Block
    g: Matrix
    slopes: Array
    lam: Matrix
    h_inv: Array
    response: Array
    outside: Vector


@dataclass(frozen=True)
class State:
    """The criterion at `params`. Where the full Hessian is indefinite, `hessian` is its `leading` term."""

    params: Vector
    value: float
    gradient: Vector
    hessian: Matrix
    leading: Matrix
    locals: Sequence[Local]


@dataclass(frozen=True)
class CelFit:
    residuals: Residuals
    params: Vector
    state: State
    converged: bool

    @property
    def centres(self) -> int:
        return sum(len(local.lam) for local in self.state.locals)

    @property
    def at_hull(self) -> int:
        """The centres that rely on the extension of the logarithm for more than a trace of their weight."""
        return sum(int((local.outside > 1e-6).sum()) for local in self.state.locals)


class _Criterion:
    """Evaluates the criterion, starting each multiplier from its linear prediction."""

    def __init__(self, residuals: Residuals, blocks: Sequence[Block]) -> None:
        self.residuals, self.blocks = residuals, blocks
        self.best: State | None = None

    def __call__(self, params: Vector) -> State:
        count, last = len(params), self.best
        value, gradient, leading, bend = (
            0.0,
            np.zeros(count),
            np.zeros((count, count)),
            np.zeros((count, count)),
        )
        g = self.residuals.values(params)
        if not np.abs(g).max() < 1e100:
            return State(params, np.inf, gradient, leading, leading, [])
        if last is not None and self.residuals.constant_slopes:
            all_slopes = [local.slopes for local in last.locals]
        else:
            whole = self.residuals.slopes(params)
            all_slopes = [block.cell.take(whole) for block in self.blocks]
        solved = []
        for index, (block, slopes) in enumerate(zip(self.blocks, all_slopes, strict=True)):
            size, dim, mass = len(block.mass), len(slopes), block.mass
            if last is None:
                lam = np.zeros((size, dim))
            else:
                lam = last.locals[index].lam - last.locals[index].response @ (params - last.params)
            own_g, report, h_inv = block.cell.take(g), np.zeros((size, 2)), np.zeros((size, dim, dim))
            cross, pulls, bends = (np.zeros((size, *s)) for s in ((dim, count), (count,), (count, count)))
            inputs = (block.coords, block.centres, block.shape, own_g, slopes)
            outputs = (lam, report, h_inv, cross, pulls, bends)
            run_split(_kernels.solve_centres, size, 3 * dim * block.pairs, inputs + outputs)
            response = h_inv @ cross
            value += float(mass @ report[:, 0])
            gradient += mass @ pulls
            leading += (cross * mass[:, None, None]).reshape(-1, count).T @ response.reshape(-1, count)
            bend += (mass @ bends.reshape(size, -1)).reshape(count, count)
            solved.append(Local(block, own_g, slopes, lam, h_inv, response, report[:, 1]))
        full = leading - bend - np.tril(bend, -1).T
        state = State(params, value, gradient, full if is_positive_definite(full) else leading, leading, solved)
        if last is None or value <= last.value + 1e-6:
            self.best = state
        return state


def fit_cel(residuals: Residuals, blocks: Sequence[Block], start: Vector) -> CelFit:
    """Fit from a consistent `start`, since the criterion is not convex far from the truth.

    Inflating every residual can lower the criterion too. A minimum that has doubled their sum of squares
    is of that kind, and does not count as converged.
    """
    minimum = minimize(_Criterion(residuals, blocks), start, tolerance=1e-8, max_steps=60)
    before, after = ((residuals.values(params) ** 2).sum() for params in (start, minimum.state.params))
    return CelFit(residuals, minimum.params, minimum.state, minimum.converged and bool(after < 2 * before))
