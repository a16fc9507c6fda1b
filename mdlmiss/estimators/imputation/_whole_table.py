"""The imputation of a table for its own sake, with or without a model in mind."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from mdlmiss._records import Report
from mdlmiss._wording import quoted
from mdlmiss.errors import MdlmissError
from mdlmiss.estimators.imputation._account import record, sample_of
from mdlmiss.estimators.imputation._completion import chains_of, material_of, visit_names
from mdlmiss.estimators.imputation._grid import make_grid
from mdlmiss.estimators.imputation._layout import Layout, Material, require_overlap
from mdlmiss.estimators.imputation._running import piloted, settled
from mdlmiss.estimators.imputation._usable import MOST_LEVELS, why_unusable
from mdlmiss.formula._columns import Column
from mdlmiss.formula._source import Source
from mdlmiss.formula._spec import Spec
from mdlmiss.formula._subjects import read_subjects
from mdlmiss.formula._weights import read_weights
from mdlmiss.numerics._replicates import one_replicate
from mdlmiss.numerics._types import Vector
from mdlmiss.working.chained._chain import Chains
from mdlmiss.working.chained._variables import Role

_TRIAL_CHAINS = 8


@dataclass(frozen=True)
class Imputer:
    source: Source
    layout: Layout
    chains: Chains
    seed: int
    sweeps: int

    def table(self, number: int) -> Any:
        codes = one_replicate(partial(self.chains.run, self.sweeps), self.seed, number).codes
        rows, columns = self.layout.grid.rows, dict[str, tuple[Column, Vector]]()
        for name, wide in (dict(self.layout.grid.values) | self.layout.completed(codes)).items():
            if name in self.source.names and (column := self.layout.material.table[name]).gaps.any():
                columns[name] = column, column.values.copy()
                columns[name][1][rows[rows >= 0]] = wide[rows >= 0]
        return self.source.with_gaps_filled(columns)


def imputer_of(
    source: Source, spec: Spec | None, material: Material, report: Report, seed: int, sweeps: int | None
) -> Imputer:
    """Choose the models, and try a few chains to see how long they must be."""
    layout = Layout(material)
    chains = Chains(layout.incomplete) if spec is None else chains_of(spec, layout)
    piloted(chains, seed)
    runner, samples, traces = settled(chains, partial(sample_of, layout), seed, sweeps, _TRIAL_CHAINS)
    record(layout, chains, report, traces, samples)
    for name, visit in layout.unobserved:
        report.warn(f"'{name}' has no observed value at {material.visit_names[visit]}, and stays blank there.")
    return Imputer(source, layout, chains, seed, runner.sweeps)


def usable_material(
    source: Source,
    spec: Spec | None,
    columns: Sequence[str] | None,
    report: Report,
    groups: Any,
    time: Any,
    weights: Any,
) -> tuple[Material, dict[str, str]]:
    sampling, weight, psus = (None, 1.0, None) if weights is None else read_weights(source, weights, groups)
    if sampling is not None and not sampling.kept.all():
        raise MdlmissError("Some weights are 0, and such rows cannot be imputed. Leave them out of the table.")
    subjects = read_subjects(source, groups, time, None, None)
    if subjects.complaint:
        raise MdlmissError(subjects.complaint)
    taken = [one.name for one in (subjects.groups, subjects.time) if one] + list(sampling.columns if sampling else ())
    taken += spec.table.columns if spec else []
    names = [
        name for name in (source.names if columns is None else np.atleast_1d(columns).tolist()) if name not in taken
    ]
    left_out = {name: why for name in names if columns is None and (why := why_unusable(source, name))}
    if left_out:
        report.warn(
            f"Neither imputed nor used: {', '.join(f'{name!r} ({why})' for name, why in left_out.items())}. To use "
            "one, list it in columns= with the others; or for repeated ids, pass groups=."
        )
    table = replace(source.table({name: "columns=" for name in names if name not in left_out}), weight=weight)
    for name, column in table.columns.items():
        if column.kind == "date" or (column.levels is not None and len(column.levels.categories) > 10 * MOST_LEVELS):
            raise MdlmissError(f"'{name}' holds dates or too many categories to impute. Convert it, or leave it out.")
    if spec is not None:
        _require_raw_variables(spec)
        whole = replace(table, columns={**table.columns, **spec.table.columns})
        return material_of(replace(spec, table=whole), whole_table=True), left_out
    if not table.columns:
        raise MdlmissError("No column of the data is a variable to impute. Name some in columns=.")
    require_overlap(table)
    grid = make_grid(table, (), np.ones(len(table), dtype=bool), subjects.groups, subjects.time, psus)
    roles = dict.fromkeys(table.columns, Role.AUXILIARY)
    return Material(table, grid, roles, visit_names=visit_names(subjects.time, grid.visits)), left_out


def _require_raw_variables(spec: Spec) -> None:
    made = [name for name in spec.incomplete if name in spec.derived]
    if spec.has_trials and not spec.observed.all():
        made.append(spec.outcome_name)
    if made:
        raise MdlmissError(
            f"{quoted(made)} has gaps that do not follow from any one column's values, so no table can hold its "
            "imputations. Make it a column, or use fit() with method='mi'."
        )
