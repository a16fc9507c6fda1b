"""From where the gaps are, and what was given, to the problem and its method."""

from dataclasses import replace

from mdlmiss._wording import quoted, suggestion
from mdlmiss.errors import MdlmissError
from mdlmiss.estimators import _catalogue as table
from mdlmiss.estimators import _options as options
from mdlmiss.estimators._analysis import Analysis
from mdlmiss.estimators._gap_patterns import has_gaps_in_surrogates, has_several_patterns
from mdlmiss.estimators._method import Method, Problem, Takes
from mdlmiss.estimators._undefined import require_values_to_model, without_rows_outside
from mdlmiss.formula._spec import GENERAL_COV_TYPES, Spec

MODEL_ARGUMENTS = ("missing", "surrogate", "impute", "selection", "auxiliary")
_IMPUTING = table.SEVERAL.methods["mi"]
_CARGO = {Takes.WEIGHTS: "sampling weights", Takes.TRIALS: "cbind(successes, failures)"}


def choose(spec: Spec, method: str | None) -> Analysis:
    """Return the analysis to run. What only one of a default and its counterpart offers decides between them."""
    spec = without_rows_outside(spec, method)
    problem, name = _problem_and_method(spec, method)
    require_values_to_model(spec, problem.methods[name], name)
    if spec.unlearnt and not problem.methods[name].imputes:
        raise MdlmissError(spec.unlearnt)
    if problem.methods[name].imputes:
        spec = replace(
            spec,
            options={
                **spec.options,
                **{key: value for key, value in spec.resampling.items() if key != "reps" and value is not None},
            },
        )
    for key in spec.resampling if spec.cov_type != "bootstrap" else ():
        if key not in problem.methods[name].option_names:
            raise MdlmissError(f"{key}= is an option of cov_type='bootstrap'. Add that, or remove it.")
    if spec.unplaced and not problem.methods[name].complete_rows:
        raise MdlmissError(spec.unplaced)
    if method is not None or not (other := problem.methods[name].counterpart):
        _check_request(spec, problem, name)
        return Analysis(spec, problem, name)
    refusals = {}
    for candidate in (name, other):
        try:
            _check_request(spec, problem, candidate)
        except MdlmissError as error:
            refusals[candidate] = error
    if len(refusals) == 2:
        raise refusals[other if _lacking(spec, problem.methods[name]) else name]
    if lacking := _lacking(spec, problem.methods[name]):
        return Analysis(spec, problem, other, reason=f"Used '{other}', because '{name}' cannot take {_CARGO[lacking]}.")
    return Analysis(spec, problem, other if name in refusals else name, contested=not refusals)


def _problem_and_method(spec: Spec, method: str | None) -> tuple[Problem, str]:
    _check_arguments(spec)
    candidates = _problems(spec)
    if method is None and spec.options.keys() & _IMPUTING.option_names:
        method = "mi"
    if method in (None, "mi") and _is_for_imputation(spec, candidates[0], named=method is not None):
        return table.SEVERAL, "mi"
    if method is None and spec.time is not None and _asks_for_mmrm(spec):
        method = "mmrm"
    if method in ("mi", "mmrm"):  # which are valid whether visits are missed by chance or at random
        candidates = [table.DROPOUT if problem is table.UNBALANCED else problem for problem in candidates]
    if method is None:
        method = candidates[0].default(spec).method
    for problem in candidates:
        if isinstance(method, str) and method in problem.methods:
            if spec.drop and not problem.methods[method].complete_rows:
                raise MdlmissError(
                    f"missing='drop' asks for complete cases, which method='{method}' is not. Remove one."
                )
            return problem, method
    problem = candidates[0]
    hint = " For dropout at random, add mechanism='mar'." if problem is table.UNBALANCED else ""
    hint += " 'gee' needs groups=, and missing='drop' if a covariate has gaps." if method == "gee" and not hint else ""
    if method == "mmrm":
        hint = " 'mmrm' needs groups= and time=, and missing='drop' if a covariate has gaps; 'mi' would impute those."
    raise MdlmissError(
        f"method={method!r} is not available for this problem ({problem.title.lower()}). Its methods are "
        f"{quoted(problem.methods)}.{suggestion(method, problem.methods)}{hint}"
    )


def _asks_for_mmrm(spec: Spec) -> bool:
    return spec.options.get("covariance") in options.STRUCTURE.choices or options.COVARIANCE_BY.given(spec)


def _is_for_imputation(spec: Spec, problem: Problem, *, named: bool) -> bool:
    """Say whether the gaps are in several variables, and the call leaves the method open or names imputation."""
    if spec.drop or problem in (table.TWO_PHASE, table.MNAR, table.PARTIALLY_LINEAR, table.REFERENCE):
        return False
    if not named and (spec.missing is not None or spec.impute is not None or spec.options):
        return False
    return has_several_patterns(spec) or has_gaps_in_surrogates(spec)


def _check_arguments(spec: Spec) -> None:
    if spec.reference is not None:
        _check_reference(spec)
    if spec.mechanism == "mcar" and spec.missing is not None:
        raise MdlmissError("missing= models how gaps depend on the data, which mechanism='mcar' denies. Remove one.")
    if spec.selection is not None and (spec.mechanism in ("mcar", "mnar") or spec.drop):
        raise MdlmissError("selection= states why covariates are missing. Remove mechanism= and missing='drop'.")
    if spec.sampling is not None and spec.cov_type == "nonrobust":
        raise MdlmissError("cov_type='nonrobust' does not hold with sampling weights. Remove it.")
    if spec.psus is not None and spec.cov_type == "small-sample":
        raise MdlmissError("A survey's errors have the design's degrees of freedom. Remove cov_type='small-sample'.")
    if spec.smooth is not None and (spec.selection is not None or spec.mechanism == "mnar"):
        raise MdlmissError("smooth() is for covariates missing at random. With selection= or 'mnar', use bs() instead.")


