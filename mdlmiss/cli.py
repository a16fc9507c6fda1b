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
from typing import Any, NoReturn

import mdlmiss
from mdlmiss._flags import Wording
from mdlmiss._wording import counted, quoted, suggestion
from mdlmiss.errors import MdlmissError, MdlmissWarning
from mdlmiss.estimators._catalogue import option_uses
from mdlmiss.files._gaps import TypedCodes
from mdlmiss.files._read import Loaded, load
from mdlmiss.files._write import write_csv
from mdlmiss.results._document import Section, Summary
from mdlmiss.results._sensitivity import Sensitivity
from mdlmiss.studies._published import ANALYSES
from mdlmiss.studies._reproduce import reproduce, require_analysis

__all__ = ["main"]

_MODEL_FLAGS = {
    "missing": "formula for the probability of being observed, or 'drop'",
    "surrogate": "formula of variables that join the default working models",
    "impute": "formula of the working model for the incomplete variable",
    "selection": "logistic formula of a phase-2 design",
    "auxiliary": "formula of a model for the outcome given always-observed variables",
    "groups": "column of subjects or clusters",
    "time": "column of visits",
    "mechanism": "mcar, mar or mnar",
    "family": "gaussian (default), binomial, poisson, negative-binomial or gamma",
    "weights": "column of sampling weights",
    "offset": "column that is added to the linear predictor",
    "exposure": "column whose log is added to the linear predictor",
    "method": "one of the problem's methods",
    "cov_type": "sandwich, small-sample, bootstrap, or one of the method's own, such as kenward-roger",
}
_OPTIONS = {option.name: ": ".join(filter(None, [option.meaning, option.values])) for option in reversed(option_uses())}
_OPTIONS["covariance"] = "For mmrm: unstructured, toeplitz, ar1 or exchangeable. For aipw: identity or estimated"
_OPTIONS |= {"reps": "Bootstrap replicates", "seed": "The seed of the imputations or the bootstrap"}
_VISITS = ("visit_order", "dayfirst")
_READING = (
    "keep_default_na",
    "sep",
    "decimal",
    "encoding",
    "sheet",
    "header_row",
    "skip_rows",
    "labels",
)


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


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see --help)\n")


def _numbers(text: str) -> list[float]:
    return [float(part) for part in text.split(",")]


