"""What the summary and the diagnostics say of a set of imputations."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from mdlmiss._records import Imputed, Report
from mdlmiss._wording import counted, quoted
from mdlmiss.estimators.imputation._layout import Layout
from mdlmiss.estimators.imputation._running import drift, unsettled
from mdlmiss.numerics._types import Array, Vector
from mdlmiss.working.chained._chain import Chains, Completed
from mdlmiss.working.chained._draws import Classes
from mdlmiss.working.chained._variables import Scale, Variable

_KEPT = 500
_LEAST_SHARE, _BY_CHANCE = 0.1, 8


def _model_of(chains: Chains, target: int) -> str:
    step, variable = chains.steps[target], chains.table.variables[target]
    if target in chains.compatible:
        text = "compatible with the model"
    elif not isinstance(step, Classes):
        text = "predictive mean matching"
    else:
        text = "logistic" if len(variable.support) == 2 else "ordered" if step.law.tilts == 1 else "multinomial"
    return text + (", one value a cluster" if variable.shared else ", with cluster effects" * bool(step.model.effects))


def models_table(layout: Layout, chains: Chains) -> pd.DataFrame:
    """Return a row for each incomplete column, with its visits taken together."""
    rows: dict[str, tuple[int, dict[str, None], dict[str, None]]] = {}
    for target in chains.table.order:
        variable = layout.variables[target]
        count, models, bends = rows.get(variable.name, (0, {}, {}))
        curved = (
            [] if target in chains.compatible else [layout.variables[k].name for k in chains.selected[target].bends]
        )
        rows[variable.name] = (
            count + variable.n_missing,
            models | {_model_of(chains, target): None},
            bends | dict.fromkeys(curved),
        )
    cells = [
        (count, "; ".join(models), ", ".join([*bends][:3]) + ", ..." * (len(bends) > 3))
        for count, models, bends in rows.values()
    ]
    table = pd.DataFrame(cells, index=list(rows), columns=["imputed", "by", "with a curve in"])
    return table if table["with a curve in"].any() else table.iloc[:, :2]


def sample_of(layout: Layout, completed: Completed) -> list[Vector]:
    """Return some of each incomplete variable's imputed values."""
    own = [(layout.variables[k], completed.codes[k]) for k in layout.incomplete.order]
    return [v.support[drawn[v.gaps][:: v.n_missing // _KEPT + 1]] for v, drawn in own]


def _outside(layout: Layout, target: Variable) -> Iterator[tuple[int, str]]:
    """Count, for each other variable, the gaps at values of it that no observed value of the target goes with."""
    for other in layout.variables:
        wanting, seen = other.codes[target.gaps], other.codes[~target.gaps]
        wanting, seen = wanting[wanting >= 0], seen[seen >= 0]
        if other is target or not len(seen):
            continue
        if other.scale is Scale.NUMBER:
            low, high, values = other.support[seen].min(), other.support[seen].max(), other.support[wanting]
            count, chance = int(((values < low) | (values > high)).sum()), _BY_CHANCE / len(seen)
            where = f"between {low:.4g} and {high:.4g}" if low < high else f"{low:.4g}"
        else:
            held, levels = np.bincount(seen, minlength=len(other.support)), layout.material.table[other.name].levels
            count, chance = int((held[wanting] == 0).sum()), (_BY_CHANCE + 2 * (held == 1).sum()) / len(seen)
            absent = other.support[held == 0]
            where = "not " + quoted(absent if levels is None else levels.categories[absent.astype(int)], 3)
        if count >= 5 and count > max(_LEAST_SHARE, chance) * target.n_missing:
            yield count, f"'{layout.label(other)}' is {where}"


def extrapolation(layout: Layout) -> pd.DataFrame:
    rows = {}
    for variable in (layout.variables[k] for k in layout.incomplete.order):
        if found := max(_outside(layout, variable), default=None):
            rows[layout.label(variable)] = variable.n_missing, *found
    return pd.DataFrame(rows.values(), index=list(rows), columns=["imputed", "outside", "observed only where"])


def remark_on_models(layout: Layout, chains: Chains, report: Report) -> pd.DataFrame:
    """Say what was pruned, and warn of extrapolation, whose table is returned."""
    if pruned := dict.fromkeys(layout.variables[k].name for k, found in chains.selected.items() if found.pruned):
        most = max(found.pruned for found in chains.selected.values())
        report.notes.append(
            f"There are too many predictors for the observed values of {quoted(pruned, 5)}, so their imputation "
            f"models keep those that predict best, and leave out up to {most:,}."
        )
    table = extrapolation(layout)
    if len(table):
        name = table["outside"].idxmax()
        imputed, outside, where = table.loc[name]
        others = f" So do those of {quoted(table.index.drop(name), 5)}." * (len(table) > 1)
        report.warn(
            f"Imputation extrapolates: '{name}' is observed only where {where}, and {outside:,} of its "
            f"{counted(imputed, 'gap')} lie elsewhere.{others} Nothing in the data can check those imputations. "
            "Consider restricting the analysis to that range."
        )
    return table


def record(layout: Layout, chains: Chains, report: Report, traces: Array, samples: list[list[Vector]]) -> None:
    variables = [layout.variables[k] for k in chains.table.order]
    labels, moving = [layout.label(variable) for variable in variables], unsettled(traces)
    if variables:
        report.tables["Imputation models"] = models_table(layout, chains)
    if moving:
        report.warn(
            f"The imputations of {quoted([labels[k] for k in moving], 5)} were still moving after "
            f"{counted(traces.shape[1], 'iteration')}. Raise iterations=, or leave out a variable that nearly repeats "
            "another."
        )
    observed = [v.support[v.codes[~v.gaps][:: len(v.codes) // (10 * _KEPT) + 1]] for v in variables]
    levels = [layout.material.table[variable.name].levels for variable in variables]
    report.imputed = Imputed(
        labels,
        [None if own is None else own.categories for own in levels],
        observed,
        [np.concatenate(draws) for draws in zip(*samples[:20], strict=True)],
        traces,
        drift(traces)[0],
        moving,
        remark_on_models(layout, chains, report),
    )
