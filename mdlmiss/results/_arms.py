"""Attrition and the observed means in each arm of a study with scheduled visits."""

import numpy as np
import pandas as pd

from mdlmiss.estimators import _options as options
from mdlmiss.estimators.longitudinal._panel import Panel, is_baseline, make_panel, of_subjects
from mdlmiss.formula._parse import variables_of
from mdlmiss.formula._spec import Spec
from mdlmiss.results._check import Check

_MOST_ARMS = 6


def _arm(spec: Spec, panel: Panel) -> str | None:
    """Return the arm that the call names, or else a few-valued trait of the subjects whose effect changes in time."""
    if named := (spec.reference.column if spec.reference else options.COVARIANCE_BY.of(spec)):
        return named
    wide = {name: panel.wide(spec.table[name].values) for name in spec.design.formula.variables}
    fixed = [name for name in wide if is_baseline(wide[name])]
    few = [
        name
        for name in fixed
        if 1 < pd.Series(wide[name].ravel()).nunique() <= _MOST_ARMS and not np.isnan(wide[name]).all(axis=1).any()
    ]
    terms = [variables_of(term) for term in spec.design.formula.terms]
    changing = [name for name in few if any(name in term and term - set(fixed) for term in terms)]
    return next(iter(changing or few[: len(few) == 1]), None)


def by_arm(spec: Spec) -> Check | None:
    if spec.time is None or spec.time.unclear or not spec.scheduled:
        return None
    panel = make_panel(spec, ordered=True)
    if (name := _arm(spec, panel)) is None:
        return None
    (arms, labels), y, parts = of_subjects(spec, panel, name, "the formula"), panel.wide(spec.y), {}
    for arm, label in enumerate(labels):
        own = Panel(panel.rows[arms == arm], panel.subjects[arms == arm], panel.visits, panel.observed[arms == arm])
        parts[label] = own.attrition(spec.time.name).drop(columns="at risk")
        parts[label]["observed mean"] = pd.DataFrame(y[arms == arm]).mean().to_numpy()
    table = pd.concat(parts, names=[name])
    last = table.groupby(level=0, sort=False)["missing (%)"].last()
    reading = (
        f"At the last visit, between {last.min():.0f}% and {last.max():.0f}% of an arm's outcomes are missing. The "
        "means are of those who were seen, so they are biased if those who left differ."
    )
    return Check(f"Attrition and observed means by {name}", table, reading)
