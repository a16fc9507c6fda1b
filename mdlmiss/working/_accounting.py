"""The one way in which an estimator accounts for the working models that it has fitted.

It states each `Dependence` of its estimating function on them, and `accounted` adds their effects to the function's
rows. `Stacked` takes the derivative numerically, and is the one to write first. `ByHand` is given the derivative,
for where that is too slow or the model is a smoother.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from mdlmiss.numerics._system import System
from mdlmiss.numerics._types import Matrix
from mdlmiss.working._blocks import FITTED_BY


class Dependence(Protocol):
    def effect(self) -> Matrix | float:
        """Return what each row adds to the estimating function by way of the fitted model."""


class Differentiable(Protocol):
    def propagate(self, sensitivity: Any, /) -> Matrix: ...


@dataclass(frozen=True)
class Stacked:
    """Some `moments` of a system depend on blocks of parameters that are `held` at their own estimates."""

    system: System
    moments: Sequence[str]
    held: Sequence[str]

    def effect(self) -> Matrix | float:
        own = {block: FITTED_BY[block] for block in self.held}
        return self.system.plug_in_rows(self.moments, own) if own else 0.0


@dataclass(frozen=True)
class ByHand:
    """The function has this `sensitivity`: its derivative in the fitted values that the `model`'s class names."""

    model: Differentiable | None
    sensitivity: Any

    def effect(self) -> Matrix | float:
        return 0.0 if self.model is None else self.model.propagate(self.sensitivity)


def accounted(rows: Matrix, *dependences: Dependence) -> Matrix:
    for dependence in dependences:
        rows = rows + dependence.effect()
    return rows
