"""Call the optional readers."""

import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from mdlmiss.errors import MdlmissError


@contextmanager
def reader(package: str, kind: str) -> Iterator[Any]:
    """Import a reader, and turn whatever it raises on a bad file into an MdlmissError."""
    try:
        module = importlib.import_module(package)
    except ImportError:
        raise MdlmissError(
            f"reading {kind} files needs {package.replace('_', '-')}. Install it, or mdlmiss with its 'io' extra."
        ) from None
    try:
        yield module
    except (MdlmissError, MemoryError):
        raise
    except Exception as error:  # each library has its own errors, and damaged files provoke built-in ones
        cause = " ".join(str(error).split()) or type(error).__name__
        raise MdlmissError(
            f"this cannot be read as {kind} ({cause}). It may be damaged: save it again, or export it as CSV."
        ) from error
