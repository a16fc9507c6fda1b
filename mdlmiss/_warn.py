"""Raising warnings, and holding them back on one thread without touching the process's filters."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from mdlmiss.errors import MdlmissWarning

# pandas swaps the warning filters inside common calls, and Python 3.11's ast.parse fails if threads interleave in it.
# Whatever evaluates formulas therefore takes turns.
ONE_AT_A_TIME = threading.RLock()
_quiet: ContextVar[bool] = ContextVar("quiet", default=False)


def warn(message: str, depth: int = 1) -> None:
    """Warn at the user's line, which is `depth` calls above the caller."""
    if not _quiet.get():
        warnings.warn(message, MdlmissWarning, stacklevel=depth + 2)


@contextmanager
def quietly() -> Iterator[None]:
    token = _quiet.set(True)
    try:
        yield
    finally:
        _quiet.reset(token)
