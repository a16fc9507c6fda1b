"""Run the simulation studies of the manual's validation pages, and rewrite their tables.

    python benchmarks/validate.py [PROBLEM ...] [--keep FOLDER]

All of them take under an hour on two cores. With --keep, each finished study is saved and is not run again.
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
# Each study is a design, a sample size, and the labels of its fits if not all are run.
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
    "survey": [("survey", 1500, None)],
    "trial": [("trial-null", 40, None), ("trial-delta", 200, None), ("trial-jump", 200, None)],
    "imputation": [
        *((f"mi-{kind}{outcome}", 1000, None) for kind in ("square", "product") for outcome in ("", "-binary")),
        ("mi-panel", 500, None),
        ("mi-clusters", 900, None),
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


def run(design, n, fits, keep):
    return kept(lambda: mm.simulate(design, n=n, fits=fits, n_jobs=-1), keep, f"{design}-{n}")


def listed(values, scale):
    """Give one whole number for each term, with "?" for a figure that the paper lacks."""
    shown = ["?" if np.isnan(value) else str(round(scale * value)) for value in values]
    return "" if values.isna().all() else ", ".join(shown)


def section(design, n, fits, table):
    rows = [
        [
            label,
            *(listed(part[column], 1000) for column in ("bias", "published_bias", "sd", "published_sd")),
            f"{100 * part.coverage.min():.1f} to {100 * part.coverage.max():.1f}",
            ", ".join(f"{k} {name.replace('_', ' ')}" for name in ("failed", "fell_back") if (k := part[name].iloc[0])),
        ]
        for label, part in table.groupby(level=0, sort=False)
    ]
    command = shlex.join(["mdlmiss", "simulate", design, "--n", str(n), *(["--fits", *fits] if fits else [])])
    terms = ", ".join(f"``{term}``" for term in table.index.get_level_values(1).unique())
    header = ["Fit", "Bias", "Paper", "SD", "Paper", "Coverage (%)", "Replicates"]
    body = tabulate(rows, header, tablefmt="rst", disable_numparse=True)
    description = mm.simulation_designs()[design].description
    return f".. rubric:: {design}, n = {n:,}\n\n{description}\nTerms: {terms}.\n\n``{command}``\n\n{body}\n"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("problems", nargs="*", metavar="PROBLEM", help=f"any of {', '.join(STUDIES)}")
    parser.add_argument("--keep", type=Path, metavar="FOLDER")
    arguments = parser.parse_args()
    for problem in arguments.problems or STUDIES:
        sections = [section(*study, run(*study, arguments.keep)) for study in STUDIES[problem]]
        (TABLES / f"{problem}.txt").write_text("\n".join(sections), encoding="utf-8")


if __name__ == "__main__":
    main()
