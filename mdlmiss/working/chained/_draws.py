"""Drawing one variable's gaps from its regression on all the others."""

from dataclasses import dataclass, replace

import numpy as np

from mdlmiss.numerics._types import Rows
from mdlmiss.numerics.imputation._linear import combine
from mdlmiss.numerics.imputation._loglinear import Loglinear
from mdlmiss.numerics.imputation._matching import match
from mdlmiss.working.chained._state import Regression, Response, State

_DONORS = 10
# A donor's value is taken as it is if its prediction is off by less than this many residual standard deviations.
_CLOSE = 0.1
_RIDGE = 0.1
_ROWS_PER_POOL, _MOST_POOLS = 100, 6
_MOST_ODDS, _ROWS_PER_TERM = 3.0, 25


@dataclass(frozen=True)
class Matching:
    """Predictive mean matching. `everyone` lists the model's units and the `wanting` ones.

    A `response` is matched on its own family's mean, since a linear one can put the donors in the wrong order.
    """

    model: Regression
    wanting: Rows
    everyone: Rows
    response: Response | None = None

    def draw(self, state: State) -> None:
        model, variable = self.model, state.table.variables[self.model.target]
        state.draw_effects(model)
        coefs, variance = state.linear(model)
        predicted = combine(state.array, model.terms, coefs)
        if self.response is not None and (fit := state.generalised(model, self.response)) is not None:
            with np.errstate(all="ignore"):
                means = self.response.family.link.mean(combine(state.array, model.terms, fit[0]))
            predicted = np.interp(np.nan_to_num(means), self.response.values, variable.basis[0])
        close, codes, scores = _CLOSE * variance**0.5, state.codes[model.target], variable.basis[0]
        for units, wanted in self._pools(state):
            donors, uniforms = min(_DONORS, max((len(units) - wanted) // 2, 1)), state.rng.random(wanted)
            match(units, variable.gaps, predicted, state.weights, uniforms, donors, scores, close, codes)

    def _pools(self, state: State) -> list[tuple[Rows, int]]:
        """Return sets of units, and their numbers of gaps. A share comes from a donor with about as many trials."""
        whole, trials = [(self.everyone, len(self.wanting))], None if self.response is None else self.response.trials
        if trials is None or not state.has_values(trials):
            return whole
        sizes, gaps = state.codes[trials][self.everyone], state.table.variables[self.model.target].gaps[self.everyone]
        count = min(len(self.model.units) // _ROWS_PER_POOL, _MOST_POOLS)
        labels = np.searchsorted(
            np.unique(np.quantile(sizes[~gaps], np.arange(1, count) / max(count, 1), method="lower")), sizes
        )
        pools = [
            (self.everyone[labels == label], int(gaps[labels == label].sum())) for label in np.unique(labels[gaps])
        ]
        return pools if all(len(units) - wanted >= _DONORS for units, wanted in pools) else whole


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
