"""Run the simulation studies of the manual's validation pages, and rewrite their tables.

    python benchmarks/validate.py [PROBLEM ...] [--keep FOLDER]

All of them take about two hours on two cores. With --keep, each finished study is saved and is not run again.
"""

import argparse
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
from tabulate import tabulate

import mdlmiss as mm

TABLES = Path(__file__).parent.parent / "docs" / "tables"

SMALL_COHORT = ["sw est", "sw sat", "el4 sat", "el5 est", "el5 sat", "default", "default auxiliary"]
# Each study is a design, a sample size, and the labels of its fits if not all are run, and any replicates but 1,000.
STUDIES = {
    "outcome": [
        ("han-2.1", 200, ["cel-aipw both", "cel-aipw missing", "cel-aipw impute", "cel full data", "cc", "default"]),
        ("han-2.1", 800, None),
        ("han-2.3", 800, ["cel-aipw both", "aipw both"]),
        ("many-covariates", 500, None),
    ],
    "longitudinal": [
        ("han-3.1", 800, None),
        ("han-song-wang-1", 100, None),
        ("han-song-wang-1", 500, ["cel", "gee ar1", "gee exchangeable", "default"]),
    ],
    "covariate": [
        ("sun-3.2", 500, None),
        ("sun-3.5", 500, None),
        ("sun-3.2-correlated", 1000, ["single-index", "single-index residual"]),
        ("sun-4.2", 100, None),
        ("sun-4.2-ar1", 100, ["single-index", "single-index residual", "single-index residual weighted"]),
    ],
    "partially-linear": [
        ("liang-1", 200, None),
        ("liang-2", 200, None),
        ("liang-3", 200, None),
        ("liang-curved", 400, None),
    ],
    "mnar": [
        ("che-2.1", 400, None),
        (
            "che-2.2",
            400,
            ["cc", "el f1", "el f2", "el f3", "el2 f2", "el2 f3", "acc f1", "acc2 f1", "xz1 f1", "xz2 f1"],
        ),
    ],
    "two-phase": [
        ("che-4.1", 2000, None),
        ("che-4.2", 2000, None),
        ("che-4.4", 2000, None),
        ("che-b.2", 500, None),
        ("che-4.3", 300, SMALL_COHORT),
        ("che-4.5", 300, SMALL_COHORT),
    ],
    "ml": [
        (f"che-{table}", n, ["ml est"])
        for table, n in (("3.2", 1000), ("4.1", 2000), ("4.2", 2000), ("4.3", 300), ("4.4", 2000), ("4.5", 300))
    ],
    "variance": [("han-2.2-variance", 800, None, 500), ("han-song-wang-gel", 500, None, 500)],
    "margins": [("risk-difference", 1000, None)],
    "survey": [("survey", 1500, None)],
    "trial": [("trial-null", 40, None), ("trial-delta", 200, None), ("trial-jump", 100, None)],
    "imputation": [
        ("mi-square", 1000, None),
        *((f"mi-{kind}", 1000, None, 500) for kind in ("square-binary", "product", "product-binary")),
        ("mi-panel", 500, None),
        ("mi-clusters", 900, None, 500),
    ],
}


def kept(study, keep, name):
    """Return a study's table, from the folder `keep` if it was saved there."""
    saved = keep and keep / f"{name}.csv"
    if saved and saved.exists():
        return pd.read_csv(saved, index_col=[0, 1])
    found = study()
    table = found if isinstance(found, pd.DataFrame) else found.table
    if saved:
        keep.mkdir(parents=True, exist_ok=True)
        table.to_csv(saved)
    return table


def run(keep, problem, design, n, fits, reps=1000):
    return kept(lambda: mm.simulate(design, n=n, reps=reps, fits=fits, n_jobs=-1), keep, f"{problem}-{design}-{n}")


def figure(value):
    return "" if np.isnan(value) else str(round(1000 * value))


def section(table, design, n, fits, reps=1000):
    rows, last = [], None
    for (label, term), row in table.iterrows():
        lost = [f"{count:.0f}" if count else "" for count in row[["failed", "fell_back"]]]
        figures = map(figure, row[["bias", "published_bias", "sd", "published_sd"]])
        coverage = [f"{100 * value:.1f}" for value in table.coverage[label].agg(["min", "max"])]
        whole = [label, *coverage, *lost] if label != last else ["\\", "", "", "", ""]
        rows.append([whole[0], f"``{term}``", *figures, *whole[1:]])
        last = label
    command = shlex.join(
        ["mdlmiss", "simulate", design, "--n", str(n), "--reps", str(reps), *(["--fits", *fits] if fits else [])]
    )
    header = ["Fit", "Term", "Bias", "Paper's bias", "SD", "Paper's SD"]
    header += ["Least coverage", "Most coverage", "Failed", "Gave way"]
    shown = pd.DataFrame(rows, columns=header)
    body = tabulate(shown.loc[:, shown.any()], "keys", "rst", disable_numparse=True, showindex=False)
    return (
        f".. rubric:: {design}, n = {n:,}\n\n{mm.simulation_designs()[design].description}\n\n``{command}``\n\n{body}\n"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("problems", nargs="*", metavar="PROBLEM", help=f"any of {', '.join(STUDIES)}")
    parser.add_argument("--keep", type=Path, metavar="FOLDER")
    arguments = parser.parse_args()
    for problem in arguments.problems or STUDIES:
        sections = [section(run(arguments.keep, problem, *study), *study) for study in STUDIES[problem]]
        (TABLES / f"{problem}.txt").write_text("\n".join(sections), encoding="utf-8")


if __name__ == "__main__":
    main()
