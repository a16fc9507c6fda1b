"""Take real tables as populations, compare each default with its simpler method, and rewrite the manual's tables.

    python benchmarks/real.py [PROBLEM ...] [--reps 500] [--keep FOLDER]

With --keep, each finished study is saved and is not run again.
"""

import argparse
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import pandas as pd
import populations as real
from tabulate import tabulate
from validate import TABLES, kept

import mdlmiss as mm

PANEL = {"groups": "id", "time": "t"}
# Where the default is one fixed method, a few tables of each kind suffice.
NAMES = ("nhefs", "SLID", "Boston", "penguins", "HousePrices", "Wage", "Pima.te", "quakes")
SOME = [one for one in real.ROWS if one.name in NAMES]


@dataclass(frozen=True)
class Problem:
    """`trusting` is a method that the default may set aside. `more` gives a population's further arguments."""

    generate: Callable
    populations: list
    sizes: tuple[int, ...]
    simpler: str
    trusting: str | None = None
    arguments: dict = field(default_factory=dict)
    more: Callable = lambda population: {}


def selection(population):
    return {"selection": real.strata_of(population)}


def with_auxiliary(population):
    return selection(population) | {"auxiliary": "~ " + " + ".join(population.terms[1:])}


def with_curve(population):
    first, *rest = population.terms[1:]
    return {"formula": f"{population.outcome} ~ {' + '.join([population.driver, *rest])} + smooth({first})"}


BY_OUTCOME, BY_ITSELF = (partial(real.covariate_given, cause) for cause in ("outcome", "driver"))
CURVED = [
    real.Population("carData/SLID", "wages", "education", "age sex"),
    real.Population("AER/CPS1988", "wage", "education", "experience"),
    real.Population("MASS/Boston", "medv", "rm", "lstat"),
    real.Population("causaldata/nhefs", "sbp", "wt71", "age sex"),
]
PROBLEMS = {
    "outcome": Problem(real.outcome_given_covariate, real.ROWS, (300, 1500), "aipw", "cel-aipw"),
    "complete": Problem(real.sample, real.ROWS, (300, 1500), "cc"),
    "dropout": Problem(real.dropout, real.PANELS, (500,), "aipw", "cel-aipw", PANEL | {"mechanism": "mar"}),
    "visits": Problem(real.visits_by_chance, real.PANELS, (500,), "gee", "cel", PANEL | {"mechanism": "mcar"}),
    "two-phase": Problem(real.two_phase, real.ROWS, (2000,), "raking", "sw", more=selection),
    "auxiliary": Problem(real.two_phase, [one for one in SOME if one.others], (2000,), "raking", more=with_auxiliary),
    "covariate": Problem(BY_OUTCOME, SOME, (300, 1500), "ipw"),
    "partially-linear": Problem(BY_OUTCOME, CURVED, (300, 1500), "ipw", more=with_curve),
    "mnar": Problem(BY_ITSELF, SOME, (300, 1500), "cc", arguments={"mechanism": "mnar"}),
}


def design_of(problem, population, n):
    model = {"formula": population.formula, "family": population.family} | problem.arguments | problem.more(population)
    fits = {"default": model, "simpler": model | {"method": problem.simpler}}
    if problem.trusting and not (population.family == "poisson" and "selection" in model):
        fits["trusting"] = model | {"method": problem.trusting}
    truth = real.truth_of(population)
    if "smooth" in model["formula"]:
        truth = mm.fit(model["formula"], real.table_of(population), method="cc").params.to_dict()
    return mm.SimulationDesign(partial(problem.generate, population), truth, fits, n)


def row(problem, table):
    def covers(label):
        return f"{100 * table.coverage[label].min():.1f}"

    def error(label):
        return f"{(table.rmse[label] / table.rmse['simpler']).max():.2f}"

    default = table.loc["default"].iloc[0]
    cells = {"Default covers": covers("default"), f"``{problem.simpler}`` covers": covers("simpler")}
    cells["Default's RMSE"] = error("default")
    if "trusting" in table.index or default.fell_back:
        cells["Gave way (%)"] = f"{100 * default.fell_back / default.used:.0f}"
    if "trusting" in table.index:
        name = f"``{problem.trusting}``"
        cells |= {f"{name} covers": covers("trusting"), f"{name} RMSE": error("trusting")}
    return cells | {"Failed": f"{default.failed:.0f}"}


def write(name, rows):
    text = tabulate(pd.DataFrame(rows).fillna(""), "keys", "rst", disable_numparse=True, showindex=False)
    (TABLES / f"real-{name}.txt").write_text(text + "\n", encoding="utf-8")


def described(population, formula):
    package, size = population.source.split("/")[0], f"{len(real.table_of(population)):,}"
    return {
        "Table": population.name,
        "From": package,
        "Rows": size,
        "Model": f"``{formula}``",
        "Family": population.family,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("problems", nargs="*", metavar="PROBLEM", help=f"any of {', '.join(PROBLEMS)}")
    parser.add_argument("--reps", type=int, default=500)
    parser.add_argument("--keep", type=Path, metavar="FOLDER")
    arguments = parser.parse_args()
    curves = [described(one, with_curve(one)["formula"]) for one in CURVED]
    write("populations", [described(one, one.formula) for one in (*real.ROWS, *real.PANELS)] + curves)
    for name in arguments.problems or PROBLEMS:
        problem, rows = PROBLEMS[name], []
        for population in problem.populations:
            for n in problem.sizes:
                study = partial(mm.simulate, design_of(problem, population, n), reps=arguments.reps, n_jobs=-1)
                table = kept(study, arguments.keep, f"{name}-{population.name}-{n}")
                rows.append({"Table": population.name, "n": f"{n:,}"} | row(problem, table))
                print(name, *rows[-1].values(), flush=True)
        write(name, rows)


if __name__ == "__main__":
    main()
