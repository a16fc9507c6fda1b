"""What estimators hand to Results: the estimate, and an account of how it was reached."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any, Protocol

import numpy as np
import pandas as pd

from mdlmiss.numerics._glm import Glm
from mdlmiss.numerics._leverage import Leverage
from mdlmiss.numerics._sandwich import Grouped, totals_of
from mdlmiss.numerics._types import Array, Mask, Matrix, Vector

WORKING_TITLES = {
    "missing": "Missingness model",
    "impute": "Imputation model",
    "selection": "Selection model",
    "auxiliary": "Auxiliary model",
    "working_variance": "Working variance",
}


class Likelihood(Protocol):
    """An empirical likelihood at its maximum. The first parameters are the reported coefficients."""

    @property
    def weights(self) -> Vector: ...
    @property
    def statistic(self) -> float: ...
    @property
    def df(self) -> int: ...
    @property
    def pvalue(self) -> float: ...

    @property
    def dropped(self) -> int: ...
    @property
    def has_ratios(self) -> bool: ...
    def restricted(self, matrix: Matrix, values: Vector) -> float:
        """Return the likelihood-ratio statistic of matrix @ coefficients = values."""


class Curve(Protocol):
    """The nonparametric part of a partially linear model."""

    @property
    def limits(self) -> tuple[float, float]: ...
    def values(self, points: Vector) -> Vector: ...
    def covariances(self, points: Vector) -> Matrix:
        """Return the variance at each point, and then the covariance with each coefficient."""


def normal_df(contrasts: Matrix) -> float:
    return np.inf


@dataclass(frozen=True)
class Estimate:
    """`params` (p,) and `cov` (p, p), from `nobs` rows.

    `influence` has a row for each row or subject, labelled by `units`. They are independent, or else their
    `clusters` are. `pinned` holds options that were chosen from the data, for the bootstrap to keep. `sigma` is
    an error standard deviation with its standard error.

    Small-sample errors need the `leverage`. `shrinkage` gives what fitting a working model took from the influence
    rows, and `df` the degrees of freedom of some contrasts. A method that settles its own kind of error names it in
    `cov_type`, and may have a `joint` test: from contrasts and their distance from the null, to k F and its df.
    `imputations` gives their number, and the length of their chains.
    """

    params: Vector
    cov: Matrix
    converged: bool
    nobs: int
    influence: Matrix | None = None
    units: pd.Index | None = None
    pinned: Mapping[str, Any] = field(default_factory=dict)
    likelihood: Likelihood | None = None
    curve: Curve | None = None
    sigma: tuple[float, float] | None = None
    clusters: Grouped = None
    leverage: Leverage | None = None
    shrinkage: Callable[[], Matrix] | None = None
    df: Callable[[Matrix], float] = normal_df
    cov_type: str | None = None
    joint: Callable[[Matrix, Vector], tuple[float, float]] | None = None
    imputations: tuple[int, int] | None = None

    def totals(self, extra: Matrix | float = 0.0) -> Matrix:
        """Return the influence of each independent unit."""
        assert self.influence is not None
        return totals_of(self.influence + extra, self.clusters)


@dataclass(frozen=True)
class Fitted:
    """One fitted working model. Several may share a `key`, told apart by `part`.

    `glm` and its `clusters` allow a lack-of-fit test, against the terms `rivals` if its rows are not the data's.
    `ranks` gives the model's distribution function at
    each observed value, for a P-P plot.
    """

    key: str
    description: str
    names: Sequence[str]
    params: Vector
    cov: Callable[[], Matrix]
    converged: bool = True
    part: str = ""
    glm: Glm | None = None
    clusters: Grouped = None
    ranks: Callable[[], Vector] | None = None
    rivals: Callable[[], Matrix] | None = None


@dataclass(frozen=True)
class Weighting:
    """Inverse-probability weights, with the always-observed variables that they should balance.

    With dropout, `prob` is that of staying at one visit, and `earlier` that of having stayed until then.
    `sampling` holds the rows' sampling weights.
    """

    observed: Mask
    prob: Vector
    names: Sequence[str]
    covariates: Matrix
    part: str = ""
    earlier: Vector | float = 1.0
    sampling: Vector | float = 1.0

    @property
    def overall(self) -> Vector:
        return self.prob * self.earlier


@dataclass(frozen=True)
class Neighbourhoods:
    """The neighbourhoods of a CEL fit. `bandwidth` is None where every variable is matched exactly."""

    bandwidth: float | None
    adaptive: bool
    effective: Vector
    centres: int
    at_hull: int


@dataclass(frozen=True)
class Imputed:
    """Each incomplete variable's label, its `levels` if it has any, and some of its observed and imputed values.

    `traces` (chain, iteration, variable, 2) has the mean and spread of the draws, and `drift` their late change.
    Those at the positions `moving` had not settled.
    """

    labels: Sequence[str]
    levels: Sequence[pd.Index | None]
    observed: Sequence[Vector]
    drawn: Sequence[Vector]
    traces: Array
    drift: Matrix
    moving: Sequence[int]
    extrapolation: pd.DataFrame


@dataclass(frozen=True)
class Repeated:
    """The fitted covariance of the visits, and the restricted likelihood if the estimate maximises it."""

    covariance: pd.DataFrame
    llf: float | None
    aic: float | None


class Concern(Enum):
    """The kinds of warning on which some later step acts."""

    OTHER = auto()
    SEPARATION = auto()
    FAILED_REPLICATES = auto()


@dataclass(frozen=True)
class Caution:
    text: str
    kind: Concern = Concern.OTHER


@dataclass
class Report:
    """Collects, while an estimator runs, what the summary and the diagnostics will say.

    `n_outcomes` counts the outcomes used, where the estimate's rows include missed visits. `represented` gives the
    number of rows that each of the data's stands for, if the method weights or selects among the complete ones.
    `fallback` names the method used in place of the one asked for. `choice` says why a default is what it is, and
    `tried` holds the fit that it set aside. A method that trusts the model leaves a `doubt`, to ask what speaks
    against it, and may leave a quick way to the `simpler` fit that it began from.
    With `ratio_intervals`, the summary shows those of the likelihood ratio too.
    """

    facts: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[Caution] = field(default_factory=list)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    working: list[Fitted] = field(default_factory=list)
    weightings: list[Weighting] = field(default_factory=list)
    neighbourhoods: Neighbourhoods | None = None
    imputed: Imputed | None = None
    repeated: Repeated | None = None
    represented: Vector | None = None
    attrition: pd.DataFrame | None = None
    n_incomplete: int = 0
    n_outcomes: int | None = None
    n_groups: int | None = None
    fallback: str | None = None
    choice: str | None = None
    doubt: Callable[[], str | None] | None = None
    tried: "tuple[Estimate, Report] | None" = None
    simpler: "Callable[[], tuple[Estimate, Report]] | None" = None
    assumption: str | None = None
    ratio_intervals: bool = False

    def copy(self) -> "Report":
        """Return a report that goes its own way from here."""
        other = copy.copy(self)
        vars(other).update({name: value.copy() for name, value in vars(self).items() if isinstance(value, list | dict)})
        return other

    def warn(self, text: str, kind: Concern = Concern.OTHER) -> None:
        self.warnings.append(Caution(text, kind))

    def remark(self, text: str, *, serious: bool) -> None:
        """Add a warning, or else a note."""
        (self.warn if serious else self.notes.append)(text)

    @property
    def messages(self) -> tuple[str, ...]:
        """The text of each warning, once."""
        return tuple(dict.fromkeys(warning.text for warning in self.warnings))
