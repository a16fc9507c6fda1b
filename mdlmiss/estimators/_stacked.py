"""From a system of estimating functions to an estimate, by empirical likelihood or by solving it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mdlmiss._records import Estimate, Report
from mdlmiss._wording import counted
from mdlmiss.errors import MdlmissError
from mdlmiss.estimators._regression import leverage_of
from mdlmiss.formula._spec import Spec
from mdlmiss.numerics._el import ElFit, fit_el
from mdlmiss.numerics._el_clusters import ClusteredRows
from mdlmiss.numerics._family import LOGIT, PROBIT, Family
from mdlmiss.numerics._glm import Glm
from mdlmiss.numerics._moments import MixedMoments, novel_combinations
from mdlmiss.numerics._regressors import in_rows
from mdlmiss.numerics._sandwich import influence_rows, sandwich, sum_by
from mdlmiss.numerics._system import Index, Part, System
from mdlmiss.numerics._types import Matrix, Rows, Vector
from mdlmiss.working._accounting import Stacked, accounted
from mdlmiss.working._blocks import Eqs, Params

_LENIENCY = (1.0, 5.0, 25.0)
_CLUSTERS_PER_MOMENT = 10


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
    index = Index(block, x, index_scale(model.family, y), in_rows(model.offset, where))
    # Where 1 is all but certain, 1 - mean rounds to 0 and has no derivative. Its mirror image keeps its digits.
    mirrored = (model.mean[where] > 0.5) & (model.family.name == "binomial" and model.family.link in (LOGIT, PROBIT))
    sign, y = np.where(mirrored, -1.0, 1.0), np.where(mirrored, 1 - y, y)

    def scores(eta: Vector) -> Matrix:
        return d * (sign * pull(model.family, y, sign * eta))[:, None]

    return Part([name], [index], lambda eta: {name: lambda: scores(eta)}, rows).weighted(model.weights[where])


def describe_moments(report: Report, fit: ElFit) -> None:
    total = len(fit.params) + fit.df + fit.dropped
    report.facts["Moments"] = (
        f"{total} estimating equations for {len(fit.params)} parameters; {fit.dropped} dropped as dependent"
    )


def influence_of(fit: ElFit, report: Report, extra: Matrix | float = 0.0) -> Matrix:
    if (robust := fit.influence_in_conflict()) is None:
        return fit.influence(extra)
    report.notes.append("The over-identification test rejects, so the standard errors allow for moments that fail.")
    return robust


def by_el(
    spec: Spec,
    report: Report,
    system: System,
    essential: Sequence[str],
    extra: Sequence[str],
    free: Sequence[str],
    held: Sequence[str] = (),
    weights: Vector | None = None,
) -> Estimate:
    """Maximise over the `free` blocks the empirical likelihood of the moments that identify them and `extra` ones.

    The blocks `held` stay at their separate estimates. `weights` are the inverse
    probabilities of the complete rows, if the moments hold any.

    Moments can be dependent at the true parameters alone. At an estimate they then differ by sampling error,
    a share of about 1 / n of their variance, and that difference is noise on which the criterion is singular.
    Such extra moments are dropped too, and more of them if the fit fails. After the complete-case score,
    extra moments are predictions of it, and are judged against its variance.
    """
    moments = [*essential, *extra]
    view = system.view(moments, free)
    rows, count = view.rows(view.start), system.view(essential, free).rows(view.start).shape[1]
    if not np.isfinite(rows).all():
        raise MdlmissError("The working models give no finite moments. Simplify them, or try another method.")
    if system.clusters is not None and len(rows) < _CLUSTERS_PER_MOMENT * rows.shape[1] and len(rows) < system.size:
        report.notes.append(
            f"{counted(len(rows), 'cluster')} cannot bear {rows.shape[1]} moments, so the empirical likelihood is that "
            "of the rows. The standard errors and tests allow for the clusters."
        )
        return by_el(spec, report, replace(system, clusters=None), essential, extra, free, held, weights)
    tried = set()
    for factor in _LENIENCY:
        novel = novel_combinations(
            rows, count, min(factor / spec.complete.sum(), 0.5), like_first=essential[0] == Eqs.COMPLETE_CASE
        )
        if novel.shape[1] not in tried:
            tried.add((mixing := novel).shape[1])
            fit = fit_el(MixedMoments(view, mixing), view.start)
            if fit.converged:
                break
    fit = replace(fit, has_ratios=not held, dropped_before=len(mixing) - len(fit.keep))
    describe_moments(report, fit)
    solved = view.at(fit.params)
    with np.errstate(all="ignore"):  # a fit that failed may end anywhere, and its covariance is checked later
        influence = influence_of(
            fit, report, accounted(0 * rows, Stacked(solved, moments, held)) @ mixing if held else 0.0
        )
    if spec.clusters is None or system.clusters is not None:
        return replace(_estimate(spec, solved, influence, fit.converged, weights), likelihood=fit)
    estimate = _estimate(spec, solved, sum_by(influence, spec.clusters), fit.converged, weights)
    return replace(estimate, likelihood=ClusteredRows(fit, spec.clusters))


def by_root(
    spec: Spec,
    system: System,
    moments: Sequence[str],
    free: Sequence[str],
    held: Sequence[str] = (),
    weights: Vector | None = None,
) -> Estimate:
    """Solve just-identified `moments` for the `free` blocks. The other arguments are those of `by_el`."""
    solved, root = system.solve(moments, free)
    rows = accounted(root.rows, Stacked(solved, moments, held))
    return _estimate(spec, solved, influence_rows(-root.jacobian, rows), root.converged, weights)


def _estimate(spec: Spec, system: System, influence: Matrix, converged: bool, weights: Vector | None) -> Estimate:
    """Keep the coefficients. A last parameter beyond the design's columns is log sigma."""
    beta, count = system.values[Params.MODEL], len(spec.design.names)
    sigma = None
    if len(beta) > count:
        sigma = float(np.exp(beta[count])), float(np.exp(beta[count]) * np.linalg.norm(influence[:, count]))
    units = spec.table.index if spec.groups is None else spec.groups.labels
    own = np.array(influence[:, :count])
    leverage = leverage_of(spec, beta[:count], weights)
    psus = spec.cluster_psus
    estimate = Estimate(beta[:count], sandwich(own, psus), converged, system.size, own, units)
    return replace(estimate, sigma=sigma, leverage=leverage, clusters=psus)
