"""One model for every variable that is drawn from a list of values.

Unit i takes value l with probability proportional to exp(base_l + sum_r T_rl x_i' beta_r + sum_s T_sl alpha_s).
With an indicator in T for each class but the first, that is the multinomial logit. With one row of scores it is the
adjacent-category logit, and on a fine grid an exponential tilt of a smooth density.
"""

from dataclasses import dataclass

import numpy as np

from mdlmiss.numerics._compiled import dot, exp_negative, helper, kernel, log_positive
from mdlmiss.numerics._types import Matrix, Rows, Vector
from mdlmiss.numerics.imputation._linear import BLOCK, combine, gather, solve_in_place

_MOST_STEPS = 60
# A Newton step misses the maximum by about its length in standard errors times that in the coefficients.
_NEAR = 0.1


@dataclass(frozen=True)
class Loglinear:
    """The first `tilts` rows of `statistics` have a slope for every term, and the others a coefficient of their own.

    `ridges` holds the penalty of each row's coefficients, which keeps them finite under separation.
    """

    base: Vector
    statistics: Matrix
    tilts: int
    ridges: Vector

    def size(self, terms: int) -> int:
        return self.tilts * (terms - 1) + len(self.statistics)

    def fit(self, features: Matrix, terms: Rows, units: Rows, weights: Vector, classes: Rows, params: Vector) -> float:
        """Move `params` to the penalised maximum, and return the penalised log-likelihood."""
        model = self.base, self.statistics, self.tilts
        ridges = np.concatenate([self.ridges[: self.tilts].repeat(len(terms)), self.ridges[self.tilts :]])
        ridges[: self.tilts * len(terms) : len(terms)] = 1e-3
        best, step = -np.inf, np.zeros(len(params))
        for _ in range(_MOST_STEPS):
            value, gain, ahead = _newton_step(features, terms, units, weights, classes, *model, ridges, params)
            if not value >= best - 1e-6:
                step /= 2
                params -= step
                continue
            best, step = value, ahead
            length = step @ step
            step *= min(1.0, 10 / np.sqrt(length + 1e-300))
            params += step
            if gain * min(length, 0.4) < _NEAR:
                return value + gain / 2
        return best

    def predictors(self, features: Matrix, terms: Rows, params: Vector) -> tuple[Vector, Matrix]:
        """Return each value's own part of the log-probability, and each unit's tilts."""
        slopes, own = np.split(params, [self.tilts * len(terms)])
        tilts = np.array([combine(features, terms, row) for row in slopes.reshape(self.tilts, -1)])
        return self.base + own @ self.statistics[self.tilts :], tilts.T

    def logits(self, own: Vector, tilts: Matrix) -> Matrix:
        return tilts @ self.statistics[: self.tilts] + own


@helper
def _add(total: Vector, factor: float, values: Vector, size: int) -> None:
    if factor != 0:
        for i in range(size):
            total[i] += factor * values[i]


@helper
def _set(total: Vector, value: float, size: int) -> None:
    for i in range(size):
        total[i] = value


@helper
def _multiply(product: Vector, left: Vector, right: Vector, size: int) -> None:
    for i in range(size):
        product[i] = left[i] * right[i]


@kernel
def _newton_step(
    features: Matrix,
    terms: Rows,
    units: Rows,
    weights: Vector,
    classes: Rows,
    base: Vector,
    statistics: Matrix,
    tilts: int,
    ridges: Vector,
    params: Vector,
) -> tuple[float, float, Vector]:
    """Return the penalised log-likelihood, the Newton decrement and the step."""
    (count, values), width, shift = statistics.shape, len(terms), tilts * (len(terms) - 1)
    score, information, total = np.zeros(len(params)), np.zeros((len(params), len(params))), 0.0
    x, probs, means = np.zeros((width, BLOCK)), np.zeros((values, BLOCK)), np.zeros((count, BLOCK))
    scratch, own = np.zeros((5, BLOCK)), np.zeros(values)
    weight, top, norm, one, other = scratch[0], scratch[1], scratch[2], scratch[3], scratch[4]
    _add(own, 1.0, base, values)
    for s in range(tilts, count):
        _add(own, params[shift + s], statistics[s], values)
    for start in range(0, len(units), BLOCK):
        size = min(BLOCK, len(units) - start)
        gather(features, terms, units, start, size, x)
        for r in range(tilts):
            _set(means[r], 0.0, size)
            for j in range(width):
                _add(means[r], params[r * width + j], x[j], size)
        _set(top, -1e300, size)
        _set(norm, 0.0, size)
        for v in range(values):
            _set(probs[v], own[v], size)
            for r in range(tilts):
                _add(probs[v], statistics[r, v], means[r], size)
            for i in range(size):
                top[i] = max(top[i], probs[v, i])
        for i in range(size):
            weight[i] = weights[units[start + i]]
            total += weight[i] * (probs[classes[units[start + i]], i] - top[i])
        for v in range(values):
            for i in range(size):
                probs[v, i] = exp_negative(probs[v, i] - top[i])
                norm[i] += probs[v, i]
        for i in range(size):
            total -= weight[i] * log_positive(norm[i])
            norm[i] = 1 / norm[i]
        for s in range(count):
            _set(means[s], 0.0, size)
        for v in range(values):
            _multiply(probs[v], probs[v], norm, size)
            mass = dot(probs[v], weight, size)
            for s in range(count):
                _add(means[s], statistics[s, v], probs[v], size)
                for t in range(tilts, s + 1):
                    information[shift + s, shift + t] += mass * statistics[s, v] * statistics[t, v]

        for s in range(count):
            for i in range(size):
                one[i] = statistics[s, classes[units[start + i]]] - means[s, i]
            _multiply(one, one, weight, size)
            for j in range(width if s < tilts else 1):  # the first term is 1
                score[s * width + j if s < tilts else shift + s] += dot(one, x[j], size)
            _multiply(one, means[s], weight, size)
            for t in range(tilts, s + 1):
                information[shift + s, shift + t] -= dot(one, means[t], size)
            for r in range(min(s + 1, tilts)):
                _multiply(one, means[s], means[r], size)
                for v in range(values):
                    _add(one, -statistics[s, v] * statistics[r, v], probs[v], size)
                _multiply(one, one, weight, size)  # minus the weighted covariance of the two statistics
                for j in range(width if s < tilts else 1):
                    _multiply(other, one, x[j], size)
                    row = information[s * width + j if s < tilts else shift + s]
                    for k in range(j + 1 if r == s else width):
                        row[r * width + k] -= dot(other, x[k], size)
    step = np.zeros(len(params))
    for j in range(len(params)):
        total -= ridges[j] * params[j] ** 2 / 2
        score[j] -= ridges[j] * params[j]
        information[j, j] += ridges[j]
        step[j] = score[j]
    solve_in_place(information, step)
    return total, dot(score, step, len(step)), step


@kernel
def draw_classes(logits: Matrix, uniforms: Vector) -> Rows:
    """Draw a column for each row, in proportion to the exponentials. NaN and minus infinity are never drawn."""
    drawn, odds = np.zeros(len(logits), np.int64), np.zeros(logits.shape[1])
    for i in range(len(logits)):
        top, total = -1e300, 0.0
        for v in range(len(odds)):
            top = logits[i, v] if logits[i, v] > top else top
        for v in range(len(odds)):
            odds[v] = exp_negative(logits[i, v] - top if logits[i, v] > top - 100 else -100.0)
            total += odds[v]
        left = uniforms[i] * total * (1 - 1e-12)
        for v in range(len(odds) - 1):
            left -= odds[v]
            drawn[i] += left >= 0
    return drawn
