"""The benchmark cases: for each, the data, our call, a peer's, and the target for their ratio."""

import csv
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import mdlmiss as mm

EL_CSV = Path(__file__).parents[1] / "tests" / "reference" / "el.csv"


@dataclass(frozen=True)
class Case:
    """`peer` may return its own time in seconds, as the R peers do, or raise PeerAbsent."""

    data: Callable
    ours: Callable
    peer: Callable
    peer_name: str
    target: float | None = None


class PeerAbsent(Exception):
    pass


def simulated(design, n):
    return lambda: mm.simulation_designs()[design].generate(np.random.default_rng(0), n)


def study(name, copies=1):
    """The real data where they are at hand, else their simulated stand-in; repeated `copies` times."""

    def load():
        try:
            data = mm.datasets.load(name)
        except mm.MdlmissError:
            data = mm.datasets.load(f"{name}-sim")
        if copies == 1:
            return data
        return pd.concat([data.assign(id=data.get("id", 0) * copies + k) for k in range(copies)], ignore_index=True)

    return load


def smf():
    import statsmodels.formula.api

    return statsmodels.formula.api


def in_r(package, setup, call, data, runs=5):
    """Return the median of some runs, timed inside R. If there are several, a first one warms up."""
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder) / "data.csv", index=False)
        script = (
            f"suppressMessages(library({package})); d <- read.csv('{path.as_posix()}'); {setup or 'invisible()'}; "
            f"f <- function() {call}; if ({runs} > 1) invisible(f()); "
            f"cat('', median(replicate({runs}, system.time(f())[['elapsed']])))"
        )
        done = shutil.which("Rscript") and subprocess.run(["Rscript", "-e", script], capture_output=True, text=True)
    if not done or done.returncode:
        raise PeerAbsent(f"needs R with the {package} package")
    return float(done.stdout.split()[-1])


def missing_outcome(data):
    return mm.fit("y ~ x1 + x2", data, surrogate="~ s").bse


def by_hand(data):
    data = data.assign(seen=data.y.notna().astype(float))
    prob = smf().logit("seen ~ s + x1 + x2", data).fit(disp=0).predict()
    predicted = smf().ols("y ~ s + x1 + x2", data).fit().predict(data)
    augmented = predicted + (data.y - predicted).fillna(0) / prob
    return smf().ols("augmented ~ x1 + x2", data.assign(augmented=augmented)).fit().bse


def visits(formula, time):
    def gee(data):
        from statsmodels.genmod.cov_struct import Exchangeable

        return smf().gee(formula, "id", data, cov_struct=Exchangeable()).fit().bse

    return (
        lambda data: mm.fit(formula, data, groups="id", time=time, mechanism="mcar").bse,
        gee,
        "exchangeable GEE",
    )


def dropout(data):
    return mm.fit("y ~ k + x2 + x3", data, groups="id", time="k", mechanism="mar", surrogate="~ y0").bse


def covariate(formula, others, **options):
    def weighted(data):
        data = data.assign(seen=data.x.notna().astype(float))
        weights = 1 / smf().logit(f"seen ~ y + {others}", data).fit(disp=0).predict()
        return smf().wls(f"y ~ x + {others}", data, weights=weights).fit().bse

    return lambda data: mm.fit(formula, data, **options).bse, weighted, "logit + WLS"


def binary_outcome():
    data = simulated("sun-3.2", 1_000_000)()
    return data.assign(y=1.0 * (data.y + 2 * np.random.default_rng(1).normal(size=len(data)) > 0))


def study_1(n):
    """Che's Study 1, renamed so that x is the incomplete covariate."""
    return lambda: simulated("che-2.1", n)().rename(columns={"x": "z", "z": "x"})


def el_engine(data):
    z, x = (np.column_stack([np.ones(len(data)), data.filter(like=letter)]) for letter in "zx")
    y = data.y.to_numpy()
    return mm.empirical_likelihood(lambda b: z * (y - x @ b)[:, None], np.linalg.lstsq(x, y, rcond=None)[0]).bse


GEL = partial(
    in_r,
    "gmm",
    "m <- as.matrix(d); g <- function(b, m) cbind(1, m[, 5:11]) * as.vector(m[, 1] - cbind(1, m[, 2:4]) %*% b)",
    "gel(g, m, tet0 = coef(lm(y ~ x1 + x2 + x3, d)), method = 'BFGS')",
)
MISSING = "~ age + bmi + sbp + I(sbp**2)"
IMPUTE = "~ age + I(age**2) + bmi + I(bmi**2) + sbp + I(sbp**2)"


