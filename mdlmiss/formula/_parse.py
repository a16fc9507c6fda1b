"""Formulas as terms whose columns of the data are known."""

import ast
import builtins
import keyword
import re
from collections.abc import Callable, Collection, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import lru_cache, reduce
from numbers import Integral
from types import ModuleType
from typing import Any

import formulaic
from formulaic.errors import FormulaicError

from mdlmiss.errors import MdlmissError
from mdlmiss.formula._columns import WIDE_ADVICE, Table, unknown_column
from mdlmiss.formula._functions import CODERS, FUNCTIONS, SPLINES
from mdlmiss.formula._text import MEMBER, MOST_COLUMNS, check_size, from_r, hide_backticks, hide_calls, most_columns

# A function that shares its name with a column is evaluated under this prefix.
SHADOWED = "_shadowed_"
SPECIAL = ("smooth", "lag", "history")
_SPLINE = r"bs(\1, df=5)"  # what smooth() means in a working model
_MOST_BASIS = 1000


@dataclass(frozen=True)
class Factor:
    """A column (`lookup`) or a Python expression. `coded` are the variables that stand bare inside C().

    `spelt` pairs parts of the code with what the user wrote for them.
    """

    code: str
    lookup: bool
    variables: tuple[str, ...]
    coded: tuple[str, ...] = ()
    calls: tuple[str, ...] = ()
    spelt: tuple[tuple[str, str], ...] = field(default=(), compare=False)

    @property
    def label(self) -> str:
        return reduce(lambda text, pair: text.replace(*pair), self.spelt, self.code).replace(SHADOWED, "")

    @classmethod
    def column(cls, name: str) -> "Factor":
        return cls(name, True, (name,))


Term = tuple[Factor, ...]


@dataclass(frozen=True)
class Formula:
    """One side of a formula. `role` names it in messages; `context` holds the user's functions.

    `vanished` lists powers such as x^2, which in a formula are just x. `offset` names the column that holds one.
    """

    terms: tuple[Term, ...]
    role: str
    intercept: bool = True
    context: Mapping[str, Any] = field(default_factory=dict)
    vanished: tuple[str, ...] = ()
    offset: str | None = None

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

    def uses_our(self, function: str) -> bool:
        """Whether it calls a function of the formula language, which the user has not given another meaning."""
        return any(self.context.get(name) is FUNCTIONS[function] for name in (function, SHADOWED + function))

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
        labels += [self.offset] if self.offset else []
        return "~ " + " + ".join(labels if self.intercept else ["0", *labels])


def variables_of(term: Term) -> set[str]:
    return {name for factor in term for name in factor.variables}


def term_label(term: Term) -> str:
    return ":".join(factor.label for factor in term)


@dataclass(frozen=True)
class Reader:
    """What parsing needs of the data: the names of its `columns`, its `rows`, and which columns are truth values."""

    columns: Collection[str]
    scope: Mapping[str, Any]
    rows: int = MOST_COLUMNS
    is_boolean: Callable[[str], bool] = lambda name: False

    def model(self, text: object, besides: Collection[str] = (), *, binomial: bool = False) -> tuple[Formula, Formula]:
        """Return the outcome and the right-hand side, where "." is every other column but those `besides`.

        A `binomial` outcome may be written successes + failures, as in statsmodels.
        """
        left, right = _sides(self, text, "the formula", self.columns)
        if binomial and left is not None and [len(term) for term in left.terms] == [1, 1]:
            pair, context = ", ".join(in_code(f.code) if f.lookup else f.code for f in left.factors), dict(left.context)
            both = analyse(
                f"cbind({pair})", left.role, self.columns, {**left.context, "cbind": FUNCTIONS["cbind"]}, context
            )
            left = replace(left, terms=((both,),), context=context)
        if left is None or left.intercept or len(left.terms) != 1 or len(left.terms[0]) != 1:
            advice = f" {WIDE_ADVICE}" * (left is not None and len(left.terms) > 1)
            raise MdlmissError(
                f"The formula {text!r} needs exactly one outcome on the left of ~, as in 'y ~ x'.{advice}"
            )
        return left, _sides(self, text, "the formula", (*left.variables, *besides))[1] if "." in str(text) else right

    def right(self, text: object, role: str, besides: Collection[str] = ()) -> Formula:
        left, right = _sides(self, text, role, besides)
        if left is not None:
            raise MdlmissError(f"{role} takes a right-hand formula, such as '~ x + z'. Remove what precedes the ~.")
        return right


_Raw = tuple[tuple[tuple[str, str], ...], ...]


