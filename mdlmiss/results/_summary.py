"""What summary() says."""

from collections import Counter

import numpy as np
from pandas.api.types import is_numeric_dtype

from mdlmiss._records import WORKING_TITLES, Fitted
from mdlmiss.estimators._method import Absence
from mdlmiss.formula._spec import Spec
from mdlmiss.results._document import Section, Summary, number
from mdlmiss.results._fit import Fit
from mdlmiss.results._inference import coefficient_table, overidentification, profile_intervals
from mdlmiss.results._ratios import ratio_name

_ERRORS = {
    "sandwich": "sandwich",
    "small-sample": "small-sample (a sandwich corrected for leverage, with t intervals)",
    "kenward-roger": "Kenward-Roger (from the model, allowing for the estimated covariance)",
    "satterthwaite": "from the model, with Satterthwaite's degrees of freedom",
    "jackknife": "jackknife, leaving out each subject in turn",
    "pooled": "those of the fits, pooled by Rubin's rules",
    "nonrobust": "nonrobust (classical; valid if the family's variance is right)",
    "doubly-robust": "doubly-robust (Han 2013; valid if either working model is right)",
    "missing-model": "missing-model (Han 2013; valid if the missingness model is right)",
    "outcome-model": "outcome-model (Han 2013; valid if the imputation model is right)",
    "efficient": "efficient (valid if every model is right, as the bandwidth tends to 0)",
    "information": "information (Han, Song and Wang 2014; valid as the bandwidth tends to 0)",
}


def summarise(results: Fit, alpha: float, exponentiate: bool = False) -> Summary:
    report, analysis = results._report, results._analysis
    facts: dict[str, str] = {}
    if analysis is not None:
        spec, method = analysis.spec, analysis.problem.methods[results.method]
        facts["Model"] = f"{spec.text.strip()} ({spec.family})"
        facts["Problem"] = results.problem
        facts["Method"] = f"{results.method}: {method.title}"
        if report.choice:
            facts["Choice"] = report.choice
        facts["Valid if"] = report.assumption or method.assumption
        if spec.working_variance is not None and not method.counterpart:
            facts["Valid if"] += " With a working variance, the regression mean must be right too."
        if spec.sampling is not None:
            facts["Valid if"] += " The sampling weights make the rows stand for the population."
        if spec.simulated:
            facts["Data"] = "simulated"
    facts |= _counts(results)
    if analysis is not None and (time := analysis.spec.time) and not time.unclear and analysis.spec.scheduled:
        visits = [str(label).removesuffix(" 00:00:00") for label in time.labels]
        shown = visits if len(visits) <= 12 or not is_numeric_dtype(time.labels) else [*visits[:3], "...", visits[-1]]
        facts["Order of visits"] = ", ".join(shown)
    for key, title in WORKING_TITLES.items():
        if models := [model for model in report.working if model.key == key]:
            facts[title] = _describe(models)
    facts |= report.facts
    if results._estimate.likelihood is not None and results._estimate.likelihood.df:
        facts["Over-identification"] = (
            overidentification(results._estimate.likelihood)._brief() + " (a test that the estimating equations agree)"
        )
    facts["Standard errors"] = _errors(results)
    table = coefficient_table(
        results._names, results._estimate.params, results.bse.to_numpy(), results.tvalues.to_numpy(), alpha, results._df
    )
    if results._bootstrap is not None:
        table[[f"pct {alpha / 2:g}", f"pct {1 - alpha / 2:g}"]] = results._percentiles(alpha)
    if report.ratio_intervals and results.converged:
        table[[f"LR {alpha / 2:g}", f"LR {1 - alpha / 2:g}"]] = profile_intervals(results._estimate, alpha)
    if exponentiate:
        ends = table.columns[table.columns.get_loc(f"[{alpha / 2:g}") :]
        with np.errstate(over="ignore"):
            table[["coef", *ends]] = np.exp(table[["coef", *ends]])
        table = table.rename(columns={"coef": ratio_name(results), "std err": "std err of log"})
    below = [] if results.sigma is None else [f"sigma = {number(results.sigma)} (std err {number(results.sigma_se)})"]
    below += ["The intercept's row gives the odds, risk or rate itself, where all else is 0."] * (
        exponentiate and "Intercept" in results._names
    )
    if report.ratio_intervals and results.converged:
        few = " They run narrow with so few subjects, so prefer the others." * bool(np.isfinite(results._df).any())
        below.append(f"LR marks the ends of likelihood-ratio intervals.{few}")
    sections = [Section(facts=facts), Section(table=table if len(table) else None, paragraphs=below)]
    sections += [Section(title, table=frame) for title, frame in report.tables.items()]
    remarks = [f"Note: {note}" for note in report.notes] + [f"Warning: {text}" for text in results.warnings]
    title = results.problem if analysis is None else "Regression with incomplete data"
    return Summary(title, [*sections, Section(paragraphs=remarks)])


