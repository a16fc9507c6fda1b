"""Read the formats that record their own column types: Stata, SPSS, SAS, R and Parquet."""

from collections import Counter
from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from mdlmiss.errors import MdlmissError
from mdlmiss.files._extras import reader
from mdlmiss.files._gaps import Gaps, NaValues, gaps_by_column
from mdlmiss.files._grid import tidy
from mdlmiss.files._header import column_names
from mdlmiss.files._numbers import is_number
from mdlmiss.files._rds import read_rds
from mdlmiss.files._suspects import means_gap, note_codes, note_suspects
from mdlmiss.files._transport import one_member
from mdlmiss.files._values import as_numbers, note_text

Labels = Mapping[Any, str]

READSTAT = {
    "Stata": "read_dta",
    "SPSS": "read_sav",
    "SPSS portable": "read_por",
    "SAS": "read_sas7bdat",
    "SAS transport": "read_xport",
}


def read_stored(
    path: Path, stream: IO[bytes], kind: str, encoding: str | None, sheet: str | None, notes: list[str]
) -> tuple[pd.DataFrame, Mapping[str, Labels]]:
    """Return the table as the file stores it, and its value labels by column."""
    if kind == "rds":
        return read_rds(stream.read(), encoding, notes)
    return _read_parquet(stream) if kind == "Parquet" else _read_stat(path, kind, encoding, sheet)


def clean_stored(
    raw: pd.DataFrame, value_labels: Mapping[str, Labels], na_values: NaValues, keep_default_na: bool, notes: list[str]
) -> tuple[pd.DataFrame, dict[str, Gaps]]:
    """Return the table and its columns' gaps. Text stays text; gaps and labels are applied."""
    if raw.empty:
        raise MdlmissError("the file has no records. Save or export the table again.")
    names = column_names([str(name) for name in raw.columns])
    gaps = gaps_by_column(names, na_values, keep_default_na)
    columns = {}
    for name, (stored, column) in zip(names, raw.items(), strict=True):
        column = _clean(name, column, gaps[name], notes)
        if stored in value_labels:
            column = _label(name, column, value_labels[stored], gaps[name], notes)
        else:
            note_suspects(name, column, notes)
        columns[name] = column
    return pd.DataFrame(columns), gaps


def _read_parquet(file: IO[bytes]) -> tuple[pd.DataFrame, Mapping[str, Labels]]:
    with reader("pyarrow", "Parquet"):
        frame = pd.read_parquet(file, engine="pyarrow")
        is_column = all(name is not None and name not in frame for name in frame.index.names)
        return frame.reset_index(drop=not is_column), {}


def _read_stat(
    path: Path, kind: str, encoding: str | None, sheet: str | None
) -> tuple[pd.DataFrame, Mapping[str, Labels]]:
    source = one_member(path, sheet) if kind == "SAS transport" else nullcontext(path)
    with source as path, reader("pyreadstat", kind) as pyreadstat:
        options = {"encoding": encoding} if encoding else {}
        try:
            frame, metadata = getattr(pyreadstat, READSTAT[kind])(str(path), **options)
        except UnicodeDecodeError:
            raise MdlmissError(
                "the file's text is not UTF-8 and its code page is not recorded. Name it, as in encoding='cp1252'."
            ) from None
    return frame, metadata.variable_value_labels


def _clean(name: str, column: pd.Series, gaps: Gaps, notes: list[str]) -> pd.Series:
    if isinstance(column.dtype, pd.CategoricalDtype):
        uses = column.value_counts(sort=False)
        for level, count in uses.items():
            gaps.count(tidy(level) if isinstance(level, str) else level, count)
        levels = _clean(name, pd.Series(column.cat.categories), replace(gaps, codes={}), notes)
        values = levels.reindex(column.cat.codes).to_numpy()
        return pd.Series(pd.Categorical(values, levels.dropna().unique(), column.cat.ordered))
    content = pd.api.types.infer_dtype(column, skipna=True)
    if content == "integer" and column.dropna().abs().max() >= 2**53:
        for number in gaps.numbers:
            gaps.count(number, column.isin([number]).sum())
        return column.mask(column.isin(gaps.numbers))
    if content in {"integer", "floating", "mixed-integer-float", "decimal", "empty"}:
        return as_numbers(column.to_numpy(float, na_value=np.nan, copy=True), gaps)
    if content == "boolean" and column.hasnans:
        return column.astype("boolean")
    if content == "date":
        return pd.Series(column.where(column.notna(), None).to_numpy().astype("datetime64[us]"))
    if content == "string":
        spelled = {text: tidy(text) for text in column.dropna().unique()}
        kept = {text: tidied for text, tidied in spelled.items() if tidied not in gaps}
        for text in spelled.keys() - kept.keys():
            gaps.count(spelled[text], (column == text).sum())
        texts = list(dict.fromkeys(kept.values()))
        note_text(name, texts, notes)
        if all(map(is_number, texts)) and not all(text.isdigit() for text in texts):
            notes.append(
                f"column {name!r} holds numbers such as {texts[0]!r}, but the file stores them as text, so "
                "they are categories. If they are measurements, convert the column to numbers."
            )
        return column.map(kept)
    return column


def _label(name: str, column: pd.Series, labels: Labels, gaps: Gaps, notes: list[str]) -> pd.Series:
    """Return categories in the order of their codes if each value has a label, unless they are 0 and 1."""
    labels = {code: tidy(text) for code, text in labels.items()}
    for code, text in labels.items():
        if text and text in gaps:
            gaps.count(text, (found := column.isin([code])).sum())
            column = column.mask(found)
    present = sorted(column.dropna().unique().tolist())
    named = {code: labels[code] for code in present if labels.get(code)}
    unanswered = {code: text for code, text in named.items() if means_gap(text)}
    # A label such as "Other" explains a 9, but -99 is suspect whatever its label says.
    explained = [code for code in named if code in unanswered or code in range(-1, 10)]
    note_suspects(name, column, notes, explained)
    binary = set(present) <= {0, 1}
    if binary or len(named) == len(present):
        note_codes(name, list(dict.fromkeys(unanswered.values())), notes)
    if binary:
        return column
    if len(named) < len(present):
        if named:
            listed = ", ".join(
                f"{code} ({text})" for code, text in list((unanswered | named).items())[: max(len(unanswered), 5)]
            )
            advice = "List any that mean a gap in na_values"
            if unanswered:
                advice = f"If they are gaps, pass na_values={{{name!r}: {list(dict.fromkeys(unanswered.values()))!r}}}"
            notes.append(
                f"column {name!r} labels only some of its values, and keeps them all as codes: {listed}. "
                f"{advice}; labels=False silences this."
            )
        return column
    uses = Counter(named.values())
    named = {code: text if uses[text] == 1 else f"{text} ({code})" for code, text in named.items()}
    return pd.Series(pd.Categorical(column.map(named), list(named.values())))
