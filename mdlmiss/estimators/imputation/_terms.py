"""The columns of the model of interest as functions of the variables being imputed, one visit at a time."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd

from mdlmiss.formula._columns import Table
from mdlmiss.formula._design import Encoder
from mdlmiss.formula._parse import variables_of
from mdlmiss.numerics._types import Mask, Matrix, Rows, Vector
from mdlmiss.working.chained._variables import Expression, Product, Term


@dataclass(frozen=True)
class Cell:
    """What a column holds at one visit: the value of the chains' `variable`, whose `support` is given shifted."""

    variable: int
    support: Vector


@dataclass(frozen=True)
class Terms:
    """`values` has each of the model's variables by unit and visit. Those `by_visit` are the same for every unit."""

    encoder: Encoder
    table: Table
    values: Mapping[str, Matrix]
    by_visit: frozenset[str]

    @cached_property
    def holds(self) -> list[set[str]]:
        """The variables of each column, apart from those of the visit."""
        found = [variables_of(term) - self.by_visit for term in self.encoder.formula.terms]
        return [[*found, set()][term] for term in self.encoder.encoding.terms[self.encoder.kept]]

    def alone(self, name: str) -> Mask:
        return np.array([held == {name} for held in self.holds])

    def interacts(self, name: str) -> bool:
        return any(name in held and len(held) > 1 for held in self.holds)

    def transforms(self, name: str) -> bool:
        return any(name in factor.variables and not factor.lookup for factor in self.encoder.formula.factors)

    def provisional(self, visit: int) -> dict[str, Vector]:
        """Return the variables with observed values in their gaps."""
        columns = {name: self.values[name][:, visit] for name in self.encoder.formula.variables}
        return {name: np.where(np.isnan(v), np.resize(v[~np.isnan(v)], len(v)), v) for name, v in columns.items()}

    def evaluate(self, values: Mapping[str, Vector | float]) -> Matrix:
        count = max(np.size(column) for column in values.values())
        columns = {name: self.table[name].with_values(np.broadcast_to(v, count)) for name, v in values.items()}
        return self.encoder.apply(Table(columns, pd.RangeIndex(count)))

    def over(self, name: str, support: Vector, visit: int) -> Matrix:
        """Return the columns that hold one variable alone, at each of some values."""
        columns = {other: self.values[other][:, visit] for other in self.encoder.formula.variables}
        usual = {other: column[np.argmin(np.isnan(column))] for other, column in columns.items()}
        return self.evaluate(usual | {name: support})[:, self.alone(name)]

    def interactions(self, visit: int, label: int | None, cells: Mapping[str, Cell]) -> tuple[list[Vector], list[Term]]:
        """Return the columns of several variables: those with no gaps, and those that hold one of the `cells`."""
        several = [column for column, held in enumerate(self.holds) if len(held) > 1]
        if not several:
            return [], []
        values = self.provisional(visit)
        matrix, fixed, terms = self.evaluate(values), [], []
        for column in (column for column in several if matrix[:, column].any()):
            if owners := {name: cell for name, cell in sorted(cells.items()) if name in self.holds[column]}:
                terms.append(self._term(column, values, matrix[:, column], owners, label))
            else:
                fixed.append(matrix[:, column].copy())
        return fixed, terms

    def _term(
        self, column: int, values: dict[str, Vector], found: Vector, owners: dict[str, Cell], label: int | None
    ) -> Term:
        """Vary one thing at a time from a row where the column is not 0, and see whether the effects multiply."""
        unit = int(np.argmax(np.where(np.isfinite(found), np.abs(found), -1)))
        there = {name: vector[unit] for name, vector in values.items()}
        with np.errstate(all="ignore"):
            fixed = self.evaluate(values | {name: np.full(len(found), there[name]) for name in owners})[
                :, column
            ].copy()
            factors, product = {}, fixed
            for name, cell in owners.items():
                factors[cell.variable] = self.evaluate(there | {name: cell.support})[:, column] / found[unit]
                order = np.argsort(cell.support)
                product = product * np.interp(values[name], cell.support[order], factors[cell.variable][order])
            if np.allclose(product, found, rtol=1e-6, atol=1e-9 * abs(found[unit])):
                return Product(fixed, factors, label)
        return Expression(partial(self._column, column, values, owners), tuple(factors), label)

    def _column(
        self, column: int, values: dict[str, Vector], owners: dict[str, Cell], units: Rows, codes: dict[int, Rows]
    ) -> Vector:
        drawn = {name: cell.support[codes[cell.variable]] for name, cell in owners.items()}
        return self.evaluate({name: vector[units] for name, vector in values.items()} | drawn)[:, column]
