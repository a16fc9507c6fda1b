"""Weighted and augmented outcomes under monotone missingness. One visit is the cross-sectional case."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mdlmiss.numerics._family import Family
from mdlmiss.numerics._glm import Glm, fit_glm
from mdlmiss.numerics._regressors import Regressors
from mdlmiss.numerics._sandwich import sum_by
from mdlmiss.numerics._types import Array, Mask, Matrix
from mdlmiss.working._accounting import ByHand
from mdlmiss.working._probability import Probability


def at_risk(observed: Mask, visit: int) -> Mask | slice:
    """Select the subjects seen at the visit before this one: everyone, at the first."""
    return observed[:, visit - 1] if visit else slice(None)


@dataclass(frozen=True)
class Pooled:
    """One model for several `visits`. Its rows are those at risk at the first, then at the next, and so on."""

    visits: Sequence[int]
    probability: Probability


@dataclass(frozen=True)
class Retention:
    """For each visit, the probability of being seen among those at risk. `observed` is (N, K)."""

    observed: Mask
    stages: Sequence[Probability]
    pooled: Pooled | None = None

    @cached_property
    def weights(self) -> Matrix:
        """R_k / (pi_1 ... pi_k), (N, K)."""
        steps = np.zeros(self.observed.shape)
        for visit, stage in enumerate(self.stages):
            steps[at_risk(self.observed, visit), visit] = stage.weights
        return np.cumprod(steps, axis=1)

    @property
    def scores(self) -> Matrix:
        blocks = [np.zeros((len(self.observed), stage.scores.shape[1])) for stage in self.stages]
        for visit, (block, stage) in enumerate(zip(blocks, self.stages, strict=True)):
            block[at_risk(self.observed, visit)] = stage.scores
        return np.hstack([*blocks, *([self._by_subject(self.pooled.probability.scores)] if self.pooled else [])])

    def _by_subject(self, rows: Matrix) -> Matrix:
        assert self.pooled is not None
        subjects = [np.arange(len(self.observed))[at_risk(self.observed, visit)] for visit in self.pooled.visits]
        return sum_by(rows, np.concatenate(subjects), len(self.observed))

    def propagate(self, log_sensitivity: Array) -> Matrix:
        """Account for the fits, given a statistic's derivative (N, K, p) in the log of each weight."""
        rows, later = (np.zeros(log_sensitivity.shape[::2], order="F") for _ in range(2))
        shared = []
        for visit in reversed(range(len(self.stages))):
            later -= log_sensitivity[:, visit]
            risk = at_risk(self.observed, visit)
            rows[risk] += self.stages[visit].propagate(later[risk])
            if self.pooled and visit in self.pooled.visits:
                shared.append(later[risk].copy())
        if self.pooled:
            rows += self._by_subject(self.pooled.probability.propagate(np.vstack(shared[::-1])))
        return rows


@dataclass(frozen=True)
class Sequential:
    """Paik's (1997) regressions. `models[k, v]` predicts the outcome at visit v from what precedes visit k.

    It is fitted to those seen at visit k, with a missing outcome replaced by its prediction from the
    subject's whole history. Its rows are the subjects at risk at visit k.
    """

    observed: Mask
    models: Mapping[tuple[int, int], Glm]

    def propagate(self, sensitivity: Mapping[tuple[int, int], Matrix]) -> Matrix:
        """Account for the fits, given a statistic's derivative (at risk, p) in each model's predictions."""
        count = next(iter(sensitivity.values())).shape[1]
        rows = np.zeros((len(self.observed), count), order="F")
        for target in {target for _, target in sensitivity}:
            inherited = np.zeros(rows.shape)  # the derivative in each subject's filled-in outcome
            for visit in sorted(k for k, v in self.models if v == target):
                model = self.models[visit, target]
                risk = at_risk(self.observed, visit)
                total = sensitivity.get((visit, target), np.zeros(1))
                if visit:
                    total = total + inherited[risk] * ~self.observed[risk, visit, None]
                direction = model.direction(np.broadcast_to(total, (len(model.y), count)))
                rows[risk] += direction * model.pull[:, None]
                if visit < target:
                    inherited[risk] += direction * (model.weights * model.gain)[:, None]
        return rows

    def influence(self, visit: int, target: int) -> Matrix:
        """Return the influence rows of one model's coefficients."""
        model = self.models[visit, target]
        through_means = np.linalg.pinv(model.x * model.slope[:, None]).T
        return self.propagate({(visit, target): through_means})


