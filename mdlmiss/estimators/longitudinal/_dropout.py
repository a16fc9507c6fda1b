"""Monotone dropout at random: a missingness model for each visit, and Paik's sequential outcome models."""

from dataclasses import replace
from functools import partial

import numpy as np

from mdlmiss._records import Estimate, Report
from mdlmiss._wording import counted
from mdlmiss.estimators import _options as options
from mdlmiss.estimators._augmented import Units, by_cel, by_estimating_equation
from mdlmiss.estimators._cel import kernel_variables
from mdlmiss.estimators._regression import complete_cases
from mdlmiss.estimators._working_models import record_glm
from mdlmiss.estimators.longitudinal._panel import design_at, make_panel
from mdlmiss.estimators.longitudinal._retention import fit_retention
from mdlmiss.estimators.longitudinal._study import Study, monotone_study
from mdlmiss.formula._spec import Spec
from mdlmiss.formula._trials import TRIALS
from mdlmiss.numerics._regressors import Regressors, as_column
from mdlmiss.numerics._types import Mask, Matrix
from mdlmiss.working._augmentation import Augmentation, Retention, Sequential, at_risk, fit_sequential

_ROWS_PER_TERM = 4


def _trials(study: Study, needed: Mask) -> Matrix | float:
    return study.at_visits(TRIALS if study.spec.has_trials else None, needed, 1.0)


def _reach(study: Study, visit: int, y: Matrix) -> int:
    """Return how many earlier visits the imputation model holds: all, unless it is the default and data are few."""
    seen = y[study.seen[:, visit], visit]
    binary = study.spec.family.name == "binomial" and not study.spec.has_trials
    informative = min(seen.sum(), (1 - seen).sum()) if binary else len(seen)
    if study.spec.impute is None:
        for reach in range(visit, 1, -1):
            if informative >= _ROWS_PER_TERM * study.width("impute", visit, reach):
                return reach
        return min(visit, 1)
    return visit


def _predictions(study: Study, report: Report, y: Matrix, retention: Retention) -> Sequential | None:
    visits = [visit for visit, stage in enumerate(retention.stages) if (stage.values < 1).any()]
    if not visits:
        return None
    reaches = {visit: _reach(study, visit, y) for visit in visits}
    if short := [reach for visit, reach in reaches.items() if reach < visit]:
        report.notes.append(
            f"At {counted(len(short), 'visit')} the data are too few for the whole history, so the imputation model "
            f"looks back less far: at one, only {counted(min(short), 'visit')}."
        )
    designs = {visit: study.design("impute", visit, reach) for visit, reach in reaches.items()}
    spec, everywhere = study.spec, np.ones(y.shape, dtype=bool)
    offset = study.at_visits((spec.impute or spec.design.formula).offset, everywhere, 0.0)
    trials = _trials(study, everywhere)
    fitted = fit_sequential({v: d.regressors for v, d in designs.items()}, y, study.seen, spec.family, offset, trials)
    for (visit, target), model in sorted(fitted.models.items()):
        part = f"{study.label(target)} from before {study.label(visit)}" if visit < target else study.label(target)
        influence = partial(fitted.influence, visit, target) if visit < target else None
        record_glm(
            report,
            "impute",
            designs[visit],
            model,
            study.independent(slice(None) if influence else at_risk(study.seen, visit)),
            part,
            influence,
            testable=visit == target,
            rivals=partial(study.past, visit),
        )
    return fitted


def subjects_as_units(study: Study, report: Report, *, augment: bool) -> Units:
    needed = np.ones(study.seen.shape, dtype=bool) if augment else study.seen
    x, offset = (
        design_at(study.spec, study.panel, study.values, needed),
        study.at_visits(study.spec.design.formula.offset, needed, 0.0),
    )
    y = np.where(study.seen, study.panel.wide(study.spec.y), 0.0)
    retention = fit_retention(study, report)
    report.represented = np.zeros(len(study.spec.y))
    report.represented[study.panel.rows[study.seen]] = retention.weights[study.seen]
    predictions = _predictions(study, report, y, retention) if augment else None
    by_visit = offset, as_column(study.weight), _trials(study, needed)
    offset, weight, trials = (np.broadcast_to(values, y.shape).ravel() for values in by_visit)
    rows = Regressors(x.reshape(y.size, -1), offset, weight)
    return Units(
        rows,
        trials,
        Augmentation(y, retention, predictions),
        study.panel.subjects,
        study.spec.cluster_psus,
        study.panel.visits,
    )


def cel_aipw(spec: Spec, report: Report) -> Estimate:
    """CEL on the augmented residual vector: Han (2013), eq. (3.4)."""
    study = monotone_study(spec, report)
    units = subjects_as_units(study, report, augment=True)
    formula = spec.design.formula
    values = {name: study.values[name] for name in formula.variables}
    return by_cel(spec, report, units, kernel_variables(formula, spec.table, values, study.seen.shape), "aipw")


def aipw(spec: Spec, report: Report) -> Estimate:
    return by_estimating_equation(spec, report, subjects_as_units(monotone_study(spec, report), report, augment=True))


def ipw(spec: Spec, report: Report) -> Estimate:
    return by_estimating_equation(spec, report, subjects_as_units(monotone_study(spec, report), report, augment=False))


def available_rows(spec: Spec, report: Report) -> Estimate:
    """Ordinary regression on every observed outcome, or on the subjects seen at every visit."""
    if options.COMPLETE.of(spec) == "subjects":
        panel = make_panel(spec, ordered=False)
        partial_rows = panel.rows[~panel.observed.all(axis=1)]
        y = spec.y.copy()
        y[partial_rows[partial_rows >= 0]] = np.nan
        spec = replace(spec, y=y, options={})
        spec.design.require_rank(spec.complete, "rows of wholly complete subjects")
        report.represented = spec.complete.astype(float)
    return complete_cases(spec, report)
