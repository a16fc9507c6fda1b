"""Read a data frame that R's saveRDS() wrote."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mdlmiss.errors import MdlmissError
from mdlmiss.files._extras import reader
from mdlmiss.files._header import column_names

_UTF8, _LATIN1 = 8, 4  # R's marks on a string


def read_rds(raw: bytes, encoding: str | None, notes: list[str]) -> tuple[pd.DataFrame, Mapping[str, Mapping]]:
    """Return the table, and the value labels that haven keeps.

    rdata parses the file. Its converter is not used, since it turns dates into plain numbers with a warning.
    """
    with reader("rdata", "rds") as rdata:
        parsed = rdata.parser.parse_data(raw, extension=".rds")
        table, encoding = parsed.object, encoding or parsed.extra.encoding or "utf-8"
        about = _attributes(table)
        if "data.frame" not in _classes(about):
            raise MdlmissError("this R object is not a data frame. Convert it with as.data.frame(), and save it again.")
        names = column_names([name or f"column_{j + 1}" for j, name in enumerate(_vector(about["names"], encoding))])
        columns, labels = {}, {}
        for name, stored in zip(names, table.value, strict=True):
            own = _attributes(stored)
            is_matrix = "dim" in own and np.prod(own["dim"].value[1:]) != 1
            if is_matrix or stored.info.type.name not in {"LGL", "INT", "REAL", "STR"}:
                notes.append(f"column {name!r} is not a plain vector, and was left out.")
                continue
            columns[name] = _column(_vector(stored, encoding), own, encoding)
            if "labels" in own and (texts := _attributes(own["labels"]).get("names")):
                labels[name] = dict(zip(_vector(own["labels"], encoding), _vector(texts, encoding), strict=True))
        frame = pd.DataFrame(columns)
        if about["row.names"].info.type.name == "STR" and "row_names" not in frame:
            frame.insert(0, "row_names", _vector(about["row.names"], encoding))
        return frame, labels


def _attributes(stored: Any) -> dict[str, Any]:
    found, pair = {}, stored.attributes
    while pair is not None and pair.info.type.name == "LIST":
        symbol = pair.tag.referenced_object or pair.tag
        found[symbol.value.value.decode("latin-1")], pair = pair.value
    return found


def _classes(attributes: Mapping[str, Any]) -> set[str]:
    return set(_vector(attributes["class"], "latin-1")) if "class" in attributes else set()


def _vector(stored: Any, encoding: str) -> pd.Series:
    kind = stored.info.type.name
    if kind == "STR":
        return pd.Series([_text(item, encoding) for item in stored.value], dtype=object)
    if kind == "REAL":
        return pd.Series(np.asarray(stored.value, float))
    values = pd.Series(np.ma.filled(np.ma.asarray(stored.value).astype(float), np.nan))
    return values.astype("boolean" if values.hasnans else bool) if kind == "LGL" else values


def _text(stored: Any, encoding: str) -> str | None:
    if stored.value is None:
        return None
    try:
        return stored.value.decode(
            "utf-8" if stored.info.gp & _UTF8 else "cp1252" if stored.info.gp & _LATIN1 else encoding
        )
    except UnicodeDecodeError:
        raise MdlmissError(f"the file's text is not {encoding}. Name its code page, as in encoding='cp1252'.") from None


def _column(values: pd.Series, attributes: Mapping[str, Any], encoding: str) -> pd.Series:
    classes = _classes(attributes)
    if "factor" in classes:
        levels = _vector(attributes["levels"], encoding)
        texts = levels.reindex(values.fillna(0).astype(int) - 1).to_numpy()
        return pd.Series(pd.Categorical(texts, levels.dropna().unique().tolist(), "ordered" in classes))
    if "integer64" in classes:
        whole = values.to_numpy().view(np.int64)
        return pd.Series(whole, dtype="Int64").mask(whole == np.iinfo(np.int64).min)
    if values.dtype == float:
        values = values.mask(values.isna())  # R's NA is a signalling NaN, at which numpy warns
    if classes & {"Date", "POSIXct"}:
        microseconds = values.where(np.isfinite(values)) * (86_400e6 if "Date" in classes else 1e6)
        moments = pd.Series(microseconds.fillna(0).round().to_numpy(np.int64).view("datetime64[us]"))
        moments = moments.where(microseconds.notna())
        zone = _vector(attributes["tzone"], encoding)[0] if "tzone" in attributes else None
        return moments.dt.tz_localize("UTC").dt.tz_convert(zone).dt.tz_localize(None) if zone else moments
    if "na_values" in attributes:
        values = values.mask(values.isin(_vector(attributes["na_values"], encoding)))
    if "na_range" in attributes:
        values = values.mask(values.between(*_vector(attributes["na_range"], encoding)))
    return values
