"""One analysis, ready to be run."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mdlmiss._records import Concern, Estimate, Report
from mdlmiss._wording import quoted
from mdlmiss.errors import MdlmissError
from mdlmiss.estimators._dispersion import with_dispersion
from mdlmiss.estimators._method import Absence, Method, Problem
from mdlmiss.formula._parse import Formula
from mdlmiss.formula._spec import Spec
from mdlmiss.numerics._linalg import inverse, tall_product
from mdlmiss.numerics._sandwich import sum_by

_MOST_SHARE = 0.45
_FEW_ROWS = 30


@dataclass(frozen=True)
class Analysis:
    """`contested` marks a default that must earn its place against its counterpart.

    `reason` says why a default had no contest.
    """

    spec: Spec
    problem: Problem
    name: str
    contested: bool = False
    reason: str | None = None

    @property
    def method(self) -> Method:
        return self.problem.methods[self.name]

    def run(self) -> tuple[Estimate, Report]:
        spec = self.spec
        if not self.method.imputes:
            spec.design.require_rank(spec.complete)
        report = Report(
            n_incomplete=int((~spec.complete).sum()),
            n_groups=None if spec.groups is None else len(spec.groups),
            choice=self.reason,
        )
        if self.problem.absence is Absence.BY_CHANCE:
            _warn_if_mcar_is_unstated(spec, report)
        elif spec.time is not None and self.problem.absence is Absence.UNMODELLED and not self.method.imputes:
            _say_that_dropout_is_not_modelled(spec, report)
        try:
            estimate = self.method.fit(self.with_variance(report), report)
        except MdlmissError as error:
            if causes := [one.text for one in report.warnings if one.kind is Concern.SEPARATION]:
                raise MdlmissError(f"{causes[0]} As it stands, method='{self.name}' fails: {error}") from None
            raise
        except np.linalg.LinAlgError as error:
            raise MdlmissError(
                f"method='{self.name}' broke down on these data ({error}). Simplify the model."
            ) from error
        variances = np.diag(estimate.cov)
        if not (np.isfinite(estimate.params).all() and np.isfinite(variances).all() and (variances >= 0).all()):
            raise MdlmissError(
                f"method='{self.name}' found no finite estimate. {' '.join(report.messages)} "
                "Simplify the model or the working models, or try another method."
            )
        if report.n_groups == 1:
            raise MdlmissError("groups= has a single cluster, from which no standard error follows. Remove it.")
        if not estimate.converged:
            report.warn(
                "The fit did not converge, so do not rely on these numbers. Simplify the model or the "
                "working models, or try another method."
            )
        return estimate, report

    def with_variance(self, report: Report) -> Spec:
        """Set a free dispersion from the complete rows, and then again as the method weights them, if it does."""
        if not self.spec.family.free_dispersion or self.method.imputes:
            return self.spec
        spec, first = with_dispersion(self.spec, report, self.spec.complete.astype(float)), Report()
        if spec.options or not self.method.complete_rows:
            self.method.fit(spec, first)
        return spec if first.represented is None else with_dispersion(spec, report, first.represented)

    def settled(self, method: str, options: Mapping[str, Any]) -> "Analysis":
        """Return one method's analysis, with the choices that were made from the data fixed, and sandwich errors."""
        foreign = set(self.method.option_names) - set(self.problem.methods[method].option_names)
        kept = {name: value for name, value in self.spec.options.items() if name not in foreign}
        variance = self.spec.working_variance if kept.get("working_variance") is not None else None
        return Analysis(
            replace(
                self.spec,
                working_variance=variance,
                options=kept | dict(options),
                asked_cov_type="sandwich",
                source=None,
            ),
            self.problem,
            method,
        )

    def counterpart(self) -> "Analysis":
        """Return the method that does not trust the model: another, or the same without its working variance."""
        other = self.settled(self.method.counterpart or self.name, {})
        return replace(other, spec=replace(other.spec, working_variance=None))


def warn_if_few_rows_decide(spec: Spec, report: Report) -> None:
    """Name the coefficients that one row or cluster dominates: its residual is then too small for a sandwich."""
    complete = spec.complete
    x = spec.design.matrix if complete.all() else spec.design.matrix[complete]
    shares = tall_product(x, inverse(x.T @ x)) ** 2
    shares = shares if spec.clusters is None else sum_by(shares, spec.clusters[complete])
    few = shares.max(axis=0) > _MOST_SHARE * shares.sum(axis=0)
    if few.any() and spec.cov_type != "nonrobust":
        names = [name for name, flagged in zip(spec.design.names, few, strict=True) if flagged]
        report.warn(
            f"One or two complete {'rows' if spec.clusters is None else 'subjects or clusters'} decide "
            f"{quoted(names, 5)}, so the standard error may be too small. Merge rare levels, or look for outliers."
        )


def warn_if_few_rows_of_trials(spec: Spec, report: Report) -> None:
    if spec.has_trials and spec.cov_type != "nonrobust" and (rows := int(spec.complete.sum())) < _FEW_ROWS:
        report.warn(
            f"These standard errors rest on the scatter of {rows} rows, however many trials each holds, and may be too "
            "small by chance. If the trials are independent, use method='cc' with cov_type='nonrobust'."
        )


def warn_if_exact(spec: Spec, estimate: Estimate, report: Report) -> None:
    """Name the coefficients whose standard errors are rounding noise."""
    if spec.smooth is not None or not spec.family.linear:
        return
    x = spec.design.matrix[spec.complete][:: len(spec.y) // 10_000 + 1]
    usual = np.nanvar(spec.y) / np.maximum(np.einsum("jp,jp->p", x, x), 1e-300)
    if (exact := (np.diag(estimate.cov) < 1e-18 * usual) & x.any(axis=0)).any():
        report.warn(
            f"The rows that decide {quoted(np.array(spec.design.names)[exact], 5)} are fitted exactly, so those tests "
            "mean nothing. If they are a baseline visit, at which a change is 0 by definition, leave them out."
        )


def _misses_visits(spec: Spec) -> bool:
    assert spec.groups is not None
    return not spec.observed.all() or bool(np.ptp(np.bincount(spec.groups.codes)))


def _say_that_dropout_is_not_modelled(spec: Spec, report: Report) -> None:
    if _misses_visits(spec):
        meant = not spec.observed.all() or (isinstance(spec.missing, Formula) and spec.missing.calls("history"))
        report.remark(
            "This problem has no model for dropout, so missed visits are assumed not to depend on earlier outcomes. "
            "The dropout methods need complete covariates and no smooth() term; method='mi' allows gaps in them.",
            serious=meant,
        )


def _warn_if_mcar_is_unstated(spec: Spec, report: Report) -> None:
    assert spec.groups is not None and spec.time is not None
    if spec.mechanism is None and not spec.drop and _misses_visits(spec):
        report.warn(
            f"Some outcomes ({quoted([spec.outcome_name])}) are missing, and they are assumed to be missing completely "
            "at random (MCAR). Pass mechanism='mcar' to confirm that. If dropout may depend on earlier outcomes "
            f"(MAR), call fit({spec.text!r}, data, groups={spec.groups.name!r}, time={spec.time.name!r}, "
            "mechanism='mar'). method='mmrm' and method='mi' are valid then too."
        )