def nhanes_el(data):
    formula = "sbp ~ np.log(extra_drinks + 1) + bmi + age + I(age**2)"
    return mm.fit(formula, data, mechanism="mnar", missing=MISSING, impute=IMPUTE, impute_family="negbin").bse


def nhanes_working_models(data):
    smf().logit("seen " + MISSING, data.assign(seen=data.extra_drinks.notna().astype(float))).fit(disp=0)
    return smf().negativebinomial("extra_drinks " + IMPUTE, data).fit(disp=0, maxiter=200).bse


def wilms(data):
    return mm.fit("rel ~ uh + late + agey", data, family="binomial", selection=mm.Strata(by=["instit"])).bse


SURVEY = partial(
    in_r,
    "survey",
    "d$row <- seq_len(nrow(d)); d$chosen <- !is.na(d$uh)",
    "svyglm(rel ~ uh + late + agey, family = quasibinomial, design = twophase(id = list(~row, ~row), "
    "strata = list(NULL, ~interaction(rel, instit)), subset = ~chosen, data = d))",
)


def two_phase(**options):
    def peer(data):
        smf().logit("seen ~ y + x", data.assign(seen=data.z.notna().astype(float))).fit(disp=0)
        return smf().ols("y ~ z + x", data).fit().bse

    return (
        lambda data: mm.fit("y ~ z + x", data, selection=mm.Strata([-0.44, 2.45]), **options).bse,
        peer,
        "logit + OLS",
    )


def a_tenth_selected():
    data = simulated("che-4.2", 100_000)()
    return data.assign(z=data.z.where(data.z.notna().cumsum() % 5 < 2))


def replicates(_):
    return mm.simulate("han-2.1", n=800, reps=1000, fits=["cel-aipw both"], n_jobs=2, progress=False)


def replicates_by_hand(_):
    generate, rng = mm.simulation_designs()["han-2.1"].generate, np.random.default_rng(0)
    return [by_hand(generate(rng, 800)) for _ in range(1000)]


def trial_table(n=1_000_000):
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "id": np.arange(n),
            "arm": rng.choice(["Active drug", "Placebo"], n),
            "age": rng.integers(20, 80, n),
            "x": rng.normal(size=n),
            "z": rng.normal(size=n),
            "sbp": np.where(rng.random(n) < 0.3, np.nan, rng.normal(120, 10, n)),
        }
    )


def quoted_with_text_ids(path):
    table = trial_table().round(3)
    table.assign(id="P" + table.id.astype(str)).to_csv(path, index=False, quoting=csv.QUOTE_NONNUMERIC)


# Each writes a clean file. The targets are for read_table's time and memory as multiples of read_csv's.
FILES = {
    "read_table, 1,000,000 x 6, 3 decimals": lambda path: trial_table().round(3).to_csv(path, index=False),
    "read_table, 1,000,000 x 6, 17 digits": lambda path: trial_table().to_csv(path, index=False),
    "read_table, 1,000,000 x 6, quoted, text ids": quoted_with_text_ids,
}
READERS = {"read_table": mm.read_table, "read_csv": pd.read_csv}
READING_TARGETS = (3, 2)


def gaps_in(gappy, n, width=3):
    """An outcome and correlated covariates, of which some lack a fifth of their values."""

    def make():
        rng = np.random.default_rng(0)
        data = pd.DataFrame(rng.normal(size=(n, width)) + 0.5 * rng.normal(size=(n, 1))).add_prefix("x")
        data["y"] = data.sum(axis=1) + 0.5 * data.x0 * data.x1 + rng.normal(size=n)
        return data.assign(**{name: data[name].mask(rng.random(n) < 0.2) for name in gappy or data})

    return make


def imputing(formula, m):
    return lambda data: mm.fit(formula, data, method="mi", m=m).bse


def mice(m, runs):
    call = f"pool(with(mice(d, m = {m}, maxit = 10, printFlag = FALSE), lm(y ~ x0 + x1 + x2)))"
    return imputing("y ~ x0 + x1 + x2", m), partial(in_r, "mice", "", call, runs=runs), "R mice"


