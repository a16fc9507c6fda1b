"""fit(): from a specification to a problem, a method and Results."""

import sys
from collections import ChainMap
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from mdlmiss._records import Caution
from mdlmiss._warn import ONE_AT_A_TIME, warn
from mdlmiss.estimators._analysis import warn_if_exact, warn_if_few_rows_decide, warn_if_few_rows_of_trials
from mdlmiss.estimators._balance import warn_if_unbalanced
from mdlmiss.estimators._choice import decide
from mdlmiss.estimators._gap_patterns import warn_of_variables_left_out
from mdlmiss.estimators._routing import choose, notes_on_request
from mdlmiss.estimators._small_sample import with_errors
from mdlmiss.estimators._undefined import remark_on_undefined_terms
from mdlmiss.formula._build import GAUSSIAN_UNLESS_BINARY, build_spec
from mdlmiss.formula._sampling import Known, Reference, Strata
from mdlmiss.formula._spec import GENERAL_COV_TYPES, Spec
from mdlmiss.results._prediction import reported_names
from mdlmiss.results._results import Results

__all__ = ["fit"]


def fit(
    formula: str,
    data: Any,
    *,
    missing: str | Known | None = None,
    surrogate: str | None = None,
    impute: str | None = None,
    selection: str | Strata | None = None,
    auxiliary: str | None = None,
    groups: Any = None,
    time: Any = None,
    visit_order: Sequence[Any] | None = None,
    dayfirst: bool | None = None,
    mechanism: str | Reference | None = None,
    family: Any = GAUSSIAN_UNLESS_BINARY,
    weights: Any = None,
    offset: Any = None,
    exposure: Any = None,
    method: str | None = None,
    cov_type: str | None = None,
    **options: Any,
) -> Results:
    """Fit a regression to a table with gaps.

    The problem follows from where the gaps are and from what is given, and the summary names it. A
    formula is Python code, evaluated in the caller's namespace, and must come from a trusted source.

    Parameters
    ----------
    formula : str
        The model of interest, such as ``"y ~ x + C(site)"``. ``smooth(z)`` makes it partially linear.
    data : DataFrame, dict of arrays, or path
        A pandas or polars table, which is never changed, or a file for :func:`read_table`.
    missing : str or Known, optional
        The model for the probability of being *observed*: a right-hand formula, :class:`Known`
        probabilities, or ``"drop"`` for complete cases. By default it holds the model's always-observed
        terms and the surrogates.
    surrogate : str, optional
        Right-hand formula of variables outside the model that join the default working models. With gaps in them,
        the default is multiple imputation.
    impute : str, optional
        Right-hand formula of the working model for the incomplete variable; the default is as for `missing`.
    selection : str or Strata, optional
        The phase-2 design: a right-hand logistic formula, which may hold the outcome, or :class:`Strata`.
    auxiliary : str, optional
        Right-hand formula of a working model for the outcome given always-observed variables.
    groups, time : str or Series, optional
        The subject (or cluster) and the visit of each row: a column, an index level, or the values.
    visit_order : list, optional
        The visits from first to last, where their labels do not show it.
    dayfirst : bool, optional
        Whether dates such as 01/02/2024 in `time` begin with the day.
    mechanism : {"mcar", "mar", "mnar"} or Reference, optional
        By default "mcar" for outcomes missing at some visits, and otherwise "mar". A :class:`Reference` states what
        happens to those who leave a trial.
    family : str or statsmodels family, default "gaussian"
        ``"gaussian"``, ``"binomial"``, ``"poisson"``, ``"negative-binomial"``, ``"gamma"`` (log link), or a
        statsmodels family with its link. An outcome of two words or categories, or ``cbind(successes, failures)``,
        is binomial by default.
    weights : str, Series or Survey, optional
        Sampling weights, or a :class:`Survey` with strata and primary sampling units. ``cc``, ``ipw``, ``aipw``, ``mi``
        and ``gee`` take them.
    offset, exposure : str or Series, optional
        A column that is added to the linear predictor, as ``offset()`` in the formula is; and one whose log is.
    method : str, optional
        One of the problem's methods. The default estimates the regression that the complete table would have
        given. It uses a method that trusts the model only if that is clearly more precise and agrees.
    cov_type : str, optional
        ``"sandwich"``, which accounts for each fitted working model; ``"small-sample"``, which also corrects
        for leverage and uses the t distribution; ``"bootstrap"``, which takes the options `reps`, `seed` and
        `n_jobs` of :meth:`Results.bootstrap`; or one of the method's own. The default is ``"small-sample"`` if
        a coefficient has few degrees of freedom, and otherwise ``"sandwich"``. ``mmrm`` has its own default,
        ``"kenward-roger"`` or ``"satterthwaite"``.
    **options
        Options of the method, such as `bandwidth`. One that the method would ignore is an error.

    Returns
    -------
    Results

    Raises
    ------
    MdlmissError
        If the input is unusable. The message names the cause and the way out.

    Examples
    --------
    >>> import mdlmiss as mm
    >>> res = mm.fit("wt82_71 ~ qsmk + sex + age", data=mm.datasets.load("nhefs"))
    >>> res.method, res.nobs, res.n_incomplete
    ('aipw', 1629, 63)
    """
    caller = sys._getframe(1)
    with ONE_AT_A_TIME:
        spec = build_spec(
            formula,
            data,
            ChainMap(dict(caller.f_locals), caller.f_globals),
            missing=missing,
            surrogate=surrogate,
            impute=impute,
            selection=selection,
            auxiliary=auxiliary,
            groups=groups,
            time=time,
            visit_order=visit_order,
            dayfirst=dayfirst,
            mechanism=mechanism,
            working_variance=options.get("working_variance"),
            covariance_by=options.get("covariance_by"),
            family=family,
            weights=weights,
            offset=offset,
            exposure=exposure,
        )
        results = _estimate(spec, method, cov_type, options)
    for message in results.warnings:
        warn(message)
    return results


def _estimate(spec: Spec, method: str | None, cov_type: str | None, options: Mapping[str, Any]) -> Results:
    resampling = {name: options[name] for name in ("reps", "seed", "n_jobs") if name in options}
    own = {name: value for name, value in options.items() if name not in resampling and value is not None}
    spec = replace(spec, asked_cov_type=cov_type, chosen=method is not None, options=own, resampling=resampling)
    analysis = choose(spec, method)
    spec = analysis.spec
    estimate, report = decide(analysis)
    name = report.fallback or analysis.name
    used = analysis.problem.methods[name]
    if not used.imputes:
        warn_if_few_rows_decide(spec, report)
    if not (used.imputes or used.complete_rows or spec.selection is not None or spec.mechanism == "mnar"):
        warn_of_variables_left_out(spec, report)
    if "missing" in used.uses and not any(model.key == "impute" for model in report.working):
        warn_if_unbalanced(report)
    warn_if_few_rows_of_trials(spec, report)
    warn_if_exact(spec, estimate, report)
    report.notes += notes_on_request(spec, analysis.problem, name)
    remark_on_undefined_terms(spec, report, used)
    report.facts = spec.remarks.facts | report.facts
    report.notes[:0], report.warnings[:0] = spec.remarks.notes, map(Caution, spec.remarks.warnings)
    if report.fallback and cov_type not in (None, *GENERAL_COV_TYPES):
        cov_type = "sandwich"
    estimate, kind = with_errors(estimate, report, cov_type)
    results = Results(name, kind, reported_names(spec), estimate, report, analysis)
    return results._resampled(**resampling) if cov_type == "bootstrap" else results
