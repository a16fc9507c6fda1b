"""One bootstrap replicate of an analysis."""

from dataclasses import dataclass, replace

import numpy as np

from mdlmiss.errors import MdlmissError
from mdlmiss.estimators._analysis import Analysis
from mdlmiss.estimators._choice import decide
from mdlmiss.formula._spec import Spec
from mdlmiss.numerics._sandwich import Psus
from mdlmiss.numerics._types import Rows, Vector


@dataclass(frozen=True)
class Replicate:
    params: Vector
    sigma: float | None
    method: str


def replicate(analysis: Analysis, rng: np.random.Generator) -> Replicate:
    """Refit everything to a resample of the rows, subjects or PSUs. A default makes its choice again."""
    spec = analysis.spec
    again = replace(
        analysis, spec=_within_strata(spec, spec.psus, rng) if spec.psus else spec.take(*_resample(spec, rng))
    )
    estimate, report = decide(again) if again.contested else again.run()
    if not estimate.converged:
        raise MdlmissError("The fit did not converge.")
    return Replicate(estimate.params, estimate.sigma and estimate.sigma[0], report.fallback or again.name)


def _resample(spec: Spec, rng: np.random.Generator) -> tuple[Rows, Rows | None]:
    codes = spec.clusters
    if codes is None:
        return rng.integers(len(spec.y), size=len(spec.y)), None
    sizes = np.bincount(codes)
    drawn = rng.integers(len(sizes), size=len(sizes))
    subjects = np.repeat(np.arange(len(drawn)), sizes[drawn])
    within = np.arange(len(subjects)) - (np.cumsum(sizes[drawn]) - sizes[drawn])[subjects]
    return np.argsort(codes, kind="stable")[(np.cumsum(sizes) - sizes)[drawn][subjects] + within], subjects


def _within_strata(spec: Spec, psus: Psus, rng: np.random.Generator) -> Spec:
    """Draw n - 1 of each stratum's n PSUs, and scale the weights by n / (n - 1): Rao and Wu (1988)."""
    sizes = np.bincount(psus.strata)
    strata = np.repeat(np.arange(len(sizes)), sizes - 1)
    drawn = np.argsort(psus.strata, kind="stable")[(np.cumsum(sizes) - sizes)[strata] + rng.integers(sizes[strata])]
    factor = (np.bincount(drawn, minlength=len(psus.strata)) * (sizes / (sizes - 1))[psus.strata])[psus.codes]
    if not len(rows := np.flatnonzero(factor)):
        raise MdlmissError("No PSU that was drawn has a row.")
    return spec.take(rows).reweighted(factor[rows])
