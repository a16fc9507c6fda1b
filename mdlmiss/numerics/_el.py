"""Empirical likelihood for general estimating equations: Qin and Lawless (1994).

The estimate minimises max over lambda of sum_j l(1 + lambda' g_j(theta)). l is the logarithm between
1 / n, below which no solution lies, and a large bound, and its second-order Taylor expansion outside.
The criterion is therefore finite everywhere, and is the empirical likelihood wherever no row is outside.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import chdtrc

from mdlmiss.errors import MdlmissError
from mdlmiss.numerics._linalg import (
    full_rank_columns,
    inverse,
    is_positive_definite,
    solve,
    tall_product,
    triangular_factor,
    weighted_gram,
)
from mdlmiss.numerics._moments import Moments, curvature_of
from mdlmiss.numerics._newton import Point, minimize
from mdlmiss.numerics._types import Mask, Matrix, Vector

_HIGH = 1e6
_DEPENDENT = 1e-10
_MOST_CONDITION = 300
_BEFORE_CURVATURE, _MANY_ROWS = 5, 5000


@dataclass(frozen=True)
class _Dual:
    """Minus sum_j l(z_j) at one multiplier, with first = l'(z) and second = -l''(z)."""

    value: float
    gradient: Vector
    hessian: Matrix
    first: Vector
    second: Vector
    inside: bool


def _dual(g: Matrix, lam: Vector) -> _Dual:
    z = 1 + g @ lam
    clipped = np.clip(z, 1 / len(g), _HIGH)
    excess, reciprocal = (z - clipped) / clipped, 1 / clipped
    first, second = reciprocal * (1 - excess), reciprocal**2
    value = np.log(clipped).sum() + excess.sum() - excess @ excess / 2
    return _Dual(-value, -first @ g, weighted_gram(g, second), first, second, not excess.any())


@dataclass(frozen=True)
class _State:
    """The criterion at `params`. `response` is -dlambda/dtheta, and `model` the Hessian but for curvature in g."""

    params: Vector
    value: float
    gradient: Vector
    hessian: Matrix
    model: Matrix
    lam: Vector
    response: Matrix
    inside: bool


class _Criterion:
    """The criterion as a function of the step t in theta = origin + basis t.

    The Hessian lacks the second derivatives of the moments. They are small unless the moments conflict,
    and are then learnt from successive gradients by symmetric rank-one updates. A large fit that is slow to converge
    has them worked out once.
    """

    def __init__(self, moments: Moments, keep: Mask, origin: Vector, basis: Matrix) -> None:
        self.moments, self.keep, self.origin, self.basis = moments, keep, origin, basis
        self.best: _State | None = None
        self.evaluations = 0
        self.curvature = np.zeros((basis.shape[1],) * 2)

    def __call__(self, step: Vector) -> _State:
        params, last, size = self.origin + self.basis @ step, self.best, len(step)
        g = _kept(self.moments.rows(params), self.keep)
        lam = np.zeros(g.shape[1])
        blank = _State(step, np.inf, np.zeros(size), np.eye(size), np.eye(size), lam, np.zeros((len(lam), size)), False)
        if not np.abs(g).max() < 1e100:
            return blank
        duals: dict[bytes, _Dual] = {}

        def dual_at(trial: Vector) -> _Dual:
            if (key := trial.tobytes()) not in duals:
                duals.clear()
                duals[key] = _dual(g, trial)
            return duals[key]

        if last is not None and dual_at(guess := last.lam - last.response @ (step - last.params)).value < 0:
            lam = guess
        found = minimize(dual_at, lam, tolerance=1e-13 * len(g) ** 0.5, max_steps=80)
        dual, lam = _dual(g, found.params), found.params
        state = replace(blank, value=-dual.value, lam=lam, inside=dual.inside and found.converged)
        if not size or (last is not None and state.value > last.value + 1e-6):
            return state  # the line search will reject it, so it needs no derivatives
        jacobian = self.moments.jacobian(params)
        direction = np.zeros(len(self.keep))
        direction[self.keep] = lam
        along = tall_product(jacobian.along(direction), self.basis)
        cross = jacobian.weighted(dual.first)[self.keep] @ self.basis - g.T @ (along * dual.second[:, None])
        try:
            response = -solve(dual.hessian, cross)
        except MdlmissError:
            return blank
        leading, gradient = -cross.T @ response, dual.first @ along
        model = leading - weighted_gram(along, dual.second)
        self.evaluations += 1
        if self.evaluations == _BEFORE_CURVATURE and len(g) > _MANY_ROWS:
            exact = curvature_of(self.moments, params, direction, dual.first)
            self.curvature = self.curvature if exact is None else self.basis.T @ exact @ self.basis
        elif last is not None:
            self._learn(
                step - last.params,
                gradient - last.gradient - (model + last.model) @ (step - last.params) / 2,
                leading,
            )
        hessian = next((h for h in (model + self.curvature, model) if is_positive_definite(h)), leading)
        self.best = replace(state, gradient=gradient, hessian=hessian, model=model, response=response)
        return self.best

    def _learn(self, move: Vector, unexplained: Vector, metric: Matrix) -> None:
        error = unexplained - self.curvature @ move
        unit = np.sqrt(np.abs(np.diag(metric))) + 1e-300
        if abs(error @ move) > 0.01 * np.linalg.norm(error / unit) * np.linalg.norm(move * unit):
            self.curvature = self.curvature + np.outer(error, error) / (error @ move)


