"""The cells of a text file or a worksheet, before anything is known about their meaning."""

import unicodedata
from dataclasses import dataclass

Cell = str | int | float

_SPACES = {ord(space): " " for space in "\u00a0\u2007\u2009\u202f\u3000"}
_INVISIBLE = {ord(mark): None for mark in "\u200b\ufeff"}


@dataclass(frozen=True)
class Grid:
    """Rows of cells. `numbers[i]` is the line or row at which the user's editor shows `rows[i]`.

    `sep` is None for a worksheet, whose rows all have one length. An empty cell is "".
    """

    rows: list[list[Cell]]
    numbers: list[int]
    sep: str | None

    @property
    def unit(self) -> str:
        return "row" if self.sep is None else "line"


def tidy(text: str) -> str:
    """Trim text, and give one spelling to accents and spaces that look alike."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).translate(_SPACES | _INVISIBLE)
    return text.strip(" \t\r\n\0")


def filled(row: list[Cell]) -> list[int]:
    """Return the positions of the cells that hold something."""
    return [position for position, cell in enumerate(row) if cell != ""]
