"""Read numbers written with either decimal mark."""

import re
from collections.abc import Iterable, Mapping, Sequence

from mdlmiss.errors import MdlmissError
from mdlmiss.files._grid import Cell

MARKS = (".", ",")

# Full-width forms, typographic minus signs and the curly apostrophe.
_ASCII = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | {0x2212: 45, 0x2013: 45, 0x2019: 39}


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+"
    number = rf"(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:e[+-]?\d+)?"
    return re.compile(rf"[+-]?(?:{number}|inf|infinity)", re.ASCII | re.IGNORECASE)


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_TO_PYTHON = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}
_DECORATED = re.compile(r"[-<>=≤≥~($€£ ]*\d[\d., ]*[-+%)*$€£ ]*")


def parse(cell: Cell, decimal: str) -> float | None:
    """Return the cell's value under a decimal mark, or None if it is then not a number."""
    if not isinstance(cell, str):
        return cell
    if not cell.isascii():
        cell = cell.translate(_ASCII)
    return float(cell.translate(_TO_PYTHON[decimal])) if _PATTERNS[decimal].fullmatch(cell) else None


def is_number(cell: Cell) -> bool:
    """Tell whether the cell is a number under either decimal mark."""
    return parse(cell, ".") is not None or parse(cell, ",") is not None


def resembles_number(cell: Cell) -> bool:
    """Tell whether the cell is a number, or one with a sign attached, such as <5, 12% or (4.5)."""
    return is_number(cell) or bool(_DECORATED.fullmatch(str(cell)))


def is_word(cell: Cell) -> bool:
    """Tell whether the cell is neither like a number nor a usual spelling of a gap."""
    return not resembles_number(cell) and str(cell).lower() not in {".", "na", "n/a", "nan", "#n/a"}


def parse_all(cells: Iterable[Cell], decimal: str) -> list[float] | None:
    """Return every cell's value, or None if any is not a number."""
    values = []
    for cell in cells:
        if (value := parse(cell, decimal)) is None:
            return None
        values.append(value)
    return values


def read_numbers(
    columns: Mapping[str, Sequence[Cell]], decimal: str | None, sep: str | None, notes: list[str]
) -> dict[str, list[float]]:
    """Return the values of the columns that are wholly numbers.

    A column such as 1.250, 12.500 reads two ways. It takes the decimal mark that the other columns prove.
    """
    numbers: dict[str, list[float]] = {}
    undecided: dict[str, dict[str, list[float]]] = {}
    proof: dict[str, str] = {}
    for name, cells in columns.items():
        marks: Sequence[str] = [decimal] if decimal else MARKS if _first_marked(cells) else ["."]
        readings = {mark: values for mark in marks if (values := parse_all(cells, mark)) is not None}
        if len(readings) == 2:
            undecided[name] = readings
        for mark, values in readings.items():
            numbers[name] = values
            if len(readings) == 1 and len(marks) == 2:
                proof.setdefault(mark, name)
    if len(proof) == 2:
        notes.append(
            f"{proof['.']!r} has decimal points and {proof[',']!r} has decimal commas. Both were read as "
            "numbers. If one holds codes, pass decimal='.' or decimal=',' for the other."
        )
    for name, readings in undecided.items():
        example = _first_marked(columns[name])
        evidence = set(proof) | ({"."} if sep in {",", " "} and "." in example else set())
        if len(evidence) != 1:
            raise MdlmissError(
                f"{example!r} in column {name!r} could be {parse(example, '.'):g} or "
                f"{parse(example, ','):g}, and the other columns do not settle which. "
                "Pass decimal='.' or decimal=','."
            )
        numbers[name] = readings[evidence.pop()]
    return numbers


def _first_marked(cells: Iterable[Cell]) -> str:
    return next((cell for cell in cells if isinstance(cell, str) and ("." in cell or "," in cell)), "")
