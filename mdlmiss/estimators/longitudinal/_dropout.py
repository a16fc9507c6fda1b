"""Monotone dropout at random: a missingness model for each visit, and Paik's sequential outcome models."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from mdlmiss._records import Estimate, Report, Weighting
from mdlmiss._wording import counted, quoted
from mdlmiss.errors import MdlmissError
from mdlmiss.estimators._augmented import Units, by_cel, by_estimating_equation
from mdlmiss.estimators._cel import kernel_variables
from mdlmiss.estimators._common import (
    complete_cases,
    known_probabilities,
    missing_link,
    record_glm,
    warn_if_tiny,
    working_design,
)
from mdlmiss.estimators.longitudinal._panel import Panel, fill, is_baseline, make_panel
from mdlmiss.formula._design import Design
from mdlmiss.formula._history import at_visit, history_of
from mdlmiss.formula._parse import Formula
from mdlmiss.formula._sampling import Known
from mdlmiss.formula._spec import Spec
from mdlmiss.formula._table import Table
from mdlmiss.numerics._types import Array, Mask, Matrix
from mdlmiss.working._augmentation import Augmentation, Retention, Sequential, at_risk, fit_sequential
from mdlmiss.working._probability import Probability, fit_probability


@dataclass(frozen=True)
class _Study:
    """The monotone part of the data. `values` has each variable as (N, K), filled in where that is safe."""

    spec: Spec
    panel: Panel
    seen: Mask
    values: dict[str, Matrix]

    def label(self, visit: int) -> str:
        assert self.spec.time is not None
        return f"{self.spec.time.name}={self.panel.visits[visit]}"

    def formula(self, name: str) -> Formula:
        """Return the given working model, or the default: covariates, and the history of what is measured."""
        spec, given = self.spec, getattr(self.spec, name)
        if isinstance(given, Formula):
            return given
        hidden = (*spec.outcome.variables, *(spec.surrogate.variables if spec.surrogate else ()))
        measured = [v for v in hidden if v not in spec.design.formula.variables and not is_baseline(self.values[v])]
        whole = spec.default_model(f"the default {name}= model", hidden=()).plus(spec.outcome)
        fixed = whole.without([*measured, *spec.outcome.variables])
        return fixed.plus([history_of(term) for term in whole.terms if term not in fixed.terms])

    def past(self, visit: int) -> Matrix:
        """Return the latest value of every numeric variable known for all at risk at a visit."""
        latest = [
            wide[at_risk(self.seen, visit), visit - 1 if visit else 0]
            for name, wide in self.values.items()
            if self.spec.table[name].levels is None and (visit or is_baseline(wide))
        ]
        return np.reshape(
            [v for v in latest if not np.isnan(v).any()], (-1, len(self.seen[at_risk(self.seen, visit)]))
        ).T

    def design(self, name: str, visit: int) -> Design:
        """Evaluate a working model on those at risk at a visit. Terms that are constant there drop out."""
        risk, role = at_risk(self.seen, visit), f"{name}= at {self.label(visit)}"
        formula, sources = at_visit(self.formula(name), [str(label) for label in self.panel.visits[:visit]])
        columns = {}
        for new, (old, back) in sources.items():
            column = columns[new] = self.spec.table[old].with_values(self.values[old][risk, visit - back])
            if column.gaps.any() or (back == 0 and old in self.spec.outcome.variables):
                advice = f"Use lag({old}) or history({old})." if back == 0 else "Fill it in or remove it."
                raise MdlmissError(
                    f"'{new}' is used in {role}, but is not known for everyone still in the study before that "
                    f"visit (subjects {quoted(self.panel.subjects[risk][column.gaps], 5)}). {advice}"
                )
        table = Table(columns, self.panel.subjects[risk])
        fitted_on = self.seen[risk, visit] if name == "impute" else None
        return working_design(replace(formula, role=role), table, fitted_on, lenient=True)


def _study(spec: Spec, report: Report) -> _Study:
    panel = make_panel(spec, ordered=True)
    seen = np.logical_and.accumulate(panel.observed, axis=1)
    later = panel.observed & ~seen
    if later.sum() > seen.sum() or not seen[:, -1].any():
        raise MdlmissError(
            "The dropout methods need a shared schedule of visits, but most outcomes here, or all at the last "
            "visit, follow a missed one. Pass the number of the scheduled visit as time=; or, if visits are "
            "missed completely at random, use mechanism='mcar'."
        )
    if later.any():
        text = f"{counted(int(later.sum()), 'outcome')} of {counted(int(later.any(axis=1).sum()), 'subject')}"
        report.facts["Set aside"] = f"{text}, observed after a missed visit"
        report.warnings.append(f"Intermittent gaps: {text} came after a missed visit and were set aside.")
    if unused := len(spec.y) - int((panel.rows >= 0).sum()):
        report.notes.append(f"Left out {counted(unused, 'row')} at visits where no outcome was observed.")
    model = spec.design.formula.variables
    values = {name: panel.wide(column.values) for name, column in spec.table.columns.items()}
    for name in values.keys() - spec.outcome.variables:
        values[name] = fill(values[name], additive=name in model)
    counts = seen.sum(axis=0)
    risk = np.append(len(seen), counts[:-1])
    report.n_incomplete, report.n_groups = int((~seen).sum()), len(seen)
    report.tables["Attrition"] = pd.DataFrame(
        {
            "at risk": risk,
            "seen": counts,
            "left": risk - counts,
            "missing (%)": 100 * (1 - counts / len(seen)),
        },
        index=panel.visits.rename(spec.time.name if spec.time else None),
    )
    return _Study(spec, panel, seen, values)


def _covariates(study: _Study, needed: Mask) -> Array:
    """Return the design at every subject's every visit, (N, K, p), with zeros where it is not `needed`."""
    spec, columns = study.spec, {}
    for name in spec.design.formula.variables:
        gaps = np.isnan(study.values[name]) & needed
        if gaps.any():
            raise MdlmissError(
                f"The covariate '{name}' is unknown at missed visits of "
                f"{counted(int(gaps.any(axis=1).sum()), 'subject')} "
                f"({quoted(study.panel.subjects[gaps.any(axis=1)], 5)}), and cannot be filled in: it is neither "
                "constant within subjects nor a function of the visit. Supply it in rows with a blank outcome, "
                "or use its baseline value."
            )
        columns[name] = spec.table[name].with_values(study.values[name][needed])
    x = np.zeros((*needed.shape, len(spec.design.names)))
    x[needed] = spec.design.encoder.apply(Table(columns, pd.RangeIndex(int(needed.sum()))))
    return x


