"""From a system of estimating functions to an estimate, by empirical likelihood or by solving it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from mdlmiss._records import Estimate, Report
from mdlmiss.formula._spec import Spec
from mdlmiss.numerics._el import ElFit, fit_el
from mdlmiss.numerics._family import Family
from mdlmiss.numerics._glm import Glm
from mdlmiss.numerics._sandwich import influence_rows, sandwich
from mdlmiss.numerics._system import Index, Part, System
from mdlmiss.numerics._types import Matrix, Rows, Vector

# Every system calls the coefficients of interest "beta", and lists them first among the free blocks.


def pull(family: Family, y: Matrix, eta: Matrix) -> Matrix:
    """Return the factor that multiplies the covariates in a quasi-likelihood score."""
    mean = family.link.mean(eta)
    return y - mean if family.canonical else (y - mean) * family.link.slope(eta) / family.variance(mean)


def index_scale(family: Family, y: Vector) -> float:
    """Return a change in the linear predictor that matters."""
    known = y[~np.isnan(y)]
    if family.link.name in ("logit", "probit", "log"):
        return 1.0
    return float(known.std() / abs(family.link.slope(family.link.predictor(np.array([known.mean()])))[0]))


def glm_part(name: str, block: str, model: Glm, instruments: Matrix | None = None) -> Part:
    """Return the estimating function of a fitted GLM, as moments `name` in the parameters `block`."""
    rows: Rows | None = None if model.used.all() else np.flatnonzero(model.used)
    where = slice(None) if rows is None else rows
    x, y = model.x[where], model.y[where]
    d = x if instruments is None else instruments[where]
    index = Index(block, x, index_scale(model.family, y))
    return Part([name], [index], lambda eta: {name: lambda: d * pull(model.family, y, eta)[:, None]}, rows)


def describe_moments(report: Report, fit: ElFit) -> None:
    report.facts["Moments"] = (
        f"{len(fit.keep)} for {len(fit.params)} parameters; {fit.dropped} dropped as linearly dependent"
    )


def by_el(
    spec: Spec,
    report: Report,
    system: System,
    moments: Sequence[str],
    free: Sequence[str],
    plugged: Mapping[str, str] | None = None,
) -> Estimate:
    """Maximise the empirical likelihood of `moments` over the `free` blocks.

    `plugged` maps each block that stays at its separate estimate to the moments that gave it.
    """
    view = system.view(moments, free)
    fit = replace(fit_el(view, view.start), has_ratios=not plugged)
    describe_moments(report, fit)
    solved = view.at(fit.params)
    influence = fit.influence(solved.plug_in_rows(moments, plugged or {}))
    return replace(_estimate(spec, solved, influence, fit.converged), likelihood=fit)


def by_root(
    spec: Spec,
    system: System,
    moments: Sequence[str],
    free: Sequence[str],
    plugged: Mapping[str, str] | None = None,
) -> Estimate:
    """Solve just-identified `moments` for the `free` blocks."""
    solved, converged = system.solve(moments, free)
    view = solved.view(moments, free)
    rows, jacobian = view.equations(view.start)
    influence = influence_rows(-jacobian, rows + solved.plug_in_rows(moments, plugged or {}))
    return _estimate(spec, solved, influence, converged)


def _estimate(spec: Spec, system: System, influence: Matrix, converged: bool) -> Estimate:
    """Keep the coefficients. A last element of "beta" beyond the design's columns is log sigma."""
    beta, count = system.values["beta"], len(spec.design.names)
    sigma = None
    if len(beta) > count:
        sigma = float(np.exp(beta[count])), float(np.exp(beta[count]) * np.linalg.norm(influence[:, count]))
    units = spec.table.index if spec.groups is None else spec.groups.labels
    own = np.array(influence[:, :count])
    return Estimate(beta[:count], sandwich(own), converged, system.size, own, units, sigma=sigma)
