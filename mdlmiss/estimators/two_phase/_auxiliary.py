"""The auxiliary model for the outcome given the variables of phase 1: Che (2020), eq. (4.2)."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from mdlmiss._records import Report
from mdlmiss._wording import quoted
from mdlmiss.errors import MdlmissError
from mdlmiss.estimators import _options as options
from mdlmiss.estimators._working_models import auxiliary_design, record_glm
from mdlmiss.estimators.two_phase._selection import Selection
from mdlmiss.formula._design import Design
from mdlmiss.formula._spec import Spec
from mdlmiss.numerics._glm import fit_glm
from mdlmiss.numerics._linalg import solve
from mdlmiss.numerics._sandwich import sandwich
from mdlmiss.numerics._types import Matrix, Vector


def auxiliary_model(spec: Spec, report: Report, selection: Selection) -> tuple[Matrix, Vector]:
    """Return the auxiliary design and its coefficients."""
    if spec.complete.all() and not options.AUXILIARY_PARAMS.given(spec):
        raise MdlmissError(
            "The data hold phase 2 alone, so the auxiliary model cannot be fitted to phase 1. Add the other rows, "
            "use method='cml', or give method='el1' its auxiliary_params=."
        )
    formula = spec.auxiliary or spec.default_model("the default auxiliary= model").without(spec.outcome.variables)
    if spec.auxiliary is None and spec.complete.all():
        raise MdlmissError("Nothing is missing, so the auxiliary model has no default. Give auxiliary=.")
    design = auxiliary_design(spec, formula)
    if outside := [v for v in formula.variables if v not in spec.variables]:
        report.notes.append(
            f"The auxiliary model holds {quoted(outside)}, outside the model. The outcome is assumed to be "
            "independent of that, given the model's covariates."
        )
    if options.AUXILIARY_PARAMS.given(spec):
        theta = _outside_coefficients(options.AUXILIARY_PARAMS.of(spec), design)
        report.facts["Auxiliary model"] = f"{formula}, with coefficients from outside, taken as exact"
        if not spec.complete.all():
            _compare_with_phase_one(spec, report, design, theta)
    else:
        model = fit_glm(design.regressors, spec.y, spec.family)
        record_glm(report, "auxiliary", design, model, spec.clusters)
        theta = model.params
    if selection.has_zeros:
        report.notes.append(
            "A stratum has probability 0, so the moments v replace u, and the auxiliary model must be correct"
            + (", normal errors of constant variance included." if spec.family.linear else ".")
        )
    elif (selection.prob == 0).any():
        report.notes.append("A stratum has probability 0, so the auxiliary model must be correct.")
    return design.matrix, theta


def _compare_with_phase_one(spec: Spec, report: Report, design: Design, theta: Vector) -> None:
    model = fit_glm(design.regressors, spec.y, spec.family)
    gap = model.params - theta
    if model.separated or (spec.groups is not None and len(spec.groups) <= len(gap)):
        return
    if (p := chdtrc(len(gap), gap @ solve(sandwich(model.influence, spec.clusters), gap))) < 0.001:
        report.warn(
            f"auxiliary_params= disagrees with the same model fitted to phase 1 (Wald test, p = {p:.1g}), and that "
            "biases the estimate. Check the coding of the variables, or remove auxiliary_params=."
        )


def _outside_coefficients(given: object, design: Design) -> Vector:
    try:
        labelled = isinstance(given, Mapping | pd.Series)
        series = pd.Series(given, dtype=float)
        theta = series.reindex(design.names).to_numpy() if labelled else series.to_numpy()
        if len(series) == len(design.names) and np.isfinite(theta).all():
            return theta
    except (TypeError, ValueError):
        pass
    raise MdlmissError(
        f"auxiliary_params= must give a number for each of {quoted(design.names)}, by name or in that order."
    )
