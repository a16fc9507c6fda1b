"""Empirical likelihood on the subjects' GEE equations, after Wang, Qian and Carroll (2010)."""

from dataclasses import replace

import numpy as np
import pandas as pd

from mdlmiss._records import Estimate, Report
from mdlmiss.errors import MdlmissError
from mdlmiss.estimators import _options as options
from mdlmiss.estimators._regression import complete_rows, regression
from mdlmiss.estimators._working_variance import fitted_variance, known_variance
from mdlmiss.estimators.longitudinal._gee import with_correlation
from mdlmiss.formula._columns import Column
from mdlmiss.formula._parse import Factor, Formula
from mdlmiss.formula._spec import Spec
from mdlmiss.numerics._el import fit_el
from mdlmiss.numerics._moments import PlainMoments
from mdlmiss.numerics._types import Vector

_MOST_ROUNDS = 50
_MOST_VISITS = 12


def _by_visit(spec: Spec) -> Spec:
    """Give each of a few scheduled visits its own variance, or else let its log change steadily with the visit."""
    assert spec.time is not None
    name, codes = f"[{spec.time.name}]", spec.time.codes.astype(float)
    if spec.scheduled and len(spec.time) <= _MOST_VISITS:
        column = Column(codes, "category", pd.CategoricalDtype(spec.time.labels.astype(str)))
    else:
        column = Column(spec.time.require_order().codes.astype(float))
    table = replace(spec.table, columns={**spec.table.columns, name: column})
    return replace(
        spec, table=table, working_variance=Formula(((Factor.column(name),),), "the default working_variance=")
    )


def gel(spec: Spec, report: Report) -> Estimate:
    """The variance and the coefficients are fitted in turn. If the mean is right, only the latter's error matters."""
    spec = _by_visit(spec) if spec.working_variance is None else spec
    rest, given, name = complete_rows(spec, Report()), spec.working_variance, options.CORRELATION.of(spec)
    assert given is not None

    def with_variance(params: Vector, report: Report) -> Spec:
        variance = np.ones(len(spec.y))
        own = (
            known_variance(rest, report, given)
            if isinstance(given, str)
            else fitted_variance(rest, report, given, params, 1.0, logged=False)
        )
        variance[spec.complete] = own / np.median(own)
        return replace(spec, trials=spec.trials / variance)

    params = regression(rest, Report(), rest.regressors, rest.y).params
    for _ in range(_MOST_ROUNDS):
        found = with_correlation(with_variance(params, Report()), Report(), name)[0]
        moved, params = np.abs(found.params - params) / np.sqrt(np.diag(found.cov)), found.params
        if moved.max() < 1e-4 or not found.converged or isinstance(given, str):
            break
    else:
        raise MdlmissError("The coefficients and the working variance do not settle. Simplify working_variance=.")
    estimate, gee = with_correlation(with_variance(params, report), report, name)
    likelihood = fit_el(PlainMoments(gee.scores, None), estimate.params)
    report.ratio_intervals = True
    return replace(estimate, likelihood=likelihood, converged=estimate.converged and likelihood.converged)
