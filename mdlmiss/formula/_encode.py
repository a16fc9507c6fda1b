"""Evaluating a formula on rows that have no gaps. formulaic never sees a missing value."""

import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from math import prod
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.materializers import PandasMaterializer
from formulaic.parser import types as parts

from mdlmiss.errors import MdlmissError
from mdlmiss.formula._columns import Table
from mdlmiss.formula._parse import SHADOWED, Factor, Formula, in_code, term_label
from mdlmiss.formula._text import hide_backticks, most_columns
from mdlmiss.numerics._resources import require_memory
from mdlmiss.numerics._types import Matrix, Rows


class _Materializer(PandasMaterializer):
    """Treats booleans as two-level factors, as statsmodels and R do, and sizes up a matrix before building it.

    It drops a factor's unused levels, and refuses new ones, which formulaic would put in the reference level.
    """

    INTERFACE_EXPLICIT_OVERRIDES = False
    labels: Mapping[str, str]

    def _is_categorical(self, values: Any) -> bool:
        dtype = getattr(values, "dtype", np.dtype(float))
        return dtype.kind in "bOUS" or super()._is_categorical(values)

    def _build_model_matrix(self, spec: Any, drop_rows: Any) -> Any:
        widths = {code: self._check_factor(code, factor, spec) for code, factor in self.factor_cache.items()}
        if spec.structure is None:
            total = 0.0
            for term in spec.formula:
                sizes = [widths[factor.expr] for factor in term.factors]
                levels, width = prod(size for size, coded in sizes if coded), prod(size for size, _ in sizes)
                name = ":".join(self.labels.get(factor.expr, "1") for factor in term.factors)
                if levels > 1:
                    what = f"The term {name}, with {levels:,} levels,"
                    advice = "If it identifies subjects or clusters, pass it as groups=; otherwise merge levels."
                    require_memory(6.0 * levels * (self.nrows + levels), what, advice)
                    if levels > max(self.nrows / 2, 50):
                        raise MdlmissError(f"{what} has too many for {self.nrows:,} rows. {advice}")
                total += prod(size - coded for size, coded in sizes)
                if max(total, width) > most_columns(self.nrows):
                    raise MdlmissError(
                        f"With {name}, the formula has over {most_columns(self.nrows):,} columns, "
                        "which is the limit for these rows. Remove interactions, or use smaller splines."
                    )
        return super()._build_model_matrix(spec, drop_rows)

    def _check_factor(self, code: str, factor: Any, spec: Any) -> tuple[int, bool]:
        """Return its number of columns or levels, and whether they are levels."""
        values = factor.values.__wrapped__
        if factor.metadata.kind.value != "categorical":
            return len(values) if isinstance(values, dict) else prod(np.shape(values)[1:]), False
        values = pd.Series(values)
        if isinstance(values.dtype, pd.CategoricalDtype):
            values = values.cat.remove_unused_categories()
        factor.values.__wrapped__ = values
        if values.hasnans:
            raise MdlmissError(f"{self.labels[code]} has no value in some rows whose data are present. Leave them out.")
        found = values.unique()
        known = set(spec.encoder_state[code][1]["categories"] if code in spec.encoder_state else found)
        if new := [repr(str(level)) if isinstance(level, str) else str(level) for level in found if level not in known]:
            raise UnseenLevel(f"'{self.labels[code]}'", ", ".join(new))
        return len(found), True


class UnseenLevel(MdlmissError):
    """A category that the rows used in fitting did not have."""

    def __init__(self, factor: str, levels: str) -> None:
        super().__init__(f"{factor} has the level {levels}, which the fit did not see. Merge it with a known level.")
        self.factor, self.levels = factor, levels

    def __reduce__(self) -> tuple[Any, ...]:
        return UnseenLevel, (self.factor, self.levels)


@dataclass(frozen=True)
class Encoding:
    """A formula with its learnt levels and transforms. `spec` is None when plain products of columns do.

    `terms` gives each column's position among the formula's terms; -1 is the intercept.
    """

    formula: Formula
    spec: Any
    names: tuple[str, ...]
    terms: Rows

    @property
    def state(self) -> Mapping[str, Any]:
        return {} if self.spec is None else self.spec.transform_state

    def evaluate(self, table: Table) -> Matrix:
        if self.spec is None:
            return _products(self.formula, table)
        return np.asarray(_materialise(self.formula, self.spec, table), dtype=float, order="F")


