"""Point out values that look like codes for a gap. None is ever blanked on suspicion."""

import re
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

_MARKERS = re.compile(r"na|\\N|\?+|[-\u2010-\u2015\u2212]+|\.\.+|-?9{2,}|#(NULL|DIV/0|VALUE|REF|NUM|NAME)[!?]")
_PHRASES = re.compile(
    r"null|miss|missing( data| values?)?|(system|data) missing|n\.[ad]|n ?/ ?[adk]|d ?/? ?k|dk ?/ ?(na|rf|ref)"
    r"|unk|unknown|unsure|undisclosed|unanswered|unavailable|unrecorded|unreported|unspecified|inapplicable"
    r"|(refus(ed?|al)|declined?|(prefer(s|red)?|ch(o|oo)se|(would )?rather) not)"
    r"( (to )?(say|answer|state|respond|disclose|specify))?|skipped|blank|illegible"
    r"|(i )?(do|does|did) ?n[o']?t (know|answer|remember|recall|respond|apply|(want|wish) to (say|answer))"
    r"|can ?(no|')?t (say|tell|remember|recall)|no (answer|data|reply|information|response given)"
    r"|not (known|sure|applicable|available|answered|asked|ascertained|assessed|collected|done|given|measured"
    r"|provided|recorded|reported|specified|stated|tested|in universe)"
    r"|keine angabe|unbekannt|weiss nicht|ne sai[st] pas|inconnue?|refus|no sabe|no contesta|desconocid[oa]|onbekend"
)
_NINES = [
    sign * float(code)
    for sign in (1, -1)
    for n in range(2, 9)
    for code in ("9" * n, "8" * n, "7" * n, "9" * (n - 1) + "8", "9" * (n - 1) + "7", "9" * n + ".9")
]
_SHORT = 20
_CODES = np.unique([*_NINES, *np.array(_NINES, np.float32), -9, -8, -7])


def means_gap(text: str) -> bool:
    """Tell whether a label or category says that there is no answer, as "8. Don't know/Refused" does."""
    if len(text) > 60:
        return False
    if _MARKERS.fullmatch(text):
        return True
    plain = re.sub(
        r"^[(\[<]?(-?\d+[-.:=)\] ]+)?|[-:=( ]+-?\d+\)?$|[)\]>!]$", "", text.casefold().replace("\u2019", "'")
    )
    parts = [plain, *re.split(r"[/,]| or ", plain)]
    return any(_PHRASES.fullmatch(part.replace("_", " ").strip().rstrip(".")) for part in parts)


def suspect_texts(levels: Sequence[str]) -> list[str]:
    """Return the categories that may stand for a gap."""
    if len(levels) > 20:  # then "99" and "P17" are identifiers
        levels = [text for text in levels if not text[-1:].isdigit() or text[0] == "-"]
    spared = set()
    if "-" in levels and any(set(text) == {"+"} for text in levels):  # a test result
        spared.add("-")
    if "DK" in levels and all(len(text) == 2 and text.isupper() for text in levels):  # Denmark
        spared.add("DK")
    return [text for text in levels if text not in spared and means_gap(text)]


def note_suspects(name: str, column: pd.Series, notes: list[str], spared: Collection[float] = ()) -> None:
    """Add a note if the column holds what studies use as codes for a gap."""
    if column.dtype.kind in "iuf":
        values = column.to_numpy() if isinstance(column.dtype, np.dtype) else column.dropna().to_numpy()
        note_codes(name, [code for code in _suspect_numbers(values) if code not in spared], notes)
    elif column.dtype.kind == "O":
        distinct = column.dropna().unique() if pd.api.types.infer_dtype(column) in {"string", "categorical"} else []
        note_codes(name, suspect_texts([value for value in distinct if isinstance(value, str)]), notes)


def note_codes(name: str, codes: list[str] | list[float], notes: list[str]) -> None:
    if codes:
        notes.append(
            f"column {name!r} holds {' and '.join(map(repr, codes))}, which may stand for a gap but was "
            f"read as a real value. If it is a gap, pass na_values={{{name!r}: {codes!r}}}."
        )


