"""Evaluating an expression on columns that have gaps, and telling where its value is missing.

NaN does not survive a comparison, and other operations lose it too. So a gap in a variable is a gap in the
expression, unless the expression itself looks for gaps or fills them.
"""

import ast
import copy
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mdlmiss.errors import MdlmissError
from mdlmiss.formula._functions import FUNCTIONS
from mdlmiss.formula._parse import SHADOWED, column_named_by
from mdlmiss.numerics._types import Mask

_TESTS = {"isna", "isnull", "notna", "notnull", "isnan", "isfinite"}
_FILLS = {"fillna", "nan_to_num", "combine_first", "ffill", "bfill", "interpolate", "fmax", "fmin", "nan", "NA"}
_LOOKS_BACK = {"lag", "shift", "diff", "pct_change", "rolling"}
_ACROSS_ROWS = {"transform", "expanding", "nanmean", "nansum", "nanmax", "nanmin"}
_BLIND = {"isin", "between", "eq", "ne", "lt", "le", "gt", "ge", "astype"}
_SUMMARIES = {"mean", "median", "std", "var", "min", "max", "sum", "quantile", "percentile", "average", "count", "len"}


@dataclass(frozen=True)
class Evaluated:
    """`invalid` says that arithmetic failed somewhere. In the rows `outside`, a bin or an earlier row was lacking."""

    value: Any
    gaps: Mask
    outside: Mask
    invalid: bool

    def column(self) -> pd.Series:
        column = pd.Series(self.value).reset_index(drop=True)
        if not self.gaps.any():
            return column
        whole = column.dtype.kind in "biu"
        return (column.convert_dtypes() if whole else column).mask(self.gaps)


def _name(node: ast.AST) -> str:
    """Return the last part of the name of the function that a node calls."""
    if not isinstance(node, ast.Call):
        return ""
    return node.func.attr if isinstance(node.func, ast.Attribute) else ast.unparse(node.func).removeprefix(SHADOWED)


def is_summary(node: ast.AST) -> bool:
    return _name(node).removeprefix("nan") in _SUMMARIES


def is_arithmetic(tree: ast.expr, context: Mapping[str, Any]) -> bool:
    """Say whether an expression holds only operators and NumPy's elementwise functions."""

    def meaning(node: ast.AST) -> Any:
        if isinstance(node, ast.Attribute):
            return getattr(np, node.attr, None) if meaning(node.value) is np else None
        return context.get(node.id) if isinstance(node, ast.Name) else None

    def elementwise(node: ast.AST) -> bool:
        if isinstance(node, ast.Call):
            known = isinstance(meaning(node.func), np.ufunc) or meaning(node.func) is FUNCTIONS["I"]
            return (known and _name(node) not in _TESTS | _FILLS) or column_named_by(node) is not None
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr | ast.LShift | ast.RShift):
            return False  # on integers these need the user's own type
        if isinstance(node, ast.Attribute):
            return meaning(node) is not None
        if isinstance(node, ast.Name):
            return np.ndim(context.get(node.id, 0)) == 0
        return not isinstance(node, ast.expr) or isinstance(node, ast.BinOp | ast.UnaryOp | ast.Compare | ast.Constant)

    return all(map(elementwise, ast.walk(tree)))


def _words(node: ast.AST, context: Mapping[str, Any]) -> set[str]:
    """Return the name of a call, with what shows that it deals with gaps: in a user's function, or its arguments."""
    if not isinstance(node, ast.Call):
        return set()
    words = {_name(node), *getattr(getattr(context.get(ast.unparse(node.func)), "__code__", None), "co_names", ())}
    replaced = node.args[0] if _name(node) in ("replace", "map") and node.args else ast.Constant(0)
    keys = [key for key in replaced.keys if key] if isinstance(replaced, ast.Dict) else [replaced]
    words -= {"nan", "NA"}
    return words | {part.attr for key in keys for part in ast.walk(key) if isinstance(part, ast.Attribute)}


