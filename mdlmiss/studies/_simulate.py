"""Monte Carlo studies: run a design, and summarise it with Monte Carlo errors."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from importlib import import_module
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from mdlmiss._wording import quoted, suggestion
from mdlmiss.api import fit
from mdlmiss.errors import MdlmissError
from mdlmiss.numerics._replicates import Failure, attempt, run_replicates
from mdlmiss.numerics._types import Matrix
from mdlmiss.results._document import Section, Summary
from mdlmiss.results._inference import critical_value
from mdlmiss.results._results import Results
from mdlmiss.studies._design import SimulationDesign

_SOURCES = (
    "_han",
    "_longitudinal",
    "_sun",
    "_liang",
    "_che_mnar",
    "_che_two_phase",
    "_survey",
    "_imputation",
    "_trial",
    "_margins",
)


def simulation_designs() -> dict[str, SimulationDesign]:
    """Return the built-in simulation designs, by name."""
    modules = [import_module(f"mdlmiss.studies.designs.{source}") for source in _SOURCES]
    return {name: design for module in modules for name, design in module.DESIGNS.items()}


@dataclass(frozen=True, repr=False, eq=False)
class Simulation:
    """The outcome of :func:`simulate`.

    Attributes
    ----------
    table : DataFrame
        For each fit and term: ``bias``, ``sd``, ``rmse``, ``mean_se`` and ``coverage`` of the 95% interval,
        each with its Monte Carlo error (``bias_mcse`` and so on); ``published_bias`` and ``published_sd``;
        and the counts of replicates that were ``used``, ``failed`` or ``fell_back`` to another method.
    estimates, errors : DataFrame
        Each replicate's estimates and standard errors; NaN where it failed.
    failures : mapping
        For each fit, the number of failures by cause. A fit that did not converge has failed.
    """

    table: pd.DataFrame
    estimates: pd.DataFrame
    errors: pd.DataFrame
    failures: Mapping[str, Mapping[str, int]]
    _heading: Mapping[str, str]

    def summary(self) -> Summary:
        """Return the table, with Monte Carlo errors in brackets."""
        table, shown = self.table, {}
        for name in ("bias", "sd", "rmse", "mean_se", "coverage"):
            digits = 3 if name == "coverage" else 4
            pairs = zip(table[name], table[f"{name}_mcse"], strict=True)
            shown[name] = ["" if np.isnan(v) else f"{v:.{digits}f} ({e:.{digits}f})" for v, e in pairs]
            if table.get(f"published_{name}", pd.Series()).notna().any():
                shown[f"paper {name}"] = ["" if np.isnan(v) else f"{v:.3f}" for v in table[f"published_{name}"]]
        remarks = [f"{label}: {n:,} failed. {cause}" for label, c in self.failures.items() for cause, n in c.items()]
        fallbacks = table["fell_back"].groupby(level=0, sort=False).first()
        remarks += [f"{label}: {n:,} fell back to a simpler method." for label, n in fallbacks.items() if n]
        sections = [Section(facts=self._heading), Section(table=pd.DataFrame(shown, index=table.index))]
        return Summary("Simulation", [*sections, Section(paragraphs=remarks or ["No fit failed."])])

    def __repr__(self) -> str:
        return str(self.summary())


def simulate(
    design: str | SimulationDesign,
    *,
    reps: int = 1000,
    n: int | None = None,
    fits: Sequence[str] | None = None,
    seed: int | None = 0,
    n_jobs: int | None = None,
    scheduler: str | None = None,
    progress: bool | None = None,
) -> Simulation:
    """Run a Monte Carlo study.

    Parameters
    ----------
    design : str or SimulationDesign
        A name from :func:`simulation_designs`, or your own design.
    reps : int
        The number of simulated data sets. Every fit sees the same ones.
    n : int, optional
        The sample size; by default the design's.
    fits : list of str, optional
        The labels of the fits to run; by default all.
    seed : int or None
        Each replicate has its own seed spawned from this one, so results do not depend on the workers.
    n_jobs : int, optional
        Worker processes, as in joblib: -1 is one for each core.
    scheduler : str, optional
        The address of a Dask scheduler to run on instead. Needs the `dask` extra.
    progress : bool, optional
        Whether a long run shows a progress bar; by default, on a terminal or in a notebook.

    Returns
    -------
    Simulation
    """
    study = _select(design, fits)
    size = study.n if n is None else n
    if isinstance(size, bool) or not isinstance(size, Integral) or size < 2:
        raise MdlmissError(f"n={size!r} must be a whole number, 2 or more.")
    drawn = run_replicates(partial(_replicate, study, size), reps, seed, n_jobs, scheduler=scheduler, progress=progress)
    if not drawn.results:
        raise MdlmissError(f"The generator failed in every replicate: {drawn.failures.most_common(1)[0][0]}")
    tables, estimates, errors, failures = {}, {}, {}, {}
    for label in study.fits:
        outcomes = [o if isinstance(o, Failure) else o[label] for o in drawn.outcomes]
        values = np.array([np.full((4, len(study.truth)), np.nan) if isinstance(o, Failure) else o for o in outcomes])
        failures[label] = dict(Counter(o.reason for o in outcomes if isinstance(o, Failure)))
        estimates[label], errors[label] = (pd.DataFrame(values[:, k], columns=list(study.truth)) for k in (0, 1))
        table = _performance(estimates[label] - pd.Series(study.truth), errors[label], values[:, 3])
        table["published_bias"], table["published_sd"] = study.published.get((size, label), (np.nan, np.nan))
        failed = sum(failures[label].values())
        tables[label] = table.assign(used=reps - failed, failed=failed, fell_back=int(np.nansum(values[:, 2, 0])))
    heading = {
        "Design": ": ".join(filter(None, [design if isinstance(design, str) else "your own", study.description]))
    }
    heading["Simulated"] = f"{reps:,} replicates of size {size:,}, seed {seed}"
    whole = pd.concat(tables, names=["fit", "term"])
    return Simulation(whole, pd.concat(estimates, axis=1), pd.concat(errors, axis=1), failures, heading)


def _select(design: str | SimulationDesign, fits: Sequence[str] | None) -> SimulationDesign:
    if not isinstance(design, SimulationDesign):
        known = simulation_designs()
        if not isinstance(design, str) or design not in known:
            raise MdlmissError(
                f"There is no design {design!r}.{suggestion(design, known)} The designs: {quoted(known, 99)}."
            )
        design = known[design]
    labels = list(design.fits) if fits is None else [fits] if isinstance(fits, str) else fits
    for label in labels:
        if label not in design.fits:
            raise MdlmissError(f"The design has no fit {label!r}. Its fits are {quoted(design.fits, 99)}.")
    if not labels or not design.truth:
        raise MdlmissError("A simulation needs at least one fit and one true value.")
    return replace(design, fits={label: design.fits[label] for label in labels})


def _replicate(design: SimulationDesign, n: int, rng: np.random.Generator) -> dict[str, Matrix | Failure]:
    data = design.generate(rng, n)
    return {label: attempt(_one_fit, how, data, list(design.truth)) for label, how in design.fits.items()}


def _one_fit(how: Any, data: Any, terms: Sequence[str]) -> Matrix:
    results = how(data) if callable(how) else fit(data=data, **how)
    if not getattr(results, "converged", True):
        raise MdlmissError("The fit did not converge.")
    found = dict(zip(results.params.index, zip(results.params, results.bse, strict=True), strict=True))
    found.setdefault("sigma", (getattr(results, "sigma", None) or np.nan, getattr(results, "sigma_se", None) or np.nan))
    if unknown := [term for term in terms if term not in found]:
        raise MdlmissError(f"The fit has no coefficient {quoted(unknown)}; it has {quoted(results.params.index)}.")
    fell_back = getattr(getattr(results, "_report", None), "fallback", None) is not None
    df = results.df if isinstance(results, Results) else pd.Series([np.inf])
    return np.array([(*found[term], fell_back, df.get(term, df.min())) for term in terms], dtype=float).T


def _performance(error: pd.DataFrame, se: pd.DataFrame, df: Matrix) -> pd.DataFrame:
    """Each measure is a mean, or the root of one, so its Monte Carlo error needs no normality."""
    covered = (error.abs() <= se * critical_value(0.05, df)).astype(float).where(error.notna())
    sd, rmse = error.std(), (error**2).mean() ** 0.5
    measures = {
        "bias": (error.mean(), error.sem()),
        "sd": (sd, ((error - error.mean()) ** 2).sem() / (2 * sd)),
        "rmse": (rmse, (error**2).sem() / (2 * rmse)),
        "mean_se": (se.mean(), se.sem()),
        "coverage": (covered.mean(), covered.sem()),
    }
    return pd.DataFrame(
        {k: v for name, pair in measures.items() for k, v in zip((name, f"{name}_mcse"), pair, strict=True)}
    )
