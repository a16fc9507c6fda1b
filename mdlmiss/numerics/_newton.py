"""Newton's method with a line search, for minimising a criterion and for solving equations."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

import numpy as np

from mdlmiss.errors import MdlmissError
from mdlmiss.numerics._linalg import inverse, is_positive_definite, solve
from mdlmiss.numerics._types import Matrix, Vector

_HALVINGS, _QUIET_STEPS = 30, 15


class Quadratic(Protocol):
    """A criterion's value, gradient and Hessian at one point."""

    @property
    def value(self) -> float: ...
    @property
    def gradient(self) -> Vector: ...
    @property
    def hessian(self) -> Matrix: ...


@dataclass(frozen=True)
class Point:
    """The plain `Quadratic`."""

    value: float
    gradient: Vector
    hessian: Matrix


Q = TypeVar("Q", bound=Quadratic)


@dataclass(frozen=True)
class Minimum(Generic[Q]):
    """`state` is the last evaluation, which on convergence is one negligible step short of `params`."""

    params: Vector
    state: Q
    converged: bool


def minimize(
    criterion: Callable[[Vector], Q],
    start: Vector,
    *,
    tolerance: float = 1e-10,
    noise: float = 0.0,
    max_steps: int = 100,
) -> Minimum[Q]:
    """Minimise a criterion on the scale of a log-likelihood.

    It stops when the Newton decrement, the squared length of the step in standard errors, is below
    `tolerance`, so the units of the parameters do not matter. Rounding in a numerical gradient may keep it above
    that, so it also stops once it has stayed below `noise` for many steps.
    """
    params, state, quiet = start, criterion(start), 0
    for _ in range(max_steps):
        step = _descent(state)
        if step is None:
            break
        decrement = -float(state.gradient @ step)
        quiet = quiet + 1 if decrement < noise else 0
        if decrement < tolerance or quiet == _QUIET_STEPS:
            return Minimum(params + step, state, True)
        # Near the minimum the gain is smaller than the rounding error of the value.
        slack = 1e-11 * abs(state.value) + (1e-7 if decrement < 1e-6 else 0.0)
        for halving in range(_HALVINGS):
            length = 0.5**halving
            with np.errstate(all="ignore"):
                trial = criterion(params + length * step)
            if trial.value <= state.value - 1e-4 * length * decrement + slack:
                params, state = params + length * step, trial
                break
        else:
            break
    return Minimum(params, state, False)


def _descent(state: Quadratic) -> Vector | None:
    """Return the Newton step, with any negative curvature reflected; None if there is none."""
    hessian = state.hessian
    if not (np.isfinite(hessian).all() and np.isfinite(state.gradient).all() and np.diag(hessian).all()):
        return None
    if is_positive_definite(hessian):
        try:
            return -solve(hessian, state.gradient)
        except MdlmissError:
            return None
    size = np.sqrt(np.abs(np.diag(hessian)))
    values, vectors = np.linalg.eigh(hessian / np.outer(size, size))
    return -(vectors @ (vectors.T @ (state.gradient / size) / np.maximum(np.abs(values), 1e-8))) / size


@dataclass(frozen=True)
class Root:
    """A solution of just-identified equations: their rows (n, p) and summed Jacobian (p, p) there.

    `step` is the last Newton step.
    """

    params: Vector
    step: Vector
    rows: Matrix
    jacobian: Matrix
    converged: bool


def find_root(
    equations: Callable[[Vector], tuple[Matrix, Matrix]],
    start: Vector,
    *,
    tolerance: float = 1e-7,
    flat: float = 0.0,
    max_steps: int = 100,
    monotone: bool = True,
) -> Root:
    """Solve sum_j rows_j(params) = 0, where `equations` returns the rows and their summed Jacobian.

    A step is accepted when it shortens the next Newton step, measured in standard errors. Rescaling
    the equations or the parameters therefore changes nothing. Score equations may also stop once a step would
    add less than `flat` to the log-likelihood, as happens when the maximum is at infinity. Where the Jacobian is
    only a guide, the steps need not be `monotone`: any with finite equations is accepted.
    """
    params = step = start
    rows, jacobian = equations(params)
    total = rows.sum(axis=0)
    for _ in range(max_steps):
        try:
            bread = inverse(jacobian)
        except MdlmissError:
            break
        step = -bread @ total
        variance = np.einsum("ij,jk,ik->i", bread, rows.T @ rows, bread)
        unit = np.sqrt(np.abs(variance)) + 1e-6 * np.abs(params) + 1e-300
        size = np.linalg.norm(step / unit)
        if size < tolerance or abs(step @ total) < flat:
            return Root(params + step, step, rows, jacobian, True)
        for halving in range(_HALVINGS):
            trial = params + 0.5**halving * step
            with np.errstate(all="ignore"):
                new_rows, new_jacobian = equations(trial)
                new_total = new_rows.sum(axis=0)
                better = np.linalg.norm(bread @ new_total / unit) < (size if monotone else np.inf)
            if better and np.isfinite(new_jacobian).all():
                params, rows, total, jacobian = trial, new_rows, new_total, new_jacobian
                break
        else:
            break
    return Root(params, step, rows, jacobian, False)
