"""Visits missed completely at random: CEL within visit patterns."""

from dataclasses import replace

import numpy as np

from mdlmiss._records import Estimate, Report
from mdlmiss._wording import counted
from mdlmiss.errors import MdlmissError
from mdlmiss.estimators import _options as options
from mdlmiss.estimators._augmented import with_model_based_cov
from mdlmiss.estimators._cel import (
    KernelVariables,
    TooThin,
    Unsuited,
    give_way,
    kernel_variables,
    pinned_bandwidth,
    require_variation,
    run_cel,
)
from mdlmiss.estimators._regression import complete_rows, leverage_of, regression
from mdlmiss.estimators.longitudinal._gee import MOST_VISITS, gee
from mdlmiss.estimators.longitudinal._panel import SCHEDULE_ADVICE, make_panel
from mdlmiss.formula._spec import Spec
from mdlmiss.numerics._grouping import label_rows, split_by
from mdlmiss.numerics._sandwich import influence_rows, sandwich
from mdlmiss.numerics._types import Mask, Rows
from mdlmiss.numerics.cel._linearise import linearise
from mdlmiss.numerics.cel._neighbours import Cell
from mdlmiss.numerics.cel._residuals import Residuals

_MOST_SET_ASIDE = 0.1
_MOST_NUMBERS = 1.5e8


def cel(spec: Spec, report: Report) -> Estimate:
    """CEL on each subject's observed residuals: Han, Song and Wang (2014), sections 2.1 and 4."""
    try:
        return _cel(complete_rows(spec, report), report)
    except Unsuited as reason:
        give_way(spec, report, "gee", reason)
        if not spec.scheduled:
            report.notes.append(f"Subjects share no schedule of visits. {SCHEDULE_ADVICE}")
        return gee(spec, report)


def _cel(spec: Spec, report: Report) -> Estimate:
    assert spec.time is not None
    moments = options.VARIANCE_MOMENTS.of(spec)
    if moments and (spec.family.name != "binomial" or not np.isin(spec.y, (0, 1)).all()):
        raise MdlmissError("variance_moments=True is for a 0/1 outcome with family='binomial'. Remove it.")
    if len(spec.time) > MOST_VISITS:
        raise TooThin(f"the {len(spec.time):,} distinct times are too many, or share no schedule")
    panel, formula = make_panel(spec, ordered=False), spec.design.formula
    values = {name: panel.wide(spec.table[name].values) for name in formula.variables}
    variables = kernel_variables(formula, spec.table, values, panel.rows.shape)
    cells, used = _strata(panel.observed, variables, len(spec.design.names), moments)
    if (lost := int((panel.observed & ~used).sum())) > _MOST_SET_ASIDE * len(spec.y):
        raise TooThin(f"{lost:,} of {len(spec.y):,} outcomes belong to visit patterns that few similar subjects share")
    pilot = regression(spec, report, spec.regressors, spec.y)
    x, y = panel.wide(spec.design.matrix), np.nan_to_num(panel.wide(spec.y))
    x = np.where(used[:, :, None], x, spec.design.matrix.mean(axis=0))
    offset = np.broadcast_to(spec.design.offset, len(spec.y))
    offset = np.where(used, panel.wide(offset), offset.mean())
    residuals = Residuals(x, y, used.astype(float), spec.family.link, offset, moments)
    require_variation(spec, cells, y, used)
    fit = run_cel(spec, report, residuals, cells, pilot.params, np.ones(len(y)))
    kept = used.any(axis=1)
    report.n_groups = int(kept.sum())
    report.facts["Visit patterns"] = f"{label_rows(list(panel.observed.T.astype(int)), len(y)).max() + 1:,}"
    if lost:
        report.facts["Set aside"] = (
            f"{counted(lost, 'outcome')} in rare visit patterns, {counted(int((~kept).sum()), 'subject')} wholly"
        )
    linear = linearise(fit)
    influence = influence_rows(linear.information, linear.scores)
    converged, pinned = fit.converged and not pilot.separated, pinned_bandwidth(report)
    estimate = Estimate(fit.params, sandwich(influence), converged, int(used.sum()), influence, panel.subjects, pinned)
    return with_model_based_cov(replace(estimate, leverage=leverage_of(spec, fit.params)), fit, spec.cov_type)


def _strata(observed: Mask, variables: KernelVariables, coefficients: int, moments: bool) -> tuple[list[Cell], Mask]:
    """Return a cell for each visit pattern within each exact match, and the visits that they use.

    Subjects seen at more visits join a pattern's cell as pseudo-subjects. Where even they leave it too
    small to estimate a covariance, the pattern gives up its rarest visits, one at a time.
    """
    used, cells, numbers = observed.copy(), [], 0
    for subjects in split_by(variables.cells):
        for alike in _by_pattern(observed[subjects]):
            pattern = observed[subjects[alike[0]]].copy()
            while pattern.any() and observed[subjects][:, pattern].all(axis=1).sum() < 2 * pattern.sum() + 2:
                pattern[np.flatnonzero(pattern)[np.argmin(observed[subjects][:, pattern].sum(axis=0))]] = False
            used[subjects[alike]] = pattern
        mine = used[subjects]
        for alike in _by_pattern(mine):
            visits = np.flatnonzero(mine[alike[0]])
            if len(visits):
                members = np.flatnonzero(mine[:, visits].all(axis=1))
                components = np.append(visits, visits + used.shape[1]) if moments else visits
                cells.append(variables.cell(subjects[members], components, np.searchsorted(members, alike), visits))
                numbers += len(members) * len(components) * (coefficients + 2)
                if numbers > max(_MOST_NUMBERS, 50 * used.size * coefficients):
                    raise TooThin("there are too many visit patterns")
    return cells, used


def _by_pattern(observed: Mask) -> list[Rows]:
    return list(split_by(label_rows(list(observed.T.astype(np.int8)), len(observed))))
