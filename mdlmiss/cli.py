"""The mdlmiss command. Its flags are public; this module's functions, apart from main(), are not."""

import argparse
import codecs
import contextlib
import gc
import inspect
import io
import json
import os
import re
import sys
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import mdlmiss
from mdlmiss._arguments import MODEL_FLAGS, OPTIONS, READING, VISITS, command_parser, option_value
from mdlmiss._flags import Wording
from mdlmiss._wording import counted, quoted, suggestion
from mdlmiss.errors import MdlmissError, MdlmissWarning
from mdlmiss.files._gaps import TypedCodes
from mdlmiss.files._read import Loaded, load
from mdlmiss.files._write import write_csv
from mdlmiss.results._document import Section, Summary
from mdlmiss.results._sensitivity import Sensitivity
from mdlmiss.studies._published import ANALYSES
from mdlmiss.studies._reproduce import reproduce, require_analysis

__all__ = ["main"]

_FACTS = ("problem", "method", "cov_type", "nobs", "n_incomplete", "n_groups", "converged")
_FACTS_OF_SOME = ("sigma", "sigma_se", "llf", "aic")


class _Reporter:
    """Writes to standard error, a line for each message, with flags where the library names arguments."""

    def __init__(self, given: argparse.Namespace) -> None:
        values = vars(given)
        typed = [value for value in values.values() if isinstance(value, str)]
        typed += [os.path.basename(values["file"])] if "file" in values else []
        flags = values.keys() - {"run", "formula", "file", "design", "names", "option"}
        self.wording = Wording(flags, typed)
        self._said: set[str] = set()

    def say(self, kind: str, message: object) -> None:
        line = " ".join(["mdlmiss:", f"{kind}:", *self.wording.message(str(message)).split()])
        if line not in self._said:
            print(line, file=sys.stderr)
        self._said.add(line)

    def warn(self, message: Warning | str, *_: Any, **__: Any) -> None:
        self.say("warning", message)


def _load(given: argparse.Namespace, reporter: _Reporter) -> Loaded:
    """Read the file, and say what each code blanked."""
    codes = TypedCodes(given.na_values or ())
    data = load(given.file, na_values=codes, **{name: getattr(given, name) for name in READING})
    columns = list(data.frame.columns)
    reporter.wording = replace(reporter.wording, columns=columns, typed=[*reporter.wording.typed, *codes])
    idle = []
    for code, counts in data.blanked.items():
        if counts:
            where = ", ".join(f"{count:,} in {name!r}" for name, count in counts.items())
            reporter.say("note", f"na_values={code!r} blanked {counted(sum(counts.values()), 'value')} ({where}).")
            continue
        if (named := re.match(r"(\w[^=<>]*)=", code)) and not any(code.startswith(f"{name}=") for name in columns):
            hint = suggestion(named[1], columns) or f" The columns are {quoted(columns)}."
            raise MdlmissError(f"na_values={code!r} names {named[1]!r}, which is not a column.{hint}")
        idle.append(f"na_values={code!r} blanked 0 values. Check its spelling, and put spaces between codes.")
    data = replace(data, notes=[*data.notes, *idle])
    for note in data.notes:  # now, since they may explain why the fit fails
        reporter.warn(note)
    return data


def _fit(given: argparse.Namespace, reporter: _Reporter) -> None:
    names = (*MODEL_FLAGS, *OPTIONS, *VISITS)
    arguments = {name: value for name in names if (value := getattr(given, name)) is not None}
    declared: dict[str, Any] = {} if given.known is None else {"missing": mdlmiss.Known(given.known)}
    if given.strata or given.cuts or given.by or given.probs:
        declared["selection"] = mdlmiss.Strata(given.cuts, given.by, given.probs)
    if given.reference:
        declared["mechanism"] = mdlmiss.Reference(given.reference[0], given.reference[1], given.strategy or "jump")
    for flag, needed in {
        "strategy": "reference",
        **dict.fromkeys(["where", "variable", "tipping_point"], "deltas"),
    }.items():
        if getattr(given, flag) and not getattr(given, needed):
            raise MdlmissError(f"--{flag.replace('_', '-')} needs --{needed}. Add it.")
    for name in declared.keys() & arguments.keys():
        raise MdlmissError(f"--{name} and the flags that replace it were both given. Keep one.")
    if given.survey_strata or given.psu:
        if given.weights is None:
            raise MdlmissError("--survey-strata and --psu need --weights. Add it.")
        arguments["weights"] = mdlmiss.Survey(given.weights, given.survey_strata, given.psu)
    for option in given.option:
        name, equals, text = option.partition("=")
        if not equals or name in inspect.signature(mdlmiss.fit).parameters:
            raise MdlmissError(f"--option takes NAME=VALUE for an option of the method, not '{option}'.")
        arguments[name.replace("-", "_")] = option_value(text)
    data = _load(given, reporter)
    results = _in_empty_scope(mdlmiss.fit, given.formula, data, **arguments | declared)
    facts = {name: getattr(results, name) for name in _FACTS + _FACTS_OF_SOME}
    facts["df"] = {term: value for term, value in results.df.items() if value < float("inf")} or None
    facts["warnings"] = [reporter.wording.message(text) for text in results.warnings]
    if data.blanked:
        facts["blanked"] = {code: sum(counts.values()) for code, counts in data.blanked.items()}
    summary = reporter.wording.summary(results.summary(exponentiate=given.exponentiate))
    table = results.tidy(exponentiate=given.exponentiate)
    if given.exponentiate:
        table["scale"] = facts["scale"] = table.columns.name
    if given.deltas:
        shifted = _in_empty_scope(results.sensitivity, given.deltas, given.where, variable=given.variable)
        facts["sensitivity"], more = _records(shifted.table), reporter.wording.summary(shifted)._sections
        if given.tipping_point:
            more, facts["tipping_point"] = _tipping_point(shifted, given.tipping_point)
        summary = replace(summary, _sections=[*summary._sections, Section(shifted._title), *more])
        table = shifted.table if given.format == "csv" else table
    _write(given.format, summary, table, {"formula": given.formula, **facts}, "coefficients")