def smcfcs(m, runs):
    imputed = f"smcfcs(d, 'lm', 'y ~ x0 * x1 + x2', c('norm', '', '', ''), m = {m})$impDatasets"
    call = f"capture.output(fits <- lapply({imputed}, function(t) lm(y ~ x0 * x1 + x2, t)))"
    return imputing("y ~ x0 * x1 + x2", m), partial(in_r, "smcfcs", "", call, runs=runs), "R smcfcs"


def from_shared(name):
    """A table that is not redistributed, from the folder "real" beside MDLMISS_DATA."""

    def load():
        path = Path(os.environ.get("MDLMISS_DATA", ".")).parent / "real" / f"{name}.csv"
        return pd.read_csv(path) if path.exists() else None

    return load


def gls(formula, groups, time):
    setup = f"d <- na.omit(d[unique(c(all.vars({formula}), '{groups}'))]); d$k <- as.integer(factor(d${time}))"
    call = f"gls({formula}, d, corSymm(form = ~k | {groups}), varIdent(form = ~1 | k))"
    return partial(in_r, "nlme", setup, call), "R nlme::gls"


def repeated(formula, groups, time, **how):
    return lambda data: mm.fit(formula, data, groups=groups, time=time, **how).summary()


def six_visits(n):
    def make():
        rng = np.random.default_rng(0)
        data = pd.DataFrame({"id": np.arange(n).repeat(6), "t": np.tile(np.arange(6), n)})
        data["drug"], data["base"] = data.id % 2, rng.normal(size=n)[data.id]
        data["y"] = data.base - 0.2 * data.drug * data.t + rng.normal(size=n)[data.id] + rng.normal(size=6 * n)
        return data[(data.t < rng.integers(2, 14, n)[data.id]) & (rng.random(6 * n) > 0.05)]

    return make


FEV = ("FEV1 ~ RACE + SEX + ARMCD * AVISIT", "USUBJID", "AVISIT")
DIA = ("CHANGE ~ 0 + factor(VISIT) + factor(VISIT):(BASVAL + drug)", "PATIENT", "VISIT")
SIX = repeated("y ~ C(t) * (base + drug)", "id", "t", method="mmrm")


def dropping(data):
    return smf().ols("y ~ " + " + ".join(data.columns[:-1]), data).fit().bse


def importing(module):
    return lambda _: subprocess.run([sys.executable, "-c", f"import {module}"], check=True)


BY_HAND = """
import sys, pandas as pd, statsmodels.formula.api as smf
data = pd.read_csv(sys.argv[1])
prob = smf.logit("seen ~ age + girl", data.assign(seen=1.0 * data.gsi.notna())).fit(disp=0).predict()
predicted = smf.ols("gsi ~ age + girl", data).fit().predict(data)
print(smf.ols("y ~ age + girl", data.assign(y=predicted + (data.gsi - predicted).fillna(0) / prob)).fit().summary())
"""


def from_shell(*arguments):
    def run(data):
        with tempfile.TemporaryDirectory() as folder:
            data.to_csv(path := Path(folder) / "data.csv", index=False)
            subprocess.run([sys.executable, *arguments, path], check=True, capture_output=True)

    return run


HAND = (missing_outcome, by_hand, "logit + 2 OLS")
KENYA = visits("raven ~ age + ses + braven + boy + time + time:(energy + meat + milk)", "visit")
INDEX, CURVE = covariate("y ~ x + z1 + z2 + z3", "z1 + z2 + z3"), covariate("y ~ x + smooth(z)", "z")
NHANES = (nhanes_el, nhanes_working_models, "logit + negative binomial")
MNAR = covariate("y ~ x + z", "z", mechanism="mnar")
EL5 = two_phase(auxiliary="~ x")

