"""Columns and conditions that are named after the fit, and read from the user's table as formulas are."""

import ast
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from mdlmiss.errors import MdlmissError
from mdlmiss.formula._columns import Table
from mdlmiss.formula._derive import Deriver
from mdlmiss.formula._design import build_outcome
from mdlmiss.formula._parse import Factor, Formula, Reader
from mdlmiss.formula._source import Source
from mdlmiss.formula._text import hide_backticks
from mdlmiss.numerics._types import Vector


@dataclass(frozen=True)
class Condition:
    """An expression that is true or false, with the columns of the user's table that it needs."""

    text: str
    formula: Formula
    table: Table

    def on(self, table: Table) -> Vector:
        """Return 1 where it holds, 0 where not, and NaN where a variable is missing."""
        values = build_outcome(self.formula, table)
        if not np.isin(values[~np.isnan(values)], (0, 1)).all():
            raise MdlmissError(f"where={self.text!r} must be true or false in each row, as \"arm == 'drug'\" is.")
        return values


def read_condition(source: Source, given: Any, scope: Mapping[str, Any]) -> Condition:
    """Read an expression, or a truth value for each row."""
    source = source.frozen()
    if not isinstance(given, str):
        name = source.name_of(given, "where=")
        return Condition("the rows given", Formula(((Factor.column(name),),), "where="), source.table({name: "where="}))
    reader = Reader(source.names, scope, len(source.index), source.is_boolean)
    formula = Deriver(source).rewrite(reader.right(f"0 + I({_by_row(given)})", "where="))
    if len(formula.factors) != 1 or not formula.variables:
        raise MdlmissError(f"where={given!r} must be one condition on the data's columns, such as \"arm == 'drug'\".")
    return Condition(given, formula, source.table(dict.fromkeys(formula.variables, "where=")))


class _Connectives(ast.NodeTransformer):
    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        operator = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        return reduce(lambda left, right: ast.BinOp(left, operator, right), map(self.visit, node.values))

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        sides, parts = [*map(self.visit, [node.left, *node.comparators])], list[ast.expr]()
        for left, operator, right in zip(sides, node.ops, sides[1:], strict=False):
            if isinstance(operator, ast.In | ast.NotIn):
                left = ast.Call(ast.Attribute(left, "isin"), [right], [])
                operator, right = ast.Eq(), ast.Constant(isinstance(operator, ast.In))
            parts.append(ast.Compare(left, [operator], [right]))
        return reduce(lambda left, right: ast.BinOp(left, ast.BitAnd(), right), parts)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        operand = self.visit(node.operand)
        if isinstance(node.op, ast.Not):
            return ast.Compare(operand, [ast.Eq()], [ast.Constant(False)])
        return ast.UnaryOp(node.op, operand)


def _by_row(text: str) -> str:
    """Let and, or, not and in work on columns, and & and | bind as loosely as they do in R and in pandas' queries."""
    plain, names = hide_backticks(text)
    plain = re.sub(r"""('[^']*'|"[^"]*")|(&+)|\|+""", lambda m: m[1] or (" and " if m[2] else " or "), plain)
    try:
        plain = ast.unparse(_Connectives().visit(ast.parse(plain.strip(), mode="eval")))
    except SyntaxError:  # R's words, or a mistake: the formula's reader deals with either
        return text
    return re.sub(r"_quoted_\d+_", lambda m: f"`{names[m[0]]}`", plain)
