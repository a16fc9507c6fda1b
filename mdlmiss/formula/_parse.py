"""Formulas as terms whose columns of the data are known."""

import ast
import builtins
import keyword
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache
from types import ModuleType
from typing import Any

import formulaic
from formulaic.errors import FormulaicError
from formulaic.transforms import TRANSFORMS

from mdlmiss.errors import MdlmissError
from mdlmiss.formula._table import Table, unknown_column

# A function that shares its name with a column is evaluated under this prefix.
SHADOWED = "_shadowed_"
SPECIAL = ("smooth", "lag", "history")
_SPLINE = r"bs(\1, df=5)"  # what smooth() means in a working model
_QUOTED = re.compile(r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|`([^`]*)`""")


@dataclass(frozen=True)
class Factor:
    """A column (`lookup`) or a Python expression. `coded` are the variables that stand bare inside C()."""

    code: str
    lookup: bool
    variables: tuple[str, ...]
    coded: tuple[str, ...] = ()
    calls: tuple[str, ...] = ()

    @property
    def label(self) -> str:
        return self.code.replace(SHADOWED, "")

    @classmethod
    def column(cls, name: str) -> "Factor":
        return cls(name, True, (name,))


Term = tuple[Factor, ...]


@dataclass(frozen=True)
class Formula:
    """One side of a formula. `role` names it in messages; `context` holds the user's functions."""

    terms: tuple[Term, ...]
    role: str
    intercept: bool = True
    context: Mapping[str, Any] = field(default_factory=dict)

    @property
    def factors(self) -> tuple[Factor, ...]:
        return tuple(dict.fromkeys(factor for term in self.terms for factor in term))

    @property
    def variables(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for factor in self.factors for name in factor.variables))

    @property
    def coded(self) -> set[str]:
        return {name for factor in self.factors for name in factor.coded}

    def is_categorical(self, name: str, table: Table) -> bool:
        """Whether a variable has levels: as text or categories, or by standing inside C()."""
        return table[name].levels is not None or name in self.coded

    def calls(self, *functions: str) -> bool:
        return any(name in factor.calls for factor in self.factors for name in functions)

    def without(self, names: Collection[str]) -> "Formula":
        """Drop the terms that involve any of these variables."""
        kept = [term for term in self.terms if variables_of(term).isdisjoint(names)]
        return replace(self, terms=tuple(kept))

    def plus(self, other: "Formula | Iterable[Term] | None") -> "Formula":
        if other is None:
            return self
        context = {**self.context, **other.context} if isinstance(other, Formula) else self.context
        merged: dict[frozenset[Factor], Term] = {}
        for term in (*self.terms, *(other.terms if isinstance(other, Formula) else other)):
            merged.setdefault(frozenset(term), term)
        return replace(self, terms=tuple(merged.values()), context=context)

    def __str__(self) -> str:
        labels = [term_label(term) for term in self.terms] or ["1"]
        return "~ " + " + ".join(labels if self.intercept else ["0", *labels])


def variables_of(term: Term) -> set[str]:
    return {name for factor in term for name in factor.variables}


def term_label(term: Term) -> str:
    return ":".join(factor.label for factor in term)


def parse_model(text: object, columns: Collection[str], scope: Mapping[str, Any]) -> tuple[Formula, Formula]:
    """Return the outcome and the right-hand side of the model."""
    left, right = _sides(text, "the formula")
    if left is None or len(left) != 1 or len(left[0]) != 1:
        raise MdlmissError(f"The formula {text!r} needs exactly one outcome on the left of ~, as in 'y ~ x'.")
    return _resolve(left, "the formula", columns, scope), _resolve(right, "the formula", columns, scope)


def parse_right(text: object, role: str, columns: Collection[str], scope: Mapping[str, Any]) -> Formula:
    left, right = _sides(text, role)
    if left is not None:
        raise MdlmissError(f"{role} takes a right-hand formula, such as '~ x + z'. Remove what precedes the ~.")
    splines = tuple(tuple((re.sub(r"^smooth\((.*)\)$", _SPLINE, code), how) for code, how in term) for term in right)
    return _resolve(splines if role in ("missing=", "impute=") else right, role, columns, scope)


_Raw = tuple[tuple[tuple[str, str], ...], ...]


def _sides(text: object, role: str) -> tuple[_Raw | None, _Raw]:
    if not isinstance(text, str):
        raise MdlmissError(f"{role.capitalize()} must be a formula in a string, not {type(text).__name__}.")
    try:
        return _tokenise(text)
    except (FormulaicError, SyntaxError, TypeError) as error:
        reason = re.sub(r"\x1b\[[0-9;]*m", "", str(error)).splitlines()[0]
        raise MdlmissError(
            f"Cannot read {role} {text!r}: {reason} A name with spaces or signs in it goes in backticks."
        ) from None


@lru_cache(maxsize=256)
def _tokenise(text: str) -> tuple[_Raw | None, _Raw]:
    def raw(side: Any) -> _Raw:
        if not isinstance(side, formulaic.SimpleFormula):
            raise SyntaxError("a formula here has one part, with no | in it.")
        return tuple(tuple(restore(f.expr, f.eval_method.value) for f in term.factors) for term in side)

    def restore(code: str, method: str) -> tuple[str, str]:
        spell = (lambda name: name) if method == "lookup" else in_code
        return re.sub(r"_quoted_\d+_", lambda match: spell(quoted[match[0]]), code), method

    # formulaic puts backticks back by plain replacement, which turns np.exp(`x`) into np.e`x`p(`x`).
    plain, quoted = _hide_backticks(text)
    parsed = formulaic.Formula(plain)
    return (raw(parsed.lhs), raw(parsed.rhs)) if hasattr(parsed, "lhs") else (None, raw(parsed))


def _resolve(raw: _Raw, role: str, columns: Collection[str], scope: Mapping[str, Any]) -> Formula:
    context: dict[str, Any] = {}
    terms = []
    for term in raw:
        if term == (("1", "literal"),):
            continue
        for code, method in term:
            if method == "literal":
                raise MdlmissError(f"The constant {code} in {role} is not a term. Put arithmetic inside I().")
            if method == "lookup" and code not in columns:
                raise unknown_column(code, role, columns)
        terms.append(
            tuple(
                Factor.column(code) if method == "lookup" else analyse(code, role, columns, scope, context)
                for code, method in term
            )
        )
    return Formula(tuple(terms), role, len(terms) < len(raw), context)


def in_code(name: str) -> str:
    """Spell a column's name as it must stand inside an expression."""
    return f"Q({name!r})" if keyword.iskeyword(name) else name if name.isidentifier() else f"`{name}`"


def _hide_backticks(code: str) -> tuple[str, dict[str, str]]:
    """Swap each name in backticks for a placeholder. Return the code, and the names by placeholder."""
    quoted: dict[str, str] = {}

    def hide(match: re.Match[str]) -> str:
        if match[1]:
            return match[1]
        key = next((key for key, name in quoted.items() if name == match[2]), f"_quoted_{len(quoted)}_")
        quoted[key] = match[2]
        return f" {key} "

    return _QUOTED.sub(hide, code).strip(), quoted


def syntax_tree(code: str) -> ast.expr:
    """Parse an expression. A name in backticks becomes a Name node that keeps its backticks."""
    plain, quoted = _hide_backticks(code)
    tree = ast.parse(plain, mode="eval").body
    for node in ast.walk(tree):
        if isinstance(node, ast.Name) and node.id in quoted:
            node.id = f"`{quoted[node.id]}`"
    return tree


def column_named_by(node: ast.AST) -> str | None:
    """Return the name that x, `x` or Q("x") stands for."""
    if isinstance(node, ast.Name):
        return node.id.strip("`")
    if isinstance(node, ast.Call) and called(node) == "Q" and node.args and isinstance(node.args[0], ast.Constant):
        return str(node.args[0].value)
    return None


