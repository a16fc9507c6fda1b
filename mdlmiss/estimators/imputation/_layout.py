"""From a table's columns to the variables of chained equations, and back."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import combinations

import numpy as np

from mdlmiss._wording import quoted
from mdlmiss.errors import MdlmissError
from mdlmiss.estimators.imputation._grid import MOST_STRATA, Grid, shifts_of
from mdlmiss.estimators.imputation._terms import Cell, Terms
from mdlmiss.formula._columns import Table
from mdlmiss.formula._design import Encoder
from mdlmiss.numerics._types import Matrix, Vector
from mdlmiss.working.chained._features import Fixed, Incomplete
from mdlmiss.working.chained._variables import (
    Codes,
    Role,
    Scale,
    Term,
    Variable,
    beyond,
    grid_of,
    number_basis,
    standardised,
)


@dataclass(frozen=True)
class Material:
    """The columns to complete or predict from, with their roles. Those `coded` are categories, whatever they hold.

    `scales` gives some columns' values on the scale that the model uses, and `extras` further predictors with no gaps,
    both by row of the table. `visit_names` label the grid's visits. If the outcome's likelihood is `trusted`, every
    covariate is drawn compatibly with it. One with a log link is `logged`, and predicts the others on that scale too.
    """

    table: Table
    grid: Grid
    roles: Mapping[str, Role]
    coded: Collection[str] = ()
    encoder: Encoder | None = None
    scales: Mapping[str, Vector] = field(default_factory=dict)
    extras: Sequence[Vector] = ()
    visit_names: Sequence[str] = ()
    trusted: bool = False
    logged: bool = False


def require_overlap(table: Table) -> None:
    for name, column in table.columns.items():
        if column.gaps.all():
            raise MdlmissError(f"'{name}' has no observed value, so nothing can be imputed for it. Leave it out.")
    seen = {name: np.packbits(~table[name].gaps) for name in table.incomplete_among(table.columns)}
    for one, other in combinations(seen, 2):
        if not (seen[one] & seen[other]).any():
            raise MdlmissError(
                f"{quoted([one, other])} are never observed together, so the data say nothing of how they are related. "
                "Leave one out, or combine them into one column."
            )


class Layout:
    """`cells` lists, for each visit, the columns that have gaps there, and `unobserved` those that have no value."""

    def __init__(self, material: Material) -> None:
        self.material, self.grid = material, material.grid
        values, count = self.grid.values, self.grid.rows.shape[1]
        by_visit = {name for name, wide in values.items() if count > 1 and (wide == wide[0]).all()}
        encoder = material.encoder
        self.terms = None if encoder is None else Terms(encoder, material.table, values, frozenset(by_visit))
        self.variables: list[Variable] = []
        self.outcomes: dict[int, Vector] = {}
        self.cells: list[dict[str, Cell]] = [{} for _ in range(count)]
        self.unobserved = [(n, v) for n in values for v in range(count) if np.isnan(values[n][:, v]).all()]
        for name, visit in self.unobserved:
            if material.roles[name] in (Role.COVARIATE, Role.DESIGN):
                raise MdlmissError(
                    f"'{name}' has no observed value at {material.visit_names[visit]}, so nothing can be imputed "
                    "there. Leave out that visit, or use the variable's value at another."
                )
        for name in (name for name in values if name not in by_visit):
            shifts = None if material.roles[name] is Role.OUTCOME else shifts_of(values[name])
            if count == 1 or shifts is not None:
                self._add(name, None, dict(enumerate([0.0] if shifts is None else shifts)))
            for visit in range(count) if count > 1 and shifts is None else ():
                if (name, visit) not in self.unobserved:
                    self._add(name, visit, {visit: 0.0})
        terms, fixed = self._other_predictors()
        self.incomplete = Incomplete(
            self.variables, terms, fixed, self.grid.weights, self.grid.blocks, self.grid.clusters
        )

    def label(self, variable: Variable) -> str:
        return variable.name + ("" if variable.visit is None else f" at {self.material.visit_names[variable.visit]}")

    def completed(self, codes: Codes) -> dict[str, Matrix]:
        """Return the columns that had gaps, by unit and visit."""
        values = {name: self.grid.values[name].copy() for cells in self.cells for name in cells}
        for visit, cells in enumerate(self.cells):
            for name, cell in cells.items():
                gaps = np.flatnonzero(self.variables[cell.variable].gaps)
                values[name][gaps, visit] = cell.support[codes[cell.variable][gaps]]
        return values

    def _add(self, name: str, label: int | None, shifts: dict[int, float]) -> None:
        """Add the variable that a column is at the visits of `shifts`."""
        material, first, terms = self.material, next(iter(shifts)), self.terms
        column, role, levels = self.grid.values[name][:, first], material.roles[name], material.table[name].levels
        seen = np.flatnonzero(~np.isnan(column))
        support, inverse, counts = np.unique(column[seen], return_inverse=True, return_counts=True)
        gappy, curved, scaled = len(seen) < len(column), False, support
        entangled = bool(
            terms
            and gappy
            and role is Role.COVARIATE
            and len(support) > 1
            and (material.trusted or terms.interacts(name))
        )
        if name in material.scales:
            order = np.argsort(material.table[name].values)
            scaled = material.scales[name][order[np.searchsorted(material.table[name].values[order], support)]]
        if levels is not None or name in material.coded:
            scale = Scale.ORDERED if levels is not None and levels.ordered else Scale.NOMINAL
            order, basis = np.arange(len(support)), standardised(np.eye(len(support))[len(support) > 1 :], counts)
        else:
            scale, functions = (
                Scale.NUMBER,
                scaled[None] if name in material.scales else self._functions(name, support, shifts),
            )
            order, basis, curved = number_basis(support, counts, functions)
            entangled |= gappy and role is Role.COVARIATE and len(basis) - curved > 1
            if entangled and len(extra := self._possible(name, beyond(support, counts), shifts)):
                support, counts = np.append(support, extra), np.append(counts, np.zeros(len(extra), dtype=int))
                order, basis, curved = number_basis(support, counts, self._functions(name, support, shifts))
            if role is Role.OUTCOME and material.logged and len(support) > 2 and scaled.min() >= 0:
                logs = np.log(scaled + (0.0 if scaled.min() > 0 else scaled[scaled > 0].min() / 2))
                basis = np.insert(basis, 1, standardised(logs[None], counts)[0, order], axis=0)
        codes, support = np.full(len(column), -1, dtype=np.int32), support[order]
        codes[seen] = np.argsort(order)[inverse]
        candidates = None
        if entangled:
            candidates = grid_of(basis[0], counts[order]) if scale is Scale.NUMBER else order
        if role is Role.OUTCOME and name in material.scales:
            self.outcomes[len(self.variables)] = scaled[order]
        for visit, shift in shifts.items() if gappy else ():
            self.cells[visit][name] = Cell(len(self.variables), support + shift if shift else support)
        basis, shared = np.ascontiguousarray(basis, dtype=np.float32), name in self.grid.shared
        self.variables.append(Variable(name, label, role, scale, support, codes, basis, curved, shared, candidates))

    def _functions(self, name: str, support: Vector, shifts: dict[int, float]) -> Matrix:
        """Return a row for each of the model's functions of a number, unless that is just the number."""
        if self.terms is None or not self.terms.transforms(name):
            return np.zeros((0, len(support)))
        return np.vstack([self.terms.over(name, support + shift, visit).T for visit, shift in shifts.items()])

    def _possible(self, name: str, values: Vector, shifts: dict[int, float]) -> Vector:
        """Keep the values at which the model's terms are defined."""
        try:
            return values[np.isfinite(self._functions(name, values, shifts)).all(axis=0)] if len(values) else values
        except MdlmissError:  # a spline or a set of bins ends where the data do
            return values[:0]

    def _other_predictors(self) -> tuple[list[Term], list[Fixed]]:
        grid, terms, fixed = self.grid, list[Term](), list[Fixed]()
        for visit, cells in enumerate(self.cells):
            label = None if len(self.cells) == 1 else visit
            if self.terms is not None:
                whole, gappy = self.terms.interactions(visit, label, cells)
                terms += gappy
                fixed += [Fixed(values, label, True) for values in whole]
            if (grid.rows[:, visit] >= 0).all():
                fixed += [Fixed(values[grid.rows[:, visit]], label) for values in self.material.extras]
        if isinstance(grid.weights, np.ndarray):
            fixed += [Fixed(grid.weights, of_model=True), Fixed(np.log(grid.weights))]
        if grid.strata is not None and grid.strata.max() < MOST_STRATA:
            fixed += [Fixed(1.0 * (grid.strata == stratum)) for stratum in range(1, grid.strata.max() + 1)]
        return terms, fixed
