"""Headings, facts, tables and paragraphs, printed as text, HTML or LaTeX."""

import html
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

_WIDTH, _TABLE_WIDTH, _LONG_CELL = 88, 100, 45
_LATEX = {c: "\\" + c for c in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "`": r"\textasciigrave{}",
}


def number(value: Any, digits: int = 4) -> str:
    """Format a cell: fixed decimals where they show at least two figures, and an exponent elsewhere."""
    if isinstance(value, bool | np.bool_) or not isinstance(value, Real):
        return "" if value is None else str(value)
    if isinstance(value, Integral):
        return f"{value:,}"
    value = float(value)
    if np.isnan(value):
        return ""
    return f"{value:.{digits}f}" if value == 0 or 10.0 ** (1 - digits) <= abs(value) < 1e7 else f"{value:.2e}"


def p_value(value: float) -> str:
    return "<0.001" if value < 0.001 else number(round(value, 3), 4)[:-1]


def latex(text: str) -> str:
    return "".join(_LATEX.get(character, character) for character in text)


@dataclass(frozen=True)
class Section:
    """An optional heading, then any of: facts, a table, and paragraphs."""

    heading: str = ""
    facts: Mapping[str, str] | None = None
    table: pd.DataFrame | None = None
    paragraphs: Sequence[str] = ()

    def grid(self) -> tuple[list[str], list[list[str]]]:
        """Return the table's header and rows as text, with the index in front."""
        assert self.table is not None
        index = self.table.index
        header = [str(name or "") for name in index.names] + [str(column) for column in self.table.columns]
        labels = [label if index.nlevels > 1 else (label,) for label in index]
        percent = [column in ("%", "missing (%)") for column in self.table.columns]
        cells = [
            [f"{value:.1f}" if short else value for value, short in zip(row, percent, strict=True)]
            for row in self.table.itertuples(index=False, name=None)
        ]
        return header, [[*map(str, label), *map(number, row)] for label, row in zip(labels, cells, strict=True)]

    def alignment(self) -> list[str]:
        assert self.table is not None
        return ["left"] * self.table.index.nlevels + ["right"] * self.table.shape[1]


@dataclass(frozen=True, repr=False)
class Summary:
    """A printable report. ``print()`` gives text, and a notebook shows HTML."""

    _title: str
    _sections: Sequence[Section]

    def as_text(self) -> str:
        """Return the report as plain text."""
        blocks = []
        for section in self._sections:
            lines = [section.heading] if section.heading else []
            indent = max(map(len, section.facts or ()), default=0) + 3
            for key, value in (section.facts or {}).items():
                lines.append(_wrap(value, f"{key}:".ljust(indent), " " * indent))
            if section.table is not None:
                lines.append(_text_table(*section.grid(), section.table.index.nlevels))
            blocks.append("\n".join([*lines, *map(_wrap, section.paragraphs)]))
        return f"{self._title}\n{'=' * _WIDTH}\n" + "\n\n".join(filter(None, blocks))

    def as_html(self) -> str:
        """Return the report as HTML, with every name escaped."""
        from tabulate import tabulate

        parts = [f"<h3>{html.escape(self._title)}</h3>"]
        for section in self._sections:
            if section.heading:
                parts.append(f"<h4>{html.escape(section.heading)}</h4>")
            if section.facts:
                facts = list(section.facts.items())
                parts.append(str(tabulate(facts, tablefmt="html", disable_numparse=True, colalign=("left", "left"))))
            if section.table is not None:
                header, rows = section.grid()
                align = section.alignment() if rows else None
                parts.append(str(tabulate(rows, header, tablefmt="html", disable_numparse=True, colalign=align)))
            parts += [f"<p>{html.escape(paragraph)}</p>" for paragraph in section.paragraphs]
        return '<div class="mdlmiss">\n' + "\n".join(parts) + "\n</div>"

    def as_latex(self) -> str:
        """Return the report as LaTeX that needs no packages, with every name escaped."""
        parts = [rf"\noindent\textbf{{{latex(self._title)}}}"]
        for section in self._sections:
            if section.heading:
                parts.append(rf"\noindent\textit{{{latex(section.heading)}}}")
            if section.facts:
                parts.append(_tabular(r"lp{0.7\linewidth}", [_row(pair) for pair in section.facts.items()]))
            if section.table is not None:
                header, rows = section.grid()
                lines = [r"\hline", _row(header), r"\hline", *map(_row, rows), r"\hline"]
                parts.append(_tabular("".join(side[0] for side in section.alignment()), lines))
            parts += [rf"\noindent {latex(paragraph)}" for paragraph in section.paragraphs]
        return "\n\n\\medskip\n".join(parts) + "\n"

    def __str__(self) -> str:
        return self.as_text()

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()


def _text_table(header: list[str], rows: list[list[str]], labels: int) -> str:
    """Keep within the page: wrap long headings and labels, and then put the last columns in a table below."""
    from tabulate import tabulate

    def drawn(columns: list[int], heading: int = 999, label: int = 999) -> str:
        limits = [label if k < labels or len(columns) == labels + 1 else max(label, _LONG_CELL) for k in columns]
        cells = [[_folded(row[k], limit) for k, limit in zip(columns, limits, strict=True)] for row in rows]
        align = ["left" if k < labels else "right" for k in columns] if rows else None
        return tabulate(cells, [_folded(header[k], heading) for k in columns], disable_numparse=True, colalign=align)

    def fits(text: str) -> bool:
        return max(map(len, text.splitlines()), default=0) <= _TABLE_WIDTH

    every = list(range(len(header)))
    for limits in ((999, 999), (20, 999), (12, 60), (12, 40), (12, 30)):
        if fits(text := drawn(every, *limits)):
            return text
    parts, first = [], labels
    while first < len(header):
        last = first + 1
        while last < len(header) and fits(drawn([*every[:labels], *every[first : last + 1]], 20, 40 // labels)):
            last += 1
        parts.append(drawn([*every[:labels], *every[first:last]], 20, 40 // labels))
        first = last
    return "\n\n".join(parts)


def _folded(text: str, width: int) -> str:
    """Break a long name after a colon or a space if it has one."""
    if len(text) <= width:
        return text
    place = max(text.rfind(mark, width // 3, width) for mark in ": ") + 1 or width
    return f"{text[:place].rstrip()}\n{_folded(text[place:], width)}"


def _wrap(text: str, first: str = "", rest: str = "") -> str:
    return textwrap.fill(
        text,
        _WIDTH,
        initial_indent=first,
        subsequent_indent=rest,
        break_long_words=False,
        break_on_hyphens=False,
    )


def _row(cells: Sequence[str]) -> str:
    return " & ".join(map(latex, cells)) + r" \\"


def _tabular(columns: str, lines: Sequence[str]) -> str:
    return "\n".join([rf"\noindent\begin{{tabular}}{{{columns}}}", *lines, r"\end{tabular}"])