def _tipping_point(shifted: Sensitivity, term: str) -> tuple[list[Section], Any]:
    """Return what to print of one term, and its tipping point for JSON."""
    found, sections = shifted.tipping_point(term), shifted._about(term)
    if found is None or isinstance(found, float):
        text = "There is no tipping point in this range." if found is None else f"The tipping point is {found:.4g}."
        return [*sections, Section(paragraphs=[text])], found
    return [*sections, Section("Tipping points", table=found.to_frame())], _records(found.reset_index())


def _records(table: Any) -> list[dict[str, Any]]:
    return table.astype(object).where(table.notna(), None).to_dict("records")


def _in_empty_scope(function: Any, /, *given: Any, **more: Any) -> Any:
    """Make a call so that a misspelt column in a formula cannot pick up one of this module's names."""
    return eval("_call(*_given, **_more)", {"_call": function, "_given": given, "_more": more})


def _impute(given: argparse.Namespace, reporter: _Reporter) -> None:
    if given.output and os.path.lexists(given.output):
        raise MdlmissError(f"'{given.output}' exists, and is never overwritten. Remove it, or give another name.")
    names = ("m", "formula", "columns", "family", "groups", "time", "weights", "seed", "iterations")
    arguments = {name: value for name in names if (value := getattr(given, name)) is not None}
    data = _load(given, reporter)
    tables, counter = _in_empty_scope(mdlmiss.impute, data, **arguments), "imputation"
    while counter in data.frame.columns:
        counter += "_"
    try:
        with (
            open(given.output, "x", encoding="utf-8", newline="")
            if given.output
            else contextlib.nullcontext(sys.stdout) as file
        ):
            for number, table in enumerate(tables, start=1):
                for name, spellings in data.padded.items():  # an id or a postal code keeps its zeros
                    table[name] = [spellings.get(value, value) for value in table[name]]
                table.insert(0, counter, number)
                file.write(write_csv(table.reset_index(drop=True), header=number == 1))
    except OSError as error:
        if not given.output:
            raise
        raise MdlmissError(f"Cannot write '{given.output}': {error.strerror}.") from None


def _write(form: str, summary: Summary, table: Any, facts: dict[str, Any], key: str) -> None:
    if form == "json":
        print(json.dumps(facts | {key: _records(table)}, indent=2))
    elif form == "csv":
        print(write_csv(table), end="")
    else:
        print(getattr(summary, f"as_{form}")())


def _reproduce(given: argparse.Namespace, _: _Reporter) -> None:
    for name in given.names:
        require_analysis(name)
    for name in given.names or ANALYSES:
        print(reproduce(name, download=given.download), end="\n\n\n", flush=True)


def _simulate(given: argparse.Namespace, _: _Reporter) -> None:
    if given.design is None:
        for name, known in mdlmiss.simulation_designs().items():
            print(f"{name:24}{known.description}")
        return
    design = given.design
    if ":" in design:
        from pkgutil import resolve_name

        sys.path.append(os.getcwd())
        try:
            design = resolve_name(design)
        except (ImportError, AttributeError, ValueError) as error:
            raise MdlmissError(f"Cannot load the design {given.design}: {error}") from None
    settings = {name: getattr(given, name) for name in ("reps", "n", "fits", "seed", "n_jobs", "scheduler")}
    study = mdlmiss.simulate(design, **settings)
    facts = {"design": given.design, "reps": given.reps, "seed": given.seed, "failures": study.failures}
    _write(given.format, study.summary(), study.table.reset_index(), facts, "table")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command. The status is 0 on success, 1 on bad input, 2 on bad usage and 130 if interrupted."""
    given = command_parser().parse_args(argv)
    reporter = _Reporter(given)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # The C locale names no encoding, and escapes would change the names in a saved table.
        is_bare = codecs.lookup(sys.stdout.encoding).name == "ascii"
        sys.stdout.reconfigure(encoding="utf-8" if is_bare else None, errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", MdlmissWarning)
            warnings.showwarning = reporter.warn
            {"fit": _fit, "impute": _impute, "reproduce": _reproduce, "simulate": _simulate}[given.run](given, reporter)
            sys.stdout.flush()
    except MdlmissError as error:
        reporter.say("error", error)
        return 1
    except KeyboardInterrupt:
        print("mdlmiss: interrupted", file=sys.stderr)
        return 130
    except BrokenPipeError:
        with contextlib.suppress(OSError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return 0


def _script() -> int:
    """Run as a program. Imports leave many objects that are never freed, and searching those costs a fifth of a fit."""
    gc.freeze()
    gc.set_threshold(100_000)
    status = main()
    gc.freeze()
    return status
