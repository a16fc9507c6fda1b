"""What the catalogue declares of a method and of a problem."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from enum import Enum, Flag, auto
from importlib import import_module
from typing import Any

from mdlmiss._records import Estimate, Report
from mdlmiss.estimators._options import Option
from mdlmiss.formula._spec import Spec


class Takes(Flag):
    """What rows may carry, and only some methods can honour."""

    NOTHING = 0
    TRIALS = auto()
    WEIGHTS = auto()


@dataclass(frozen=True)
class Method:
    """`function` is "module:name" within this package, imported on first use to keep start-up quick.

    `uses` lists the model arguments of fit() that the method reads, `options` its further options,
    `cov_types` those it has beyond the general ones, and `families` any limit on them. A method that `trusts` the
    model's mean or distribution names the `counterpart` that does not. One that uses the `complete_rows` alone
    needs nothing of the others. One that `subtracts_offset` is handed the outcome less any offset. One that
    `imputes` completes the table, and needs no complete row. `shifts` is its function for sensitivity analysis, which
    refits it, or else the method that it is `shifted_as`.
    """

    function: str
    title: str
    assumption: str
    uses: tuple[str, ...] = ()
    options: tuple[Option, ...] = ()
    cov_types: tuple[str, ...] = ()
    families: tuple[str, ...] = ()
    counterpart: str = ""
    trusts: str = "mean"
    complete_rows: bool = False
    subtracts_offset: bool = False
    imputes: bool = False
    shifts: str = ""
    shifted_as: str = ""
    takes: Takes = Takes.NOTHING

    @property
    def option_names(self) -> tuple[str, ...]:
        return tuple(option.name for option in self.options)

    def fit(self, spec: Spec, report: Report) -> Estimate:
        return _load(self.function)(spec.less_offset() if self.subtracts_offset else spec, report)

    @property
    def shifter(self) -> Callable[..., Any]:
        return _load(self.shifts)


def _load(path: str) -> Any:
    module, name = path.split(":")
    return getattr(import_module(f"{__package__}.{module}"), name)


@dataclass(frozen=True)
class Instead:
    """A `method` that is the default `when` a condition holds. `note` tells the user why, if that is not plain."""

    method: str
    when: Callable[[Spec], bool]
    note: Callable[[Spec], str] | None = None


class Absence(Enum):
    """What a problem makes of a missed visit."""

    UNMODELLED = auto()
    BY_CHANCE = auto()
    DROPOUT = auto()


@dataclass(frozen=True)
class Problem:
    """The default is the first of `instead` that applies, or else the first of the `methods`."""

    title: str
    methods: Mapping[str, Method]
    instead: tuple[Instead, ...] = ()
    absence: Absence = Absence.UNMODELLED

    def default(self, spec: Spec) -> Instead:
        usual = Instead(next(iter(self.methods)), bool)
        return next(row for row in (_DROPPED, *self.instead, usual) if row.when(spec))


_DROPPED = Instead("cc", lambda spec: spec.drop)
