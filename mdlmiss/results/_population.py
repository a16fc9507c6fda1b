"""The rows over which marginal means are averaged: the whole sample, missed visits included."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mdlmiss._records import Estimate, Report
from mdlmiss.estimators.imputation._grid import at_rows, visit_rows
from mdlmiss.formula._columns import Table
from mdlmiss.formula._spec import Spec
from mdlmiss.numerics._regressors import in_rows
from mdlmiss.numerics._sandwich import residual_after, sum_by
from mdlmiss.numerics._types import Matrix, Vector


@dataclass(frozen=True)
class Population:
    """`table` has the model's variables and the `by` columns. Each row counts for its `weight`, which is NaN if its
    trials are unknown.

    Where covariates have gaps, a complete row may stand for `represented` rows.
    """

    table: Table
    offset: Vector | float
    weight: Vector
    represented: Vector | None = None


def read_by(spec: Spec, by: Sequence[str]) -> Table:
    """Return the analysis's table, with any further columns from the user's."""
    assert spec.source is not None
    further = spec.source.table({name: "by=" for name in by if name not in spec.table.columns})
    return replace(spec.table, columns={**spec.table.columns, **further.columns})


def _weights(spec: Spec) -> Vector:
    return np.broadcast_to(spec.table.weight * spec.trials, len(spec.y))


def completed(spec: Spec, further: Table) -> Population:
    return Population(
        replace(spec.table, columns={**further.columns, **spec.table.columns}), spec.design.offset, _weights(spec)
    )


def whole_sample(spec: Spec, report: Report, by: Sequence[str], *, by_chance: bool) -> Population:
    """A missed visit with no row counts too, unless it was missed `by_chance` and its covariates are unknown."""
    table, rows = read_by(spec, by), visit_rows(spec.groups, spec.time, spec.observed)[0]
    offsets = [] if spec.offset is None else [spec.offset.name]
    names = list(dict.fromkeys([*spec.design.formula.variables, *by, *offsets]))
    grid = at_rows(table, names, rows) if rows.shape[1] > 1 else None
    if grid is not None and (not grid.incomplete_among(names) or (not by_chance and (rows < 0).any())):
        own = np.where(rows < 0, rows.max(axis=1, keepdims=True), rows).ravel()
        return Population(grid, grid[offsets[0]].values if offsets else 0.0, np.asarray(in_rows(_weights(spec), own)))
    weighted = report.weightings and report.represented is not None
    return Population(table, spec.design.offset, _weights(spec), report.represented if weighted else None)


def weighting_rows(spec: Spec, estimate: Estimate, report: Report, rows: Matrix) -> Matrix:
    """Turn each row's part in the error of weighted averages into rows that add to the estimate's influence."""
    assert estimate.influence is not None
    models = [one.glm for one in report.working if one.key in ("missing", "selection") and one.glm is not None]
    if len(models) == 1 and len(models[0].y) == len(rows):  # fitted weights balance what the model holds
        rows = residual_after(rows, models[0].scores)
    if len(rows) == len(estimate.influence) and estimate.units is not None and estimate.units.equals(spec.table.index):
        return rows
    assert spec.clusters is not None
    return sum_by(rows, spec.clusters)
