"""Running chains until they have settled."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Generic, TypeVar

import numpy as np
from scipy.special import stdtrit

from mdlmiss.errors import MdlmissError
from mdlmiss.numerics._replicates import run_replicates
from mdlmiss.numerics._types import Array, Matrix
from mdlmiss.working.chained._chain import Chains, Completed

T = TypeVar("T")
_SWEEPS, _MOST_SWEEPS = 10, 80
# A trace is unsettled if it still moves by this many standard deviations between chains, and hardly by chance.
_DRIFT, _CHANCE = 0.4, 2e-4


@dataclass(frozen=True)
class Runner(Generic[T]):
    """Runs numbered chains, and hands back what `use` makes of each with its trace."""

    chains: Chains
    use: Callable[[Completed], T]
    seed: int
    sweeps: int
    n_jobs: int | None = None
    scheduler: str | None = None

    def run(self, start: int, stop: int) -> tuple[list[T], Array]:
        task = partial(_one, self.chains, self.use, self.sweeps)
        drawn = run_replicates(task, max(stop - start, 2), self.seed, self.n_jobs, scheduler=self.scheduler, skip=start)
        if failures := drawn.failures:
            raise MdlmissError(f"The analysis of an imputed table failed: {failures.most_common(1)[0][0]}")
        results = drawn.results[: stop - start]
        return [used for used, _ in results], np.array([trace for _, trace in results])


def _one(chains: Chains, use: Callable[[Completed], T], sweeps: int, rng: np.random.Generator) -> tuple[T, Array]:
    completed = chains.run(sweeps, rng)
    return use(completed), completed.trace


def piloted(chains: Chains, seed: int) -> Completed:
    return chains.pilot(np.random.default_rng([seed, 1]))


def settled(
    chains: Chains, use: Callable[[Completed], T], seed: int, sweeps: int | None, count: int, *workers: Any
) -> tuple[Runner[T], list[T], Array]:
    """Run the first chains, and unless their length is given, run them again for twice as long until they settle."""
    alone = len(chains.steps) <= 1 and not chains.compatible  # with no other variable to wait for
    runner = Runner(chains, use, seed, sweeps or (1 if alone else _SWEEPS), *workers)
    found, traces = runner.run(0, count)
    while sweeps is None and runner.sweeps < _MOST_SWEEPS and unsettled(traces):
        runner = replace(runner, sweeps=2 * runner.sweeps)
        found, traces = runner.run(0, count)
    return runner, found, traces


def drift(traces: Array) -> tuple[Matrix, Matrix]:
    """Return how far each variable's mean and spread moved lately, in standard deviations between chains and errors.

    The last fifth of the sweeps is compared with the fifth that begins half-way.
    """
    count, sweeps = traces.shape[:2]
    width, half = max(sweeps // 5, 1), (sweeps - 1) // 2 + (sweeps > 3)
    moves = traces[:, -width:].mean(axis=1) - traces[:, half : half + width].mean(axis=1)
    mean = np.abs(moves.mean(axis=0))
    spread, error = traces[:, -1].std(axis=0, ddof=1), moves.std(axis=0, ddof=1) / np.sqrt(count)
    return mean / np.maximum(spread, 1e-5), mean / np.maximum(error, 1e-6)


def unsettled(traces: Array) -> Sequence[int]:
    """Return the positions of the variables whose draws were still moving."""
    size, certainty = drift(traces)
    return np.flatnonzero(((size > _DRIFT) & (certainty > stdtrit(len(traces) - 1, 1 - _CHANCE))).any(axis=1)).tolist()