def _kept(rows: Matrix, keep: Mask) -> Matrix:
    return rows if keep.all() else rows[:, keep]


@dataclass(frozen=True)
class ElFit:
    """A maximum of the empirical likelihood. `keep` flags the moments that are not combinations of others.

    `has_ratios` is false when a parameter that was estimated elsewhere is held fixed. `dropped_before`
    counts moments that never reached the engine.
    """

    moments: Moments
    keep: Mask
    params: Vector
    weights: Vector
    statistic: float
    converged: bool
    has_ratios: bool = True
    dropped_before: int = 0

    @property
    def df(self) -> int:
        return int(self.keep.sum()) - len(self.params)

    @property
    def pvalue(self) -> float:
        """That of the over-identification test; 1 if no moment is spare."""
        return float(chdtrc(self.df, self.statistic)) if self.df else 1.0

    @property
    def dropped(self) -> int:
        return int((~self.keep).sum()) + self.dropped_before

    @cached_property
    def _projection(self) -> Matrix:
        """-(G' V^-1 G)^-1 G' V^-1, with V averaged under the empirical likelihood's weights."""
        masses = len(self.weights) * self.weights if self.converged else np.ones(len(self.weights))
        slope = self.moments.jacobian(self.params).weighted(np.ones(len(masses)))[self.keep]
        weighted = solve(weighted_gram(_kept(self.moments.rows(self.params), self.keep), masses), slope)
        return -solve(slope.T @ weighted, weighted.T)

    def influence(self, extra: Matrix | float = 0.0) -> Matrix:
        """Return rows whose cross-product is (G' V^-1 G)^-1. `extra` is added to the moment rows."""
        rows = _kept(self.moments.rows(self.params) + extra, self.keep) @ self._projection.T
        return rows * np.sqrt(len(rows) * self.weights)[:, None] if self.converged else rows

    def influence_in_conflict(self) -> Matrix | None:
        """Return influence rows for moments that the over-identification test rejects, and otherwise None.

        The usual ones take lambda to be 0. These linearise the first-order conditions in theta and lambda
        together. Where the moments hold the two agree in the limit, so a false rejection does no harm.
        """
        if not (self.converged and self.has_ratios and self.pvalue < 0.05):
            return None
        basis, size = triangular_factor(self.influence()).T, len(self.params)

        def at(step: Vector) -> _State:
            return _Criterion(self.moments, self.keep, self.params, basis)(step)

        state = at(np.zeros(size))
        g, direction = _kept(self.moments.rows(self.params), self.keep), np.zeros(len(self.keep))
        direction[self.keep], first = state.lam, _dual(g, state.lam).first
        # Second differences in the parameters' own coordinates cancel badly if the estimates are nearly collinear.
        apart = np.linalg.cond(basis / np.linalg.norm(basis, axis=1, keepdims=True)) < _MOST_CONDITION
        if apart and (curvature := curvature_of(self.moments, self.params, direction, first)) is not None:
            hessian = state.model + basis.T @ curvature @ basis
        else:
            # The steps are in standard errors. Smaller ones would magnify the rounding in numerical Jacobians.
            hessian = np.array([(at(step).gradient - at(-step).gradient) / 0.2 for step in 0.1 * np.eye(size)])
        if not is_positive_definite(hessian := (hessian + hessian.T) / 2):
            return None
        along = self.moments.jacobian(self.params).along(direction) @ basis
        return -first[:, None] * (along - g @ state.response) @ solve(hessian, basis.T)

    def restricted(self, matrix: Matrix, values: Vector) -> float:
        """Return the likelihood-ratio statistic of a linear hypothesis on the first parameters."""
        rows = _kept(self.moments.rows(self.params), self.keep)
        if not (np.abs(self.weights @ rows) <= 1e-4 * (self.weights @ np.abs(rows))).all():
            raise MdlmissError("The moments have changed since the fit, perhaps with the data they use. Fit again.")
        root = triangular_factor(self.influence()).T
        matrix = np.hstack([matrix, np.zeros((len(matrix), len(self.params) - matrix.shape[1]))])
        scaled = matrix @ root
        move = root @ np.linalg.lstsq(scaled, values - matrix @ self.params, rcond=None)[0]
        basis = root @ np.linalg.svd(scaled)[2][len(matrix) :].T
        least = np.inf
        for stages in (1, 8):  # if one leap leaves the convex hull, follow the ridge of the likelihood instead
            params = self.params
            for _ in range(stages):
                params, value, found = self._least(params + move / stages, basis)
            least = min(least, value)
            if found or not basis.shape[1]:
                break
        return max(2 * least - self.statistic, 0.0)

    def _least(self, origin: Vector, basis: Matrix) -> tuple[Vector, float, bool]:
        """Minimise the criterion over origin + basis t. Return the point, the value and whether it converged."""
        criterion, start = _Criterion(self.moments, self.keep, origin, basis), np.zeros(basis.shape[1])
        with np.errstate(all="ignore"):
            if not len(start):
                return origin, criterion(start).value, True
            minimum = minimize(criterion, start, tolerance=1e-9)
        return origin + basis @ minimum.params, minimum.state.value, minimum.converged and minimum.state.inside


