"""Design matrices that keep incomplete rows, with NaN in just the columns that a gap touches."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mdlmiss._wording import counted, quoted
from mdlmiss.errors import MdlmissError
from mdlmiss.formula._columns import Column, Table
from mdlmiss.formula._encode import Encoding, UnseenLevel, learn, numeric_outcome
from mdlmiss.formula._parse import SPECIAL, Formula, in_code, term_label, variables_of
from mdlmiss.numerics._linalg import full_rank_columns
from mdlmiss.numerics._regressors import Regressors
from mdlmiss.numerics._types import Mask, Matrix, Rows, Vector

_PLACEHOLDERS = {"", ".", "n/a", "#n/a", "nan", "?"}
_PROBE_ROWS = 8
# The least share of a column's sum of squares that the others may leave. Below it, rounding reaches the errors.
_LEAST_SHARE = 1e-8


@dataclass(frozen=True)
class Encoder:
    """Turns any table into the columns of a fitted design, reusing its levels and transforms.

    `probe` holds a few rows of the fit and `probe_matrix` their columns. Evaluating them beside new rows
    exposes a term such as I(x - x.mean()), whose value in one row depends on the others.
    """

    encoding: Encoding
    kept: Rows
    probe: Table
    probe_matrix: Matrix

    @property
    def formula(self) -> Formula:
        return self.encoding.formula

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.encoding.names[k] for k in self.kept)

    def involves(self, variables: Collection[str]) -> Mask:
        """Flag the columns that depend on any of these variables."""
        touched = [not variables_of(term).isdisjoint(variables) for term in self.formula.terms]
        return np.array([*touched, False])[self.encoding.terms[self.kept]]

    def apply(self, table: Table) -> Matrix:
        if self.encoding.spec is None:
            return self._select(self.encoding.evaluate(table))
        columns = {name: _stack(name, self.probe[name], table[name]) for name in self.formula.variables}
        size = len(self.probe)
        stacked = self.encoding.evaluate(Table(columns, pd.RangeIndex(size + len(table))))
        same = np.isclose(stacked[:size], self.probe_matrix, rtol=1e-9, atol=1e-12, equal_nan=True).all(axis=0)
        if not same.all():
            raise MdlmissError(
                f"The term {self.encoding.names[np.argmin(same)]} depends on all rows at once, so it cannot "
                "be evaluated on other rows than those fitted. Use center() or scale(), or make it a column."
            )
        matrix = self._select(stacked[size:])
        for name in table.incomplete_among(self.formula.variables):
            matrix[np.ix_(table[name].gaps, self.involves([name]))] = np.nan
        return matrix

    def _select(self, matrix: Matrix) -> Matrix:
        return matrix if len(self.kept) == matrix.shape[1] else np.asfortranarray(matrix[:, self.kept])


def _stack(name: str, probe: Column, column: Column) -> Column:
    """Put the probe's values above a column's, and the first of them in its gaps."""
    values, levels = column.values, probe.levels
    if (levels is None) != (column.levels is None) and not column.gaps.all():
        if levels is None:
            raise MdlmissError(f"'{name}' was numeric in the fit, but here holds text or categories.")
        codes, labels = pd.factorize(values)
        column = Column(np.where(codes < 0, np.nan, codes), "category", pd.CategoricalDtype(labels))
    if levels is not None and column.levels is not None and column.levels is not levels:
        known, given = levels.categories, column.levels.categories
        merged = known.append(given[~given.isin(known)])
        positions = np.append(merged.get_indexer(given), np.nan)
        values = positions[np.where(column.gaps, -1, column.values).astype(np.intp)]
        levels = pd.CategoricalDtype(merged, levels.ordered)
    values = np.concatenate([probe.values, np.where(np.isnan(values), probe.values[0], values)])
    whole = probe.kind != "int" or bool((values == np.rint(values)).all())
    if probe.kind == "bool" and not np.isin(values, (0, 1)).all():
        raise MdlmissError(f"'{name}' was True or False in the fit, but here holds other values.")
    return Column(values, probe.kind if whole else "float", levels)


@dataclass(frozen=True)
class Design:
    """An (n, p) matrix and the encoder that made it. `complete` flags the rows with no NaN.

    The formula's offset and the table's weights come with it.
    """

    matrix: Matrix
    complete: Mask
    encoder: Encoder
    offset: Vector | float
    weight: Vector | float

    @property
    def regressors(self) -> Regressors:
        return Regressors(self.matrix, self.offset, self.weight)

    @property
    def names(self) -> tuple[str, ...]:
        return self.encoder.names

    @property
    def formula(self) -> Formula:
        return self.encoder.formula

    def take(self, rows: Rows | Mask) -> "Design":
        taken = self.regressors.take(rows)
        return Design(taken.x, self.complete[rows], self.encoder, taken.offset, taken.weight)

    def keep(self, columns: Mask) -> "Design":
        if columns.all():
            return self
        encoder = replace(self.encoder, kept=self.encoder.kept[columns])
        return replace(self, matrix=np.asfortranarray(self.matrix[:, columns]), encoder=encoder)

    def independent(self, rows: Mask | None = None, tolerance: float = 1e-13) -> Mask:
        """Flag the columns that are no combination of earlier ones in these rows."""
        return full_rank_columns(self.matrix if rows is None or rows.all() else self.matrix[rows], tolerance)

    def require_rank(self, rows: Mask, which: str = "complete rows") -> None:
        """Raise unless every coefficient can be estimated from these rows."""
        role, count = self.formula.role, int(rows.sum())
        if count <= len(self.names):
            raise MdlmissError(
                f"{role.capitalize()} has {counted(len(self.names), 'coefficient')} but only {count} {which} "
                "to estimate them from. Remove terms or add data."
            )
        independent = self.independent(rows, _LEAST_SHARE)
        if independent.all():
            return
        first = int(np.argmin(independent))
        x, name = self.matrix[rows], self.names[first]
        where = "" if rows.all() else f" in the {which}"
        if not x[:, first].any():
            raise MdlmissError(
                f"'{name}' in {role} is always 0{where}, so its coefficient cannot be estimated. If it is a "
                "level seen only in incomplete rows, merge it with another level or drop its rows."
            )
        size = np.linalg.norm(x[:, : first + 1], axis=0)
        weights = np.linalg.lstsq(x[:, :first] / size[:-1], x[:, first] / size[-1], rcond=None)[0]
        partners = [other for other, weight in zip(self.names, weights, strict=False) if abs(weight) > 1e-6]
        raise MdlmissError(
            f"'{name}' in {role} is collinear with {quoted(partners)}{where}, or nearly so. Remove one of them. If the "
            "cause is a variable far from 0, such as a date or a squared year, use center(). If it is a level seen "
            "only in incomplete rows, merge it."
        )


def build_design(formula: Formula, table: Table, *, learn_on: Mask | None = None, lenient: bool = False) -> Design:
    """Evaluate a formula on every row.

    Gaps are read from the raw columns. Levels and transforms are learnt on the complete rows (among
    `learn_on`), except that transforms of always-observed variables see all rows. With `lenient`, a
    factor with a single level is left out rather than refused.
    """
    _check_variables(formula, table)
    complete = table.complete(formula.variables)
    rows = complete if learn_on is None else complete & learn_on
    if not rows.any():
        gappy = quoted(table.incomplete_among(formula.variables))
        raise MdlmissError(f"No row is complete for {formula.role}: check {gappy or 'the outcome'}, or remove it.")
    sample, state = table, None
    if not rows.all():
        sample = table.take(rows, formula.variables)
        pool = table if learn_on is None else table.take(learn_on, formula.variables)
        gappy_names = pool.incomplete_among(formula.variables)
        whole = [(f,) for f in formula.factors if f.calls and not set(f.variables) & set(gappy_names)]
        if whole and gappy_names:
            state = learn(replace(formula, terms=tuple(whole)), pool)[0].state
    encoding, matrix = learn(formula, sample, state)
    for position, term in enumerate(formula.terms):
        if position not in encoding.terms and not lenient:
            where = "" if rows.all() else " in the complete rows"
            raise MdlmissError(f"'{term_label(term)}' in {formula.role} takes a single value{where}. Remove it.")
    picks = np.unique(np.linspace(0, len(sample) - 1, _PROBE_ROWS).astype(np.intp))
    encoder = Encoder(encoding, np.arange(matrix.shape[1]), sample.take(picks, formula.variables), matrix[picks])
    if not rows.all():
        try:
            matrix = encoder.apply(table)
        except UnseenLevel as error:
            raise MdlmissError(
                f"The level {error.levels} of {error.factor} is seen only in incomplete rows, so its coefficient "
                "cannot be estimated. Merge it with another level or drop its rows."
            ) from None
    require_finite(matrix, encoder.names, complete, table)
    return Design(matrix, complete, encoder, table[formula.offset].values if formula.offset else 0.0, table.weight)


def design_from_observed(formula: Formula, table: Table) -> Design:
    """Evaluate a formula whose levels and transforms are learnt from each variable's observed values, in any row."""
    observed = {name: np.sort(table[name].values[~table[name].gaps]) for name in formula.variables}
    if empty := [name for name, values in observed.items() if not len(values)]:
        raise MdlmissError(f"{quoted(empty)} in {formula.role} has no observed value. Remove it.")
    filled = {name: table[name].values.copy() for name in observed}
    for name, values in observed.items():
        gaps = table[name].gaps
        filled[name][gaps] = values[((np.arange(gaps.sum()) + 0.5) * len(values) / max(gaps.sum(), 1)).astype(np.intp)]
    design = build_design(formula, table.assign(filled))
    return replace(design, matrix=design.encoder.apply(table), complete=table.complete(formula.variables))


