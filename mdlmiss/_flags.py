"""Reword the library's messages for the command, with flags in place of keyword arguments."""

import ast
import re
import shlex
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

from mdlmiss.results._document import Summary

_SWITCHES = {
    "dayfirst": {True: "--day-first", False: "--month-first"},
    "labels": {False: "--no-labels"},
    "keep_default_na": {False: "--no-default-na"},
    "exponentiate": {True: "--exponentiate"},
    "download": {True: "--download"},
}
_PHRASES = {
    "mdlmiss.Strata": "--strata",
    "Strata": "--strata",
    "Known()": "--known",
    "Reference()": "--reference",
    "marginal_effects() with": "Python's marginal_effects() with",
    "sensitivity()": "--deltas",
    "and given in .table": "and given by --format csv",
    "diagnostics()": "diagnostics() in Python",
    "to fit() instead": "instead",
    "where fit() is called": "in the command",
    "read the file with": "pass",
}
_STRING = r"""(?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")"""
_LIST = rf"\[(?:{_STRING}|[^]['\"])*\]"
_VALUE = rf"{_STRING}|{_LIST}|\{{(?:{_STRING}|[^{{}}'\"])*\}}|-?\d+(?:\.\d+)?(?:e[-+]?\d+)?|True|False|None"
_PARTS = (
    rf"call fit\({_STRING}, data, (?P<call>(?:{_STRING}|[^()'\"])*)\)",
    rf"(?<![\w'\"])(?P<phrase>{'|'.join(map(re.escape, _PHRASES))})(?!\w)",
    # Quoted names and the calls in a formula are the user's own words.
    r"""(?<!\w)(?:'.*?'|".*?"|`.*?`)(?!\w)|\w+\((?:[^()]|\((?:[^()]|\([^()]*\))*\))*\)""",
    rf"(?<![-\w.])(?P<name>[a-z]\w*)(?:(?P<equals>=)(?:(?P<value>{_VALUE})|(?![^\s,.;:)]))|(?![\w=(]))(?P<stop>\.$)?",
)


@dataclass(frozen=True)
class Wording:
    """`flags` names the arguments that have one.

    `typed` (formulas, paths) and `columns` are the user's words, and are left as they are.
    """

    flags: Collection[str]
    typed: Collection[str] = ()
    columns: Collection[str] = ()

    def message(self, text: str) -> str:
        """Return, say, "pass --method aipw" for "pass method='aipw'"."""
        own = [words for words in self.typed if not words.isidentifier() and re.search(r"\w", words)]
        own += [name for name in self.columns if "=" in name and name in text]
        kept = [rf"(?<!\w){re.escape(words)}(?!\w)" for words in sorted(own, key=len, reverse=True)]
        return re.sub("|".join([*kept, *_PARTS]), self._reword, text)

    def summary(self, summary: Summary) -> Summary:
        sections = [
            replace(
                section,
                facts=section.facts and {key: self.message(text) for key, text in section.facts.items()},
                paragraphs=[self.message(text) for text in section.paragraphs],
            )
            for section in summary._sections
        ]
        return replace(summary, _sections=sections)

    def _reword(self, found: re.Match[str]) -> str:
        if found["call"]:
            pairs = re.findall(rf"\w+=(?:{_VALUE})", found["call"])
            return "pass " + " ".join(map(self.message, pairs))
        if phrase := found["phrase"]:
            return found[0] if phrase in self.columns else _PHRASES[phrase]
        name, text, stop = found["name"], found["value"], found["stop"] or ""
        if name not in (*self.flags, *_SWITCHES):
            return found[0]
        if not found["equals"] and ("_" not in name or name in self.columns):
            return found[0]
        if text is None:
            return self._flag(name) + stop
        if name in self.columns and name in {"time", "groups"} and text[0] not in "'\"":  # a visit, as in time=4
            return found[0]
        try:
            value = ast.literal_eval(text)
        except (ValueError, SyntaxError):
            return f"{self._flag(name)} {text}{stop}"
        if name in _SWITCHES:
            return _SWITCHES[name].get(value, found[0]) + stop if isinstance(value, bool) else found[0]
        # A full stop would be copied with a code.
        return " ".join([self._flag(name), *map(_quote, _words(value))]) + ("" if name == "na_values" else stop)

    def _flag(self, name: str) -> str:
        if name in _SWITCHES:
            return " or ".join(_SWITCHES[name].values())
        return "--" + name.replace("_", "-")


def _words(value: Any) -> list[str]:
    if isinstance(value, Mapping):
        return [f"{column}={code}" for column, codes in value.items() for code in _words(codes)]
    return [str(item) for item in value] if isinstance(value, list) else [str(value)]


def _quote(word: str) -> str:
    """Quote for a shell, and set a lone mark apart from the sentence's own."""
    if word in (".", ",", ":"):
        return f"'{word}'"
    return f'"{word}"' if "'" in word and not re.search(r'["$`\\!]', word) else shlex.quote(word)