def _check_reference(spec: Spec) -> None:
    if spec.time is None:
        raise MdlmissError("Reference() describes those who leave a trial, so it needs groups= and time=. Add them.")
    if spec.drop or spec.smooth is not None or not spec.family.linear or spec.sampling is not None:
        raise MdlmissError(
            "Reference() needs a gaussian outcome, with no smooth(), weights= or missing='drop'. Otherwise fit with "
            "method='mi', and use sensitivity()."
        )
    if spec.cov_type not in ("jackknife", "bootstrap") and spec.asked_cov_type is not None:
        raise MdlmissError(
            "The errors of a reference-based fit are the jackknife's or the bootstrap's. Remove cov_type=."
        )
    if (lost := spec.observed & ~spec.has_covariates).any():
        raise MdlmissError(
            f"Reference() needs the covariates, which have gaps in {spec.table.describe_rows(lost)}. Fill them in, or "
            "leave those subjects out."
        )


def _problems(spec: Spec) -> list[Problem]:
    """Return the problem, then any others whose methods apply too because nothing is missing or all is dropped."""
    if spec.reference is not None:
        return [table.REFERENCE]
    if spec.selection is not None:
        return [table.TWO_PHASE]
    if spec.mechanism == "mnar":
        return [table.MNAR]
    if spec.smooth is not None:
        return [table.PARTIALLY_LINEAR]
    spare = [table.COVARIATE] if spec.complete.all() else []
    if spec.time is not None:
        if (spec.observed & ~spec.has_covariates).any():
            return [table.COVARIATE, *([table.UNBALANCED] if spec.drop else [])]
        if spec.missing is not None or spec.mechanism == "mar":
            return [table.DROPOUT, *spare]
        return [table.UNBALANCED, *spare]
    clustered = [table.CLUSTERED] if spec.groups is not None and (spec.drop or spec.has_covariates.all()) else []
    if spec.complete.all():
        return [table.COMPLETE, table.OUTCOME, *spare, *clustered]
    first = table.OUTCOME if spec.has_covariates.all() else table.COVARIATE
    return [first, *([table.COMPLETE] if spec.drop else []), *clustered]


def _lacking(spec: Spec, method: Method) -> Takes:
    """Return the first thing that the rows carry and the method cannot honour."""
    carried = {Takes.WEIGHTS: spec.sampling is not None, Takes.TRIALS: spec.has_trials}
    return next((kind for kind, present in carried.items() if present and kind not in method.takes), Takes.NOTHING)


def _those_that_can(spec: Spec, problem: Problem) -> str:
    if able := [name for name, method in problem.methods.items() if not _lacking(spec, method)]:
        return f"Of this problem's methods, {quoted(able)} can."
    change = "Use bs() in place of smooth()" if spec.smooth else "State the selection with missing=, not selection="
    return f"No method of this problem can. {change}, and then 'aipw', 'ipw' and 'cc' can."


def _check_request(spec: Spec, problem: Problem, name: str) -> None:
    """Refuse what the method cannot honour."""
    method: Method = problem.methods[name]
    if lacking := _lacking(spec, method):
        raise MdlmissError(f"method='{name}' cannot take {_CARGO[lacking]}. {_those_that_can(spec, problem)}")
    if method.families and str(spec.family) not in method.families:
        able = [other for other, m in problem.methods.items() if not m.families]
        way_out = f"Use {quoted(able)}." if able else "Use bs() in place of smooth()."
        raise MdlmissError(
            f"method='{name}' takes the family {' or '.join(method.families)}, not {spec.family}. {way_out}"
        )
    cov_types = (*GENERAL_COV_TYPES, *method.cov_types)
    if spec.cov_type not in cov_types:
        raise MdlmissError(f"cov_type={spec.cov_type!r} is not available for method='{name}'. Use {quoted(cov_types)}.")
    for option in spec.options:
        if option not in method.option_names:
            known = f"Its options are {quoted(method.option_names)}." if method.option_names else "It has no options."
            hint = suggestion(option, (*method.option_names, *MODEL_ARGUMENTS, "groups", "time", "family", "mechanism"))
            raise MdlmissError(
                f"'{option}' is not an option of method='{name}' ({problem.title.lower()}). {known}{hint}"
            )
    for declared in method.options:
        if declared.given(spec):
            declared.check(spec.options[declared.name])
    for argument in _unused(spec, method):
        nothing_missing = problem is table.COMPLETE and argument != "auxiliary"
        if not nothing_missing and not any(argument in other.uses for other in problem.methods.values()):
            hint = " For dropout at random, add mechanism='mar'." if spec.time and argument != "auxiliary" else ""
            raise MdlmissError(f"{argument}= plays no part in this problem ({problem.title.lower()}). Remove it.{hint}")


def _unused(spec: Spec, method: Method) -> list[str]:
    return [name for name in MODEL_ARGUMENTS if getattr(spec, name) is not None and name not in method.uses]


def notes_on_request(spec: Spec, problem: Problem, name: str) -> list[str]:
    """Return notes on model arguments that only the method's siblings read, and on an unusual default."""
    unused = _unused(spec, problem.methods[name])
    notes = [f"Method '{name}' does not use {', '.join(f'{arg}=' for arg in unused)}."] if unused else []
    if not spec.chosen and not problem.methods[name].imputes and (note := problem.default(spec).note):
        notes.append(note(spec))
    return notes