def two_levels(formula: Formula, table: Table) -> Column | None:
    """Return an outcome of two words or categories with the codes 0 and 1. Words go in alphabetical order."""
    ((factor,),) = formula.terms
    if not factor.lookup or (column := table[factor.code]).levels is None:
        return None
    used = np.unique(column.values[~column.gaps]).astype(np.intp)
    if len(used) != 2:
        return None
    if column.kind == "text":
        used = used[np.argsort([str(level).casefold() for level in column.levels.categories[used]], kind="stable")]
    values = np.where(column.gaps, np.nan, column.values == used[1])
    return Column(values, column.kind, pd.CategoricalDtype(column.levels.categories[used], column.levels.ordered))


def build_outcome(formula: Formula, table: Table, *, binary: bool = False) -> Vector:
    """Evaluate the outcome, with NaN where it is missing. A `binary` one has been through `two_levels`."""
    ((factor,),) = formula.terms
    _check_variables(formula, table)
    observed = table.complete(formula.variables)
    if not observed.any():
        raise MdlmissError(f"The outcome '{factor.label}' is not observed in any row. Check the column.")
    if factor.lookup:
        column = table[factor.code]
        if column.levels is not None and not binary:
            example = f"I({in_code(factor.code)} == {column.levels.categories.tolist()[-1]!r})"
            raise MdlmissError(f"The outcome '{factor.code}' is not numeric. For a binary outcome write {example}.")
        return column.values
    values = learn(replace(numeric_outcome(formula), intercept=False), table.take(observed, formula.variables))[1]
    if values.shape[1] != 1:
        raise MdlmissError(f"The outcome {factor.label} must be a single numeric column.")
    y = np.full(len(table), np.nan)
    y[observed] = values[:, 0]
    require_finite(y[:, None], [factor.label], observed, table)
    return y