def learn(formula: Formula, table: Table, state: Mapping[str, Any] | None = None) -> tuple[Encoding, Matrix]:
    """Learn an encoding from a table and evaluate it there. `state` holds transforms already learnt."""
    first = ["Intercept"] if formula.intercept else []
    if all(f.lookup and table[f.code].kind in ("float", "int") for f in formula.factors):
        names = (*first, *map(term_label, formula.terms))
        return Encoding(formula, None, names, np.arange(-len(first), len(formula.terms))), _products(formula, table)
    terms = [parts.Term([parts.Factor("1", eval_method="literal")])] * len(first) + [
        parts.Term([parts.Factor(_code(f), eval_method="lookup" if f.lookup else "python") for f in term])
        for term in formula.terms
    ]
    spec = formulaic.ModelSpec(
        formula=formulaic.SimpleFormula(terms, _ordering="none"),
        output="numpy",
        na_action="ignore",
        transform_state=dict(state or {}),
    )
    matrix = _materialise(formula, spec, table)
    spec = matrix.model_spec
    widths = [len(row.columns) for row in spec.structure]
    names = tuple(_relabelled(str(name), formula) for name in spec.column_names)
    encoding = Encoding(formula, spec, names, np.repeat(np.arange(-len(first), len(formula.terms)), widths))
    return encoding, np.asarray(matrix, dtype=float, order="F").reshape(len(table), len(names))


def _products(formula: Formula, table: Table) -> Matrix:
    matrix = np.ones((len(table), formula.intercept + len(formula.terms)), order="F")
    for position, term in enumerate(formula.terms, start=formula.intercept):
        for factor in term:
            if table[factor.code].levels is not None:
                raise MdlmissError(f"'{factor.code}' was numeric in the fit, but here holds text or categories.")
            matrix[:, position] *= table[factor.code].values
    return matrix


def _alias(name: str) -> str:
    return f"_column_{name.encode().hex()}_"


def _code(factor: Factor) -> str:
    """Return the code for formulaic, which mangles some names in backticks."""
    if factor.lookup:
        return factor.code
    plain, quoted = hide_backticks(factor.code)
    return re.sub(r" ?(_quoted_\d+_) ?", lambda match: _alias(quoted[match[1]]), plain)


def _relabelled(text: str, formula: Formula) -> str:
    for factor in sorted(formula.factors, key=lambda factor: -len(factor.code)):
        text = text.replace(_code(factor), factor.label)
    return text.replace(SHADOWED, "")


def expression_frame(
    table: Table, names: Iterable[str], coded: Collection[str] = (), bare: Collection[str] = ()
) -> pd.DataFrame:
    """Return columns without gaps, as an expression sees them.

    Whole numbers stay integers only where they are `coded` and name levels; elsewhere powers could overflow. Text that
    is only ever a factor as it stands, and so is `bare`, is left as categories, which is quicker.
    """
    columns: dict[str, Any] = {}
    for name in names:
        column = table[name]
        if column.levels is not None:
            columns[name] = pd.Categorical.from_codes(column.values.astype(np.intp), dtype=column.levels)
            if column.kind == "text" and name not in bare:
                columns[name] = columns[name].astype(column.levels.categories.dtype)
        elif column.kind == "bool":
            columns[name] = column.values.astype(bool)
        elif column.kind == "int" and name in coded:
            columns[name] = column.values.astype(np.int64)
        else:
            columns[name] = column.values
    return pd.DataFrame(columns, index=pd.RangeIndex(len(table)))


def _materialise(formula: Formula, spec: Any, table: Table) -> Any:
    worked = {name for f in formula.factors if not f.lookup for name in f.variables if name not in f.coded}
    frame = expression_frame(table, formula.variables, formula.coded, set(formula.variables) - worked)
    aliases = {_alias(name): frame[name] for name in formula.variables}
    materializer = _Materializer(frame, context={**formula.context, **aliases})
    materializer.labels = {_code(factor): factor.label for factor in formula.factors}
    try:
        with np.errstate(all="ignore"):
            return materializer.get_model_matrix(spec)
    except MdlmissError:
        raise
    except Exception as error:  # a formula is the user's code, and can raise anything
        if isinstance(error.__cause__, MdlmissError):
            raise error.__cause__ from None
        raise MdlmissError(f"Cannot evaluate {formula.role} ({formula}): {_relabelled(str(error), formula)}") from error


def numeric_outcome(formula: Formula) -> Formula:
    """Return the outcome's formula with its value cast to a number, so that a condition gives 0 and 1."""
    ((factor,),) = formula.terms
    code = in_code(factor.code) if factor.lookup else factor.code
    return replace(formula, terms=((replace(factor, code=f"({code}) * 1.0", lookup=False),),))