def fit_el(moments: Moments, start: Vector, *, near: bool = True) -> ElFit:
    """Maximise the empirical likelihood. A start that is neither known to be `near` nor plausible is moved by GMM."""
    starts: list[Callable[[], Vector]] = [lambda: start, lambda: _gmm(moments, start)]
    if not near:
        starts.append(lambda: _gmm(moments, _gmm(moments, start, diagonal=True)))
        if not _is_plausible(moments, start):
            del starts[0]
    fits, errors = [], []
    for begin in starts:
        try:
            with np.errstate(all="ignore"):
                fits.append(_from(moments, begin()))
        except MdlmissError as error:
            errors.append(error)
        else:
            if fits[-1].converged:
                return fits[-1]
    if not fits:
        raise errors[0]
    return min(fits, key=lambda fit: fit.statistic)


def _is_plausible(moments: Moments, params: Vector) -> bool:
    """Whether the moments' means are within a few standard errors of zero."""
    g = _kept(moments.rows(params), _independent(moments, params))
    total = g.sum(axis=0)
    return bool(total @ solve(g.T @ g, total) < min(10 * len(total), len(g) / 4))


def _independent(moments: Moments, params: Vector) -> Mask:
    rows = moments.rows(params)
    if not np.isfinite(rows).all():
        raise MdlmissError("The moments are not finite at the starting values. Start elsewhere, and check for gaps.")
    keep = full_rank_columns(rows, _DEPENDENT)
    if keep.sum() >= len(rows):
        raise MdlmissError(f"{len(rows)} independent rows are too few for {len(keep)} moments. Use fewer moments.")
    return keep


def _from(moments: Moments, start: Vector) -> ElFit:
    keep = _independent(moments, start)
    for _ in range(2):  # moments can coincide at the start alone
        if keep.sum() < len(start):
            raise MdlmissError(
                f"There are {len(start)} parameters but only {keep.sum()} linearly independent moments, so the "
                "parameters are not identified. Add moments or remove parameters."
            )
        criterion = _Criterion(moments, keep, start, np.eye(len(start)))
        minimum = minimize(criterion, np.zeros(len(start)), tolerance=1e-9, noise=1e-5)
        state, params = minimum.state, start + minimum.params
        if not np.isfinite(moments.rows(params)).all():
            raise MdlmissError("A parameter runs off to infinity, so the moments do not identify it. Remove it.")
        if keep.all() or not minimum.converged or (now := _independent(moments, params)).sum() <= keep.sum():
            break
        keep, start = now, params
    # With no spare moment, a minimum above zero is a near miss and no solution.
    converged = minimum.converged and state.inside and bool(keep.sum() > len(start) or state.value < 1e-6)
    g = _kept(moments.rows(params), keep)
    lam = minimize(lambda trial: _dual(g, trial), state.lam).params if converged else state.lam
    weights = np.maximum(_dual(g, lam).first, 0.0)
    return ElFit(moments, keep, params, weights / weights.sum(), max(2 * float(state.value), 0.0), converged)


def _gmm(moments: Moments, params: Vector, *, diagonal: bool = False) -> Vector:
    """Take Gauss-Newton steps on the moments' squared length in their own metric, renewed at each step.

    Far from the solution, nonlinear moments are almost collinear and that metric allows only tiny steps.
    Its `diagonal` does not.
    """
    for _ in range(200 if diagonal else 50):
        rows = moments.rows(params)
        keep: Mask = np.abs(rows).max(axis=0) > 0 if diagonal else _independent(moments, params)
        g = _kept(rows, keep)
        metric = np.diag(1 / (g * g).sum(axis=0)) if diagonal else inverse(g.T @ g)
        slope = moments.jacobian(params).weighted(np.ones(len(g)))[keep]

        def length(trial: Vector, keep: Mask = keep, metric: Matrix = metric, slope: Matrix = slope) -> Point:
            total = moments.rows(trial).sum(axis=0)[keep]
            return Point(total @ metric @ total / 2, slope.T @ metric @ total, slope.T @ metric @ slope)

        before = length(params).value
        moved = minimize(length, params, max_steps=1)
        params = moved.params
        if not before - moved.state.value > 0.01:
            break
    return params
