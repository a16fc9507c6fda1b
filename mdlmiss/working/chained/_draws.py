"""Drawing one variable's gaps from its regression on all the others."""

from dataclasses import dataclass, replace

import numpy as np

from mdlmiss.numerics._types import Rows
from mdlmiss.numerics.imputation._linear import combine
from mdlmiss.numerics.imputation._loglinear import Loglinear
from mdlmiss.numerics.imputation._matching import match
from mdlmiss.working.chained._state import Regression, State

_DONORS = 10
# A donor's value is taken as it is if its prediction is off by less than this many residual standard deviations.
_CLOSE = 0.1
_RIDGE = 0.1
_MOST_ODDS, _ROWS_PER_TERM = 3.0, 25


@dataclass(frozen=True)
class Matching:
    """Predictive mean matching. `everyone` lists the model's units and the `wanting` ones."""

    model: Regression
    wanting: Rows
    everyone: Rows

    def draw(self, state: State) -> None:
        model, variable = self.model, state.table.variables[self.model.target]
        state.draw_effects(model)
        coefs, variance = state.linear(model)
        predicted = combine(state.array, model.terms, coefs)
        donors = min(_DONORS, max(len(model.units) // 2, 1))
        uniforms, close = state.rng.random(len(self.wanting)), _CLOSE * variance**0.5
        codes = state.codes[model.target]
        match(self.everyone, variable.gaps, predicted, state.weights, uniforms, donors, variable.basis[0], close, codes)


@dataclass(frozen=True)
class Classes:
    """A logistic, ordered or multinomial model."""

    model: Regression
    wanting: Rows
    law: Loglinear

    def fit(self, state: State) -> float:
        """Return the log-likelihood less the number of coefficients."""
        model = self.model
        state.draw_effects(model)
        params = state.params(model, self.law.size(len(model.terms)))
        classes = state.codes[model.target]
        return self.law.fit(state.array, model.terms, model.units, state.weights_in(model), classes, params) - len(
            params
        )

    def draw(self, state: State) -> None:
        model = self.model
        self.fit(state)
        own, tilts = self.law.predictors(state.array, model.terms, state.params(model, self.law.size(len(model.terms))))
        state.draw(model.target, self.wanting, self.law.logits(own, tilts[self.wanting]))


def multinomial(count: int) -> Loglinear:
    return Loglinear(np.zeros(count), np.eye(count)[1:], count - 1, np.full(count - 1, _RIDGE))


def ordered(count: int) -> Loglinear:
    statistics = np.vstack([np.arange(count) - (count - 1) / 2, np.eye(count)[1:-1]])
    return Loglinear(np.zeros(count), statistics, 1, np.array([_RIDGE, *[1e-3] * (count - 2)]))


def focused(state: State, model: Regression, wanting: Rows, worth: float) -> Regression:
    """Weight a fit by the odds of having a gap, so that a model which is not right is nearest right where it is used.

    The weights are flattened until they leave half of the rows' `worth`, and enough for each term.
    """
    terms, gaps = model.terms[: len(model.terms) - model.effects], state.table.variables[model.target].gaps
    least = max(0.5, _ROWS_PER_TERM * len(terms) / max(worth, 1))
    if least >= 1 or len(wanting) < 5 * len(terms):
        return model
    params, everyone = np.zeros(len(terms)), np.concatenate([model.units, wanting])
    multinomial(2).fit(state.array, terms, everyone, state.weights, gaps.astype(np.int32), params)
    odds = np.exp(np.clip(combine(state.array, terms, params), -30, 30))
    odds = np.minimum(odds, _MOST_ODDS * max(len(wanting) / len(model.units), 1.0))
    odds /= odds[model.units].mean()
    share = min(np.sqrt((1 / least - 1) / (odds[model.units].var() + 1e-12)), 0.95)
    return replace(model, focus=(1 + share * (odds - 1)).astype(np.float32))