def called(node: ast.AST) -> str | None:
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
        return node.func.id.removeprefix(SHADOWED)
    return None


def analyse(
    code: str, role: str, columns: Collection[str], scope: Mapping[str, Any], context: dict[str, Any]
) -> Factor:
    """Find the columns that an expression reads, and copy what else it names from `scope` to `context`."""
    tree = syntax_tree(code)
    nodes = list(ast.walk(tree))
    functions = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
    owners = {id(node.value) for node in nodes if isinstance(node, ast.Attribute)}
    bound = {n.arg for n in nodes if isinstance(n, ast.arg)}
    bound |= {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
    coded = [column_named_by(n.args[0]) for n in nodes if isinstance(n, ast.Call) and called(n) == "C" and n.args]
    variables = []
    for node in nodes:
        name = column_named_by(node)
        if name is None or name in bound:
            continue
        name = name.removeprefix(SHADOWED)
        meaning = _meaning(name, scope, prefer_callable=id(node) in functions)
        is_tool = id(node) in functions or (id(node) in owners and isinstance(meaning, ModuleType))
        if is_tool and name in SPECIAL:
            continue
        if name in columns and not is_tool:
            variables.append(name)
        elif meaning is _UNKNOWN and id(node) in functions:
            raise MdlmissError(f"The function '{name}', used in {role}, is not defined where fit() is called.")
        elif meaning is _UNKNOWN or not isinstance(node, ast.Name):
            raise unknown_column(name, role, columns)
        else:
            node.id = SHADOWED + name if name in columns else name
            context[node.id] = meaning
    if not variables:
        raise MdlmissError(f"The term {code} in {role} uses no column of the data. Add its values as a column.")
    return Factor(
        ast.unparse(tree),
        False,
        tuple(dict.fromkeys(variables)),
        tuple(name for name in coded if name in variables),
        tuple(name for node in nodes if (name := called(node))),
    )


_UNKNOWN = object()


def _meaning(name: str, scope: Mapping[str, Any], *, prefer_callable: bool) -> Any:
    for space in (scope, TRANSFORMS, vars(builtins)):
        if name in space and (callable(space[name]) or not prefer_callable):
            return space[name]
    return _UNKNOWN


def split_smooth(formula: Formula) -> tuple[Formula, Formula | None]:
    """Take smooth(z) out of a model, and return the rest and the formula of z."""
    special = [term for term in formula.terms if any("smooth" in factor.calls for factor in term)]
    if not special:
        return formula, None
    factor = special[0][0]
    tree = syntax_tree(factor.code) if not factor.lookup else None
    alone = len(special) == 1 and len(special[0]) == 1
    if not (alone and isinstance(tree, ast.Call) and called(tree) == "smooth" and len(tree.args) == 1):
        raise MdlmissError("A model may hold one smooth(z), of one variable, outside any interaction or function.")
    if tree.keywords:
        raise MdlmissError("smooth() takes no options. Pass bandwidth= to fit() instead.")
    name = column_named_by(tree.args[0])
    inner = Factor.column(name) if name else replace(factor, code=ast.unparse(tree.args[0]), calls=())
    rest = replace(formula, terms=tuple(term for term in formula.terms if term not in special), intercept=True)
    return rest, replace(formula, terms=((inner,),), intercept=False)
