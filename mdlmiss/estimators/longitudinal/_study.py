"""The monotone part of a longitudinal study, and its working models' terms at each visit."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mdlmiss._records import Report
from mdlmiss._wording import counted, quoted
from mdlmiss.errors import MdlmissError
from mdlmiss.estimators._working_models import working_design
from mdlmiss.estimators.longitudinal._panel import SCHEDULE_ADVICE, Panel, fill, is_baseline, make_panel
from mdlmiss.formula._columns import Table
from mdlmiss.formula._design import Design, build_design
from mdlmiss.formula._history import at_visit, history_of
from mdlmiss.formula._parse import Formula, Term
from mdlmiss.formula._spec import Spec
from mdlmiss.numerics._regressors import in_rows
from mdlmiss.numerics._sandwich import Grouped
from mdlmiss.numerics._types import Mask, Matrix, Rows, Vector
from mdlmiss.working._augmentation import at_risk


@dataclass(frozen=True)
class Study:
    """The monotone part of the data. `values` has each variable as (N, K), filled in where that is safe."""

    spec: Spec
    panel: Panel
    seen: Mask
    values: dict[str, Matrix]

    @cached_property
    def weight(self) -> Vector | float:
        """Each subject's sampling weight."""
        return in_rows(self.spec.table.weight, self.panel.rows.max(axis=1))

    def independent(self, subjects: Rows | Mask | slice) -> Grouped:
        """Return what the variance of some subjects' rows is taken over, if they are weighted."""
        if self.spec.sampling is None:
            return None
        return (self.spec.cluster_psus or np.arange(len(self.seen)))[subjects]

    def at_visits(self, name: str | None, needed: Mask, otherwise: float) -> Matrix | float:
        """Return the column of offsets or of trials, (N, K), with one of its values wherever it is not `needed`."""
        if name is None:
            return otherwise
        if (gaps := np.isnan(self.values[name]) & needed).any():
            raise MdlmissError(
                f"'{name}' is unknown at missed visits of {counted(int(gaps.any(axis=1).sum()), 'subject')} "
                f"({quoted(self.panel.subjects[gaps.any(axis=1)], 5)}), so their outcomes cannot be imputed. Use "
                "method='ipw', or supply it in rows with a blank outcome."
            )
        return np.where(needed, self.values[name], self.values[name][needed][0])

    def label(self, visit: int) -> str:
        assert self.spec.time is not None
        return f"{self.spec.time.name}={self.panel.visits[visit]}"

    def formula(self, name: str) -> Formula:
        """Return the given working model, or the default: covariates, and the history of what is measured."""
        given = getattr(self.spec, name)
        if isinstance(given, Formula):
            return given
        fixed, measured = self.default_terms(name)
        return fixed.plus([history_of(term) for term in measured])

    def default_terms(self, name: str) -> tuple[Formula, list[Term]]:
        """Return the default's terms that are known in advance, and those that are measured at each visit."""
        spec = self.spec
        hidden = (*spec.outcome.variables, *(spec.surrogate.variables if spec.surrogate else ()))
        measured = [v for v in hidden if v not in spec.design.formula.variables and not is_baseline(self.values[v])]
        whole = spec.default_model(f"the default {name}= model", hidden=()).plus(spec.outcome)
        unknown = [v for v in spec.companions if np.isnan(self.values[v]).any()]
        whole = whole.without([*unknown, *([spec.offset.name] if spec.offset and name == "impute" else [])])
        fixed = whole.without([*measured, *spec.outcome.variables])
        return fixed, [term for term in whole.terms if term not in fixed.terms]

    def past(self, visit: int) -> Matrix:
        """Return the latest value of every numeric variable known for all at risk at a visit."""
        latest = [
            wide[at_risk(self.seen, visit), visit - 1 if visit else 0]
            for name, wide in self.values.items()
            if self.spec.table[name].levels is None and (visit or is_baseline(wide))
        ]
        return np.reshape(
            [v for v in latest if not np.isnan(v).any()], (-1, len(self.seen[at_risk(self.seen, visit)]))
        ).T

    def terms_at(self, name: str, formula: Formula, visit: int, earlier: Sequence[object]) -> tuple[Formula, Table]:
        """Spell out a formula for those at risk at a visit, with the history of the visits labelled `earlier`."""
        risk, role = at_risk(self.seen, visit), f"{name}= at {self.label(visit)}"
        formula, sources = at_visit(formula, [str(label) for label in earlier])
        columns = {}
        for new, (old, back) in sources.items():
            column = columns[new] = self.spec.table[old].with_values(self.values[old][risk, visit - back])
            if column.gaps.any() or (back == 0 and old in self.spec.outcome.variables):
                advice = f"Use lag({old}) or history({old})." if back == 0 else "Fill it in or remove it."
                raise MdlmissError(
                    f"'{new}' is used in {role}, but is not known for everyone still in the study before that "
                    f"visit (subjects {quoted(self.panel.subjects[risk][column.gaps], 5)}). {advice}"
                )
        return replace(formula, role=role, offset=None), Table(
            columns, self.panel.subjects[risk], weight=in_rows(self.weight, risk)
        )

    def width(self, name: str, visit: int, reach: int) -> int:
        """Return the number of coefficients that a working model would have."""
        design = build_design(
            *self.terms_at(name, self.formula(name), visit, self.panel.visits[visit - reach : visit]), lenient=True
        )
        return int(design.independent().sum())

    def design(self, name: str, visit: int, reach: int | None = None) -> Design:
        """Evaluate a working model on those at risk at a visit. Terms that are constant there drop out.

        Its history goes back `reach` visits, and by default to the first.
        """
        earlier = self.panel.visits[0 if reach is None else visit - reach : visit]
        formula, table = self.terms_at(name, self.formula(name), visit, earlier)
        fitted_on = self.seen[at_risk(self.seen, visit), visit] if name == "impute" else None
        return working_design(formula, table, fitted_on, lenient=True)


