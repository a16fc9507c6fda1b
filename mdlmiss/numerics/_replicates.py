"""The one runner for bootstrap and simulation replicates."""

import sys
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Generic, TypeVar

import numpy as np

from mdlmiss._warn import quietly
from mdlmiss.errors import MdlmissError
from mdlmiss.numerics._resources import one_thread

T = TypeVar("T")
_MOST_BATCHES = 100
_FEEDER_SECONDS = 2.0


@dataclass(frozen=True)
class Failure:
    """A replicate that raised, with the error's text."""

    reason: str


@dataclass(frozen=True)
class Replicates(Generic[T]):
    """Each replicate's result or failure, in the order of their seeds."""

    outcomes: Sequence[T | Failure]

    @property
    def results(self) -> list[T]:
        return [outcome for outcome in self.outcomes if not isinstance(outcome, Failure)]

    @property
    def failures(self) -> Counter[str]:
        return Counter(outcome.reason for outcome in self.outcomes if isinstance(outcome, Failure))


def attempt(task: Callable[..., T], *arguments: Any) -> T | Failure:
    try:
        return task(*arguments)
    except Exception as error:  # one bad sample must not lose the rest; the failure is reported
        return Failure(str(error) if isinstance(error, MdlmissError) else f"{type(error).__name__}: {error}")


def run_replicates(
    task: Callable[[np.random.Generator], T],
    reps: int,
    seed: int | None,
    n_jobs: int | None = None,
    *,
    scheduler: str | None = None,
    progress: bool | None = None,
    skip: int = 0,
) -> Replicates[T]:
    """Run `task` on `reps` generators, each from its own spawned seed, after the first `skip`.

    Every replicate runs on one thread, so the results are identical for any number of workers and any
    backend. The progress bar appears after two seconds, by default only on a terminal or in a notebook.
    """
    from joblib import Parallel, delayed
    from tqdm import tqdm

    _require_whole("reps", reps, lambda value: value >= 2, "a whole number, 2 or more")
    if seed is not None:
        _require_whole("seed", seed, lambda value: value >= 0, "a whole number, 0 or more")
    if n_jobs is not None:
        _require_whole("n_jobs", n_jobs, lambda value: value != 0, "a number of workers, or -1 for every core")
    seeds = np.random.SeedSequence(seed).spawn(skip + reps)[skip:]
    size = -(-reps // _MOST_BATCHES)
    batches = (delayed(_run_batch)(task, seeds[start : start + size]) for start in range(0, reps, size))
    shown = (sys.stderr.isatty() or "ipykernel" in sys.modules) if progress is None else progress
    outcomes: list[T | Failure] = []
    with _tidy_interrupt(), _backend(scheduler), one_thread(), quietly():
        parallel = Parallel(n_jobs=-1 if scheduler else n_jobs, return_as="generator", batch_size=1)
        with (
            closing(parallel(batches)) as done,
            tqdm(total=reps, delay=2, disable=not shown, leave=False) as bar,
        ):
            for batch in done:
                outcomes += batch
                bar.update(len(batch))
    return Replicates(outcomes)


def one_replicate(task: Callable[[np.random.Generator], T], seed: int, number: int) -> T:
    """Return what `run_replicates` gives for one of its replicates."""
    with one_thread():
        return task(np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(number,))))


def _require_whole(name: str, value: Any, fits: Callable[[Any], bool], wanted: str) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or not fits(value):
        raise MdlmissError(f"{name}={value!r} must be {wanted}.")


def _run_batch(task: Callable[[np.random.Generator], T], seeds: Sequence[np.random.SeedSequence]) -> list[T | Failure]:
    with one_thread(), quietly():
        return [attempt(task, np.random.default_rng(seed)) for seed in seeds]


@contextmanager
def _tidy_interrupt() -> Iterator[None]:
    """After Ctrl-C, wait for the daemon thread that fed joblib's workers.

    joblib kills the workers but does not join that thread, which may be the one to free the queue's semaphores.
    If Python exits meanwhile, they are reported as leaked. The wait is bounded, because a feeder that was
    writing to a killed worker never ends; it then frees nothing, and exit does so safely.
    """
    try:
        yield
    except KeyboardInterrupt:
        deadline = time.monotonic() + _FEEDER_SECONDS
        for thread in threading.enumerate():
            if thread.name == "QueueFeederThread":
                thread.join(max(deadline - time.monotonic(), 0))
        raise


@contextmanager
def _backend(scheduler: str | None) -> Iterator[None]:
    if scheduler is None:
        yield
        return
    from joblib import parallel_config

    try:
        from distributed import Client
    except ImportError:
        raise MdlmissError("A scheduler needs Dask. Install mdlmiss with its 'dask' extra.") from None
    try:
        client = Client(scheduler, timeout=10)
    except (OSError, ValueError) as error:
        raise MdlmissError(f"No Dask scheduler answers at {scheduler}: {error}. Check the address.") from None
    with client, parallel_config(backend="dask", client=client):
        yield