def fit_sequential(
    designs: Mapping[int, Regressors],
    y: Matrix,
    observed: Mask,
    family: Family,
    offset: Matrix | float = 0.0,
    trials: Matrix | float = 1.0,
) -> Sequential:
    """Fit the regressions, given the history of those at risk at each visit that needs one.

    The `offset` and the `trials`, (N, K), go with the outcome that is predicted.
    """
    models = {}
    for target in range(y.shape[1]):
        filled = y[:, target].copy()
        for visit in sorted((k for k in designs if k <= target), reverse=True):
            risk = at_risk(observed, visit)
            shift, count = (np.broadcast_to(values, y.shape)[risk, target] for values in (offset, trials))
            rows = replace(designs[visit], offset=shift).weighted(count)
            model = models[visit, target] = fit_glm(rows, filled[risk], family, observed[risk, visit])
            filled[risk] = np.where(observed[risk, visit], filled[risk], model.mean)
    return Sequential(observed, models)


@dataclass(frozen=True)
class Augmentation:
    """Residuals `weight` (`outcome` - mean) that have conditional mean zero despite the gaps.

    Without `predictions` they are inverse-probability weighted. With them the outcome is augmented,
    Han (2013), eqs. (2.7) and (3.4): y*_v = w_v y_v + sum over k <= v of (w_{k-1} - w_k) h_kv, with w_0 = 1.
    `y` is (N, K), with 0 in the gaps. A `shift` of that shape moves the mean of each missing outcome from its
    prediction when the subject left, on the link's scale.
    """

    y: Matrix
    retention: Retention
    predictions: Sequential | None
    shift: Matrix | None = None

    @property
    def weight(self) -> Matrix:
        return self.retention.weights if self.predictions is None else np.ones(self.y.shape)

    @property
    def used(self) -> Mask:
        return self.retention.observed if self.predictions is None else np.ones(self.y.shape, dtype=bool)

    @cached_property
    def outcome(self) -> Matrix:
        if self.predictions is None:
            return self.y
        outcome = self.retention.weights * self.y
        for (visit, target), model in self.predictions.models.items():
            outcome[self._risk(visit), target] += self._drop(visit) * model.mean + self._moved(visit, target)[0]
        return outcome

    def on_missing_models(self, instruments: Array, mean: Matrix) -> ByHand:
        """Return how sum_j instruments_j' g_j depends on the missingness models; `instruments` is (N, K, p)."""
        pulls = instruments * (self.y - mean if self.predictions is None else self.y)[:, :, None]
        for (visit, target), model in self.predictions.models.items() if self.predictions else ():
            risk = self._risk(visit)
            term = instruments[risk, target] * model.mean[:, None]
            pulls[risk, visit] -= term
            if visit:
                pulls[risk, visit - 1] += term
        return ByHand(self.retention, pulls * self.retention.weights[:, :, None])

    def on_outcome_models(self, instruments: Array) -> ByHand:
        """Return how the same sum depends on the outcome models."""
        if self.predictions is None:
            return ByHand(None, None)
        sensitivity = {
            (visit, target): instruments[self._risk(visit), target]
            * (self._drop(visit) + self._moved(visit, target)[1])[:, None]
            for visit, target in self.predictions.models
        }
        return ByHand(self.predictions, sensitivity)

    def _moved(self, visit: int, target: int) -> tuple[Array | float, Array | float]:
        """Return the change in a prediction of those who left at a visit, and its derivative in the prediction."""
        if self.shift is None or self.predictions is None:
            return 0.0, 0.0
        model = self.predictions.models[visit, target]
        link, eta = model.family.link, model.x @ model.params + model.offset
        moved = eta + self.shift[self._risk(visit), target] * ~model.used
        return link.mean(moved) - link.mean(eta), link.slope(moved) / np.where(model.slope == 0, 1, model.slope) - 1

    def _risk(self, visit: int) -> Mask | slice:
        return at_risk(self.retention.observed, visit)

    def _drop(self, visit: int) -> Array:
        """w_{k-1} - w_k among those at risk."""
        weights = self.retention.weights[self._risk(visit)]
        return (weights[:, visit - 1] if visit else 1.0) - weights[:, visit]
