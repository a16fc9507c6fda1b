"""An analysis with gaps, laid out for imputation, and the complete analysis that each set of draws makes of it."""

from collections.abc import Collection
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from mdlmiss.errors import MdlmissError
from mdlmiss.estimators.imputation._grid import make_grid
from mdlmiss.estimators.imputation._layout import Layout, Material, require_overlap
from mdlmiss.formula._columns import Column, Grouping, Table
from mdlmiss.formula._design import Design, build_design, build_outcome, require_finite
from mdlmiss.formula._parse import SPECIAL, Formula
from mdlmiss.formula._sampling import Known
from mdlmiss.formula._spec import Spec
from mdlmiss.formula._trials import LOG_TRIALS, TRIALS
from mdlmiss.numerics._glm import fit_glm
from mdlmiss.numerics._regressors import in_rows
from mdlmiss.numerics._types import Matrix, Rows, Vector
from mdlmiss.working.chained._chain import Chains
from mdlmiss.working.chained._state import Response
from mdlmiss.working.chained._variables import Codes, Role

_LEAST_ROWS, _MOST_DISPERSION = 30, 1.5


def visit_names(time: Grouping | None, visits: Rows | None) -> list[str]:
    return [] if time is None or visits is None else [f"{time.name}={label}" for label in time.labels[visits]]


def material_of(spec: Spec, *, whole_table: bool = False) -> Material:
    """Successes and failures are imputed as a share and a number of trials.

    For the `whole_table`, every column and visit is kept, even if the model has no use for it.
    """
    columns, model = dict(spec.table.columns), spec.design.formula
    outcomes: Collection[str] = [name for name in spec.outcome.variables if name not in model.variables]
    scales = {name: spec.y for name in outcomes if len(spec.outcome.variables) == 1}
    design = [] if spec.offset is None else [spec.offset.name]
    dropped = (
        [] if spec.offset is None or whole_table else [v for v in spec.offset.variables if v not in model.variables]
    )
    if spec.has_trials:
        dropped, outcomes, design = [*dropped, *outcomes, LOG_TRIALS], [spec.outcome_name], [*design, TRIALS]
        columns[spec.outcome_name] = Column(spec.y)
        scales = {spec.outcome_name: spec.y, TRIALS: columns[LOG_TRIALS].values}
    dropped += [spec.missing.column] if isinstance(spec.missing, Known) else []
    table = replace(spec.table, columns={name: one for name, one in columns.items() if name not in dropped})
    require_overlap(table)
    roles = dict.fromkeys(table.columns, Role.AUXILIARY) | dict.fromkeys(design, Role.DESIGN)
    roles |= dict.fromkeys(model.variables, Role.COVARIATE) | dict.fromkeys(outcomes, Role.OUTCOME)
    given = (spec.surrogate, spec.impute, spec.missing, spec.selection, spec.auxiliary)
    formulas = [formula for formula in given if isinstance(formula, Formula)]
    grid = make_grid(table, outcomes, spec.observed | whole_table, spec.groups, spec.time, spec.psus)
    coded = model.coded.union(*(formula.coded - set(model.variables) for formula in formulas)) - set(outcomes)
    extras = [column for formula in formulas for column in _further_terms(formula, spec.table)]
    material = Material(
        table, grid, roles, coded, spec.design.encoder, scales, extras, visit_names(spec.time, grid.visits)
    )
    return replace(material, trusted=_needs_likelihood(spec), logged=spec.family.link.name == "log")


def _needs_likelihood(spec: Spec) -> bool:
    """Say whether counts or trials tell so much of the covariates that matching would weaken the slopes.

    They do where rows differ widely in trials or exposure, or where the signal exceeds the noise. In the second case,
    compatible draws do better only if the rows scatter as their family has it, which in real tables is seldom.
    """
    family, rows, y = spec.family, spec.regressors.take(spec.complete), spec.y[spec.complete]
    spare = len(y) - rows.x.shape[1]
    if not (family.name == "poisson" or spec.has_trials) or len(np.unique(y)) < 3 or spare < _LEAST_ROWS:
        return False
    try:
        fit = fit_glm(rows, y, family)
    except MdlmissError:
        return False
    trials, eta = np.broadcast_to(in_rows(spec.trials, spec.complete), len(y)), rows.x @ fit.params
    information = trials * fit.slope**2 / family.variance(fit.mean)
    signal = information @ (eta - np.average(eta, weights=information)) ** 2 / len(y)
    dispersion = trials @ ((y - fit.mean) ** 2 / family.variance(fit.mean)) / spare
    sizes = trials * np.exp(np.clip(rows.offset, -50, 50) if family.counts else 0.0)
    return fit.converged and bool(sizes.std() > sizes.mean() / 2 or (signal > 1 and dispersion < _MOST_DISPERSION))


def _further_terms(formula: Formula, table: Table) -> list[Vector]:
    """Return a working formula's transforms and interactions of variables that have no gaps."""
    whole = formula.without(table.incomplete_among(formula.variables))
    plain = [(factor,) for factor in whole.factors if factor.lookup or factor.coded]
    terms = [t for t in whole.terms if t not in plain and not any(set(f.calls) & set(SPECIAL) for f in t)]
    if not terms:
        return []
    return list(build_design(replace(whole, terms=tuple(terms), offset=None), table, lenient=True).matrix.T)


