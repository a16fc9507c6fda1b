"""The probability of staying in the study: a model for each visit, or one for all where few leave."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from mdlmiss._records import Report, Weighting
from mdlmiss._wording import counted
from mdlmiss.errors import MdlmissError
from mdlmiss.estimators._working_models import (
    known_probabilities,
    missing_link,
    record_glm,
    warn_if_tiny,
    working_design,
)
from mdlmiss.estimators.longitudinal._study import Study
from mdlmiss.formula._columns import Column, Table
from mdlmiss.formula._design import Design
from mdlmiss.formula._history import history_of
from mdlmiss.formula._parse import Factor
from mdlmiss.formula._sampling import Known
from mdlmiss.numerics._regressors import in_rows
from mdlmiss.numerics._types import Mask
from mdlmiss.working._augmentation import Pooled, Retention, at_risk
from mdlmiss.working._probability import Probability, fit_probability

_LEAVERS_PER_TERM = 1.5
_Fits = dict[int, tuple[Design, Probability]]


def fit_retention(study: Study, report: Report) -> Retention:
    spec, seen = study.spec, study.seen
    stays = [seen[at_risk(seen, visit), visit] for visit in range(seen.shape[1])]
    stages, fits, pooled = [Probability(flags, np.ones(len(flags))) for flags in stays], {}, None
    if isinstance(spec.missing, Known):
        stages = [_known(study, spec.missing.column, visit, flags) for visit, flags in enumerate(stays)]
        report.facts["Missingness model"] = f"known probabilities in '{spec.missing.column}'"
    else:
        leaving = {visit: flags for visit, flags in enumerate(stays) if not flags.all()}
        fits = _by_visit(study, leaving)
        for visit, (design, stage) in fits.items():
            assert stage.model is not None
            rivals = partial(study.past, visit)
            units = study.independent(at_risk(seen, visit))
            record_glm(report, "missing", design, stage.model, units, study.label(visit), rivals=rivals)
        if rest := {visit: flags for visit, flags in leaving.items() if visit not in fits}:
            shared, pooled = _pooled(study, report, rest)
            fits |= shared
    reached = np.ones(len(seen))
    for visit in range(len(stages)):
        risk = at_risk(seen, visit)
        if visit in fits:
            design, stages[visit] = fits[visit]
            weighting = Weighting(stays[visit], stages[visit].values, design.names, design.matrix, study.label(visit))
            report.weightings.append(replace(weighting, earlier=reached[risk].copy(), sampling=design.weight))
        reached[risk] *= stages[visit].values
    warn_if_tiny(report, reached, "subject")
    return Retention(seen, stages, pooled)


def _known(study: Study, name: str, visit: int, stays: Mask) -> Probability:
    risk = at_risk(study.seen, visit)
    column = study.spec.table[name].with_values(study.values[name][risk, visit])
    return Probability(stays, known_probabilities(Table({name: column}, study.panel.subjects[risk]), name, stays))


def _supports(stays: Mask, terms: int) -> bool:
    return bool(min(stays.sum(), (~stays).sum()) >= _LEAVERS_PER_TERM * terms)


def _by_visit(study: Study, leaving: dict[int, Mask]) -> _Fits:
    """Fit a model at each visit. If one cannot bear the default model, fit only the first, which has no history."""
    fits: _Fits = {}
    for visit, stays in leaving.items():
        poolable = visit > 0 and study.spec.missing is None
        if poolable and not _supports(stays, study.width("missing", visit, visit)):
            break
        design = study.design("missing", visit)
        stage = fit_probability(design.regressors, stays, missing_link(study.spec))
        assert stage.model is not None
        if poolable and (stage.model.separated or not stage.model.converged):
            break
        fits[visit] = design, stage
    return fits if len(fits) == len(leaving) else {visit: fit for visit, fit in fits.items() if visit == 0}


def _pooled(study: Study, report: Report, leaving: dict[int, Mask]) -> tuple[_Fits, Pooled]:
    """Fit an intercept for each visit, and shared slopes on the covariates and the latest measurements.

    If the leavers are too few even for that, the covariates go, and then the measurements.
    """
    assert study.spec.time is not None
    fixed, measured = study.default_terms("missing")
    mains = replace(fixed, terms=tuple(term for term in fixed.terms if len(term) == 1))
    latest = [history_of(term) for term in measured]
    stays, sizes = np.concatenate(list(leaving.values())), [len(flags) for flags in leaving.values()]
    position = np.repeat(np.arange(len(leaving)), sizes)
    visit = Column(
        position.astype(float), "category", pd.CategoricalDtype(study.panel.visits[list(leaving)].astype(str))
    )
    subjects = np.concatenate([np.arange(len(study.seen))[at_risk(study.seen, k)] for k in leaving])
    intercepts = replace(fixed, terms=((Factor.column("[visit]"),),))
    for terms in ([*mains.terms, *latest], latest, []):
        spelt = [study.terms_at("missing", replace(fixed, terms=tuple(terms)), k, ["last"]) for k in leaving]
        columns = {
            name: column.with_values(np.concatenate([table[name].values for _, table in spelt]))
            for name, column in spelt[0][1].columns.items()
        }
        table = Table({"[visit]": visit, **columns}, pd.RangeIndex(len(stays)), weight=in_rows(study.weight, subjects))
        try:
            design = working_design(intercepts.plus(spelt[0][0]), table, lenient=True)
        except MdlmissError:
            continue
        whole = fit_probability(design.regressors, stays, missing_link(study.spec))
        assert whole.model is not None
        # A kind of subject that never leaves has probability 1, which does no harm.
        sound = whole.model.converged and not (whole.model.separated and whole.values.min() < 1e-6)
        if not terms or (sound and _supports(stays, len(design.names) - len(leaving) + 1)):
            break
    assert whole.model is not None
    record_glm(
        report,
        "missing",
        design,
        whole.model,
        study.independent(subjects),
        "all visits",
        rivals=lambda: design.matrix[:, :0],
    )
    report.notes.append(
        "Too few subjects leave for a missingness model at each visit. One model, with an intercept for each, serves "
        f"{counted(len(leaving), 'visit')}, and looks back only to the last."
    )
    slopes = design.keep(~design.encoder.involves(["[visit]"]))
    fits = {
        k: (slopes.take(position == j), Probability(flags, whole.values[position == j]))
        for j, (k, flags) in enumerate(leaving.items())
    }
    return fits, Pooled(list(leaving), whole)