def _retention(study: _Study, report: Report) -> Retention:
    spec, seen, link, stages = study.spec, study.seen, missing_link(study.spec), []
    reached = np.ones(len(seen))
    for visit in range(seen.shape[1]):
        risk = at_risk(seen, visit)
        stays = seen[risk, visit]
        if isinstance(spec.missing, Known):
            name = spec.missing.column
            column = spec.table[name].with_values(study.values[name][risk, visit])
            stage = Probability(
                stays, known_probabilities(Table({name: column}, study.panel.subjects[risk]), name, stays)
            )
            report.facts["Missingness model"] = f"known probabilities in '{name}'"
        elif stays.all():
            stage = Probability(stays, np.ones(len(stays)))
        else:
            design = study.design("missing", visit)
            stage = fit_probability(design.matrix, stays, link)
            assert stage.model is not None
            record_glm(
                report,
                "missing",
                design,
                stage.model,
                None,
                study.label(visit),
                rivals=partial(study.past, visit),
            )
            earlier = reached[risk].copy()
            weighting = Weighting(stays, stage.values, design.names, design.matrix, study.label(visit), earlier)
            report.weightings.append(weighting)
        stages.append(stage)
        reached[risk] *= stage.values
    warn_if_tiny(report, reached, "subject")
    return Retention(seen, stages)


def _predictions(study: _Study, report: Report, y: Matrix, retention: Retention) -> Sequential | None:
    visits = [visit for visit, stage in enumerate(retention.stages) if (stage.values < 1).any()]
    if not visits:
        return None
    designs = {visit: study.design("impute", visit) for visit in visits}
    fitted = fit_sequential({v: d.matrix for v, d in designs.items()}, y, study.seen, study.spec.family)
    for (visit, target), model in sorted(fitted.models.items()):
        part = f"{study.label(target)} from before {study.label(visit)}" if visit < target else study.label(target)
        influence = partial(fitted.influence, visit, target) if visit < target else None
        record_glm(
            report,
            "impute",
            designs[visit],
            model,
            None,
            part,
            influence,
            testable=visit == target,
            rivals=partial(study.past, visit),
        )
    return fitted


def _units(study: _Study, report: Report, *, augment: bool) -> Units:
    x = _covariates(study, np.ones(study.seen.shape, dtype=bool) if augment else study.seen)
    y = np.where(study.seen, study.panel.wide(study.spec.y), 0.0)
    retention = _retention(study, report)
    predictions = _predictions(study, report, y, retention) if augment else None
    return Units(x, Augmentation(y, retention, predictions), study.panel.subjects, None)


def cel_aipw(spec: Spec, report: Report) -> Estimate:
    """CEL on the augmented residual vector: Han (2013), eq. (3.4)."""
    study = _study(spec, report)
    units = _units(study, report, augment=True)
    formula = spec.design.formula
    values = {name: study.values[name] for name in formula.variables}
    return by_cel(spec, report, units, kernel_variables(formula, spec.table, values, study.seen.shape), "aipw")


def aipw(spec: Spec, report: Report) -> Estimate:
    return by_estimating_equation(spec, report, _units(_study(spec, report), report, augment=True))


def ipw(spec: Spec, report: Report) -> Estimate:
    return by_estimating_equation(spec, report, _units(_study(spec, report), report, augment=False))


def available_rows(spec: Spec, report: Report) -> Estimate:
    """Ordinary regression on every observed outcome, or on the subjects seen at every visit."""
    if spec.choice("complete", ("rows", "subjects")) == "subjects":
        panel = make_panel(spec, ordered=False)
        partial_rows = panel.rows[~panel.observed.all(axis=1)]
        y = spec.y.copy()
        y[partial_rows[partial_rows >= 0]] = np.nan
        spec = replace(spec, y=y, options={})
        spec.design.require_rank(spec.complete, "rows of wholly complete subjects")
    return complete_cases(spec, report)