def chains_of(spec: Spec, layout: Layout) -> Chains:
    trials = {one.visit: k for k, one in enumerate(layout.variables) if one.name == TRIALS}
    responses = {
        k: Response(spec.family, values, trials.get(layout.variables[k].visit, trials.get(None)))
        for k, values in layout.outcomes.items()
        if not spec.family.linear
    }
    return Chains(layout.incomplete, responses)


class Completion:
    """`long` is the analysis with a row for each unit and visit of the layout, gaps and all."""

    def __init__(self, spec: Spec) -> None:
        self.layout = Layout(material_of(spec))
        grid, table = self.layout.grid, self.layout.material.table
        if spec.sampling is not None and spec.sampling.uneven and grid.visits is not None:
            raise MdlmissError(
                f"{spec.sampling.uneven} To impute a subject's visits together, give its weight at entry in each row."
            )
        rows, count = grid.rows.ravel(), grid.rows.shape[1]
        own = np.where(rows < 0, grid.rows.max(axis=1).repeat(count), rows)
        columns = {name: table[name].with_values(wide.ravel()) for name, wide in grid.values.items()}
        table = Table(columns, table.index[own], table.from_file, in_rows(table.weight, own))
        encoder = spec.design.encoder
        matrix = np.asfortranarray(encoder.apply(table))
        design = Design(matrix, table.complete(encoder.formula.variables), encoder, 0.0, table.weight)
        time = spec.time and spec.time.take(own)
        if time is not None and grid.visits is not None and spec.time is not None:
            time = replace(time, codes=np.tile(np.arange(count), len(grid.rows)), labels=spec.time.labels[grid.visits])
        groups, psus = spec.groups and spec.groups.take(own), spec.psus and spec.psus[own]
        if groups is not None:  # so that even sums over subjects are taken in one order
            codes, first = pd.factorize(groups.codes)
            groups = replace(groups, codes=codes, labels=groups.labels[first])
        y = np.where(rows < 0, np.nan, spec.y[rows])
        self.long = replace(
            spec, table=table, y=y, design=design, groups=groups, time=time, psus=psus, options={}, source=None
        )

    @cached_property
    def _lookups(self) -> list[dict[str, Matrix]] | None:
        """For each visit and incomplete covariate, its columns at each value; or None if some hold other variables."""
        terms, formula = self.layout.terms, self.long.design.formula
        assert terms is not None
        gappy = [{name: cells[name] for name in formula.variables if name in cells} for cells in self.layout.cells]
        if terms.encoder.encoding.spec is None or any(terms.interacts(name) for cells in gappy for name in cells):
            return None
        return [{name: terms.over(name, c.support, v) for name, c in cells.items()} for v, cells in enumerate(gappy)]

    def _matrix(self, table: Table, codes: Codes | None) -> Matrix:
        design, layout = self.long.design, self.layout
        if design.complete.all():
            return design.matrix
        if design.encoder.encoding.spec is None:
            return design.encoder.apply(table)
        matrix = design.matrix.copy(order="F")
        if codes is None or self._lookups is None:
            matrix[~design.complete] = design.encoder.apply(table.take(~design.complete, design.formula.variables))
            require_finite(matrix, design.names, ~design.complete, table)
            return matrix
        assert layout.terms is not None
        for visit, lookups in enumerate(self._lookups):
            for name, lookup in lookups.items():
                own = codes[layout.cells[visit][name].variable]
                matrix[visit :: len(layout.cells), layout.terms.alone(name)] = lookup[own]
        return matrix

    def completed(self, codes: Codes) -> Spec:
        values = self.layout.completed(codes)
        table = self.long.table.assign({name: wide.ravel() for name, wide in values.items()})
        return self.analysis_of(table, self._outcome(table, codes), codes)

    def analysis_of(self, table: Table, y: Vector, codes: Codes | None = None) -> Spec:
        """Return the analysis of a completed table. The `codes` that gave it, if any, save evaluating its terms."""
        long, whole = self.long, np.ones(len(y), dtype=bool)
        offset = 0.0 if long.offset is None else table[long.offset.name].values
        design = replace(long.design, matrix=self._matrix(table, codes), complete=whole, offset=offset)
        return replace(long, table=table, y=y, design=design, trials=table[TRIALS].values if long.has_trials else 1.0)

    def _outcome(self, table: Table, codes: Codes) -> Vector:
        long, layout = self.long, self.layout
        if long.observed.all():
            return long.y
        if not layout.outcomes:
            return build_outcome(long.outcome, table)
        return np.column_stack([scaled[codes[k]] for k, scaled in layout.outcomes.items()]).ravel()

    def require_information(self, completed: Spec) -> None:
        """Refuse a coefficient that nothing but the imputations would decide."""
        long = self.long
        completed.design.require_rank(long.observed, "rows with an outcome")
        seen = np.nan_to_num(long.design.matrix[long.observed]).any(axis=0)
        for name in pd.Index(long.design.names)[~seen]:
            raise MdlmissError(
                f"'{name}' in the formula is 0 or missing in every row with an outcome, so its coefficient cannot be "
                "estimated. Merge the level with another, or remove the term."
            )