def _add_reading(command: argparse.ArgumentParser) -> None:
    reading = command.add_argument_group("reading the file")
    reading.add_argument(
        "--na-values",
        nargs="+",
        action="extend",
        metavar="CODE",
        help="further codes for a gap; COLUMN=CODE for one column",
    )
    reading.add_argument(
        "--no-default-na", dest="keep_default_na", action="store_false", help="NA, N/A and . are values"
    )
    reading.add_argument(
        "--no-labels", dest="labels", action="store_false", help="keep Stata and SPSS codes as numbers"
    )
    for name in ("sep", "decimal", "encoding", "sheet"):
        reading.add_argument("--" + name)
    reading.add_argument("--header-row", type=int, help="line of the column names, from 1")
    reading.add_argument("--skip-rows", type=int, nargs="+", metavar="LINE")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="mdlmiss", description="Regression with incomplete data.", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"mdlmiss {mdlmiss.__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, run: Any, text: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=text, description=text, allow_abbrev=False)
        sub.set_defaults(run=run)
        return sub

    fit = command(
        "fit",
        _fit,
        "Fit a model to a file. The formula is Python code: take it only from a source you trust.",
    )
    fit.add_argument("formula", metavar="FORMULA")
    fit.add_argument("file", metavar="FILE", help="CSV, TSV, Excel, ods, Stata, SPSS, SAS, rds or Parquet")
    for name, text in _MODEL_FLAGS.items():
        fit.add_argument("--" + name.replace("_", "-"), help=text)
    fit.add_argument("--known", metavar="COLUMN", help="column of known probabilities of being observed")
    visits = fit.add_argument_group("the order of visits")
    visits.add_argument("--visit-order", nargs="+", metavar="LABEL", help="the visits, from first to last")
    dates = visits.add_mutually_exclusive_group()
    for flag, dayfirst, meaning in (("--day-first", True, "1 February"), ("--month-first", False, "2 January")):
        dates.add_argument(flag, dest="dayfirst", action="store_const", const=dayfirst, help=f"01/02 is {meaning}")
    survey = fit.add_argument_group("a survey design, with --weights")
    survey.add_argument("--survey-strata", metavar="COLUMN")
    survey.add_argument("--psu", metavar="COLUMN", help="primary sampling units, nested in the strata")
    strata = fit.add_argument_group("a stratified phase-2 design")
    strata.add_argument("--strata", action="store_true", help="stratify by the outcome; implied by the next three")
    strata.add_argument("--cuts", type=_numbers, help="cut points of the outcome, as in --cuts=-0.6,0.8")
    strata.add_argument("--by", nargs="+", metavar="COLUMN")
    strata.add_argument("--probs", type=_numbers, help="known probabilities, separated by commas")
    trial = fit.add_argument_group("a reference-based analysis of a trial")
    trial.add_argument("--reference", nargs=2, metavar=("COLUMN", "LEVEL"), help="the arm, and its reference level")
    trial.add_argument("--strategy", help="jump (default), copy, increments or mar")
    shifts = fit.add_argument_group("a sensitivity analysis, after the fit")
    shifts.add_argument("--deltas", type=_numbers, help="shifts of the missing values, as in --deltas=-1,0,1")
    shifts.add_argument("--where", action="append", metavar="CONDITION", help="the rows to shift; twice for a grid")
    shifts.add_argument("--variable", metavar="COLUMN", help="after mi, a covariate to shift in place of the outcome")
    shifts.add_argument("--tipping-point", metavar="TERM", help="the coefficient or contrast to find it for")
    options = fit.add_argument_group("options of the method")
    options.add_argument("--option", action="append", default=[], metavar="NAME=VALUE", help="any option of fit()")
    for name, text in sorted(_OPTIONS.items()):
        options.add_argument("--" + name.replace("_", "-"), type=_value, metavar="VALUE", help=text)
    _add_reading(fit)
    fit.add_argument("--exponentiate", action="store_true", help="show odds, risk or rate ratios")
    fit.add_argument("--format", choices=["text", "csv", "json", "html", "latex"], default="text")

    impute = command("impute", _impute, "Write a file's completed tables as one CSV, numbered in a first column.")
    impute.add_argument("file", metavar="FILE", help="any file that fit reads")
    impute.add_argument("--m", type=int, default=20, help="number of completed tables")
    impute.add_argument("--formula", help="model with which the imputations are to be compatible; it is Python code")
    impute.add_argument("--columns", nargs="+", metavar="COLUMN", help="by default all but ids, dates and free text")
    for name in ("family", "groups", "time", "weights"):
        impute.add_argument("--" + name, help=_MODEL_FLAGS[name])
    for name in ("seed", "iterations"):
        impute.add_argument("--" + name, type=int, help=_OPTIONS[name])
    impute.add_argument("--output", metavar="FILE", help="a new file; by default standard output")
    _add_reading(impute)

    again = command(
        "reproduce", _reproduce, "Run published analyses, on simulated stand-ins if the data are not at hand."
    )
    again.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(ANALYSES)}; by default all")
    again.add_argument("--download", action="store_true", help="fetch the original study files where needed")

    simulate = command("simulate", _simulate, "Run a simulation study. With no design, list them.")
    simulate.add_argument("design", nargs="?", metavar="DESIGN", help="a built-in name, or MODULE:NAME of your own")
    simulate.add_argument("--reps", type=int, default=1000)
    simulate.add_argument("--n", type=int, help="sample size; by default the design's")
    simulate.add_argument("--fits", nargs="+", metavar="LABEL", help="by default all of the design's")
    simulate.add_argument("--seed", type=int, default=0)
    simulate.add_argument("--n-jobs", type=int, default=-1, help="worker processes; by default one for each core")
    simulate.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler")
    simulate.add_argument("--format", choices=["text", "csv", "json", "html", "latex"], default="text")
    return parser


def _value(text: str) -> Any:
    try:
        return json.loads({"True": "true", "False": "false"}.get(text, text))
    except ValueError:
        return text


def _load(given: argparse.Namespace, reporter: _Reporter) -> Loaded:
    """Read the file, and say what each code blanked."""
    codes = TypedCodes(given.na_values or ())
    data = load(given.file, na_values=codes, **{name: getattr(given, name) for name in _READING})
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
    names = (*_MODEL_FLAGS, *_OPTIONS, *_VISITS)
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
        arguments[name.replace("-", "_")] = _value(text)
    data = _load(given, reporter)
    results = _in_empty_scope(mdlmiss.fit, given.formula, data, **arguments | declared)
    facts = {name: getattr(results, name) for name in _FACTS}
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


_FACTS = (
    "problem",
    "method",
    "cov_type",
    "nobs",
    "n_incomplete",
    "n_groups",
    "converged",
    "sigma",
    "sigma_se",
    "llf",
    "aic",
)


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
    given = _parser().parse_args(argv)
    reporter = _Reporter(given)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # The C locale names no encoding, and escapes would change the names in a saved table.
        is_bare = codecs.lookup(sys.stdout.encoding).name == "ascii"
        sys.stdout.reconfigure(encoding="utf-8" if is_bare else None, errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", MdlmissWarning)
            warnings.showwarning = reporter.warn
            given.run(given, reporter)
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