def require_finite(matrix: Matrix, names: Iterable[str], complete: Mask, table: Table) -> None:
    for name, column in zip(names, matrix.T, strict=True):
        if (bad := np.isinf(column) | (np.isnan(column) & complete)).any():
            raise MdlmissError(
                f"{name} is infinite or undefined in {table.describe_rows(bad)}, although the data are "
                "present there. Change the transform or correct those values."
            )


def _check_variables(formula: Formula, table: Table) -> None:
    for function in SPECIAL:
        if formula.calls(function):
            place = "the model's formula" if function == "smooth" else "missing= and impute=, with groups= and time="
            raise MdlmissError(f"{function}() cannot be used in {formula.role} here. It belongs in {place}.")
    for name in formula.variables:
        column = table[name]
        if column.kind == "date" and name not in formula.coded:
            raise MdlmissError(
                f"'{name}' holds datetime values, which a model cannot use as they are. Convert it to numbers (days "
                f"since entry, say), or write C({in_code(name)}) for a category of each."
            )
        if column.kind == "text" and column.levels is not None and name not in formula.coded:
            check_text(name, column, table)


def check_text(name: str, column: Column, table: Table, *, coding: bool = True) -> None:
    """Refuse text that is really numbers, or that spells its gaps. With `coding`, C() can make levels of it."""
    assert column.levels is not None
    levels = pd.Series(column.levels.categories.astype(str)).str.strip()
    declare = f"write C({in_code(name)})" if coding else "list it in columns="
    numeric = pd.to_numeric(levels.str.replace(",", "."), errors="coerce").notna().to_numpy()
    spelt = levels.str.lower().isin(_PLACEHOLDERS).to_numpy()
    if numeric.any():
        spelt = spelt | levels.str.lower().isin(["na", "null", "missing", "-"]).to_numpy()
    mostly_numbers = numeric.sum() > 10 and numeric.mean() > 0.6
    odd = ~numeric if mostly_numbers else spelt
    if odd.any():
        rows = np.isin(column.values, np.flatnonzero(odd))
        convert = " and convert the column with pd.to_numeric" if numeric.any() else ""
        given = {name: levels[odd].tolist()[:4]}
        remedy = f"read the file with na_values={given!r}" if table.from_file else f"replace it with NaN{convert}"
        raise MdlmissError(
            f"'{name}' holds the text {quoted(levels[odd], 4)} in {table.describe_rows(rows)}. If that marks "
            f"a gap, {remedy}; if it is a real category, {declare}."
        )
    if mostly_numbers:
        remedy = "Save it as numbers" if table.from_file else "Convert it with pd.to_numeric"
        raise MdlmissError(
            f"'{name}' holds numbers stored as text. {remedy}, or {declare} to treat each value as a category."
        )