def evaluate(tree: ast.expr, frame: pd.DataFrame, context: Mapping[str, Any], label: str) -> Evaluated:
    """Evaluate an expression on the columns of `frame`, which has a default index."""
    gaps, outside, failures = np.zeros(len(frame), dtype=bool), np.zeros(len(frame), dtype=bool), []
    words = {id(node): _words(node, context) for node in ast.walk(tree)}
    tests = [node for node in ast.walk(tree) if words[id(node)] & _TESTS]
    tested = {column_named_by(part) for node in tests for part in ast.walk(node)}

    def missing(value: Any) -> Mask:
        return np.asarray(pd.isna(value)) if np.shape(value) == gaps.shape else np.zeros(len(frame), dtype=bool)

    def counted(value: Any) -> Any:
        np.logical_or(gaps, missing(value), out=gaps)
        return value

    def bounded(function: Any, before: Any, *arguments: Any, **options: Any) -> Any:
        """Call a function that gives some rows no value, whatever the data."""
        value = function(*([] if options.pop("_method", False) else [before]), *arguments, **options)
        np.logical_or(outside, missing(value) & ~missing(before), out=outside)
        return value

    def watched(node: Any, handled: bool, blind: bool = False) -> Any:
        """Rewrite a node so that it reports the gaps that would otherwise be lost."""
        new: Any = copy.copy(node)
        if (name := column_named_by(node)) in frame:
            new = ast.Subscript(ast.Name("_frame_", ast.Load()), ast.Constant(name), ast.Load())
            return new if handled or name in tested else _call("_counted_", new)
        below = handled or bool(words[id(node)] & (_FILLS | _LOOKS_BACK | _ACROSS_ROWS))
        loses = isinstance(node, ast.Compare) or _name(node) in _BLIND or (blind and isinstance(node, ast.Attribute))
        for field, value in ast.iter_fields(node):
            if isinstance(value, list):
                setattr(new, field, [watched(v, below, loses) if isinstance(v, ast.AST) else v for v in value])
            elif isinstance(value, ast.AST):
                setattr(new, field, watched(value, below, loses))
        if _name(node) in ("cut", "qcut", *_LOOKS_BACK - {"rolling"}):
            method = isinstance(new.func, ast.Attribute) and _name(node) in _LOOKS_BACK
            if method or new.args:
                keywords = [*new.keywords, ast.keyword("_method", ast.Constant(method))]
                new = _call("_bounded_", new.func, *([new.func.value] if method else []), *new.args, keywords=keywords)
        reports = blind and not (handled or tests) and isinstance(node, ast.Call | ast.BinOp)
        return _call("_counted_", new) if reports else new

    names = {**context, "_frame_": frame.copy(), "_counted_": counted, "_bounded_": bounded}
    try:
        code = compile(ast.fix_missing_locations(ast.Expression(watched(tree, False))), "<formula>", "eval")
        with np.errstate(all="ignore", invalid="call", call=lambda *_: failures.append(True)):
            value = eval(code, names)
        if isinstance(value, pd.Series) and len(value) == len(frame) and not value.index.equals(frame.index):
            value = value.reindex(frame.index)
        shaped = np.shape(value) == gaps.shape
    except MdlmissError:
        raise
    except Exception as error:  # a formula is the user's code, and can raise anything
        raise MdlmissError(f"Cannot evaluate {label}: [{type(error).__name__}: {error}]") from error
    return Evaluated(value, gaps | missing(value) if shaped else gaps[:0], outside, bool(failures))


def evaluate_around_gaps(tree: ast.expr, frame: pd.DataFrame, context: Mapping[str, Any], label: str) -> Evaluated:
    """Evaluate on every row or, if gaps make the expression fail, as astype(int) does, on the rows without.

    One that is meant to see the gaps is never spared them.
    """
    try:
        return evaluate(tree, frame, context, label)
    except MdlmissError:
        meant = any(_words(node, context) & (_TESTS | _FILLS | _LOOKS_BACK | _ACROSS_ROWS) for node in ast.walk(tree))
        if (present := frame.notna().all(axis=1).to_numpy()).all() or meant or not present.any():
            raise
    truths = {name: bool for name in frame if frame[name].dtype.kind == "b"}
    part = evaluate(tree, frame[present].astype(truths).reset_index(drop=True), context, label)
    if not len(part.gaps):
        return part
    gaps, outside = ~present, np.zeros(len(frame), dtype=bool)
    gaps[present], outside[present] = part.gaps, part.outside
    return Evaluated(part.column().iloc[np.maximum(np.cumsum(present) - 1, 0)], gaps, outside, part.invalid)


def _call(name: str, *arguments: ast.expr, keywords: list[ast.keyword] | None = None) -> ast.Call:
    return ast.Call(ast.Name(name, ast.Load()), list(arguments), keywords or [])
