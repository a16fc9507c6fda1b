"""Expressions that are more than a function of one row's values, evaluated once on the user's own columns.

Most expressions are missing exactly where their variables are, and can be evaluated on any rows. Those stay in
the formula, for methods that model the raw variables. Of the others, a summary such as x.mean() becomes a constant,
and the rest become derived columns, which every method then treats as data.
"""

import ast
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mdlmiss.errors import MdlmissError
from mdlmiss.formula._columns import describe_rows
from mdlmiss.formula._encode import expression_frame
from mdlmiss.formula._evaluate import Evaluated, evaluate, evaluate_around_gaps, is_arithmetic, is_summary
from mdlmiss.formula._functions import encodes
from mdlmiss.formula._parse import SPECIAL, Factor, Formula, called, coded_in, column_named_by, syntax_tree
from mdlmiss.formula._source import Source
from mdlmiss.numerics._types import Mask, Rows

_PROBE_ROWS = 500


@dataclass(frozen=True)
class Derived:
    """A column made by `code` from the columns `inputs`, which are kept if it depends on all their rows.

    It is `undefined` in some rows whose inputs are present, of which `outside` have no value to impute: they are beyond
    its bins, or have no earlier row.
    """

    code: str
    context: Mapping[str, Any]
    inputs: tuple[str, ...]
    values: pd.Series
    undefined: Mask
    outside: Mask
    fitted_to: pd.DataFrame | None

    def on(self, name: str, source: Source) -> pd.Series:
        """Return the column for other rows."""
        frame = source.frame(self.inputs, "the formula")
        if self.fitted_to is not None:
            if frame.equals(self.fitted_to):
                return self.values
            raise MdlmissError(
                f"The term {name} depends on all rows at once, so it cannot be evaluated on other rows than those "
                "fitted. Make it a column, or use center(), scale() or fixed cut points."
            )
        found = evaluate_around_gaps(syntax_tree(self.code), frame, self.context, name)
        if (undefined := found.gaps & frame.notna().all(axis=1).to_numpy()).any():
            raise MdlmissError(f"{name} has no value in {describe_rows(source.index, undefined)}. Leave them out.")
        return found.column()


