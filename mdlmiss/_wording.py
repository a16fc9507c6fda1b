"""Phrases that messages share."""

import difflib
from collections.abc import Iterable


def quoted(names: Iterable[object], most: int = 12) -> str:
    """Return 'a', 'b' and 'c'."""
    items = [f"'{name}'" for name in names]
    if len(items) > most:
        items = [*items[:most], f"{len(items) - most} more"]
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def suggestion(name: object, choices: Iterable[str]) -> str:
    """Return " Did you mean ...?" for the nearest choice, or nothing if none is near."""
    lowered = {choice.lower(): choice for choice in choices}
    nearest = difflib.get_close_matches(str(name).lower(), lowered, n=1, cutoff=0.55)
    return f" Did you mean '{lowered[nearest[0]]}'?" if nearest else ""
