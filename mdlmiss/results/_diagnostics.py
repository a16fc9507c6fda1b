"""diagnostics(): tables and tests, each with a plain reading."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from types import MappingProxyType

import numpy as np
import pandas as pd

from mdlmiss._records import WORKING_TITLES, Estimate, Fitted, Report, Weighting
from mdlmiss._wording import quoted
from mdlmiss.errors import MdlmissError
from mdlmiss.estimators._analysis import Analysis
from mdlmiss.estimators._balance import BALANCED, REMEDY, UNBALANCED, balance
from mdlmiss.estimators._working_models import TINY_PROBABILITY
from mdlmiss.formula._sampling import Known
from mdlmiss.formula._spec import Spec
from mdlmiss.numerics._types import Matrix, Vector
from mdlmiss.results._arms import by_arm
from mdlmiss.results._check import Check
from mdlmiss.results._document import Section, Summary
from mdlmiss.results._imputation_checks import imputation_checks
from mdlmiss.results._inference import ChiSquaredTest, overidentification
from mdlmiss.working._lack_of_fit import calibration, score_test

_LEVEL = 0.05
# A difference is flagged above the first if chance hardly explains it, and above the second in any case.


@dataclass(frozen=True, repr=False, eq=False)
class Diagnostics(Summary):
    """The checks that apply to a fit. It prints like a summary, and ``diagnostics[name]`` is one :class:`Check`.

    Attributes
    ----------
    checks : mapping
        Of "weights", "balance", "missing", "impute", "selection", "auxiliary", "distribution",
        "neighbourhoods", "bandwidths", "overidentification", "attrition", "arms",
        "influence", "convergence", "imputed" and "extrapolation", those that apply.
    """

    checks: Mapping[str, Check]

    @property
    def flagged(self) -> tuple[str, ...]:
        """The names of the checks that need a look."""
        return tuple(name for name, check in self.checks.items() if check.flagged)

    def __getitem__(self, name: str) -> Check:
        return self.checks[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.checks)


def diagnose(analysis: Analysis | None, estimate: Estimate, report: Report, names: Sequence[str]) -> Diagnostics:
    """`analysis` is the one that was tried first, with its data-driven choices settled."""
    checks = {} if report.imputed is None else imputation_checks(report.imputed)
    first, of_first = report.tried or (estimate, report)
    if report.weightings:
        checks["weights"], checks["balance"] = _weights(report.weightings), _balance(report.weightings)
    for key in WORKING_TITLES:
        own, others = (
            [fit for fit in one.working if fit.key == key and fit.glm is not None] for one in (report, of_first)
        )
        if analysis and (fits := own or others):
            checks[key] = _working_model(analysis.spec, fits)
    for fit in report.working:
        if fit.ranks is not None:
            checks["distribution"] = _distribution(fit.ranks())
    trusting = {}
    if analysis and of_first.neighbourhoods is not None:
        trusting["neighbourhoods"] = _neighbourhoods(of_first)
        if of_first.neighbourhoods.bandwidth is not None:
            trusting["bandwidths"] = _bandwidths(analysis, first, names)
    if first.likelihood is not None:
        trusting["overidentification"] = _overidentification(first)
    aside = f" (of '{analysis.name}', which was set aside)" if analysis and report.tried else ""
    checks |= {key: replace(check, title=check.title + aside) for key, check in trusting.items()}
    if (table := report.attrition) is not None:
        reading = f"{table['missing (%)'].iloc[-1]:.0f}% had left by the last visit, which leans most on the models."
        checks["attrition"] = Check("Attrition", table.copy(), reading)
    if analysis and (arms := by_arm(analysis.spec)):
        checks["arms"] = arms
    if estimate.influence is not None and names:
        checks["influence"] = _influence(estimate, names)
    flagged = [check.title.lower() for check in checks.values() if check.flagged]
    sections = [Section(paragraphs=[f"Needs a look: {'; '.join(flagged)}." if flagged else "Nothing is flagged."])]
    for check in checks.values():
        table = check.table.drop(columns="standard error", errors="ignore")
        sections.append(
            Section(
                check.title + " [flagged]" * check.flagged,
                table=table if len(table) else None,
                paragraphs=[check.reading],
            )
        )
    return Diagnostics("Diagnostics", sections, MappingProxyType(checks))


def _weights(weightings: Sequence[Weighting]) -> Check:
    rows = {}
    for one in weightings:
        weights = 1 / one.overall[one.observed]
        rows[one.part or "all rows"] = {
            "complete": len(weights),
            "effective size": weights.sum() ** 2 / (weights @ weights),
            "least weight": weights.min(),
            "largest weight": weights.max(),
            "least probability": one.overall.min(),
        }
    table = pd.DataFrame(rows.values(), index=list(rows))
    share = (table["effective size"] / table["complete"]).min()
    tiny = table["least probability"].min() < TINY_PROBABILITY
    reading = f"Weighting leaves the complete rows worth {share:.0%} of their number."
    if tiny:
        reading += (
            f" Some probabilities are below {TINY_PROBABILITY}: such rows are hardly represented among the complete "
            "ones, so the estimate extrapolates to them and its interval may be too narrow."
        )
    return Check("Weights", table, reading, bool(tiny))


def _balance(weightings: Sequence[Weighting]) -> Check:
    table = balance(weightings)
    left = list(table.index[table.after.abs() > (2 * table.pop("chance")).clip(BALANCED, UNBALANCED)])
    before, after = table.abs().max().fillna(0)
    reading = (
        f"The complete rows differ from all rows by up to {before:.2f} standard deviations before weighting, and "
        f"{after:.2f} after. Below {BALANCED} is usually called balanced."
    )
    if left:
        reading += f" The weighted rows still do not stand for the rest in {quoted(left, 5)}. {REMEDY}"
    return Check("Balance", table, reading, bool(left))


def _rivals(spec: Spec, key: str) -> Matrix:
    """Return every always-observed variable of the analysis, other than the one being modelled."""
    barred = {
        *(spec.outcome.variables if key == "auxiliary" else ()),
        *([spec.missing.column] if isinstance(spec.missing, Known) else ()),
    }
    found = [np.zeros((len(spec.y), 0))]
    for name, column in spec.table.columns.items():
        if name not in barred and not column.gaps.any():
            values = column.values[:, None]
            found.append(values if column.levels is None else values == np.unique(values)[1:20])
    return np.hstack(found)


def _working_model(spec: Spec, fits: Sequence[Fitted]) -> Check:
    statistic, df, predicted, observed, weights = 0.0, 0, [], [], []
    for fit in fits:
        assert fit.glm is not None
        part = score_test(fit.glm, fit.rivals() if fit.rivals else _rivals(spec, fit.key), fit.clusters)
        statistic, df = statistic + part[0], df + part[1]
        predicted.append(fit.glm.mean[fit.glm.used])
        observed.append(fit.glm.y[fit.glm.used])
        weights.append(np.maximum(fit.glm.weights[fit.glm.used], 1e-100))
    values = calibration(*map(np.concatenate, (predicted, observed, weights)))
    table = pd.DataFrame(values, columns=["rows", "predicted", "observed", "standard error"]).astype({"rows": int})
    table.index = pd.RangeIndex(1, len(table) + 1, name="group")
    test = ChiSquaredTest("Lack-of-fit test", "no further term is needed", statistic, df)
    flagged = test.pvalue < _LEVEL
    reading = f"Against curvature, interactions and the analysis's other variables: {test._brief()}. " + (
        "The model misses something: add the variables it leaves out, or squares or splines of those it has."
        if flagged
        else "No lack of fit shows. The data cannot show whether gaps depend on what was not observed."
    )
    title = f"{WORKING_TITLES[fits[0].key]}: calibration and lack of fit"
    return Check(title, table, reading if df else "The model is saturated, or has too few rows to test.", flagged, test)


def _distribution(ranks: Vector) -> Check:
    """The P-P comparison of Che (2020), section 2.5.2, with Kolmogorov's bound, which is conservative here."""
    nominal = np.linspace(0.1, 0.9, 9)
    table = pd.DataFrame(
        {"observed": (ranks[:, None] <= nominal).mean(axis=0)}, index=pd.Index(nominal.round(1), name="model")
    )
    gap = np.abs(np.sort(ranks) - (np.arange(len(ranks)) + 0.5) / len(ranks)).max()
    flagged = bool(gap > 1.36 / np.sqrt(len(ranks)))
    reading = f"The observed and the model's cumulative probabilities differ by up to {gap:.3f}, " + (
        "more than chance explains. Consider another impute_family." if flagged else "which chance explains."
    )
    return Check("Covariate model: P-P comparison", table, reading, flagged)