def _suspect_numbers(values: np.ndarray) -> list[float]:
    """Return the usual codes that stand apart from the column's other values, or pile up among them."""
    if len(np.unique(values[: 10 * _SHORT])) > 2 * _SHORT:  # a long sort is needless if no code is within range
        least, most = np.fmin.reduce(values), np.fmax.reduce(values)
        if least != -1 and least > -np.inf and not ((least <= _CODES) & (most >= _CODES)).any():
            return []
    ordered = np.sort(values)
    if ordered.dtype.kind == "f":
        ordered = ordered[np.searchsorted(ordered, -np.inf, "right") : np.searchsorted(ordered, np.inf)]
    candidates = _CODES if ordered.dtype.kind == "f" else _CODES[_CODES % 1 == 0].astype(np.int64)
    counts = np.searchsorted(ordered, candidates, "right") - np.searchsorted(ordered, candidates)
    codes = dict(zip(candidates[counts > 0].tolist(), counts[counts > 0].tolist(), strict=True))
    rest = _lowest(ordered, codes)
    if len(rest) < 2:
        return [_plain(code) for code in codes if code < -9 or code > 900]
    end = len(ordered)
    while ordered[end - 1] in codes:
        end -= codes[ordered[end - 1]]
    levels = list(rest)
    low, high = levels[0], float(ordered[end - 1])
    suspects = []
    for code, count in codes.items():
        stands_apart = max(low - code, code - high) > (0.15 if count >= 3 else 0.5) * (high - low)
        if code < 0 <= low or stands_apart or (count > 10 and not _has_run(ordered, -((5 - count) // 5), codes)):
            suspects.append(code)
    if low == -1 and len(rest) > 5 and levels[1] >= 0 and high >= 10:
        suspects.append(-1)
    elif len(rest) <= _SHORT and all(level.is_integer() for level in levels):
        scale = {int(level): count for level, count in rest.items()}
        suspects += _below_scale(scale) + _above_scale(scale)
    return [_plain(code) for code in sorted(suspects)]


def _lowest(ordered: np.ndarray, codes: Collection[float]) -> dict[float, int]:
    """Count the lowest values other than the codes: one more of them than a short scale has."""
    counts: dict[float, int] = {}
    start = 0
    while start < len(ordered) and len(counts) <= _SHORT:
        end = int(np.searchsorted(ordered, ordered[start], "right"))
        if ordered[start] not in codes:
            counts[float(ordered[start])] = end - start
        start = end
    return counts


def _has_run(ordered: np.ndarray, length: int, codes: Collection[float]) -> bool:
    """Tell whether a value other than the codes occurs `length` times."""
    repeats = ordered[length - 1 :] == ordered[: len(ordered) - length + 1]
    for code in codes:
        repeats[np.searchsorted(ordered, code) : np.searchsorted(ordered, code, "right")] = False
    return bool(repeats.any())


def _below_scale(counts: dict[int, int]) -> list[int]:
    """Find -1 beside 0, 1, 2, or -1 and -2 beside 1, 2, 3. A scale centred on 0 has neither."""
    negative = [level for level in counts if level < 0]
    scale = [level for level in counts if level >= 0]
    if not negative or len(scale) < 2 or scale[0] > 1 or scale[-1] <= -negative[0] or scale[1] - scale[0] > 1:
        return []
    return negative if negative == [-1] or (0 not in counts and negative[0] >= -6) else []


def _above_scale(counts: dict[int, int]) -> list[int]:
    """Find 7, 8 and 9 beyond the end of a short scale, unless they are the thin tail of a count."""
    levels = list(counts)
    breaks = [k for k in range(2, len(levels)) if levels[k] >= 7 and levels[k] - levels[k - 1] > 1]
    if not breaks or levels[-1] > 9:
        return []
    scale, codes = levels[: breaks[0]], levels[breaks[0] :]
    scale = [level for level in scale if level not in _below_scale(counts)]
    if len(scale) < 2:
        return []
    top = scale[-1]
    unused = top - scale[0] + 1 - len(scale)
    if not unused and codes == [9] and top <= 5:
        return codes
    # A level may go unused in a sample, but 1, 2, 4, 8 and 0, 1, 3, 7 are doses or days.
    sampled = unused == 1 and len(scale) >= 3 and 9 in codes and max(counts.values()) > 1
    if scale[0] > 2 or (unused and not sampled):
        return []
    mode = max(scale, key=counts.__getitem__)
    fades = len(scale) >= 4 and counts[top] <= min(counts[mode] / 3, 12) and (scale[0] == 0 or mode <= 2)
    stragglers = sum(counts[code] for code in codes) <= min(counts[top] + 1, 3)
    return [] if fades and stragglers and codes[0] - top <= 3 else codes


def _plain(code: float) -> float:
    return int(code) if code == int(code) else round(float(code), 1)
