"""Chained equations: choose each variable's model in a pilot chain, then run a chain for each imputation.

A chain weights the units by one draw of the Bayesian bootstrap (Rubin 1981), in its fits and among its donors. Its
models therefore vary from chain to chain as much as a sandwich says they should, right or not, and clustered or not.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from mdlmiss.numerics._types import Array, Mask, Rows, Vector
from mdlmiss.working.chained._compatible import Compatible, Consequence, tilted_density
from mdlmiss.working.chained._draws import Classes, Matching, focused, multinomial, ordered
from mdlmiss.working.chained._features import Feature, Features, Incomplete
from mdlmiss.working.chained._selection import Selected, select
from mdlmiss.working.chained._state import Regression, Response, State
from mdlmiss.working.chained._variables import Codes, Role, Scale

Step = Matching | Classes | Compatible
_PILOT_SWEEPS, _BURN_IN = 3, 20
_MOST_COEFFICIENTS = 300


@dataclass(frozen=True)
class Completed:
    """Every variable's codes. `trace` has the mean and the spread of the draws, by sweep and incomplete variable.

    A two-valued variable has the log `odds` with which it was drawn. `spare_seed` is for any further draws.
    """

    codes: Codes
    trace: Array
    odds: Mapping[int, Vector] = field(default_factory=dict)
    spare_seed: int = 0


@dataclass
class Chains:
    """`responses` describes the variables that are outcomes, unless their mean is linear.

    `steps` holds each incomplete variable's draw from all the others, and `compatible` what replaces some of those
    after the first sweep. `selected` records the choice of predictors.
    """

    table: Incomplete
    responses: Mapping[int, Response] = field(default_factory=dict)
    steps: dict[int, Step] = field(default_factory=dict)
    compatible: dict[int, Step] = field(default_factory=dict)
    selected: dict[int, Selected] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.features = Features(self.table)
        self._gaps = {k: _where(self.table.variables[k].gaps) for k in self.table.order}
        self._seen = {k: _where(~self.table.variables[k].gaps) for k in self.table.order}
        self._start = self.features.start()
        self._burnt: State | None = None
        self._piloted: dict[Regression, Vector] = {}

    def pilot(self, rng: np.random.Generator) -> Completed:
        """Run a short chain without resampling, choosing the models as it goes.

        Compatible draws are slow to forget their start, so with them it runs on, and the chains begin where it ends.
        """
        state = State(self.features, self._start.copy(), np.ones(len(self.table)) * self.table.weights, rng)
        for sweep in range(_PILOT_SWEEPS):
            for target in self.table.order:
                if not sweep:
                    state.store(target, self._seen[target])
                self.steps[target] = self._plain(state, target, final=sweep == _PILOT_SWEEPS - 1)
                if sweep and self.table.variables[target].candidates is not None:
                    self.compatible[target] = self._compatible(state, target)
                self._advance(state, self.compatible.get(target, self.steps[target]))
        for model in (step.model for step in self.steps.values() if isinstance(step, Matching) and step.response):
            self._piloted[model] = state.params(model, len(model.terms)).copy()
        if self.compatible:
            for step in [*(self.steps | self.compatible).values()] * _BURN_IN:
                self._advance(state, step)
            self._burnt = state
        return Completed(state.codes, np.zeros((0, len(self.steps), 2)))

    def run(self, sweeps: int, rng: np.random.Generator) -> Completed:
        """The first sweep draws each variable from those with fewer gaps, which for dropout is the answer already."""
        steps, trace = list((self.steps | self.compatible).values()), []
        if self._burnt is not None:
            state = self._burnt.continued(self._weights(rng), rng)
        else:
            state = State(self.features, self._start.copy(), self._weights(rng), rng)
            for model, params in self._piloted.items():
                state.params(model, len(params))[:] = params
            for target, step in self.steps.items():
                state.store(target, self._seen[target])
                trace.append(self._advance(state, step))
        trace += [self._advance(state, step) for step in (steps * sweeps)[len(trace) :]]
        return Completed(state.codes, np.reshape(trace, (sweeps, len(steps), 2)), state.odds, int(rng.integers(2**62)))

    def _weights(self, rng: np.random.Generator) -> Vector:
        """Draw weights whose variance exceeds 1 by enough to make up for the coefficients fitted."""
        blocks = self.table.blocks
        count = len(self.table) if blocks is None else blocks.max() + 1
        used = max((len(step.model.terms) / len(step.model.units) for step in self.steps.values()), default=0.0)
        shape = max(1 - 2 / count - 2 * used, 0.3)
        weights = rng.standard_gamma(shape, count) + 1e-6
        weights = (weights if blocks is None else weights[blocks]) * self.table.weights
        return weights / weights.mean()

    def _advance(self, state: State, step: Step) -> tuple[float, float]:
        target, table = step.model.target, self.table
        gaps, codes = self._gaps[target], state.codes[target]
        step.draw(state)
        if table.variables[target].shared:
            assert table.clusters is not None
            for values in (codes, state.odds.get(target, codes)):
                values[gaps] = values[table.heads[table.clusters[gaps]]]
        moments = state.store(target, gaps)
        if table.terms or table.clusters is not None:
            state.follow(target, gaps)
        return moments

    def _units(self, target: int, units: Rows) -> Rows:
        """A cluster-level variable is fitted and drawn in the first unit of each cluster."""
        return units[np.isin(units, self.table.heads)] if self.table.variables[target].shared else units

    def _worth(self, state: State, target: int, units: Rows) -> float:
        """Return the number of rows of a linear regression that these are worth, for each coefficient of a term."""
        variable = self.table.variables[target]
        if variable.matched or len(variable.support) == 1:
            return len(units)
        rarer = len(units) - np.bincount(state.codes[target][units]).max()
        return min(2 * rarer, 3 * _MOST_COEFFICIENTS) / variable.responses

    def _regression(
        self, state: State, target: int, units: Rows, allows: Callable[[Feature], bool]
    ) -> tuple[Regression, Selected]:
        variable, features = self.table.variables[target], self.features
        usable = [
            place
            for place, feature in enumerate(features.listed)
            if place and target not in feature.owners and allows(feature) and (feature.shared or not variable.shared)
        ]
        worth = self._worth(state, target, units)
        found = select(features, state.array, state.weights, units, target, np.array(usable, dtype=np.intp), worth)
        effects = variable.responses * (self.table.clusters is not None and not variable.shared)
        terms = np.concatenate([found.terms, features.effects + np.arange(effects)])
        return Regression(target, terms, units, np.concatenate([terms, features.responses(target)]), effects), found

    def _plain(self, state: State, target: int, *, final: bool) -> Step:
        variable = self.table.variables[target]
        seen, wanting = self._units(target, self._seen[target]), self._units(target, self._gaps[target])
        # A share and its trials go missing together, so the trials are drawn first and the share given them.
        later = {k for k, one in self.responses.items() if one.trials == target}
        model, self.selected[target] = self._regression(state, target, seen, lambda one: later.isdisjoint(one.owners))
        model = focused(state, model, wanting, self._worth(state, target, seen)) if final else model
        if variable.matched or len(variable.support) == 1:
            response = self.responses[target].for_matching() if target in self.responses else None
            return Matching(model, wanting, np.concatenate([seen, wanting]), response)
        steps = [Classes(model, wanting, multinomial(len(variable.support)))]
        if variable.scale is Scale.ORDERED and len(variable.support) > 2:  # unless the data contradict the order
            steps.append(Classes(replace(model), wanting, ordered(len(variable.support))))
        return max(steps, key=lambda step: step.fit(state)) if len(steps) > 1 else steps[0]

    def _followers(self) -> Sequence[int]:
        """Return the outcomes, and then the auxiliary numbers and two-valued variables."""
        variables = list(enumerate(self.table.variables))
        return [
            k
            for role in (Role.OUTCOME, Role.AUXILIARY)
            for k, one in variables
            if one.role is role and len(one.support) > 1 and one.responses == 1
        ]

    def _compatible(self, state: State, target: int) -> Step:
        variables, followers, every = (
            self.table.variables,
            self._followers(),
            _where(np.ones(len(self.table), dtype=bool)),
        )
        entangled = {k for k, one in enumerate(variables) if one.candidates is not None}
        consequences = []
        for position, follower in enumerate(followers):

            def earlier(feature: Feature, later: Sequence[int] = followers[position:]) -> bool:
                averaged = feature.mean_of is not None and not entangled.isdisjoint(feature.owners)
                return not averaged and set(later).isdisjoint(feature.owners)

            model = self._regression(state, follower, every, earlier)[0]
            own = [self.features.listed[place] for place in model.terms[: len(model.terms) - model.effects]]
            if any(target in feature.owners for feature in own):
                consequences.append(Consequence(model, self.responses.get(follower)))
        units, variable = self._units(target, every), variables[target]
        model = self._regression(state, target, units, lambda feature: set(followers).isdisjoint(feature.owners))[0]
        count = len(variable.support)
        law, cells = (
            tilted_density(variable) if variable.matched else (multinomial(count), _where(np.ones(count, dtype=bool)))
        )
        return Compatible(model, self._units(target, self._gaps[target]), law, cells, consequences)


def _where(mask: Mask) -> Array:
    return np.flatnonzero(mask).astype(np.int32)
