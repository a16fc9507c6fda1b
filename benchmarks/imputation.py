"""Take real tables as populations, make gaps in several variables, and compare the default with R's mice.

    python benchmarks/imputation.py [--reps 500] [--keep FOLDER]

With --keep, each finished study is saved and is not run again.
"""

import argparse
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import populations as real
from real import write
from validate import kept

import mdlmiss as mm

ROWS = 1000
# mice with its default models and iterations, ten imputations, and glm's own errors pooled by Rubin's rules.
MICE = """
suppressMessages(library(mice)); set.seed(0)
draws <- read.csv('{folder}/draws.csv', stringsAsFactors = TRUE, na.strings = '')
fitted <- lapply(split(draws[-1], draws$draw), function(d) {{
  tables <- complete(mice(d, m = 10, printFlag = FALSE), 'all')
  fits <- lapply(tables, function(t) glm({formula}, {family}, t))
  each <- sapply(fits, coef); within <- rowMeans(sapply(fits, function(f) diag(vcov(f))))
  between <- apply(each, 1, var); total <- within + 1.1 * between
  df <- mice:::barnard.rubin(10, between, total, fits[[1]]$df.residual)
  data.frame(term = rownames(each), estimate = rowMeans(each), margin = qt(0.975, df) * sqrt(total))
}})
write.csv(do.call(rbind, fitted), '{folder}/fits.csv', row.names = FALSE)
"""
# The same tables with an incomplete covariate in a curve or an interaction, for half as many samples.
SLID, NHEFS, PENGUINS, BOSTON, *_, PIMA, _ = real.SEVERAL
ENTANGLED = {
    SLID: "wages ~ education + age + I(age**2) + sex",
    NHEFS: "sbp ~ wt71 * sex + cholesterol + age",
    PENGUINS: "body_mass_g ~ flipper_length_mm * sex + bill_length_mm",
    BOSTON: "medv ~ lstat + I(lstat**2) + rm + ptratio",
    PIMA: "type ~ glu * age + bmi",
}


def by_mice(population, reps):
    """Fit the draws that simulate() makes."""
    generators = map(np.random.default_rng, np.random.SeedSequence(0).spawn(reps))
    draws = pd.concat({k: real.several_gaps(population, rng, ROWS) for k, rng in enumerate(generators)}, names=["draw"])
    family = {"poisson": "quasipoisson"}.get(population.family, population.family)
    with tempfile.TemporaryDirectory() as folder:
        draws.droplevel(1).to_csv(Path(folder) / "draws.csv")
        script = MICE.format(folder=Path(folder).as_posix(), formula=population.formula, family=family)
        subprocess.run(["Rscript", "-"], input=script, text=True, check=True)
        fits = pd.read_csv(Path(folder) / "fits.csv")
    names = {name.replace("[T.", "").removesuffix("]"): name for name in real.truth_of(population)}
    fits["term"] = fits.term.str.strip("()").map(names)
    errors = fits.estimate - fits.term.map(real.truth_of(population))
    found = pd.DataFrame({"rmse": errors**2, "coverage": errors.abs() <= fits.margin}).groupby(fits.term).mean()
    return pd.concat({"mice": found.assign(rmse=np.sqrt(found.rmse))})


def by_default(population, formula, reps):
    model = {"formula": formula, "family": population.family}
    fits = {"default": model, "ipw": model | {"method": "ipw"}}
    design = mm.SimulationDesign(partial(real.several_gaps, population), real.truth_of(population, formula), fits, ROWS)
    return mm.simulate(design, reps=reps, n_jobs=-1)


def covers(table):
    return f"{100 * table.coverage.min():.1f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--reps", type=int, default=500)
    parser.add_argument("--keep", type=Path, metavar="FOLDER")
    arguments = parser.parse_args()
    for name, formulas in {"several": {one: one.formula for one in real.SEVERAL}, "entangled": ENTANGLED}.items():
        rows = []
        for population, formula in formulas.items():
            study = partial(by_default, population, formula, arguments.reps // (1 if name == "several" else 2))
            ours = kept(study, arguments.keep, f"{name}-{population.name}")
            row = {"Table": population.name, "Model": f"``{formula}``", "Default covers": covers(ours.loc["default"])}
            row["``ipw`` covers"] = covers(ours.loc["ipw"])
            if name == "several":
                peer = kept(partial(by_mice, population, arguments.reps), arguments.keep, f"mice-{population.name}")
                ratio = np.exp(np.log(ours.rmse["default"] / peer.rmse["mice"]).mean(skipna=False))
                row |= {"mice covers": covers(peer), "RMSE over mice's": f"{ratio:.2f}"}
            rows.append(row)
            print(*row.values(), flush=True)
        write(name, rows)


if __name__ == "__main__":
    main()
