"""Everything the user asked for, checked and evaluated."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from mdlmiss.formula._columns import Grouping, Table
from mdlmiss.formula._derive import Derived
from mdlmiss.formula._design import Design
from mdlmiss.formula._offset import Offset
from mdlmiss.formula._parse import Factor, Formula, variables_of
from mdlmiss.formula._sampling import Known, Reference, Strata
from mdlmiss.formula._source import Source
from mdlmiss.formula._subjects import has_schedule
from mdlmiss.formula._trials import LOG_TRIALS
from mdlmiss.formula._weights import Sampling
from mdlmiss.numerics._family import Family
from mdlmiss.numerics._regressors import Regressors, in_rows
from mdlmiss.numerics._sandwich import Grouped, Psus
from mdlmiss.numerics._types import Mask, Rows, Vector

GENERAL_COV_TYPES = ("sandwich", "small-sample", "bootstrap")


@dataclass(frozen=True)
class Remarks:
    """What the summary should say of how the table and the formulas were read."""

    facts: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Spec:
    """One analysis. `y` and `design` have a row for each of the user's, with NaN in the gaps.

    `drop` stands for missing="drop", and `chosen` says that the user named the method. The table holds the
    `derived` columns too. `unplaced` names incomplete rows that lack a subject or a visit, if there are any.
    A binomial outcome is a share of its `trials`, which may be unknown where it is missing. With `sampling`
    weights, rows of weight 0 are absent; a survey gives the others their `psus`. `unlearnt` says why the complete
    rows alone could not give the design, if so. `resampling` holds the options of the bootstrap. `source` is
    the user's table, for the columns that are named after the fit.
    """

    text: str
    table: Table
    outcome: Formula
    y: Vector
    design: Design
    smooth: Design | None
    family: Family
    missing: Formula | Known | None
    surrogate: Formula | None
    impute: Formula | None
    selection: Formula | Strata | None
    auxiliary: Formula | None
    groups: Grouping | None
    time: Grouping | None
    mechanism: str | None
    drop: bool
    simulated: bool
    derived: Mapping[str, Derived]
    unplaced: str
    remarks: Remarks
    sampling: Sampling | None = None
    psus: Psus | None = None
    offset: Offset | None = None
    trials: Vector | float = 1.0
    unlearnt: str = ""
    reference: Reference | None = None
    working_variance: Formula | str | None = None
    source: Source | None = None
    asked_cov_type: str | None = None
    chosen: bool = False
    options: Mapping[str, Any] = field(default_factory=dict)
    resampling: Mapping[str, Any] = field(default_factory=dict)

    @property
    def cov_type(self) -> str:
        return "sandwich" if self.asked_cov_type is None else self.asked_cov_type

    @property
    def outcome_name(self) -> str:
        return self.outcome.factors[0].label

    @property
    def observed(self) -> Mask:
        """The rows that have an outcome."""
        return ~np.isnan(self.y)

    @property
    def has_covariates(self) -> Mask:
        return self.design.complete if self.smooth is None else self.design.complete & self.smooth.complete

    @property
    def complete(self) -> Mask:
        return self.observed & self.has_covariates

    @property
    def scheduled(self) -> bool:
        """Whether subjects share their times."""
        return self.groups is not None and self.time is not None and has_schedule(self.groups, self.time)

    @property
    def regressors(self) -> Regressors:
        """The model's rows, each weighted for sampling and by its trials."""
        return self.design.regressors.weighted(self.trials)

    @property
    def filled(self) -> Regressors:
        """The same with a complete row in place of each incomplete one, for fits that do not use those."""
        complete = self.complete
        return self.regressors.take(np.where(complete, np.arange(len(complete)), complete.argmax()))

    @property
    def clusters(self) -> Rows | None:
        return None if self.groups is None else self.groups.codes

    @property
    def independent(self) -> Grouped:
        """What the variance is taken over. Weighted rows are clusters of one, as no likelihood describes them."""
        if self.psus is None and self.groups is None and self.sampling is not None:
            return np.arange(len(self.y))
        return self.psus or self.clusters

    @property
    def cluster_psus(self) -> Psus | None:
        """The PSU of each cluster, or without `groups` of each row."""
        if self.psus is None or self.groups is None:
            return self.psus
        return self.psus[np.unique(self.groups.codes, return_index=True)[1]]

    @property
    def covariates(self) -> Formula:
        """The right-hand side, with the argument of smooth() as an ordinary term."""
        return self.design.formula.plus(None if self.smooth is None else self.smooth.formula)

    @property
    def incomplete(self) -> tuple[str, ...]:
        """The variables of the model that have gaps."""
        return self.table.incomplete_among((*self.outcome.variables, *self.covariates.variables))

    @property
    def entangled(self) -> tuple[str, ...]:
        """The incomplete covariates that are in an interaction, or are numbers with more than one coefficient."""
        formula = self.design.formula
        terms = [variables_of(term) for term in formula.terms]
        return tuple(
            name
            for name in self.table.incomplete_among(formula.variables)
            if any(name in term and len(term) > 1 for term in terms)
            or (not formula.is_categorical(name, self.table) and self.design.encoder.involves([name]).sum() > 1)
        )

    @property
    def companions(self) -> tuple[str, ...]:
        """The table's columns that shape the outcome without being covariates."""
        counted = [LOG_TRIALS] if self.has_trials and not np.isnan(self.trials).any() else []
        return (*([] if self.offset is None else [self.offset.name]), *counted)

    @property
    def has_trials(self) -> bool:
        return isinstance(self.trials, np.ndarray)

    @property
    def variables(self) -> tuple[str, ...]:
        """All that the model holds."""
        in_offset = () if self.offset is None else self.offset.variables
        return (*self.outcome.variables, *self.covariates.variables, *self.companions, *in_offset)

    def default_model(self, role: str, *, hidden: Collection[str] | None = None) -> Formula:
        """Return the model's terms that are free of `hidden` variables, with main effects and surrogates.

        The outcome is among them if it is always observed, and the offset and the trials as plain terms.
        `hidden` defaults to the incomplete variables.
        """
        hidden = self.incomplete if hidden is None else hidden
        model = self.covariates
        mains = replace(
            model, terms=tuple((factor,) for factor in model.factors), role=role, intercept=True, offset=None
        )
        formula = mains.plus(model).plus(self.outcome).without(hidden)
        left = [name for name in model.variables if name not in hidden and name not in formula.variables]
        return formula.plus([(Factor.column(name),) for name in (*left, *self.companions)]).plus(self.surrogate)

    def reweighted(self, factor: Vector) -> "Spec":
        """Return the analysis with each sampling weight times a factor, and no survey design."""
        weight = self.table.weight * factor
        weight = weight / weight.mean()
        return replace(
            self, table=replace(self.table, weight=weight), design=replace(self.design, weight=weight), psus=None
        )

    def less_offset(self) -> "Spec":
        """Return the analysis of the outcome minus the offset, which for a linear model is the same."""
        return replace(self, y=self.y - self.design.offset, design=replace(self.design, offset=0.0))

    def take(self, rows: Rows, subjects: Rows | None = None) -> "Spec":
        """Return the analysis of some rows, which may repeat; `subjects` then numbers the clusters anew."""
        groups = None if self.groups is None else self.groups.take(rows)
        if groups is not None and subjects is not None:
            groups = Grouping(groups.name, subjects, pd.RangeIndex(subjects.max() + 1))
        return replace(
            self,
            table=self.table.take(rows),
            y=self.y[rows],
            source=None,
            psus=self.psus and self.psus[rows],
            trials=in_rows(self.trials, rows),
            design=self.design.take(rows),
            smooth=None if self.smooth is None else self.smooth.take(rows),
            groups=groups,
            time=None if self.time is None else self.time.take(rows),
        )