def _neighbourhoods(report: Report) -> Check:
    found = report.neighbourhoods
    assert found is not None
    effective = np.quantile(found.effective[found.effective > 0], [0, 0.05, 0.5, 1])
    table = pd.DataFrame([effective], index=["effective neighbours"], columns=["least", "5%", "median", "most"])
    flagged = found.at_hull > 0.1 * found.centres
    reading = f"{found.at_hull:,} of {found.centres:,} neighbourhoods have residuals nearly all of one sign. " + (
        "That is many: widen the bandwidth, or check the mean model." if flagged else "A few, in the tails, do no harm."
    )
    return Check("Neighbourhoods", table, reading, flagged)


def _bandwidths(analysis: Analysis, estimate: Estimate, names: Sequence[str]) -> Check:
    rows = {}
    for bandwidth in estimate.pinned["bandwidth"] * np.array([0.5, 0.7, 1.0, 1.4, 2.0]):
        options = {**analysis.spec.options, "bandwidth": bandwidth}
        try:
            refit = replace(analysis, spec=replace(analysis.spec, options=options)).run()[0]
            rows[float(f"{bandwidth:.3g}")] = refit.params if refit.converged else np.nan * estimate.params
        except MdlmissError:
            rows[float(f"{bandwidth:.3g}")] = np.nan * estimate.params
    table = pd.DataFrame(rows.values(), index=pd.Index(list(rows), name="bandwidth"), columns=list(names))
    shift = float(((table - estimate.params).abs() / np.sqrt(np.diag(estimate.cov))).max().max())
    reading = f"From half the bandwidth to double, the estimates move by up to {shift:.2f} standard errors."
    if shift > 1.5:
        reading += " That much suggests a wrong mean model, or too few neighbours."
    return Check(
        "Estimates across bandwidths",
        table,
        reading + " A blank row did not converge." * bool(table.isna().any().any()),
        shift > 1.5,
    )


