"""Multiple imputation by chained equations, pooled by Rubin's rules."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np

from mdlmiss._records import Concern, Estimate, Report
from mdlmiss._wording import counted, quoted
from mdlmiss.estimators import _options as options
from mdlmiss.estimators._analysis import warn_if_few_rows_decide
from mdlmiss.estimators._dispersion import with_dispersion
from mdlmiss.estimators._regression import complete_cases
from mdlmiss.estimators._small_sample import with_errors
from mdlmiss.estimators.imputation._account import record, sample_of
from mdlmiss.estimators.imputation._completion import Completion, chains_of
from mdlmiss.estimators.imputation._pooled import pooling_table
from mdlmiss.estimators.imputation._running import Runner, piloted, settled
from mdlmiss.formula._spec import Spec
from mdlmiss.numerics._pooling import Pooled
from mdlmiss.numerics._types import Matrix, Vector
from mdlmiss.working.chained._chain import Completed
from mdlmiss.working.chained._variables import Codes

# The variance between imputations is below the total, so with 100 the Monte Carlo error is always under a tenth.
_FEWEST, _MOST, _TENTH = 20, 100, 0.1
_IN_BOOTSTRAP = 10
T = TypeVar("T")


@dataclass(frozen=True)
class Analysed:
    params: Vector
    cov: Matrix
    converged: bool
    separated: bool


def analysed(spec: Spec, cov_type: str) -> Analysed:
    report = Report()
    estimate = complete_cases(spec, report)
    if cov_type == "small-sample":
        estimate = with_errors(estimate, report, cov_type)[0]
    separated = any(warning.kind is Concern.SEPARATION for warning in report.warnings)
    return Analysed(estimate.params, estimate.cov, estimate.converged, separated)


def _analyse(completion: Completion, cov_type: str, drawn: Completed) -> tuple[Analysed, list[Vector]]:
    return analysed(completion.completed(drawn.codes), cov_type), sample_of(completion.layout, drawn)


def pool(fits: list[Analysed], complete_df: Callable[[Matrix], float]) -> Pooled:
    return Pooled(np.array([fit.params for fit in fits]), np.mean([fit.cov for fit in fits], axis=0), complete_df)


def _complete_df(df: Callable[[Matrix], float], otherwise: float, contrasts: Matrix) -> float:
    return min(df(contrasts), otherwise)


def _prepared(
    spec: Spec, completion: Completion, codes: Codes, report: Report
) -> tuple[str, Callable[[Matrix], float]]:
    """Settle on one completed table what all will share: any dispersion, the kind of error, its degrees of freedom."""
    first = completion.completed(codes)
    completion.require_information(first)
    warn_if_few_rows_decide(first, report)
    if spec.family.free_dispersion:
        first = with_dispersion(first, report, np.ones(len(first.y)))
        completion.long = replace(completion.long, family=first.family)
    report.n_groups = None if first.groups is None else len(first.groups)
    estimate, cov_type = with_errors(complete_cases(first, Report()), report, spec.asked_cov_type)
    usual = len(first.y) - len(estimate.params) if report.n_groups is None else report.n_groups - 1
    return cov_type, partial(_complete_df, estimate.df, max(usual, 1))


def multiple_imputation(spec: Spec, report: Report) -> Estimate:
    completion = Completion(spec)
    layout, long = completion.layout, completion.long
    seed, asked, sweeps = (option.of(spec) for option in (options.SEED, options.M, options.ITERATIONS))
    if not layout.incomplete.order:
        report.facts["Imputations"] = "none: nothing is missing"
        return complete_cases(completion.completed([variable.codes for variable in layout.variables]), report)
    chains = chains_of(spec, layout)
    cov_type, complete_df = _prepared(spec, completion, piloted(chains, seed).codes, report)
    use, workers = partial(_analyse, completion, cov_type), (options.N_JOBS.of(spec), options.SCHEDULER.of(spec))
    runner, found, traces = settled(chains, use, seed, sweeps, min(asked or _FEWEST, _FEWEST), *workers)
    while True:
        fits = [fit for fit, _ in found]
        pooled = pool(fits, complete_df)
        worst = float((np.diag(pooled.between) / np.maximum(np.diag(pooled.cov), 1e-300)).max())
        enough = pooled.m if worst < pooled.m * _TENTH**2 else min(5 * int(worst / _TENTH**2 / 5 + 1.5), _MOST)
        if (wanted := asked or enough) <= pooled.m:
            break
        more, later = runner.run(pooled.m, wanted)
        found, traces = found + more, np.concatenate([traces, later])

    report.facts["Imputations"] = f"{pooled.m:,}, each after {counted(runner.sweeps, 'iteration')}; seed {seed}"
    report.tables["Uncertainty from the gaps"] = pooling_table(pooled, spec.design.names)
    record(layout, chains, report, traces[:_MOST], [sample for _, sample in found])
    if enough > pooled.m:
        report.notes.append(
            f"The Monte Carlo error is over a tenth of a standard error. For less, raise m= to about {enough}, or "
            "leave it out."
        )
    if separated := sum(fit.separated for fit in fits):
        report.warn(
            f"Separation in the model, in {separated} of {pooled.m} imputed tables: some rows are predicted "
            "perfectly, so some of its coefficients are infinite. Merge rare levels or remove terms.",
            Concern.SEPARATION,
        )
    learnt = [one for one in spec.design.formula.factors if {"center", "scale", "standardize"} & set(one.calls)]
    if gappy := [one.code for one in learnt if spec.table.incomplete_among(one.variables)]:
        report.notes.append(f"The centre and any unit of {quoted(gappy)} are those of the observed values alone.")
    _count_rows(spec, completion, report)
    converged, pinned = (
        all(fit.converged for fit in fits),
        {"m": min(pooled.m, _IN_BOOTSTRAP), "iterations": runner.sweeps},
    )
    estimate = Estimate(
        pooled.params, pooled.cov, converged, len(long.y), pinned=pinned | {"n_jobs": 1, "scheduler": None}
    )
    return replace(estimate, df=pooled.df, joint=pooled.joint, cov_type=cov_type, imputations=(pooled.m, runner.sweeps))


def _count_rows(spec: Spec, completion: Completion, report: Report) -> None:
    rows = completion.layout.grid.rows
    report.n_incomplete, report.n_outcomes = int((~completion.long.complete).sum()), int(spec.observed.sum())
    if added := int((rows < 0).sum()):
        report.facts["Missed visits"] = f"{added:,} have no row in the data, and are imputed too"
    if unused := len(spec.y) - int((rows >= 0).sum()):
        report.notes.append(f"Left out {counted(unused, 'row')} at visits where no outcome was observed.")
    if spec.time is not None and completion.layout.grid.visits is None:
        report.notes.append(
            f"The times in '{spec.time.name}' follow no shared schedule, so a subject's rows are imputed as a cluster, "
            "and no missed visit is added."
        )


class Replay:
    """Makes the imputations of a fit again."""

    def __init__(self, spec: Spec, estimate: Estimate) -> None:
        self.spec, self.completion = spec, Completion(spec)
        self.m, self.sweeps = estimate.imputations or (2, 1)
        self.chains = chains_of(spec, self.completion.layout)
        first = piloted(self.chains, options.SEED.of(spec)).codes
        self.complete_df = _prepared(spec, self.completion, first, Report())[1]

    def run(self, use: Callable[[Completed], T]) -> list[T]:
        seed, *workers = (option.of(self.spec) for option in (options.SEED, options.N_JOBS, options.SCHEDULER))
        return Runner(self.chains, use, seed, self.sweeps, *workers).run(0, self.m)[0]
