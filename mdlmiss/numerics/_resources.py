"""Cores and memory: a thread pool for the compiled kernels, and a check before large allocations."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any

from mdlmiss.errors import MdlmissError

_WORK_PER_THREAD = 400_000
_serial: ContextVar[bool] = ContextVar("serial", default=False)


def thread_count() -> int:
    """The threads a kernel may use: NUMBA_NUM_THREADS if set, else the cores open to this process."""
    if _serial.get():
        return 1
    setting = os.environ.get("NUMBA_NUM_THREADS", "")
    if setting.isdigit():
        return max(int(setting), 1)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def serial_kernels() -> Iterator[None]:
    """Keep the kernels on the calling thread, as inside a worker."""
    token = _serial.set(True)
    try:
        yield
    finally:
        _serial.reset(token)


@cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def one_thread() -> Iterator[None]:
    with _thread_pools().limit(limits=1), serial_kernels():
        yield


def run_split(kernel: Callable[..., None], count: int, work: float, arguments: Sequence[object]) -> None:
    """Call kernel(first, last, *arguments) over range(count), on several threads if `work` repays it.

    Each kernel writes only to the outputs of its own range, so the result is the same for any split.
    """
    pieces = 1 if work < 2 * _WORK_PER_THREAD else min(thread_count(), count, int(work / _WORK_PER_THREAD))
    if pieces == 1:
        kernel(0, count, *arguments)
        return
    edges = [count * k // pieces for k in range(pieces + 1)]
    with ThreadPoolExecutor(pieces - 1) as pool:
        others = [pool.submit(kernel, edges[k], edges[k + 1], *arguments) for k in range(1, pieces)]
        kernel(0, edges[1], *arguments)
        for other in others:
            other.result()


def physical_memory() -> int:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return 16 * 2**30


def require_memory(numbers: float, what: str, alternative: str) -> None:
    """Refuse, before allocating, a request for more floating-point numbers than the machine holds."""
    if 8 * numbers > physical_memory():
        raise MdlmissError(
            f"{what} would need about {8 * numbers / 2**30:,.0f} GB of memory, and this machine has "
            f"{physical_memory() / 2**30:,.0f} GB. {alternative}"
        )