def monotone_study(spec: Spec, report: Report) -> Study:
    assert spec.time is not None
    if spec.sampling is not None and spec.sampling.uneven:
        raise MdlmissError(
            f"{spec.sampling.uneven} The dropout methods need the subject's weight at entry, in each of its rows."
        )
    panel = make_panel(spec, ordered=True)
    seen = np.logical_and.accumulate(panel.observed, axis=1)
    later = panel.observed & ~seen
    if later.sum() > seen.sum() or not seen[:, -1].any():
        raise MdlmissError(
            "The dropout methods need a shared schedule of visits, but most outcomes here, or all at the last "
            "visit, follow a missed one. Pass the number of the scheduled visit as time=; or, if visits are "
            "missed completely at random, use mechanism='mcar'. For gaps at random between visits, use method='mi'."
        )
    if not spec.scheduled:
        report.warn(f"The times in '{spec.time.name}' follow no shared schedule. {SCHEDULE_ADVICE}")
    if later.any():
        text = f"{counted(int(later.sum()), 'outcome')} of {counted(int(later.any(axis=1).sum()), 'subject')}"
        report.facts["Set aside"] = f"{text}, observed after a missed visit"
        report.warn(
            f"Intermittent gaps: {text} came after a missed visit and were set aside. method='mi' uses them all."
        )
    if unused := len(spec.y) - int((panel.rows >= 0).sum()):
        report.notes.append(f"Left out {counted(unused, 'row')} at visits where no outcome was observed.")
    model = spec.design.formula.variables
    values = {name: panel.wide(column.values) for name, column in spec.table.columns.items()}
    for name in values.keys() - spec.outcome.variables:
        values[name] = fill(values[name], additive=name in model)
    report.n_incomplete, report.n_groups = int((~seen).sum()), len(seen)
    report.n_outcomes = int(seen.sum())
    report.attrition = report.tables["Attrition"] = replace(panel, observed=seen).attrition(spec.time.name)
    return Study(spec, panel, seen, values)
