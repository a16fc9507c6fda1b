"""The flags that the mdlmiss command takes."""

import argparse
import json
from typing import Any, NoReturn

import mdlmiss
from mdlmiss.estimators._catalogue import option_uses
from mdlmiss.studies._published import ANALYSES

MODEL_FLAGS = {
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
OPTIONS = {option.name: ": ".join(filter(None, [option.meaning, option.values])) for option in reversed(option_uses())}
OPTIONS["covariance"] = "For mmrm: unstructured, toeplitz, ar1 or exchangeable. For aipw: identity or estimated"
OPTIONS |= {"reps": "Bootstrap replicates", "seed": "The seed of the imputations or the bootstrap"}
VISITS = ("visit_order", "dayfirst")
READING = ("keep_default_na", "sep", "decimal", "encoding", "sheet", "header_row", "skip_rows", "labels")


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


def command_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="mdlmiss", description="Regression with incomplete data.", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"mdlmiss {mdlmiss.__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, text: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=text, description=text, allow_abbrev=False)
        sub.set_defaults(run=name)
        return sub

    fit = command(
        "fit",
        "Fit a model to a file. The formula is Python code: take it only from a source you trust.",
    )
    fit.add_argument("formula", metavar="FORMULA")
    fit.add_argument("file", metavar="FILE", help="CSV, TSV, Excel, ods, Stata, SPSS, SAS, rds or Parquet")
    for name, text in MODEL_FLAGS.items():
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
    for name, text in sorted(OPTIONS.items()):
        options.add_argument("--" + name.replace("_", "-"), type=option_value, metavar="VALUE", help=text)
    _add_reading(fit)
    fit.add_argument("--exponentiate", action="store_true", help="show odds, risk or rate ratios")
    fit.add_argument("--format", choices=["text", "csv", "json", "html", "latex"], default="text")

    impute = command("impute", "Write a file's completed tables as one CSV, numbered in a first column.")
    impute.add_argument("file", metavar="FILE", help="any file that fit reads")
    impute.add_argument("--m", type=int, default=20, help="number of completed tables")
    impute.add_argument("--formula", help="model with which the imputations are to be compatible; it is Python code")
    impute.add_argument("--columns", nargs="+", metavar="COLUMN", help="by default all but ids, dates and free text")
    for name in ("family", "groups", "time", "weights"):
        impute.add_argument("--" + name, help=MODEL_FLAGS[name])
    for name in ("seed", "iterations"):
        impute.add_argument("--" + name, type=int, help=OPTIONS[name])
    impute.add_argument("--output", metavar="FILE", help="a new file; by default standard output")
    _add_reading(impute)

    again = command("reproduce", "Run published analyses, on simulated stand-ins if the data are not at hand.")
    again.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(ANALYSES)}; by default all")
    again.add_argument("--download", action="store_true", help="fetch the original study files where needed")

    simulate = command("simulate", "Run a simulation study. With no design, list them.")
    simulate.add_argument("design", nargs="?", metavar="DESIGN", help="a built-in name, or MODULE:NAME of your own")
    simulate.add_argument("--reps", type=int, default=1000)
    simulate.add_argument("--n", type=int, help="sample size; by default the design's")
    simulate.add_argument("--fits", nargs="+", metavar="LABEL", help="by default all of the design's")
    simulate.add_argument("--seed", type=int, default=0)
    simulate.add_argument("--n-jobs", type=int, default=-1, help="worker processes; by default one for each core")
    simulate.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler")
    simulate.add_argument("--format", choices=["text", "csv", "json", "html", "latex"], default="text")
    return parser


def option_value(text: str) -> Any:
    try:
        return json.loads({"True": "true", "False": "false"}.get(text, text))
    except ValueError:
        return text
