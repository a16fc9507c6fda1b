"""A design as a linear function of a few features of its incomplete variables.

Row j is W_j = A_0j + sum_m f_m(x_j) A_mj, where the A depend only on what is always observed. With
log(x) + log(x):z in a model, say, the one feature is log(x). Expectations of anything quadratic in W then
need only the features' first two moments, whatever the transforms and interactions.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.linalg import qr

from mdlmiss._wording import quoted
from mdlmiss.errors import MdlmissError
from mdlmiss.formula._columns import Table
from mdlmiss.formula._design import Design
from mdlmiss.formula._parse import variables_of
from mdlmiss.numerics._linalg import full_rank_columns, inverse, unrepeated
from mdlmiss.numerics._types import Mask, Matrix, Rows, Vector

_MOST_FEATURES = 30
_SAMPLE = 20_000


@dataclass(frozen=True)
class Separated:
    """`loadings` are A_0, A_1, ..., each (n, p). `features` is (n, d), and 0 in incomplete rows.

    `sources` gives, for each feature, the row whose observed variables are held fixed and the column of
    the design that is read there.
    """

    design: Design
    table: Table
    hidden: tuple[str, ...]
    sources: Sequence[tuple[int, int]]
    loadings: Sequence[Matrix]
    features: Matrix

    @property
    def names(self) -> list[str]:
        return [self.design.names[column] for _, column in self.sources]

    def features_at(self, values: Vector) -> Matrix:
        """Return the features at other values of the one hidden variable, (..., d)."""
        held = {
            row: _holding(self.design, self.table, row, {self.hidden[0]: values.ravel()}) for row, _ in self.sources
        }
        return np.column_stack([held[row][:, column] for row, column in self.sources]).reshape(*values.shape, -1)

    def combine(self, coefficients: Matrix) -> Matrix:
        """Return the rows sum_m coefficients_m A_m, from (n, d + 1) coefficients."""
        rows = np.multiply(self.loadings[0], coefficients[:, :1], order="F")
        for loading, coefficient in zip(self.loadings[1:], coefficients.T[1:], strict=True):
            for column in np.flatnonzero(self.design.encoder.involves(self.hidden)):
                rows[:, column] += loading[:, column] * coefficient
        return rows

    def modifiers(self) -> Matrix:
        """Return the observed quantities that the features interact with, (n, k)."""
        brief = map(unrepeated, self.loadings[1:])
        varying = [np.ptp(loading, axis=0) > 1e-9 * np.abs(loading).max() for loading in brief]
        return np.hstack([loading[:, own] for loading, own in zip(self.loadings[1:], varying, strict=True)])


def _holding(design: Design, table: Table, row: int, values: Mapping[str, Vector]) -> Matrix:
    """Evaluate the design at these values, with every other variable as in one row."""
    size = len(next(iter(values.values())))
    columns = {
        name: table[name].with_values(values[name] if name in values else np.full(size, table[name].values[row]))
        for name in design.formula.variables
    }
    return design.encoder.apply(Table(columns, pd.RangeIndex(size)))


def _spanning_rows(matrix: Matrix) -> Rows:
    """Return rows that span the row space, as far apart as can be."""
    scaled = matrix / np.linalg.norm(matrix, axis=0)
    picks = np.unique(np.r_[: len(matrix) : -(-len(matrix) // _SAMPLE), scaled.argmax(axis=0), scaled.argmin(axis=0)])
    return picks[qr(scaled[picks].T, mode="r", pivoting=True)[1][: matrix.shape[1]]]


def separate(design: Design, table: Table, hidden: tuple[str, ...], complete: Mask) -> Separated:
    """Find the features by holding the observed variables fixed, and the loadings by holding the hidden ones."""
    rows, touched = np.flatnonzero(complete), np.flatnonzero(design.encoder.involves(hidden))
    known = {name: table[name].values[rows] for name in hidden}
    variables = map(variables_of, design.formula.terms)
    mixed = any(names & set(hidden) and names - set(hidden) for names in variables)
    # The first row alone would do for main effects; interactions need rows that switch each of them on.
    references = rows[_spanning_rows(design.matrix[rows])] if mixed else rows[:1]
    basis, sources = np.ones((len(rows), 1)), []
    for row in references:
        columns = (_holding(design, table, row, known) if mixed else design.matrix[rows])[:, touched]
        if not np.isfinite(columns).all():
            break
        candidates = np.hstack([basis, columns])
        keep = full_rank_columns(candidates)
        sources += [(int(row), int(column)) for column in touched[keep[basis.shape[1] :]]]
        basis = candidates[:, keep]
    features = np.zeros((len(table), len(sources)), order="F")
    features[rows] = basis[:, 1:]
    if not mixed and len(sources) == len(touched):
        units = np.eye(len(design.names))[touched]
        base = np.asfortranarray(np.where(units.any(axis=0), 0.0, design.matrix))
        loadings = [base, *(np.broadcast_to(unit, base.shape) for unit in units)]
        return Separated(design, table, hidden, sources, loadings, features)
    if 0 < len(sources) <= _MOST_FEATURES:
        donors = _spanning_rows(basis)
        at = [design.encoder.apply(table.assign({v: np.full(len(table), known[v][k]) for v in hidden})) for k in donors]
        loadings = [np.tensordot(row, at, 1) for row in inverse(basis[donors])]
        # A column that should vanish holds rounding noise, which would pass for a variable of its own.
        noise = 1e-12 * np.abs(design.matrix[rows]).max(axis=0)
        for loading, size in zip(loadings, np.abs(basis).max(axis=0), strict=True):
            loading[:, size * np.abs(loading).max(axis=0) < noise] = 0.0
        separated = Separated(design, table, hidden, sources, loadings, features)
        rebuilt = separated.combine(np.column_stack([np.ones(len(table)), features]))
        error = np.abs(rebuilt - design.matrix)[rows].max(axis=0)
        if np.isfinite(rebuilt).all() and (error <= 1e-7 * np.abs(design.matrix[rows]).max(axis=0)).all():
            return separated
    raise MdlmissError(
        f"A term mixes {quoted(hidden)} with other variables in a way that is not a sum of products, so this method "
        "cannot take its expectation. Make the term a column of its own, or use method='ipw' or 'cc'."
    )
