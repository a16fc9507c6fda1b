"""lag() and history(): rewriting a working model in terms of columns for earlier visits."""

import ast
from collections.abc import Sequence
from dataclasses import replace

from mdlmiss.errors import MdlmissError
from mdlmiss.formula._parse import Factor, Formula, Term, called, column_named_by, in_code, syntax_tree


class _TooEarly(Exception):
    """The expression reaches back before the first visit."""


def history_of(term: Term) -> Term:
    """Return the term history(term)."""
    codes = [in_code(factor.code) if factor.lookup else factor.code for factor in term]
    return tuple(
        replace(factor, code=f"history({code})", lookup=False, calls=(*factor.calls, "history"))
        for factor, code in zip(term, codes, strict=True)
    )


def at_visit(formula: Formula, earlier: Sequence[str]) -> tuple[Formula, dict[str, tuple[str, int]]]:
    """Spell out lag() and history() for a visit that follows the visits labelled `earlier`.

    Returns the formula, and for each of its variables the original variable and the number of visits
    to look back. A term with history() becomes one term for each earlier visit, and a term that reaches
    before the first visit is dropped.
    """
    sources: dict[str, tuple[str, int]] = {}
    terms = []
    for term in formula.terms:
        spans = any("history" in factor.calls for factor in term)
        for reach in range(len(earlier), 0, -1) if spans else [0]:
            found: dict[str, tuple[str, int]] = {}
            try:
                terms.append(tuple(_shift(factor, earlier, reach, found) for factor in term))
            except _TooEarly:
                continue
            sources |= found
    return replace(formula, terms=()).plus(terms), sources


def _shift(factor: Factor, earlier: Sequence[str], reach: int, found: dict[str, tuple[str, int]]) -> Factor:
    if not {"lag", "history"} & set(factor.calls):
        found.update({name: (name, 0) for name in factor.variables})
        return factor
    renamed: dict[str, str] = {}

    class Shifter(ast.NodeTransformer):
        back = 0

        def visit(self, node: ast.AST) -> ast.AST:
            if isinstance(node, ast.Call) and called(node) in ("lag", "history"):
                if len(node.args) != 1 or node.keywords:
                    raise MdlmissError(f"{called(node)}() takes one variable, but got {factor.label}.")
                steps = 1 if called(node) == "lag" else reach
                self.back += steps
                inner = self.visit(node.args[0])
                self.back -= steps
                return inner
            name = column_named_by(node)
            if name is None or name not in factor.variables:
                return self.generic_visit(node)
            if self.back > len(earlier):
                raise _TooEarly
            new = f"{name}[{earlier[-self.back]}]" if self.back else name
            found[new], renamed[new] = (name, self.back), name
            return syntax_tree(in_code(new))

    tree = Shifter().visit(syntax_tree(factor.code))
    if isinstance(tree, ast.Name):
        return Factor.column(tree.id.strip("`"))
    coded = tuple(new for new, old in renamed.items() if old in factor.coded)
    calls = tuple(name for name in factor.calls if name not in ("lag", "history"))
    return Factor(ast.unparse(tree), False, tuple(renamed), coded, calls, factor.spelt)
