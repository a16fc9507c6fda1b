"""Shifts after augmented weighting: each missing outcome's mean, given what was seen before it, is moved."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mdlmiss._records import Estimate, Report
from mdlmiss.errors import MdlmissError
from mdlmiss.estimators._augmented import by_estimating_equation
from mdlmiss.estimators._small_sample import with_errors
from mdlmiss.estimators.longitudinal._dropout import subjects_as_units
from mdlmiss.estimators.longitudinal._study import monotone_study
from mdlmiss.estimators.outcome._methods import rows_as_units
from mdlmiss.estimators.sensitivity._shifts import Shifted, chosen, counts_of, on_scale
from mdlmiss.formula._conditions import Condition
from mdlmiss.formula._spec import Spec
from mdlmiss.numerics._types import Vector


def after_aipw(spec: Spec, estimate: Estimate, conditions: Sequence[Condition | None]) -> Shifted:
    if spec.time is None:
        rows, gaps = np.arange(len(spec.y))[:, None], ~spec.observed[:, None]
        units = rows_as_units(spec, Report(), augment=True)
    else:
        study = monotone_study(spec, Report())
        rows, gaps, units = study.panel.rows, ~study.panel.observed, subjects_as_units(study, Report(), augment=True)
    masks = chosen(conditions, rows, gaps)

    def refit(deltas: Vector) -> Estimate:
        shifted = replace(units, augmentation=replace(units.augmentation, shift=np.tensordot(deltas, masks, 1)))
        found = by_estimating_equation(spec, Report(), shifted)
        if not found.converged:
            raise MdlmissError(f"The fit does not converge at a delta of {deltas[0]:g}. Use smaller ones.")
        return with_errors(found, Report(), spec.cov_type)[0]

    return Shifted(refit, counts_of(masks), on_scale(spec.outcome_name, spec.family.link.name))