def _sides(reader: Reader, text: object, role: str, besides: Collection[str]) -> tuple[Formula | None, Formula]:
    columns, scope = reader.columns, reader.scope
    dot = [name for name in columns if name not in besides]
    if not isinstance(text, str):
        raise MdlmissError(f"{role.capitalize()} must be a formula in a string, not {type(text).__name__}.")
    try:
        left, right, vanished = _tokenise(from_r(text, columns, dot, reader.is_boolean), most_columns(reader.rows))
    except (FormulaicError, SyntaxError, TypeError) as error:
        reason = re.sub(r"\x1b\[[0-9;]*m", "", str(error)).splitlines()[0]
        reason = re.sub(r"`_(call|quoted)_\d+_`", "a term", reason)
        raise MdlmissError(
            f"Cannot read {role} {text!r}: {reason} A name with spaces or signs in it goes in backticks."
        ) from None
    if role in ("missing=", "impute="):
        right = tuple(tuple((re.sub(r"^smooth\((.*)\)$", _SPLINE, code), how) for code, how in term) for term in right)
    bare = tuple((f"`{name}`", name) for name in columns if "." in name and f"`{name}`" not in text and name in text)
    return (
        None if left is None else _resolve(left, role, columns, scope, bare),
        replace(_resolve(right, role, columns, scope, bare), vanished=vanished),
    )


@lru_cache(maxsize=256)
def _tokenise(text: str, most: int) -> tuple[_Raw | None, _Raw, tuple[str, ...]]:
    def raw(side: Any) -> _Raw:
        if not isinstance(side, formulaic.SimpleFormula):
            raise SyntaxError("a formula here has one part, with no | in it.")
        return tuple(tuple(restore(f.expr, f.eval_method.value) for f in term.factors) for term in side)

    def restore(code: str, method: str) -> tuple[str, str]:
        if code in calls or re.fullmatch(r"\w+\.(cat|dt)\.\w+", code):
            code, method = calls.get(code, code), "python"
        spell = (lambda name: name) if method == "lookup" else in_code
        return re.sub(r"_quoted_\d+_", lambda match: spell(quoted[match[0]]), code), method

    # formulaic puts backticks back by plain replacement, which turns np.exp(`x`) into np.e`x`p(`x`).
    plain, quoted = hide_backticks(text)
    plain, calls = hide_calls(plain)
    vanished = tuple(restore(base, "python")[0] + power for base, power in check_size(plain, most))
    parsed = formulaic.Formula(plain)
    return (raw(parsed.lhs), raw(parsed.rhs), vanished) if hasattr(parsed, "lhs") else (None, raw(parsed), vanished)


def _resolve(
    raw: _Raw, role: str, columns: Collection[str], scope: Mapping[str, Any], spelt: tuple[tuple[str, str], ...]
) -> Formula:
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
                Factor.column(code)
                if method == "lookup"
                else replace(analyse(code, role, columns, scope, context), spelt=spelt)
                for code, method in term
            )
        )
    return Formula(tuple(terms), role, len(terms) < len(raw), context)


def in_code(name: str) -> str:
    """Spell a column's name as it must stand inside an expression."""
    return f"Q({name!r})" if keyword.iskeyword(name) else name if name.isidentifier() else f"`{name}`"


def syntax_tree(code: str) -> ast.expr:
    """Parse an expression. A name in backticks becomes a Name node that keeps its backticks."""
    plain, quoted = hide_backticks(code)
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
    tree = _Membership().visit(syntax_tree(code))
    nodes = list(ast.walk(tree))
    functions = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
    owners = {id(node.value) for node in nodes if isinstance(node, ast.Attribute)}
    bound = {n.arg for n in nodes if isinstance(n, ast.arg)}
    bound |= {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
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
    for node in nodes:
        if isinstance(node, ast.Call) and called(node) in SPLINES:
            _require_modest_basis(node, role, context)
    variables = list(dict.fromkeys(variables))
    calls = tuple(name for node in nodes if (name := called(node)))
    return Factor(ast.unparse(tree), False, tuple(variables), coded_in(tree, variables), calls)


def coded_in(tree: ast.AST, variables: Collection[str]) -> tuple[str, ...]:
    calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call) and called(node) in CODERS and node.args]
    return tuple(name for node in calls if (name := column_named_by(node.args[0])) and name in variables)


class _Membership(ast.NodeTransformer):
    """Turns what stands for R's a %in% b into a.isin(b)."""

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        if not (isinstance(node.left, ast.BinOp) and column_named_by(node.left.right) == MEMBER):
            return node
        among = ast.List([node.right], ast.Load()) if isinstance(node.right, ast.Constant) else node.right
        return ast.Call(ast.Attribute(node.left.left, "isin", ast.Load()), [among], [])


def _require_modest_basis(call: ast.Call, role: str, context: Mapping[str, Any]) -> None:
    for argument in (*call.args[1:], *(k.value for k in call.keywords if k.arg in ("df", "degree", "knots", "levels"))):
        size = 0
        with suppress(Exception):  # it uses a column, or is wrong in a way that evaluating the term will report
            value = eval(ast.unparse(argument), dict(context))
            size = len(value) if hasattr(value, "__len__") else int(value) * isinstance(value, Integral | float)
        if size > _MOST_BASIS:
            raise MdlmissError(
                f"{called(call)}() in {role} asks for {size:,} columns, and the limit is {_MOST_BASIS:,}. A curve "
                "seldom needs more than 10."
            )


_UNKNOWN = object()


def _meaning(name: str, scope: Mapping[str, Any], *, prefer_callable: bool) -> Any:
    for space in (scope, FUNCTIONS, vars(builtins)):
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