def _overidentification(estimate: Estimate) -> Check:
    assert estimate.likelihood is not None
    test, weights = overidentification(estimate.likelihood), estimate.likelihood.weights
    quantiles = np.quantile(len(weights) * weights, [0, 0.05, 0.5, 0.95, 1])
    table = pd.DataFrame([quantiles], index=["n times EL weight"], columns=["least", "5%", "median", "95%", "most"])
    flagged = test.pvalue < _LEVEL
    reading = f"{test._brief()}. " + (
        "The moment conditions conflict, so a model is probably wrong and the estimate biased."
        if flagged
        else "The moment conditions agree. Weights near 1 mean that little tilting was needed."
    )
    return Check("Over-identification", table, reading if test.df else "No moment is left over to test.", flagged, test)


def standardised_influence(estimate: Estimate) -> Matrix:
    assert estimate.influence is not None
    return estimate.influence / np.maximum(np.sqrt(np.diag(estimate.cov)), 1e-300)


def _influence(estimate: Estimate, names: Sequence[str]) -> Check:
    assert estimate.units is not None
    shifts = standardised_influence(estimate)
    top = np.argsort(-np.abs(shifts).max(axis=1), kind="stable")[:5]
    terms = np.abs(shifts[top]).argmax(axis=1)
    table = pd.DataFrame(
        {"term": np.array(names)[terms], "standard errors": shifts[top, terms]}, index=estimate.units[top]
    )
    reading = (
        f"No one row or subject moves a coefficient by more than about {np.abs(shifts).max():.2f} standard errors."
    )
    return Check("Most influential rows or subjects", table, reading)
