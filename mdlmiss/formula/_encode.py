"""Evaluating a formula on rows that have no gaps. formulaic never sees a missing value."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning
from formulaic.materializers import PandasMaterializer
from formulaic.parser import types as parts

from mdlmiss.errors import MdlmissError
from mdlmiss.formula._parse import SHADOWED, Formula, in_code, term_label
from mdlmiss.formula._table import Table
from mdlmiss.numerics._resources import require_memory
from mdlmiss.numerics._types import Matrix, Rows


class _Materializer(PandasMaterializer):
    """Treats booleans as two-level factors, as statsmodels and R do, and sizes up a matrix before building it."""

    INTERFACE_EXPLICIT_OVERRIDES = False

    def _is_categorical(self, values: Any) -> bool:
        return getattr(values, "dtype", None) == np.dtype(bool) or super()._is_categorical(values)

    def _build_model_matrix(self, spec: Any, drop_rows: Any) -> Any:
        if spec.structure is None:
            for term in spec.formula:
                values = [self.factor_cache[factor.expr].values for factor in term.factors]
                coded = [v.__wrapped__ for v in values if v.__formulaic_metadata__.kind.value == "categorical"]
                width = float(np.prod([float(pd.Series(v).nunique()) for v in coded]))
                what = f"The term {str(term).replace(SHADOWED, '')}, with {width:,.0f} levels,"
                advice = "If it identifies subjects or clusters, pass it as groups=; otherwise merge levels."
                require_memory(6 * width * (self.nrows + width), what, advice)
                if width > max(self.nrows / 2, 50):
                    raise MdlmissError(f"{what} has too many for {self.nrows:,} rows. {advice}")
        return super()._build_model_matrix(spec, drop_rows)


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
        parts.Term([parts.Factor(f.code, eval_method="lookup" if f.lookup else "python") for f in term])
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
    names = tuple(str(name).replace(SHADOWED, "") for name in spec.column_names)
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


def _frame(formula: Formula, table: Table) -> pd.DataFrame:
    """Whole numbers stay integers only inside C(), where they name levels; elsewhere powers could overflow."""
    columns: dict[str, Any] = {}
    for name in formula.variables:
        column = table[name]
        if column.levels is not None:
            codes = column.values.astype(np.intp)
            columns[name] = pd.Categorical.from_codes(codes, dtype=column.levels).remove_unused_categories()
        elif column.kind == "bool":
            columns[name] = column.values.astype(bool)
        elif column.kind == "int" and name in formula.coded:
            columns[name] = column.values.astype(np.int64)
        else:
            columns[name] = column.values
    return pd.DataFrame(columns, index=pd.RangeIndex(len(table)))


def _materialise(formula: Formula, spec: Any, table: Table) -> Any:
    materializer = _Materializer(_frame(formula, table), context=formula.context)
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)
            return materializer.get_model_matrix(spec)
    except DataMismatchWarning as warning:
        encoded = {key if isinstance(key, str) else key[0] for key in materializer.encoded_cache}
        pending = [f for f in formula.factors if f.code not in encoded]
        kinds = {f: materializer.factor_cache[f.code].metadata.kind.value for f in pending}
        factor = next(f for f in pending if kinds[f] == "categorical")
        levels = str(warning).partition("{")[2].rpartition("}")[0]
        for wrapper in ("np.int64(", "np.float64(", "np.str_("):
            levels = levels.replace(wrapper, "").replace(")", "") if wrapper in levels else levels
        raise UnseenLevel(f"'{factor.label}'", levels) from None
    except MdlmissError:
        raise
    except Exception as error:  # a formula is the user's code, and can raise anything
        reason = str(error).replace(SHADOWED, "")
        raise MdlmissError(f"Cannot evaluate {formula.role} ({formula}): {reason}") from error


def numeric_outcome(formula: Formula) -> Formula:
    """Return the outcome's formula with its value cast to a number, so that a condition gives 0 and 1."""
    ((factor,),) = formula.terms
    code = in_code(factor.code) if factor.lookup else factor.code
    return replace(formula, terms=((replace(factor, code=f"({code}) * 1.0", lookup=False),),))