def _counts(results: Fit) -> dict[str, str]:
    text = f"{results.nobs:,} used"
    if results._analysis is not None:
        if results._analysis.problem.absence is not Absence.UNMODELLED:
            return _visits(results._analysis.spec, results._report.n_outcomes or results.nobs, results.n_groups or 0)
        text += f", {results.n_incomplete:,} incomplete"
        if groups := results._analysis.spec.groups:
            text += f"; {results.n_groups:,} subjects or clusters ('{groups.name}')"
    return {"Observations": text}


def _visits(spec: Spec, used: int, subjects: int) -> dict[str, str]:
    """Account for every row of the data, and for every scheduled visit."""
    assert spec.groups is not None and spec.time is not None
    rows, seen, everyone = len(spec.y), int(spec.observed.sum()), int(spec.groups.labels.notna().sum())
    parts = {"outcomes used": used, "set aside": seen - used, "blank": rows - seen}
    split = " + ".join(f"{count:,} {what}" for what, count in parts.items() if count)
    facts = {
        "Observations": f"{rows:,} rows" + (", all used" if used == rows else f" = {split}"),
        "Subjects": f"{everyone:,} ('{spec.groups.name}')" + f", of whom {subjects:,} used" * (subjects < everyone),
    }
    if spec.scheduled:
        planned = everyone * len(spec.time)
        facts["Visits"] = (
            f"{everyone:,} x {len(spec.time):,} = {planned:,} = {seen:,} attended + {planned - seen:,} missed"
        )
    return facts


def _describe(models: list[Fitted]) -> str:
    if len(models) == 1:
        return models[0].description + (f" ({models[0].part})" if models[0].part else "")
    return f"{len(models)} fits, of which the last ({models[-1].part}) is {models[-1].description}"


def _errors(results: Fit) -> str:
    groups = results._analysis.spec.groups if results._analysis else None
    survey = results._analysis is not None and results._analysis.spec.psus is not None
    if results._bootstrap is not None:
        drawn = results._bootstrap
        unit = "PSUs within strata" if survey else f"whole subjects ('{groups.name}')" if groups else "rows"
        text = f"bootstrap of {unit}: {len(drawn.outcomes):,} replicates, {drawn.failures.total():,} failed"
        methods = Counter(one.method for one in drawn.results)
        if results._report.choice or len(methods) > 1:
            text += "; " + ", ".join(f"{count:,} chose '{name}'" for name, count in methods.most_common())
        return text
    text = "linearised for the survey design" if survey else _ERRORS[results.cov_type]
    if results.cov_type in ("sandwich", "small-sample") and results._report.working:
        text += ", accounting for the fitted working models"
    if results.cov_type in ("kenward-roger", "satterthwaite", "jackknife"):
        return text
    if results._report.imputed is not None:
        text += ", pooled by Rubin's rules"
    return text + (f", clustered by '{groups.name}'" if groups and not survey else "")
