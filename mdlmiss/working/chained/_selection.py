"""Which predictors a variable's model holds: all that the rows can bear, and the bends that the data call for."""

from dataclasses import dataclass

import numpy as np

from mdlmiss.numerics._types import Matrix, Rows, Vector
from mdlmiss.numerics.imputation._linear import gram
from mdlmiss.working.chained._features import Features

_ROWS_PER_TERM = 3
_MOST_EXTRA = 60
_SCREENED = 150
_BEND = 6.0  # the F statistic at which a bend enters


@dataclass(frozen=True)
class Selected:
    """`terms` begin with the constant. `pruned` counts the predictors that there was no room for."""

    terms: Rows
    pruned: int
    bends: tuple[int, ...]


def select(
    features: Features, array: Matrix, weights: Vector, units: Rows, target: int, allowed: Rows, worth: float
) -> Selected:
    """Choose among the `allowed` features, given that the `units` are `worth` so many rows for each coefficient.

    The model's own terms at the target's visit come first. If the rest do not all fit, those enter that predict best.
    """
    listed, responses = features.listed, features.responses(target)
    visit = features.table.variables[target].visit
    needed = [j for j in allowed if listed[j].of_model and listed[j].visit in (None, visit)]
    bends = [j for j in allowed if listed[j].bend]
    extra = sorted(set(allowed) - {*needed, *bends}, key=lambda j: (not listed[j].of_model, j))
    screened = len(extra) - _SCREENED
    if screened > 0:
        own = array[responses][:, units]
        strength = np.abs(array[extra][:, units] @ (own - own.mean(axis=1, keepdims=True)).T).max(axis=1)
        extra = [extra[k] for k in np.sort(np.argsort(-strength, kind="stable")[:_SCREENED])]
        owners = {listed[j].owners for j in (*needed, *extra)}
        bends = [j for j in bends if listed[j].owners in owners]
    places = np.array([0, *needed, *extra, *bends, *responses])
    sweep = _Sweep(gram(array, places, units, weights), len(responses), len(units))
    tiers = np.split(np.arange(1, len(places) - len(responses)), np.cumsum([len(needed), len(extra)]))
    pruned = max(screened, 0) + sweep.admit(tiers[0], max(len(units) / 2, 2), 0.0)
    room = min(max(worth / _ROWS_PER_TERM, len(sweep.entered) + 1), len(sweep.entered) + _MOST_EXTRA)
    pruned += sweep.admit(tiers[1], room, max(2 * np.log(len(extra) + max(screened, 0) + 1), 2.0))
    linear = len(sweep.entered)
    sweep.forward(tiers[2], max(worth / _ROWS_PER_TERM, linear), _BEND)
    return Selected(places[sweep.entered], pruned, tuple(listed[j].owners[0] for j in places[sweep.entered[linear:]]))


class _Sweep:
    """Sums of squares and products, less what the terms entered so far explain. The responses come last."""

    def __init__(self, sums: Matrix, responses: int, rows: int) -> None:
        self.left, self.responses, self.rows, self.entered = sums, responses, rows, list[int]()
        self.floor = 1e-7 * np.maximum(np.diag(sums), 1e-6 * sums[0, 0])
        self.enter(0)

    def enter(self, term: int) -> None:
        self.left = self.left - np.outer(self.left[term], self.left[term] / self.left[term, term])
        self.entered.append(term)

    def free(self, terms: Rows) -> Rows:
        return terms[np.diag(self.left)[terms] > self.floor[terms]]

    def admit(self, terms: Rows, room: float, least: float) -> int:
        """Enter every term that adds something, or if there is no room for all, the best. Count those left out."""
        before = self.left, list(self.entered)
        for term in terms:
            if self.left[term, term] > self.floor[term]:
                self.enter(term)
        if len(self.entered) <= min(room, self.rows - 2) or len(self.entered) == len(before[1]):
            return 0
        self.left, self.entered = before
        self.forward(terms, room, least)
        return len(self.free(terms))

    def forward(self, terms: Rows, room: float, least: float) -> None:
        while len(self.entered) + 1 <= room and len(terms := self.free(terms)):
            unexplained = np.diag(self.left)[-self.responses :] + self.floor[-self.responses :]
            shares = (self.left[terms, -self.responses :] ** 2 / unexplained).T / np.diag(self.left)[terms]
            ratios = (shares / np.maximum(1 - shares, 1e-12)).sum(axis=0) * (self.rows - len(self.entered) - 1)
            if not ratios.max() > least + 2 * (self.responses - 1):
                return
            self.enter(terms[ratios.argmax()])
