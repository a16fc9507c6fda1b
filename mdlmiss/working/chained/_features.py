"""Where each predictor lies in a chain's array of features, and what it depends on."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from mdlmiss.numerics._types import Matrix, Rows, Vector
from mdlmiss.working.chained._variables import Role, Term, Variable, standardised


@dataclass(frozen=True)
class Feature:
    """It is a function of the variables `owners`. One that is `of_model` belongs to the model of interest.

    `mean_of` gives the feature whose cluster mean it is.
    """

    owners: tuple[int, ...] = ()
    visit: int | None = None
    of_model: bool = False
    bend: bool = False
    shared: bool = False
    mean_of: int | None = None


@dataclass(frozen=True)
class Fixed:
    """A predictor that has no gaps, and is no variable of its own: an interaction, say, or a stratum."""

    values: Vector
    visit: int | None = None
    of_model: bool = False


@dataclass(frozen=True)
class Incomplete:
    """A table to be completed, with a row for each unit.

    Models are fitted with the sampling `weights`. Units of one of the `blocks` were sampled together, and those of one
    of the `clusters` resemble each other.
    """

    variables: Sequence[Variable]
    terms: Sequence[Term] = ()
    fixed: Sequence[Fixed] = ()
    weights: Vector | float = 1.0
    blocks: Rows | None = None
    clusters: Rows | None = None

    def __len__(self) -> int:
        return len(self.variables[0].codes)

    @cached_property
    def order(self) -> list[int]:
        """The incomplete variables, from the fewest gaps to the most. Trials come before their share."""
        keys = [(one.n_missing, one.role is not Role.DESIGN, k) for k, one in enumerate(self.variables)]
        return [k for count, _, k in sorted(keys) if count]

    @cached_property
    def sizes(self) -> Vector:
        assert self.clusters is not None
        return np.bincount(self.clusters)

    @cached_property
    def heads(self) -> Rows:
        """The first unit of each cluster."""
        assert self.clusters is not None
        return np.unique(self.clusters, return_index=True)[1]

    def cluster_means(self, values: Vector) -> Vector:
        assert self.clusters is not None
        return (np.bincount(self.clusters, values) / self.sizes)[self.clusters]


@dataclass
class Features:
    """The first feature is 1. `first` gives the place of each variable's basis, and `of_terms` those of the terms.

    In the array `start`, whatever depends on an incomplete variable is 0. The rows from `effects` on are for
    the cluster effects of whichever variable is being drawn. A term is stored less its `centre`, over its `spread`.
    """

    table: Incomplete
    listed: list[Feature] = field(default_factory=lambda: [Feature(shared=True)])
    first: list[int] = field(default_factory=list)
    of_terms: list[int] = field(default_factory=list)
    centres: list[float] = field(default_factory=list)
    spreads: list[float] = field(default_factory=list)

    def __post_init__(self) -> None:
        table, listed = self.table, self.listed
        for k, one in enumerate(table.variables):
            self.first.append(len(listed))
            for j in range(len(one.basis)):
                bend = one.curved and j == len(one.basis) - 1
                listed.append(Feature((k,), one.visit, one.role is not Role.AUXILIARY and not bend, bend, one.shared))
        self._fixed = len(listed)
        listed += [Feature((), one.visit, one.of_model) for one in table.fixed]
        # Any observed values serve to put a term on a scale.
        some = [
            np.where(v.gaps, np.resize(v.codes[~v.gaps], len(table)), v.codes) for v in table.variables if table.terms
        ]
        for term in table.terms:
            values = term.at(some, np.arange(len(table)))
            values = values[np.isfinite(values)]
            self.of_terms.append(len(listed))
            self.centres.append(float(values.mean()))
            self.spreads.append(float(values.std()) or 1.0)
            listed.append(Feature(term.owners, term.visit, True))
        if table.clusters is not None:
            for k, one in enumerate(table.variables):
                places = range(self.first[k], self.first[k] + one.responses * (not one.shared))
                listed += [Feature((k,), one.visit, shared=True, mean_of=place) for place in places]
        self.effects = len(listed)

    def start(self) -> Matrix:
        table = self.table
        spare = 0 if table.clusters is None else max(variable.responses for variable in table.variables)
        array = np.zeros((len(self.listed) + spare, len(table)), dtype=np.float32)
        array[0] = 1
        for first, variable in zip(self.first, table.variables, strict=True):
            if not variable.n_missing:
                array[first : first + len(variable.basis)] = variable.basis[:, variable.codes]
        for place, fixed in enumerate(table.fixed, start=self._fixed):
            array[place] = standardised(fixed.values[None])
        for place, feature in enumerate(self.listed):
            if feature.mean_of is not None:
                array[place] = table.cluster_means(array[feature.mean_of])
        return array

    def responses(self, variable: int) -> Rows:
        return self.first[variable] + np.arange(self.table.variables[variable].responses)
