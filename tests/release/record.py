"""Record what a release offers: its named methods' figures on bundled data, its public names and its flags.

Run it with the release's own package first on the path, and never edit the record by hand:

    PYTHONPATH=CHECKOUT python tests/release/record.py
"""

import contextlib
import inspect
import io
import json
import re
import warnings
from pathlib import Path

import mdlmiss as mm
from mdlmiss.cli import main

BSI = {"formula": "gsi ~ age + girl + int", "surrogate": "~ bgsi + winter + summer"}
GALLSTONE = {"formula": "chol ~ bsc + month + trt:month", "groups": "id", "time": "month", "mechanism": "mar"}
KENYA = {"formula": "raven ~ age + ses + braven + boy + time", "groups": "id", "time": "visit", "mechanism": "mcar"}
YSS = {"formula": "esteem ~ bmi + sex + marks + smoke"}
PBC = {"formula": "log_bili ~ log_chol + drug + age", "groups": "id", "time": "year"}
NHANES = {"formula": "sbp ~ extra_drinks + bmi + age", "mechanism": "mnar"}
WILMS = {"formula": "rel ~ uh + late + agey", "family": "binomial", "selection": mm.Strata(by=["instit"])}
GAW = {"formula": "q1 ~ variants + sex + age + smoke", "selection": mm.Strata([-0.6213, 0.7826])}
OUTCOME = "cel-aipw cel-ipw aipw ipw han clq qzl cc"
LIKELIHOODS = "sw cml el pseudo-el el1 el2 el3 el4 el5"

# A data set, the shared arguments, the methods, and what sets these calls apart from others on the same data.
STUDIES = [
    ("bsi-sim", BSI, OUTCOME, {}),
    *(
        ("bsi-sim", BSI, "cel-aipw", {"cov_type": kind})
        for kind in ("doubly-robust", "missing-model", "outcome-model", "efficient")
    ),
    ("bsi-sim", BSI, "cel-aipw", {"bandwidth": 1.0, "exact": True}),
    ("bsi-sim", BSI, "cel-aipw", {"bandwidth": "cv"}),
    ("bsi-sim", BSI, "aipw", {"missing_link": "probit"}),
    ("bsi-sim", BSI, "cc", {"cov_type": "nonrobust"}),
    ("nhefs", {"formula": "wt82_71 ~ qsmk + sex + age", "surrogate": "~ wt71"}, OUTCOME, {}),
    ("nhefs", {}, "cel cc", {"formula": "wt71 ~ ht + sex"}),
    ("nhefs", {}, "cel", {"formula": "wt71 ~ ht + sex", "cov_type": "information"}),
    ("nhefs", {"family": "binomial"}, "cel-aipw aipw ipw cc", {"formula": "I(sbp > 130) ~ age + sex"}),
    ("nhefs", {"family": "poisson"}, "cel cc", {"formula": "smokeintensity ~ age + sex"}),
    ("nhefs", {"family": "binomial"}, "aipw ipw cc", {"formula": "death ~ income + age"}),
    ("gallstone-sim", GALLSTONE, "cel-aipw aipw ipw cc", {}),
    ("gallstone-sim", GALLSTONE, "aipw", {"covariance": "estimated"}),
    ("kenya-sim", KENYA, "cel gee cc", {}),
    *(("kenya-sim", KENYA, "gee", {"correlation": kind}) for kind in ("independence", "unstructured")),
    ("gallstone-sim", GALLSTONE, "gee", {"mechanism": "mcar", "correlation": "ar1"}),
    ("yss-sim", YSS, "single-index single-index-aipw mean-score aipw ipw cc", {}),
    ("yss-sim", YSS, "single-index", {"index": "residual"}),
    ("pbc", PBC, "single-index single-index-aipw aipw ipw cc", {}),
    ("actg315-sim", {"formula": "rna ~ cd4 + smooth(time)", "groups": "id"}, "aipw ipw cc", {}),
    ("nhanes-sim", NHANES, "el pseudo-el acc acc2 xz1 xz2 cc", {}),
    ("nhanes-sim", NHANES, "el2", {"impute": "~ sbp"}),
    ("wilms", WILMS, f"{LIKELIHOODS} ipw cc", {}),
    ("gaw17-sim", GAW, LIKELIHOODS, {}),
]
CALLS = {
    " ".join([data, method, *(f"{name}={value}" for name, value in own.items())]): (
        data,
        {"cov_type": "sandwich", **shared, **own, "method": method},
    )
    for data, shared, methods, own in STUDIES
    for method in methods.split()
}


def figures(label):
    data, arguments = CALLS[label]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mm.MdlmissWarning)
        results = mm.fit(data=mm.datasets.load(data), **arguments)
    counts = {name: getattr(results, name) for name in ("problem", "method", "nobs", "n_incomplete", "n_groups")}
    return counts | {"terms": list(results.params.index), "params": list(results.params), "bse": list(results.bse)}


def _arguments(member):
    """Each argument as "name kind default", for what can be called."""
    if not (inspect.isroutine(member) or member in (mm.Known, mm.Strata, mm.SimulationDesign)):
        return []
    found = inspect.signature(member).parameters.values()
    return [f"{one.name} {one.kind.name} {'required' if one.default is one.empty else one.default!r}" for one in found]


def names():
    """Return each public name with its arguments, members of returned objects included."""
    data = mm.datasets.load("bsi-sim")
    fit = mm.fit(data=data, method="aipw", **BSI)
    returned = {
        "Results": fit,
        "Summary": fit.summary(),
        "WorkingModel": fit.working_models["missing"],
        "ChiSquaredTest": fit.wald_test("age = 0"),
        "ContrastTests": fit.t_test("age = 0"),
        "Diagnostics": fit.diagnostics(),
        "Check": fit.diagnostics()["weights"],
        "Comparison": mm.compare(fit),
        "MissingPatterns": mm.missing_patterns(data),
        "Simulation": mm.simulate("han-2.1", reps=2, fits=["cc"]),
    }
    found = {name: _arguments(getattr(mm, name)) for name in mm.__all__}
    found |= {f"datasets.{name}": _arguments(getattr(mm.datasets, name)) for name in mm.datasets.__all__}
    for owner, value in returned.items():
        for name in (name for name in dir(value) if not name.startswith("_")):
            found[f"{owner}.{name}"] = _arguments(getattr(type(value), name, None))
    found |= {f"data set {name}": [] for name in mm.datasets.names()}
    return found | {f"design {name}": list(design.fits) for name, design in mm.simulation_designs().items()}


def flags():
    """Return the flags in the usage line of each command."""
    found = {}
    for command in ("", "fit", "reproduce", "simulate"):
        with contextlib.redirect_stdout(io.StringIO()) as shown, contextlib.suppress(SystemExit):
            main([*command.split(), "--help"])
        found[f"mdlmiss {command}".strip()] = sorted(set(re.findall(r"\[(--[\w-]+)", shown.getvalue())))
    return found


if __name__ == "__main__":
    parts = {"figures": {label: figures(label) for label in CALLS}, "names": names(), "flags": flags()}
    blocks = [
        f'"{part}": {{\n' + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in entries.items()) + "\n}"
        for part, entries in parts.items()
    ]
    (Path(__file__).parent / f"{mm.__version__}.json").write_text(
        "{\n" + ",\n".join(blocks) + "\n}\n", encoding="utf-8"
    )