CASES = {
    "outcome, n = 800": Case(simulated("han-2.1", 800), *HAND, 2),
    "outcome, n = 8,000": Case(simulated("han-2.1", 8000), *HAND),
    "outcome, n = 1,000,000": Case(simulated("han-2.1", 1_000_000), *HAND, 2),
    "dropout, 800 subjects": Case(simulated("han-3.1", 800), dropout, *visits("y ~ k + x2 + x3", "k")[1:]),
    "dropout, 8,000 subjects": Case(simulated("han-3.1", 8000), dropout, *visits("y ~ k + x2 + x3", "k")[1:]),
    "visits, Kenya": Case(study("kenya"), *KENYA, 3),
    "visits, Kenya x 10": Case(study("kenya", 10), *KENYA),
    "visits, 100,000 x 5": Case(simulated("han-song-wang-1", 100_000), *visits("y ~ b + d + t + d:t", "t"), 1),
    "single-index, n = 500": Case(simulated("sun-3.2", 500), *INDEX),
    "single-index, n = 5,000": Case(simulated("sun-3.2", 5000), *INDEX),
    "single-index, n = 1,000,000": Case(simulated("sun-3.2", 1_000_000), *INDEX, 3),
    "binomial aipw, n = 1,000,000": Case(
        binary_outcome, *covariate("y ~ x + z1 + z2 + z3", "z1 + z2 + z3", family="binomial"), 3
    ),
    "partially linear aipw, n = 200": Case(simulated("liang-curved", 200), *CURVE),
    "partially linear aipw, n = 2,000": Case(simulated("liang-curved", 2000), *CURVE),
    "partially linear aipw, n = 1,000,000": Case(simulated("liang-curved", 1_000_000), *CURVE, 3),
    "EL engine, n = 2,000": Case(lambda: pd.read_csv(EL_CSV), el_engine, GEL, "R gmm::gel", 0.1),
    "mnar el, NHANES": Case(study("nhanes"), *NHANES, 20),
    "mnar el, NHANES x 10": Case(study("nhanes", 10), *NHANES, 8),
    "mnar el, NHANES x 48 (n = 101,328)": Case(study("nhanes", 48), *NHANES),
    "mnar el, n = 10,000": Case(study_1(10_000), *MNAR),
    "mnar el, n = 100,000": Case(study_1(100_000), *MNAR),
    "two-phase, Wilms": Case(lambda: mm.datasets.load("wilms"), wilms, SURVEY, "R survey", 0.1),
    "two-phase, n = 20,000": Case(simulated("che-4.2", 20_000), *two_phase()),
    "two-phase, auxiliary, n = 2,000": Case(simulated("che-4.2", 2000), *EL5, 10),
    "two-phase, auxiliary, n = 20,000": Case(simulated("che-4.2", 20_000), *EL5),
    "two-phase, auxiliary, n = 100,000": Case(simulated("che-4.2", 100_000), *EL5),
    "el5, n = 100,000": Case(simulated("che-4.2", 100_000), *two_phase(auxiliary="~ x", method="el5"), 10),
    "ml, n = 100,000, a tenth in phase 2": Case(a_tenth_selected, *two_phase(method="ml")),
    "two-phase, auxiliary, n = 1,000,000": Case(simulated("che-4.2", 1_000_000), *EL5),
    "mi, m = 20, n = 1,000": Case(gaps_in(["y", "x0", "x2"], 1000), *mice(20, 5), 0.05),
    "mi, m = 10, n = 100,000": Case(gaps_in(["y", "x0", "x2"], 100_000), *mice(10, 1), 0.1),
    "compatible mi, m = 20, n = 1,000": Case(gaps_in(["x0"], 1000), *smcfcs(20, 3), 0.05),
    "compatible mi, m = 5, n = 100,000": Case(gaps_in(["x0"], 100_000), *smcfcs(5, 1), 0.1),
    "mi, m = 5, 100,000 x 10": Case(gaps_in(None, 100_000, 9), imputing("y ~ .", 5), dropping, "OLS"),
    "mi, m = 5, 1,000,000 x 10": Case(gaps_in(None, 1_000_000, 9), imputing("y ~ .", 5), dropping, "OLS"),
    "mmrm, fev": Case(from_shared("fev"), repeated(*FEV, method="mmrm"), *gls(*FEV), 0.05),
    "mmrm, jump to reference, dia": Case(
        from_shared("dia"), repeated(*DIA, mechanism=mm.Reference("drug", 0)), *gls(*DIA), 3
    ),
    "mmrm, 100,000 x 6": Case(
        six_visits(100_000), SIX, lambda data: SIX(data[data.id < 10_000]), "itself, 10,000 x 6", 12
    ),
    "1,000 replicates, 2 workers": Case(lambda: None, replicates, replicates_by_hand, "1,000 x (logit + 2 OLS)", 1.5),
    "the command, on a small CSV": Case(
        study("bsi"),
        from_shell("-m", "mdlmiss", "fit", "gsi ~ age + girl"),
        from_shell("-c", BY_HAND),
        "a statsmodels script",
        1,
    ),
    "import": Case(
        lambda: None, importing("mdlmiss"), importing("statsmodels.formula.api"), "statsmodels.formula.api", 1
    ),
}
