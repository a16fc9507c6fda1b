"""When the sandwich is corrected for leverage, and intervals use the t distribution."""

from dataclasses import replace

import numpy as np

from mdlmiss._records import Estimate, Report
from mdlmiss._wording import counted
from mdlmiss.errors import MdlmissError
from mdlmiss.numerics._sandwich import Psus

# Above 20 degrees of freedom the sandwich covers at least about 92%. A fit that also estimates sigma needs more.
_FEW_DF, _FEW_DF_WITH_SIGMA = 20, 30
_VERY_FEW_DF = 10
_FEW_CLUSTERS = 30


def least_df(estimate: Estimate, enough: float = _FEW_DF) -> float:
    """Return the fewest degrees of freedom of a coefficient, or infinity if they are plainly over `enough`."""
    assert estimate.leverage is not None
    doubtful = np.eye(len(estimate.params))[estimate.leverage.rough_df() < 2 * enough + len(estimate.params)]
    return min((estimate.leverage.df(row[None]) for row in doubtful), default=np.inf)


def with_errors(estimate: Estimate, report: Report, asked: str | None) -> tuple[Estimate, str]:
    """Return the estimate with the errors that were asked for, or else that suit it, and their name."""
    if estimate.cov_type is not None:
        return estimate, estimate.cov_type
    if isinstance(estimate.clusters, Psus):
        return _by_design(estimate, report, estimate.clusters.df), "sandwich"
    possible = estimate.leverage is not None and len(estimate.params) > 0
    if asked is None and possible:
        enough = _FEW_DF if estimate.sigma is None else _FEW_DF_WITH_SIGMA
        if (report.n_groups or np.inf) < _FEW_CLUSTERS or least_df(estimate, enough) < enough:
            asked = "small-sample"
    if asked == "small-sample":
        if report.n_groups is not None and report.n_groups < _VERY_FEW_DF:
            report.warn(
                f"Only {counted(report.n_groups, 'cluster')}: even small-sample intervals are rough with so few."
            )
        return _corrected(estimate) if possible else estimate, asked
    told = warn_if_few_clusters(report)
    if asked == "sandwich" and possible and not told and (least := least_df(estimate, _VERY_FEW_DF)) < _VERY_FEW_DF:
        report.warn(
            f"A coefficient has only {least:.1f} degrees of freedom, so these intervals are too narrow. "
            "Use cov_type='small-sample'."
        )
    return estimate, asked or "sandwich"


def warn_if_few_clusters(report: Report) -> bool:
    if report.n_groups is None or report.n_groups >= _FEW_CLUSTERS:
        return False
    report.warn(
        f"Only {counted(report.n_groups, 'cluster')}: with fewer than about {_FEW_CLUSTERS}, these intervals are "
        "too narrow. Use cov_type='small-sample'."
    )
    return True


def _corrected(estimate: Estimate) -> Estimate:
    assert estimate.leverage is not None
    plain = estimate.totals()
    rows = estimate.leverage.corrected(estimate.totals(estimate.shrinkage() if estimate.shrinkage else 0.0))
    sigma = estimate.sigma
    if sigma is not None:
        sigma = sigma[0], sigma[1] * float(np.mean(np.linalg.norm(rows, axis=0) / np.linalg.norm(plain, axis=0)))
    return replace(estimate, cov=rows.T @ rows, sigma=sigma, df=estimate.leverage.df)


def _by_design(estimate: Estimate, report: Report, design_df: int) -> Estimate:
    """Give every contrast the residual degrees of freedom of R's svyglm: the design's, less one for each slope."""
    df = design_df + 1 - len(estimate.params)
    report.facts["Degrees of freedom"] = f"{design_df:,} of the design, {max(df, 0):,} residual"
    if design_df < 1:
        raise MdlmissError("The rows used lie in one PSU of each stratum, which leaves no degrees of freedom.")
    if df < 1:
        df = design_df
        report.warn(
            f"The model has more slopes than the design has degrees of freedom to spare, so tests use the design's "
            f"{df}. Those of covariates that are constant within PSUs are not to be trusted."
        )
    return replace(estimate, df=lambda contrasts: float(df))
