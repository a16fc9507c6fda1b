"""From the arguments of fit() to a Spec."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mdlmiss._wording import quoted
from mdlmiss.errors import MdlmissError
from mdlmiss.formula._columns import Table
from mdlmiss.formula._derive import Deriver
from mdlmiss.formula._design import Design, build_design, build_outcome, design_from_observed, two_levels
from mdlmiss.formula._offset import Offset, shift_columns, split_offset
from mdlmiss.formula._parse import Formula, Reader, split_smooth
from mdlmiss.formula._sampling import Known, Reference, Strata
from mdlmiss.formula._source import Source
from mdlmiss.formula._spec import Remarks, Spec
from mdlmiss.formula._subjects import Subjects, fill_from_first_rows, read_subjects
from mdlmiss.formula._trials import count_trials, with_trials
from mdlmiss.formula._weights import read_weights
from mdlmiss.numerics._family import BINOMIAL, Family, as_family
from mdlmiss.numerics._types import Mask, Vector


class Unstated(str):
    """The default of an argument, which can be told from the same word given by the user."""


GAUSSIAN_UNLESS_BINARY = Unstated("gaussian")


def build_spec(
    text: str,
    data: Any,
    scope: Mapping[str, Any],
    *,
    missing: Any = None,
    surrogate: str | None = None,
    impute: str | None = None,
    selection: Any = None,
    auxiliary: str | None = None,
    groups: Any = None,
    time: Any = None,
    visit_order: Any = None,
    dayfirst: bool | None = None,
    mechanism: str | Reference | None = None,
    covariance_by: Any = None,
    working_variance: Any = None,
    family: Any = GAUSSIAN_UNLESS_BINARY,
    weights: Any = None,
    offset: Any = None,
    exposure: Any = None,
) -> Spec:
    source = Source(data)
    if not len(source.index):
        raise MdlmissError("The data have no rows.")
    reference, frozen = mechanism if isinstance(mechanism, Reference) else None, source.frozen()
    mechanism = None if mechanism is None else "mar" if reference else str(mechanism)
    if mechanism is not None and str(mechanism).lower() not in ("mcar", "mar", "mnar"):
        raise MdlmissError(f"mechanism={mechanism!r} is not known. Use 'mcar', 'mar', 'mnar' or Reference().")
    sampling, weight, psus = (None, 1.0, None) if weights is None else read_weights(source, weights, groups)
    if sampling is not None:
        source.keep(sampling.kept)
        frozen.keep(sampling.kept)
    subjects, deriver = read_subjects(source, groups, time, visit_order, dayfirst), Deriver(source)
    remarks = Remarks(dict(sampling.facts if sampling else {}), warnings=list(source.notes))
    besides = [subjects.groups.name] if subjects.groups else []
    besides += [missing.column] if isinstance(missing, Known) else []
    shifts = shift_columns(source, offset, exposure)
    besides += [*shifts.variables, *(sampling.columns if sampling else ())]
    reader = Reader(source.names, scope, len(source.index), source.is_boolean)
    unstated, family = isinstance(family, Unstated), as_family(family)
    outcome, right = reader.model(text, besides, binomial=family.high == 1)
    trials = count_trials(outcome, source)
    right, offset_terms = split_offset(right)
    _check_model(text, outcome, right, subjects, remarks)
    besides += outcome.variables
    outcome, right = (deriver.rewrite(side, subjects.lag) for side in (outcome, right))
    right, smooth = split_smooth(right)
    roles = dict.fromkeys((*outcome.variables, *right.plus(smooth).variables), "the formula")
    offsets = {"the formula": replace(shifts, terms=deriver.rewrite(offset_terms, subjects.lag))}

    def read(value: Any, role: str, declared: type | tuple[()] = ()) -> Any:
        if value is not None and not isinstance(value, declared):
            value, terms = split_offset(reader.right(value, role, besides))
            if terms.terms and role != "impute=":
                raise MdlmissError(f"offset() belongs in the formula or in impute=. In {role}, make it a plain term.")
            value, offsets[role] = deriver.rewrite(value), Offset(deriver.rewrite(terms))
            value = replace(value, offset=offsets[role].name if terms.terms else None)
            _warn_if_vanished(value, remarks)
        roles.update({name: roles.get(name, role) for name in _columns_of(value)})
        return value

    drop = isinstance(missing, str) and missing == "drop"
    missing = read(None if drop else missing, "missing=", Known)
    selection = read(selection, "selection=", Strata)
    formulas = [read(surrogate, "surrogate="), read(impute, "impute="), read(auxiliary, "auxiliary=")]
    if isinstance(working_variance, str) and "~" in working_variance:
        working_variance = read(working_variance, "working_variance=")
    elif working_variance is not None:
        working_variance = source.name_of(working_variance, "working_variance=")
        roles.setdefault(working_variance, "working_variance=")
    offsets = {role: one for role, one in offsets.items() if one.variables}
    roles |= {name: one.name for one in offsets.values() for name in one.variables if name not in roles}
    for role, name in {"Reference()": reference and reference.column, "covariance_by=": covariance_by}.items():
        if name is not None:
            source.series(name, role)
            roles.setdefault(name, role)
    covariates = [name for name in roles if name not in (*outcome.variables, *besides)]
    table = fill_from_first_rows(replace(source.table(roles), weight=weight), covariates, subjects, remarks.notes)
    for role, one in offsets.items():
        offsets[role], table = one.added_to(table)
    own = offsets.get("the formula")
    right = replace(right, offset=own.name if own else None)
    table, family, y = _read_outcome(outcome, table, family, unstated, trials, remarks)
    # A missed visit may be an absent row or a blank one, so blank ones must not shape the transforms.
    learn_on = ~np.isnan(y) if time is not None else None
    design, unlearnt = _model_design(right, table, learn_on)
    spec = Spec(
        text=text,
        table=table,
        outcome=outcome,
        y=y,
        design=design,
        unlearnt=unlearnt,
        reference=reference,
        working_variance=working_variance,
        source=frozen,
        smooth=None if smooth is None else build_design(smooth, table),
        family=family,
        missing=missing,
        surrogate=formulas[0],
        impute=formulas[1],
        selection=selection,
        auxiliary=formulas[2],
        groups=subjects.groups,
        time=subjects.time,
        mechanism=None if mechanism is None else mechanism.lower(),
        drop=drop,
        simulated=source.simulated,
        derived=deriver.derived,
        unplaced=subjects.complaint,
        remarks=remarks,
        sampling=sampling,
        psus=psus,
        offset=own,
        trials=1.0 if trials is None else trials,
    )
    if (subjects.unplaced & spec.complete).any():
        raise MdlmissError(subjects.complaint)
    _check_outcome(spec)
    _check_offset(spec)
    return spec


def _model_design(right: Formula, table: Table, learn_on: Mask | None) -> tuple[Design, str]:
    """Where the complete rows lack a level or a range, or are none, learn from all the observed values, and say why."""
    try:
        return build_design(right, table, learn_on=learn_on), ""
    except MdlmissError as error:
        if len(table.incomplete_among(right.variables)) < 2:
            raise
        try:
            return design_from_observed(right, table), str(error)
        except MdlmissError:
            raise error from None


def _read_outcome(
    outcome: Formula, table: Table, family: Family, unstated: bool, trials: Vector | None, remarks: Remarks
) -> tuple[Table, Family, Vector]:
    """Two words, or successes and failures, make an `unstated` family binomial."""
    coded = two_levels(outcome, table) if unstated or family.high == 1 else None
    if trials is not None:
        if not (unstated or family.high == 1):
            raise MdlmissError(f"cbind(successes, failures) is binomial, and the family is {family}. Change one.")
        table, family = with_trials(table, trials), BINOMIAL if unstated else family
        remarks.facts["Trials"] = f"{np.nansum(trials):,.0f}; fitted values are the shares of successes"
    elif coded:
        assert coded.levels is not None
        name, (other, event) = outcome.variables[0], coded.levels.categories
        table, family = replace(table, columns={**table.columns, name: coded}), BINOMIAL if unstated else family
        remarks.facts["Event"] = f"{name} is '{event}', against '{other}'"
    return table, family, build_outcome(outcome, table, binary=coded is not None)


def _check_model(text: str, outcome: Formula, right: Formula, subjects: Subjects, remarks: Remarks) -> None:
    if not (right.terms or right.intercept):
        raise MdlmissError(f"The formula {text!r} has no coefficient to estimate.")
    if right.uses_our("cbind"):
        raise MdlmissError("cbind() is for a binomial outcome. On the right of ~, join terms with +.")
    lagged = [name for f in right.factors if "lag" in f.calls for name in f.variables if name in outcome.variables]
    if lagged:
        by = f".groupby({subjects.groups.name!r})" if subjects.groups else ""
        raise MdlmissError(
            f"lag() is for covariates, and '{lagged[0]}' is the outcome. To condition on its last value, sort the rows "
            f"by time and make the column: data['previous'] = data{by}[{lagged[0]!r}].shift(). "
            "Then pass missing='drop'."
        )
    if both := set(outcome.variables) <= set(right.variables) and quoted(outcome.variables):
        raise MdlmissError(f"{both} is on both sides of the formula. Remove it from the right.")
    if right.calls("lag") and subjects.groups is None:
        remarks.notes.append("With no groups= and time=, lag() takes the row above in the table.")
    _warn_if_vanished(right, remarks)


def _warn_if_vanished(formula: Formula, remarks: Remarks) -> None:
    for power in formula.vanished:
        remarks.warnings.append(
            f"{power} in {formula.role} crosses a term with itself, which adds nothing. For a power, write I({power})."
        )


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


def _check_offset(spec: Spec) -> None:
    if spec.impute is not None and spec.impute.offset and not spec.has_covariates.all():
        raise MdlmissError("Here impute= models a covariate, and takes no offset(). Make it a plain term.")
    if re.search(r"-\s*offset\s*\(", spec.text) and not any("offset" in f.calls for f in spec.design.formula.factors):
        raise MdlmissError("In a formula, - removes a term. To subtract an offset, write + offset(-x).")
    if spec.offset is None:
        return
    if twice := {spec.offset.column, spec.offset.exposure} & set(spec.offset.terms.variables):
        spec.remarks.warnings.append(
            f"{quoted(twice)} is in offset() and in offset= or exposure= too, so it counts twice. Remove one."
        )
    if spec.offset.exposure and spec.family.link.name not in ("log", "cloglog"):
        raise MdlmissError(
            f"exposure= needs a log link, and the family is {spec.family}. Pass family='poisson', or use offset=."
        )
    spec.remarks.facts["Offset"] = spec.offset.name.removeprefix("offset(")[:-1]
