"""Drawing a covariate compatibly with the model of interest: Bartlett, Seaman, White and Carpenter (2015).

Its law is that of its own model, given the other covariates, times the likelihood of what follows from it: the outcomes
and then the auxiliary variables. They sample that law by rejection. Here it is worked out at every candidate value,
which needs no bound on the likelihood and does not stall at an unusual outcome.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mdlmiss.numerics._compiled import kernel
from mdlmiss.numerics._family import Family, negative_binomial
from mdlmiss.numerics._linalg import independent_columns
from mdlmiss.numerics._types import Matrix, Rows, Vector
from mdlmiss.numerics.imputation._linear import combine
from mdlmiss.numerics.imputation._loglinear import Loglinear
from mdlmiss.working.chained._draws import multinomial
from mdlmiss.working.chained._state import Regression, Response, State
from mdlmiss.working.chained._variables import Variable, quantiles, spikes

_CHUNK = 1000
_NODES = 1024
_KNOTS = (0.0, 0.05, 0.2, 0.4, 0.6, 0.8, 0.95, 1.0)
_BINARY = multinomial(2)


def tilted_density(variable: Variable) -> tuple[Loglinear, Rows]:
    """Return a number's own model on its candidates, and the candidate that stands for each value of its support.

    The log-density is a parabola, which alone would be the normal linear model, plus a penalised broken line and a
    term for each spike.
    """
    assert variable.candidates is not None
    scores, counts = (
        variable.basis[0].astype(float),
        np.bincount(variable.codes[~variable.gaps], minlength=len(variable.support)),
    )
    points, piled = scores[variable.candidates], np.isin(variable.candidates, spikes(counts))
    knots = np.unique(quantiles(scores, counts, _KNOTS))
    edges = (points[1:] + points[:-1]) / 2
    rows = [points, points**2 / 2, *np.eye(len(points))[piled]]
    if len(points) <= len(_KNOTS):
        rows += list(np.eye(len(points)))
    else:
        rows += [np.interp(points, knots, height) for height in np.eye(len(knots))]
    statistics = np.array(rows)
    ridges = np.where(np.arange(len(rows)) < 2 + piled.sum(), 1e-4, 0.5)
    widths = np.maximum(np.gradient(points), 1e-9)
    kept = independent_columns(np.cov(statistics), 1e-10) | (ridges > 0.1)
    law = Loglinear(np.log(widths) - np.log1p(points**2), statistics[kept], 1, ridges[kept])
    return law, np.searchsorted(edges, scores).astype(np.int32)


@dataclass(frozen=True)
class Likelihood:
    """A fitted regression. A unit's log-likelihood is y A + B, functions of its linear predictor, times its trials.

    They are the columns of `table`, at even steps over `limits`.
    """

    coefs: Vector
    predictor: Vector
    y: Vector
    trials: Vector
    limits: tuple[float, float]
    table: Matrix


@dataclass(frozen=True)
class Consequence:
    """A variable that follows from the covariate. It is normal or logistic unless it is a `response`."""

    model: Regression
    response: Response | None = None

    def fitted(self, state: State) -> Likelihood:
        model = self.model
        state.draw_effects(model)
        if len(state.table.variables[model.target].support) == 2:
            return self._logistic(state)
        if self.response is not None and (fit := state.generalised(model, self.response)) is not None:
            return self._quasi(state, self.response.family, *fit)
        return self._normal(state)

    def _likelihood(self, state: State, coefs: Vector, y: Vector) -> tuple[Likelihood, Vector]:
        predictor = combine(state.array, self.model.terms, coefs)
        low, high = predictor.min(), predictor.max()
        limits = (1.5 * low - 0.5 * high - 1e-6, 1.5 * high - 0.5 * low + 1e-6)
        return Likelihood(coefs, predictor, y, np.ones(len(y)), limits, np.zeros((_NODES, 2))), np.linspace(
            *limits, _NODES
        )

    def _logistic(self, state: State) -> Likelihood:
        model, classes = self.model, state.codes[self.model.target]
        params = state.params(model, len(model.terms))
        _BINARY.fit(state.array, model.terms, model.units, state.weights, classes, params)
        found, nodes = self._likelihood(state, params, classes.astype(float))
        found.table[:, 0], found.table[:, 1] = nodes, -np.logaddexp(0, nodes)
        return found

    def _normal(self, state: State) -> Likelihood:
        coefs, variance = state.linear(self.model)
        found, nodes = self._likelihood(state, coefs, state.array[self.model.with_responses[-1]].astype(float))
        found.table[:, 0], found.table[:, 1] = nodes / variance, -(nodes**2) / (2 * variance)
        return found

    def _quasi(self, state: State, family: Family, params: Vector, y: Vector, trials: Vector) -> Likelihood:
        """The quasi-likelihood is the integral of (y - mu) / V(mu), over Pearson's dispersion.

        Extra scatter in trials or counts is taken as beta-binomial or negative binomial, and so counts against
        large rows.
        """
        found, nodes = self._likelihood(state, params, y)
        with np.errstate(all="ignore"):
            fitted = family.link.mean(found.predictor)
            dispersion = np.average(trials * (y - fitted) ** 2 / family.variance(fitted), weights=state.weights)
            if dispersion > 1 and (extra := np.average(trials - 1, weights=state.weights)) > 0:
                trials, dispersion = trials / (1 + (trials - 1) * min((dispersion - 1) / extra, 1.0)), 1.0
            elif dispersion > 1 and family.name == "poisson":
                alpha = (dispersion - 1) / np.average(fitted, weights=state.weights)
                family, dispersion = replace(negative_binomial(alpha), link=family.link), 1.0
            middles = (nodes[1:] + nodes[:-1]) / 2
            means = family.link.mean(middles)
            steps = family.link.slope(middles) / family.variance(means) * (nodes[1] - nodes[0]) / dispersion
            steps = np.where((means > family.low) & (means < family.high), steps, 0.0)
            found.table[1:] = np.nan_to_num(np.column_stack([steps, -means * steps])).cumsum(axis=0)
        return replace(found, trials=trials)


@kernel
def _add_likelihood(
    logits: Matrix, predictors: Matrix, y: Vector, trials: Vector, low: float, high: float, table: Matrix
) -> None:
    scale = (len(table) - 1) / (high - low)
    for i in range(len(logits)):
        for v in range(logits.shape[1]):
            place = (predictors[i, v] - low) * scale
            if not abs(place) < 1e300:
                logits[i, v] = -np.inf
                continue
            node = int(min(max(place, 0.0), len(table) - 2.0))
            left = table[node, 0] * y[i] + table[node, 1]
            right = table[node + 1, 0] * y[i] + table[node + 1, 1]
            logits[i, v] += trials[i] * (left + (place - node) * (right - left))


@dataclass(frozen=True)
class Compatible:
    """`model` and `law` are the covariate's own, fitted to every unit. `cells` takes its codes to the law's classes."""

    model: Regression
    wanting: Rows
    law: Loglinear
    cells: Rows
    consequences: Sequence[Consequence]

    def draw(self, state: State) -> None:
        model, variable = self.model, state.table.variables[self.model.target]
        assert variable.candidates is not None
        state.draw_effects(model)
        params, codes = state.params(model, self.law.size(len(model.terms))), state.codes[model.target]
        self.law.fit(state.array, model.terms, model.units, state.weights, self.cells[codes], params)
        own, tilts = self.law.predictors(state.array, model.terms, params)
        fits = [consequence.fitted(state) for consequence in self.consequences]
        if variable.shared:
            assert state.table.clusters is not None
            logits, members = self.law.logits(own, tilts[self.wanting]), np.flatnonzero(variable.gaps)
            places = np.zeros(len(state.table.sizes), dtype=np.intp)
            places[state.table.clusters[self.wanting]] = np.arange(len(self.wanting))
            for units in np.array_split(members, -(-len(members) // _CHUNK)):
                parts = self._weighed(state, fits, units, np.zeros((len(units), len(own))))
                np.add.at(logits, places[state.table.clusters[units]], parts)
            state.draw(model.target, self.wanting, logits, variable.candidates)
            return
        for start in range(0, len(self.wanting), _CHUNK):
            units = self.wanting[start : start + _CHUNK]
            logits = self._weighed(state, fits, units, self.law.logits(own, tilts[units]))
            state.draw(model.target, units, logits, variable.candidates)

    def _weighed(self, state: State, fits: Sequence[Likelihood], units: Rows, logits: Matrix) -> Matrix:
        for consequence, fit in zip(self.consequences, fits, strict=True):
            predictors = self._predictors(state, consequence.model.terms, fit, units)
            _add_likelihood(logits, predictors, fit.y[units], fit.trials[units], *fit.limits, fit.table)
        return logits

    def _predictors(self, state: State, terms: Rows, fit: Likelihood, units: Rows) -> Matrix:
        """Return a consequence's linear predictor at each of some units and each candidate."""
        features, target = state.features, self.model.target
        variable, first = state.table.variables[target], features.first[target]
        assert variable.candidates is not None
        rest, plain, whole = fit.predictor[units], np.zeros(len(variable.candidates)), 0.0
        left, right = [np.ones(len(units))], [plain]
        for place, coef in zip(terms.tolist(), fit.coefs.tolist(), strict=True):
            if place >= features.effects or target not in features.listed[place].owners:
                continue
            rest -= coef * state.array[place, units]
            if first <= place < first + len(variable.basis):
                plain += coef * variable.basis[place - first, variable.candidates]
                continue
            k = features.of_terms.index(place)
            rest -= coef * features.centres[k] / features.spreads[k]
            factor, values = state.table.terms[k].over(target, variable.candidates, state.codes, units)
            if values.ndim == 2:
                whole = whole + coef / features.spreads[k] * values
            else:
                left.append(coef / features.spreads[k] * factor)
                right.append(values)
        predictors = np.array([*left, rest]).T @ np.array([*right, np.ones(len(plain))])
        return predictors + whole if np.ndim(whole) else predictors