class Deriver:
    """Rewrites the formulas of one analysis, and collects their derived columns."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self.derived: dict[str, Derived] = {}

    def rewrite(self, formula: Formula, lag: Callable[..., pd.Series] | None = None) -> Formula:
        """`lag` is what lag() means in the model. In a working model it is left to the estimator."""
        context = {**formula.context, **({"lag": lag} if lag else {})}
        factors = {factor: self._factor(factor, context, formula.role) for factor in formula.factors}
        context.pop("lag", None)
        terms = tuple(tuple(factors[factor] for factor in term) for term in formula.terms)
        return replace(formula, terms=terms, context=context)

    def _factor(self, factor: Factor, context: dict[str, Any], role: str) -> Factor:
        if factor.lookup:
            return factor
        spelt, made = list(factor.spelt), []

        def inputs(node: ast.AST) -> tuple[str, ...]:
            return tuple(
                dict.fromkeys(n for part in ast.walk(node) if (n := column_named_by(part)) in factor.variables)
            )

        def label(node: ast.AST) -> str:
            return replace(factor, code=ast.unparse(node), spelt=tuple(spelt)).label

        def deferred(node: ast.AST) -> bool:
            if not isinstance(node, ast.Call) or called(node) == "Q":
                return False
            name = ast.unparse(node.func)
            return encodes(context.get(name)) or (name in SPECIAL and name not in context)

        def learn_constants(node: Any) -> Any:
            if is_summary(node) and inputs(node) and not any(map(deferred, ast.walk(node))):
                value = evaluate(node, self.source.frame(inputs(node), role), context, label(node)).value
                if np.shape(value)[:1] != (len(self.source.index),):
                    if np.any(pd.isna(value)):
                        raise MdlmissError(f"{label(node)} in {role} is undefined, perhaps for the gaps. Skip them.")
                    name = f"_learnt_{ast.unparse(node).encode().hex()}_"
                    context[name] = value
                    spelt.insert(0, (name, label(node)))
                    return ast.Name(name, ast.Load())
            return _map_children(node, learn_constants)

        def derive(node: Any) -> Any:
            if column_named_by(node) is not None or not inputs(node):
                return node
            if any(map(deferred, ast.walk(node))) or not isinstance(node, ast.expr):
                return _map_children(node, derive)
            name = label(node).replace("`", "")
            if not self._derive(name, node, inputs(node), context, role):
                return node
            made.append(name)
            spelt.insert(0, (f"`{name}`", label(node)))
            return ast.Name(f"`{name}`", ast.Load())

        tree = derive(learn_constants(syntax_tree(factor.code)))
        if spelt == list(factor.spelt):
            return factor
        if made and isinstance(tree, ast.Name):
            return Factor.column(made[0])
        variables = (*inputs(tree), *dict.fromkeys(made))
        if not variables:
            raise MdlmissError(f"The term {factor.label} in {role} is the same in every row. Remove it.")
        calls = tuple(name for node in ast.walk(tree) if (name := called(node)))
        return Factor(ast.unparse(tree), False, variables, coded_in(tree, variables), calls, tuple(spelt))

    def _derive(
        self, name: str, node: ast.expr, inputs: tuple[str, ...], context: Mapping[str, Any], role: str
    ) -> bool:
        """Make the expression a column, unless it can stay in the formula. Say whether it was made."""
        if name in self.derived:
            return True
        if is_arithmetic(node, context) and all(self.source.is_numeric(one) for one in inputs):
            return False
        frame = self.source.frame(inputs, role)
        present = frame.notna().all(axis=1).to_numpy()
        found = evaluate_around_gaps(node, frame, context, name)
        if found.gaps.shape != present.shape:  # several columns, or no column at all: for formulaic to judge
            return False
        if (undefined := found.gaps & present).any() and found.invalid:
            raise MdlmissError(
                f"{name} is infinite or undefined in {describe_rows(self.source.index, undefined)}, although the data "
                "are present there. Change the transform or correct those values."
            )
        probes = _probes(frame, np.flatnonzero(present))
        by_row = "lag" not in map(called, ast.walk(node)) and all(
            _repeats(found, node, frame.iloc[rows].reset_index(drop=True), rows, context) for rows in probes
        )
        if by_row and (found.gaps == ~present).all() and not any(frame[one].dtype.kind in "mM" for one in inputs):
            table = self.source.table(dict.fromkeys(inputs, role))
            if all(_repeats(found, node, expression_frame(table.take(rows), inputs), rows, context) for rows in probes):
                return False
        outside = found.gaps & found.outside
        kept = None if by_row else frame.copy()
        stored = {key: value for key, value in context.items() if key != "lag"}
        self.derived[name] = Derived(ast.unparse(node), stored, inputs, found.column(), undefined, outside, kept)
        self.source.add(name, self.derived[name].values)
        return True


def _map_children(node: ast.AST, change: Callable[[Any], Any]) -> Any:
    for field, value in ast.iter_fields(node):
        if isinstance(value, list):
            setattr(node, field, [change(item) if isinstance(item, ast.AST) else item for item in value])
        elif isinstance(value, ast.Attribute) and field == "func":  # a method is no value of its own
            _map_children(value, change)
        elif isinstance(value, ast.AST):
            setattr(node, field, change(value))
    return node


def _probes(frame: pd.DataFrame, rows: Rows) -> list[Rows]:
    """Return some rows out of order, and the lower and upper parts of those: what a column-wide term reacts to."""
    rows = rows[:: len(rows) // _PROBE_ROWS + 1]
    rows = np.concatenate([rows[::-2], rows[-2::-2]])
    orders = [
        np.argsort(pd.factorize(frame[name].iloc[rows].astype(object).map(_sortable), sort=True)[0]) for name in frame
    ]
    return [part for part in [rows, *(rows[half] for o in orders for half in np.array_split(o, 2))] if len(part)]


def _sortable(value: Any) -> Any:
    return value if isinstance(value, int | float) else str(value)


def _repeats(whole: Evaluated, node: ast.expr, frame: pd.DataFrame, rows: Rows, context: Mapping[str, Any]) -> bool:
    """Say whether some rows, evaluated on their own, get the values that they have in the whole column."""
    try:
        part = evaluate(node, frame, context, "").column()
    except MdlmissError:
        return False
    expected = whole.column().iloc[rows]
    if len(part) != len(expected):
        return False
    if part.dtype.kind in "iuf" and expected.dtype.kind in "iuf":
        again, first = (values.to_numpy(dtype=float, na_value=np.nan) for values in (part, expected))
        overflowed = (np.abs(again) >= 2**31) & (expected.dtype.kind != "f")  # so the formula's floats are the better
        return bool((np.isclose(again, first, rtol=1e-6, atol=0, equal_nan=True) | overflowed).all())
    return part.astype(object).fillna("").tolist() == expected.astype(object).fillna("").tolist()
