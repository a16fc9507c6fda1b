"""The text of a formula: R's spellings that formulaic lacks, and a bound on its size before it is expanded."""

import ast
import re
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from math import comb
from typing import Any

from formulaic.parser import DefaultFormulaParser

from mdlmiss.errors import MdlmissError

MOST_COLUMNS = 10_000
_MOST_PRODUCTS = 200_000
MEMBER = "_member_"  # a %in% b is written a @ _member_ @ b until it is parsed, which gives it R's precedence
_QUOTED = re.compile(r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|`([^`]*)`""")
_TOKEN = re.compile(rf"{_QUOTED.pattern}|(?P<open>[\w.]\s*\(|[{{\[])|(?P<group>\()|(?P<close>[)}}\]])")


def most_columns(rows: int) -> int:
    """Return the limit on a formula's size. Up to 1,000, a lack of rows is left for a more exact message."""
    return min(MOST_COLUMNS, max(rows, 1000))


def hide_backticks(code: str) -> tuple[str, dict[str, str]]:
    """Swap each name in backticks for a placeholder. Return the code, and the names by placeholder."""
    quoted: dict[str, str] = {}

    def hide(match: re.Match[str]) -> str:
        if match[1]:
            return match[1]
        return f" {quoted.setdefault(match[2], f'_quoted_{len(quoted)}_')} "

    return _QUOTED.sub(hide, code).strip(), {key: name for name, key in quoted.items()}


def outside_quotes(text: str, change: Callable[[str], str]) -> str:
    pieces, at = [], 0
    for match in _QUOTED.finditer(text):
        pieces += [change(text[at : match.start()]), match[0]]
        at = match.end()
    return "".join([*pieces, change(text[at:])])


def _split(text: str) -> list[str]:
    """Return the formula's own text and the Python inside its calls, in turn."""
    pieces: list[str] = []
    at = depth = 0
    for match in _TOKEN.finditer(text):
        if depth == 0 and match["open"]:
            pieces, at, depth = [*pieces, text[at : match.end()]], match.end(), 1
        elif depth:
            depth += bool(match["open"] or match["group"]) - bool(match["close"])
            if depth == 0:
                pieces, at = [*pieces, text[at : match.start()]], match.start()
    return [*pieces, text[at:]]


def hide_calls(plain: str) -> tuple[str, dict[str, str]]:
    """Swap each call, with any methods chained to it, for a placeholder. formulaic ends a call at its first )."""
    calls: dict[str, str] = {}
    pieces = _split(plain)
    text, code = "", ""
    for k in range(0, len(pieces) - 1, 2):
        before, after = pieces[k][1:] if code else pieces[k], pieces[k + 2]
        if not code:
            start = re.search(r"(_quoted_\d+_ +(?=\.))?[^\W\d]?[\w.]*\s*[(\[]$", before)
            if start is None or not start[0].strip("([ "):  # braces, which formulaic reads itself
                text += before + pieces[k + 1]
                continue
            text, before = text + before[: start.start()], start[0]
        code += before + pieces[k + 1] + after[:1]
        if not re.fullmatch(r".[\w.]*[(\[]", after) or k + 3 == len(pieces):
            tail = re.match(r"(\.\w+)*", after[1:])
            assert tail is not None
            spelt = ast.unparse(ast.parse(code + tail[0], mode="eval"))
            text += f" {calls.setdefault(spelt, f'_call_{len(calls)}_')} "
            pieces[k + 2], code = after[1 + tail.end() :], ""
    return text + pieces[-1], {key: spelt for spelt, key in calls.items()}


def from_r(text: str, columns: Collection[str], dot: Sequence[str], is_boolean: Callable[[str], bool]) -> str:
    """Spell out `.`, %in%, ^ as a power, and names with dots in them."""
    dotted = sorted((name for name in columns if re.fullmatch(r"[^\W\d]\w*\.[\w.]*", name)), key=len, reverse=True)
    names = re.compile(rf"(?<![\w.])({'|'.join(map(re.escape, dotted)) or '(?!)'})(?!\w|\s*\()")

    def everything_else(_: re.Match[str]) -> str:
        return (
            "("
            + (" + ".join(name if re.fullmatch(r"[^\W\d][\w.]*", name) else f"`{name}`" for name in dot) or "1")
            + ")"
        )

    def in_formula(part: str) -> str:
        if "|" in part:
            raise MdlmissError(
                f"Cannot read the formula {text!r}: it has one part, with no | in it. There are no random effects. "
                "For subjects or clusters, in place of (1 | id), pass groups='id'."
            )
        part = re.sub(r"(?<![\w.])as\.factor(?=\s*\()", "factor", part.replace("%in%", ":"))
        return re.sub(r"(?<![\w.)\]])\.(?![\w.])", everything_else, part)

    def in_python(code: str) -> str:
        code = outside_quotes(code, lambda part: names.sub(r"`\1`", part).replace("%in%", f"@ {MEMBER} @"))
        code = outside_quotes(code, lambda part: re.sub(r"(?<![\w.])as\.factor\b", "factor", part))
        return code if _is_exclusive_or(code, is_boolean) else outside_quotes(code, lambda s: s.replace("^", "**"))

    return "".join(in_python(s) if k % 2 else outside_quotes(s, in_formula) for k, s in enumerate(_split(text)))


def _is_exclusive_or(code: str, is_boolean: Callable[[str], bool]) -> bool:
    """Say whether every ^ has a truth value on its right, and so is Python's."""
    plain, quoted = hide_backticks(code)
    with suppress(SyntaxError):
        nodes = ast.walk(ast.parse(f"f({plain})"))
        rights = [node.right for node in nodes if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor)]
        return all(
            is_boolean(quoted.get(node.id, node.id)) if isinstance(node, ast.Name) else isinstance(node, ast.Compare)
            for node in rights
        )
    return False


def check_size(plain: str, most: int) -> list[tuple[str, str]]:
    """Refuse a formula that has too many terms to write out. Return each single term that is raised, and its power."""
    order, stack, vanished = [], [DefaultFormulaParser().get_ast(plain)], []
    while stack:
        order.append(node := stack.pop())
        stack += getattr(node, "args", ())
    sizes: dict[int, int] = {}
    for node in reversed(order):
        symbol, parts = _symbol(node), [sizes[id(part)] for part in getattr(node, "args", ())]
        size = max(sum(parts), 1)
        if symbol in ("**", "^") and str(node.args[1]).isdigit():
            power = int(str(node.args[1]))
            vanished += [(str(node.args[0]), f"{symbol}{power}")] if power > 1 and not _symbol(node.args[0]) else []
            feasible = power <= 64 and parts[0] ** power <= _MOST_PRODUCTS
            size = sum(comb(parts[0], k + 1) for k in range(power)) if feasible else MOST_COLUMNS + 1
        elif symbol in ("*", ":"):
            size = parts[0] * parts[1] + size * (symbol == "*")
        if size > most:
            raise MdlmissError(
                f"The formula expands too far: the limit for these rows is {most:,} terms, and "
                f"{_MOST_PRODUCTS:,} products in a power. Use + in place of *, or low orders, as in (a + b + c)**2."
            )
        sizes[id(node)] = size
    return vanished


def _symbol(node: Any) -> str:
    return node.operator.symbol if hasattr(node, "operator") else ""
