"""Pickling for results that hold formulas, and so perhaps the user's own lambdas and local functions."""

import pickle
from dataclasses import fields
from typing import Any


class Portable:
    """A dataclass that passes between processes."""

    def __reduce__(self: Any) -> tuple[Any, ...]:
        import cloudpickle

        return _rebuilt, (type(self), cloudpickle.dumps([getattr(self, field.name) for field in fields(self)]))


def _rebuilt(kind: type, payload: bytes) -> Any:
    return kind(*pickle.loads(payload))
