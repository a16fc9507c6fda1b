"""Everything the user asked for, checked and evaluated."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from mdlmiss._wording import quoted
from mdlmiss.errors import MdlmissError
from mdlmiss.formula._design import Design, build_design, build_outcome
from mdlmiss.formula._parse import Factor, Formula, parse_model, parse_right, split_smooth, variables_of
from mdlmiss.formula._sampling import Known, Strata
from mdlmiss.formula._table import Grouping, Source, Table
from mdlmiss.numerics._family import Family, as_family
from mdlmiss.numerics._types import Mask, Rows, Vector

T = TypeVar("T")
GENERAL_COV_TYPES = ("sandwich", "small-sample", "bootstrap")


@dataclass(frozen=True)
class Spec:
    """One analysis. `y` and `design` have a row for each of the user's, with NaN in the gaps.

    `drop` stands for missing="drop", and `chosen` says that the user named the method.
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
    cov_type: str = "sandwich"
    chosen: bool = False
    options: Mapping[str, Any] = field(default_factory=dict)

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
    def clusters(self) -> Rows | None:
        return None if self.groups is None else self.groups.codes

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

    def default_model(self, role: str, *, hidden: Collection[str] | None = None) -> Formula:
        """Return the model's terms that are free of `hidden` variables, with main effects and surrogates.

        The outcome is among them if it is always observed. `hidden` defaults to the incomplete variables.
        """
        hidden = self.incomplete if hidden is None else hidden
        model = self.covariates
        mains = replace(model, terms=tuple((factor,) for factor in model.factors), role=role, intercept=True)
        formula = mains.plus(model).plus(self.outcome).without(hidden)
        left = [name for name in model.variables if name not in hidden and name not in formula.variables]
        return formula.plus([(Factor.column(name),) for name in left]).plus(self.surrogate)

    def choice(self, name: str, choices: Sequence[T]) -> T:
        """Return an option that must be one of `choices`; the first is its default."""
        value = self.options.get(name, choices[0])
        for choice in choices:
            if isinstance(value, str | bool | np.bool_ | type(None)) and value == choice:
                return choice
        raise MdlmissError(f"{name}={value!r} is not known. Use one of {', '.join(map(repr, choices))}.")

    def positive(self, name: str, also: str = "") -> float | None:
        """Return an option that must be a positive number, if it was given."""
        value = self.options.get(name)
        if value is not None and (
            isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < np.inf
        ):
            raise MdlmissError(f"{name}={value!r} must be a positive number{also}.")
        return None if value is None else float(value)

    def take(self, rows: Rows, subjects: Rows | None = None) -> "Spec":
        """Return the analysis of some rows, which may repeat; `subjects` then numbers the clusters anew."""
        groups = None if self.groups is None else self.groups.take(rows)
        if groups is not None and subjects is not None:
            groups = Grouping(groups.name, subjects, pd.RangeIndex(subjects.max() + 1))
        return replace(
            self,
            table=self.table.take(rows),
            y=self.y[rows],
            design=self.design.take(rows),
            smooth=None if self.smooth is None else self.smooth.take(rows),
            groups=groups,
            time=None if self.time is None else self.time.take(rows),
        )


def build_spec(
    text: str,
    data: Any,
    scope: Mapping[str, Any],
    *,
    missing: Any,
    surrogate: str | None,
    impute: str | None,
    selection: Any,
    auxiliary: str | None,
    groups: str | None,
    time: str | None,
    mechanism: str | None,
    family: Any,
) -> Spec:
    source = Source(data)
    if not len(source.index):
        raise MdlmissError("The data have no rows.")
    if mechanism is not None and str(mechanism).lower() not in ("mcar", "mar", "mnar"):
        raise MdlmissError(f"mechanism={mechanism!r} is not known. Use 'mcar', 'mar' or 'mnar'.")
    if time is not None and groups is None:
        raise MdlmissError("time= needs groups=, the column that identifies the subject.")
    outcome, right = parse_model(text, source.names, scope)
    right, smooth = split_smooth(right)
    if not (right.terms or right.intercept):
        raise MdlmissError(f"The formula {text!r} has no coefficient to estimate.")
    if both := set(outcome.variables) <= set(right.variables) and quoted(outcome.variables):
        raise MdlmissError(f"{both} is on both sides of the formula. Remove it from the right.")
    roles = dict.fromkeys((*outcome.variables, *right.plus(smooth).variables), "the formula")

    def read(value: Any, role: str, declared: type | tuple[()] = ()) -> Any:
        if value is not None and not isinstance(value, declared):
            value = parse_right(value, role, source.names, scope)
        roles.update({name: roles.get(name, role) for name in _columns_of(value)})
        return value

    drop = isinstance(missing, str) and missing == "drop"
    missing = read(None if drop else missing, "missing=", Known)
    selection = read(selection, "selection=", Strata)
    formulas = [read(surrogate, "surrogate="), read(impute, "impute="), read(auxiliary, "auxiliary=")]
    table = source.table(roles)
    y = build_outcome(outcome, table)
    # A missed visit may be an absent row or a blank one, so blank ones must not shape the transforms.
    learn_on = ~np.isnan(y) if time is not None else None
    spec = Spec(
        text=text,
        table=table,
        outcome=outcome,
        y=y,
        design=build_design(right, table, learn_on=learn_on),
        smooth=None if smooth is None else build_design(smooth, table),
        family=as_family(family),
        missing=missing,
        surrogate=formulas[0],
        impute=formulas[1],
        selection=selection,
        auxiliary=formulas[2],
        groups=None if groups is None else source.grouping(groups, "groups="),
        time=None if time is None else source.grouping(time, "time="),
        mechanism=None if mechanism is None else mechanism.lower(),
        drop=drop,
        simulated=source.simulated,
    )
    _check_outcome(spec)
    _check_visits(spec)
    return spec


def _columns_of(value: Formula | Known | Strata | None) -> Sequence[str]:
    if isinstance(value, Strata):
        return [*(value.by or ()), *([value.probs] if isinstance(value.probs, str) else [])]
    if isinstance(value, Known):
        return [value.column]
    return () if value is None else value.variables


def _check_outcome(spec: Spec) -> None:
    family, name = spec.family, spec.outcome_name
    if (outside := (spec.y < family.low) | (spec.y > family.high)).any():
        allowed = "between 0 and 1" if family.high == 1 else "positive" if family.low else "0 or more"
        raise MdlmissError(
            f"A {family.name} outcome must be {allowed}, but '{name}' is not in "
            f"{spec.table.describe_rows(outside)}. Recode it or choose another family."
        )
    if np.nanmin(spec.y) == np.nanmax(spec.y):
        raise MdlmissError(
            f"The outcome '{name}' takes the single value {np.nanmin(spec.y):g}. There is nothing to fit."
        )


def _check_visits(spec: Spec) -> None:
    if spec.groups is None or spec.time is None:
        return
    keys = pd.Index(spec.groups.codes * len(spec.time) + spec.time.codes)
    if not keys.is_unique:
        pairs = [divmod(key, len(spec.time)) for key in keys[keys.duplicated()].unique()[:5]]
        named = ", ".join(f"({spec.groups.labels[g]}, {spec.time.labels[t]})" for g, t in pairs)
        raise MdlmissError(
            f"Duplicate ({spec.groups.name}, {spec.time.name}) pairs {named} occur in "
            f"{spec.table.describe_rows(keys.duplicated(keep=False))}. Keep one row for each subject and visit."
        )
