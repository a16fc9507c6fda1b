"""One chain as it stands: the current codes and features, and the weights that make it differ from the others."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from mdlmiss.errors import MdlmissError
from mdlmiss.numerics._family import POISSON, Family
from mdlmiss.numerics._glm import fit_glm
from mdlmiss.numerics._linalg import independent_columns
from mdlmiss.numerics._regressors import Regressors
from mdlmiss.numerics._types import Matrix, Rows, Vector
from mdlmiss.numerics.imputation._linear import combine, gram, regress, write
from mdlmiss.numerics.imputation._loglinear import draw_classes
from mdlmiss.working.chained._features import Features

_MOST_STEPS, _SMALL_STEP = 6, 0.15


@dataclass(frozen=True, eq=False)
class Regression:
    """A variable's model: its `terms` among the features, and the `units` that it is fitted to.

    `with_responses` lists the terms and then the variable's own features. The last `effects` terms are cluster effects.
    `focus` multiplies each unit's weight in the fit.
    """

    target: int
    terms: Rows
    units: Rows
    with_responses: Rows
    effects: int = 0
    focus: Vector | None = None


@dataclass(frozen=True, eq=False)
class Response:
    """An outcome whose mean is not linear: its `values` on its support, and the variable that counts any `trials`."""

    family: Family
    values: Vector
    trials: int | None = None

    def for_matching(self) -> "Response | None":
        """Only the mean matters there, so a count needs no dispersion. A number that is cut is matched as it stands."""
        if len(self.values) < 3 or (np.diff(self.values) <= 0).any():
            return None
        counts = self.family.low == 0 and self.family.high == np.inf
        return replace(self, family=replace(POISSON, link=self.family.link)) if counts else self


class State:
    def __init__(self, features: Features, array: Matrix, weights: Vector, rng: np.random.Generator) -> None:
        self.features, self.table, self.array, self.weights, self.rng = features, features.table, array, weights, rng
        self.codes = [
            variable.codes.copy() if variable.n_missing else variable.codes for variable in self.table.variables
        ]
        self.waiting = set(self.table.order)
        self.odds = {k: np.zeros(len(weights)) for k in self.waiting if len(self.table.variables[k].support) == 2}
        self._params: dict[Regression, Vector] = {}

    def continued(self, weights: Vector, rng: np.random.Generator) -> "State":
        state = State(self.features, self.array.copy(), weights, rng)
        state.codes, state.waiting = [codes.copy() for codes in self.codes], set()
        state._params = {model: params.copy() for model, params in self._params.items()}
        return state

    def params(self, model: Regression, size: int) -> Vector:
        """Return the coefficients that a model had last time, to be changed in place."""
        if (found := self._params.get(model)) is None or len(found) != size:
            found = self._params[model] = np.zeros(size)
        return found

    def weights_in(self, model: Regression) -> Vector:
        return self.weights if model.focus is None else self.weights * model.focus

    def draw(self, target: int, units: Rows, logits: Matrix, candidates: Rows | None = None) -> None:
        """Draw some units' codes, and if there are two, note the log odds of the second."""
        drawn = draw_classes(logits, self.rng.random(len(units)))
        self.codes[target][units] = drawn if candidates is None else candidates[drawn]
        if target in self.odds:
            self.odds[target][units] = logits[:, 1] - logits[:, 0]

    def store(self, target: int, units: Rows) -> tuple[float, float]:
        """Bring a variable's own features up to date in some units, and return the moments of its first there."""
        basis = self.table.variables[target].basis
        return write(self.array, self.features.first[target], basis, units, self.codes[target])

    def follow(self, target: int, units: Rows) -> None:
        """Do the same for the terms and the cluster means that depend on it."""
        features, table = self.features, self.table
        if target in self.waiting:
            self.waiting.remove(target)
            units = np.arange(len(table))
        for k, term in enumerate(table.terms):
            if target in term.owners and self.waiting.isdisjoint(term.owners):
                values = (term.at(self.codes, units) - features.centres[k]) / features.spreads[k]
                self.array[features.of_terms[k], units] = np.where(np.isfinite(values), values, 0.0)
        for place, feature in enumerate(features.listed if table.clusters is not None else ()):
            if feature.mean_of is not None and feature.owners == (target,):
                self.array[place] = table.cluster_means(self.array[feature.mean_of])

    def linear(self, model: Regression) -> tuple[Vector, float]:
        """Return a model's least-squares coefficients and residual variance."""
        sums = gram(self.array, model.with_responses, model.units, self.weights_in(model))
        return regress(sums, len(model.terms), len(model.terms))

    def has_values(self, variable: int) -> bool:
        return self.codes[variable].min() >= 0

    def generalised(self, model: Regression, response: Response) -> tuple[Vector, Vector, Vector] | None:
        """Return a model's quasi-likelihood coefficients, with every unit's outcome and trials; None if it has none."""
        y, trials = response.values[self.codes[model.target]], np.ones(len(self.weights))
        if response.trials is not None and self.has_values(response.trials):
            trials = self.table.variables[response.trials].support[self.codes[response.trials]]
        weights, params = self.weights_in(model) * trials, self.params(model, len(model.terms))
        if params.any() and self._scored(model, response.family, y, weights, params):
            return params, y, trials
        kept = independent_columns(gram(self.array, model.terms, model.units, weights), 1e-7)
        rows = Regressors(self.array[model.terms[kept]][:, model.units].T.astype(float), weight=weights[model.units])
        with suppress(MdlmissError), np.errstate(all="ignore"):  # as where a level has no events in this draw
            if (fit := fit_glm(rows, y[model.units], response.family)).converged:
                params[:], params[kept] = 0.0, fit.params
                return params, y, trials
        params[:] = 0.0
        return None

    def _scored(self, model: Regression, family: Family, y: Vector, weights: Vector, params: Vector) -> bool:
        """Bring the last sweep's coefficients up to date by scoring, and say whether a step or two did."""
        x, y, weights = (
            self.array[model.terms].take(model.units, axis=1).astype(float),
            y[model.units],
            weights[model.units],
        )
        with np.errstate(all="ignore"):
            for _ in range(_MOST_STEPS):
                eta = params @ x
                mean, slope = family.link.mean(eta), family.link.slope(eta)
                gains = x * (weights * slope / family.variance(mean))
                information = (gains * slope) @ x.T
                if not (np.isfinite(information).all() and family.low <= mean.min() and mean.max() <= family.high):
                    return False
                information.flat[:: len(params) + 1] += 1e-9 * information[0, 0] + 1e-300
                params += (step := np.linalg.solve(information, gains @ (y - mean)))
                if np.abs(step @ x).max() < _SMALL_STEP * (np.abs(eta).mean() if family.link.has_units else 1.0):
                    return True
        return False

    def draw_effects(self, model: Regression) -> None:
        """Draw each cluster's random intercept for each response, given its residuals, to serve as a predictor."""
        if not model.effects:
            return
        assert self.table.clusters is not None
        clusters, count = self.table.clusters, len(model.terms) - model.effects
        own, sums = clusters[model.units], gram(self.array, model.with_responses, model.units, self.weights)
        sizes = np.bincount(own, minlength=len(self.table.sizes))
        safe = np.maximum(sizes, 1)
        pull = np.bincount(own, self.weights[model.units], len(sizes)) / safe
        for k in range(model.effects):
            fitted = combine(self.array, model.terms, regress(sums, count, len(model.terms) + k)[0])
            residuals = (self.array[model.with_responses[len(model.terms) + k]] - fitted)[model.units]
            means = np.bincount(own, residuals, len(sizes)) / safe
            within = pull @ np.bincount(own, (residuals - means[own]) ** 2, len(sizes)) / (pull @ (safe - 1) + 1e-300)
            between = max((pull * sizes) @ (means**2 - within / safe) / (pull @ sizes), 0.0) if within > 0 else 0.0
            kept = between * sizes / (between * sizes + within + 1e-300)
            effects = kept * means + np.sqrt(between * (1 - kept)) * self.rng.standard_normal(len(sizes))
            self.array[self.features.effects + k] = (effects / np.sqrt(between + 1e-300))[clusters]
