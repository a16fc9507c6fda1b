"""The table of problems and their methods. A new method is one function and one row here."""

from dataclasses import replace

import numpy as np

from mdlmiss._wording import quoted
from mdlmiss.estimators import _options as options
from mdlmiss.estimators._method import Absence, Instead, Method, Problem, Takes
from mdlmiss.estimators._options import Option
from mdlmiss.formula._spec import Spec


def _only_weighting_can(spec: Spec) -> bool:
    """Say whether what the other methods condition on has gaps too."""
    return not spec.observed.all() or (spec.smooth is not None and not spec.smooth.complete.all())


_MISSING = ("missing", "surrogate")
_BOTH = (*_MISSING, "impute")
_LINK = (options.MISSING_LINK,)
_WITH_VARIANCE = (*_LINK, options.WORKING_VARIANCE)
_CEL = (options.CEL_BANDWIDTH, options.EXACT, options.ADAPTIVE)
_HAN = ("doubly-robust", "missing-model", "outcome-model", "efficient")
_HSW = ("efficient", "information")
_LINEAR = ("gaussian, identity link",)
_GLM = (*_LINEAR, "binomial, logit link")

_MAR = "The data are missing at random given the variables in the working models, and "
_EITHER = _MAR + "either the missingness model or the imputation model is right."
_WEIGHTS = _MAR + "the missingness model is right."
_MEAN = "The regression mean is right."
_SAMPLE = "The rows, or the clusters, are independent draws from the population."
_ALSO_MEAN = " The regression mean is right too."
_IGNORABLE = "Being complete does not depend on the outcome, given the covariates."
_MCAR = "Visits are missed completely at random, given the covariates, and the regression mean is right."

_AIPW = "augmented inverse probability weighting"
_IPW = "inverse probability weighting"
_CEL_AIPW = "conditional empirical likelihood on augmented, weighted residuals"
_ALL = Takes.TRIALS | Takes.WEIGHTS
_CC = Method(
    "_regression:complete_cases",
    "complete cases",
    _IGNORABLE,
    (),
    (options.COMPLETE,),
    ("nonrobust",),
    complete_rows=True,
    takes=_ALL,
)
_MI = Method(
    "imputation._method:multiple_imputation",
    "multiple imputation by chained equations",
    "The data are missing at random given the model's variables and any surrogates, and the imputation models are "
    "nearly right.",
    _BOTH,
    (options.M, options.ITERATIONS, options.SEED, options.N_JOBS, options.SCHEDULER),
    imputes=True,
    shifts="sensitivity._imputed:after_mi",
    takes=_ALL,
)
SEVERAL = Problem("Gaps in several variables", {"mi": _MI})


def _shifted_by_aipw(methods: dict[str, Method]) -> dict[str, Method]:
    """Give the methods that model a missing outcome's chance of being seen the sensitivity analysis of aipw."""
    shifts = "sensitivity._weighted:after_aipw"
    weighted = [name for name, method in methods.items() if options.MISSING_LINK in method.options]
    return methods | {name: replace(methods[name], shifts=shifts, shifted_as="aipw") for name in weighted}


OUTCOME = Problem(
    "Missing outcome",
    _shifted_by_aipw(
        {
            "cel-aipw": Method(
                "outcome._methods:cel_aipw",
                _CEL_AIPW,
                _EITHER + _ALSO_MEAN,
                _BOTH,
                _LINK + _CEL,
                _HAN,
                counterpart="aipw",
            ),
            "cel-ipw": Method(
                "outcome._methods:cel_ipw",
                "conditional empirical likelihood on weighted residuals",
                _WEIGHTS + _ALSO_MEAN,
                _MISSING,
                _LINK + _CEL,
                ("missing-model",),
                counterpart="ipw",
            ),
            "aipw": Method("outcome._methods:aipw", _AIPW, _EITHER, _BOTH, _WITH_VARIANCE, takes=_ALL),
            "ipw": Method("outcome._methods:ipw", _IPW, _WEIGHTS, _MISSING, _WITH_VARIANCE, takes=_ALL),
            "han": Method(
                "outcome._comparators:han",
                "AIPW with a projected augmentation (Han 2012)",
                _EITHER,
                _BOTH,
                _WITH_VARIANCE,
            ),
            "clq": Method(
                "outcome._comparators:clq",
                "calibrated weights (Chen, Leung and Qin 2008)",
                _WEIGHTS,
                _BOTH,
                _WITH_VARIANCE,
            ),
            "qzl": Method(
                "outcome._comparators:qzl",
                "empirical likelihood (Qin, Zhang and Leung 2009)",
                _WEIGHTS,
                _BOTH,
                _WITH_VARIANCE,
            ),
            "rlsr": Method(
                "outcome._rlsr:rlsr",
                "regression of predictions, after Rotnitzky, Lei, Sued and Robins (2012)",
                _EITHER,
                _BOTH,
                _WITH_VARIANCE,
                families=(*_GLM, "poisson, log link"),
            ),
            "mi": _MI,
            "cc": _CC,
        }
    ),
    (
        Instead(
            "ipw",
            lambda spec: bool(np.isnan(spec.trials).any()),
            lambda spec: (
                "The default is 'ipw', because an outcome cannot be imputed where its number of trials is unknown."
            ),
        ),
    ),
)

COMPLETE = Problem(
    "Complete data",
    {
        "cel": Method(
            "outcome._methods:cel",
            "conditional empirical likelihood",
            _MEAN,
            (),
            _CEL,
            _HSW,
            counterpart="cc",
            complete_rows=True,
        ),
        "cc": Method(
            "_regression:complete_cases",
            "ordinary regression",
            _SAMPLE,
            cov_types=("nonrobust",),
            complete_rows=True,
            takes=_ALL,
        ),
    },
)

_AVAILABLE = Method(
    "longitudinal._dropout:available_rows",
    "available rows",
    _MCAR,
    (),
    (options.COMPLETE,),
    complete_rows=True,
    takes=_ALL,
)
_MMRM = Method(
    "trial._mmrm:mmrm",
    "mixed model for repeated measures",
    "Visits are missed at random given the covariates and the outcomes seen, and the mean and the covariance structure "
    "are right.",
    (),
    (options.STRUCTURE, options.COVARIANCE_BY),
    ("kenward-roger", "satterthwaite"),
    _LINEAR,
    complete_rows=True,
    subtracts_offset=True,
    shifts="sensitivity._trial:after_mmrm",
)
REFERENCE = Problem(
    "Dropout, reference-based",
    {
        "mmrm": replace(
            _MMRM,
            function="trial._reference:reference_based",
            title="regression on conditional means from a mixed model for repeated measures (Wolbers et al. 2022)",
            cov_types=("jackknife",),
            complete_rows=False,
            shifts="sensitivity._trial:after_reference",
        )
    },
    absence=Absence.DROPOUT,
)
DROPOUT = Problem(
    "Dropout",
    _shifted_by_aipw(
        {
            "cel-aipw": Method(
                "longitudinal._dropout:cel_aipw",
                _CEL_AIPW,
                _EITHER + _ALSO_MEAN,
                _BOTH,
                _LINK + _CEL,
                _HAN,
                counterpart="aipw",
            ),
            "aipw": Method(
                "longitudinal._dropout:aipw", _AIPW, _EITHER, _BOTH, (*_LINK, options.COVARIANCE), takes=_ALL
            ),
            "ipw": Method("longitudinal._dropout:ipw", _IPW, _WEIGHTS, _MISSING, _LINK, takes=_ALL),
            "mi": _MI,
            "mmrm": _MMRM,
            "cc": _AVAILABLE,
        }
    ),
    absence=Absence.DROPOUT,
)

UNBALANCED = Problem(
    "Unbalanced visits",
    {
        "cel": Method(
            "longitudinal._unbalanced:cel",
            "conditional empirical likelihood",
            _MCAR,
            (),
            (*_CEL, options.VARIANCE_MOMENTS),
            _HSW,
            counterpart="gee",
            complete_rows=True,
        ),
        "gee": Method(
            "longitudinal._gee:gee",
            "generalised estimating equations",
            _MCAR,
            (),
            (options.CORRELATION,),
            complete_rows=True,
            takes=_ALL,
        ),
        "gel": Method(
            "longitudinal._gel:gel",
            "empirical likelihood on estimating equations with a modelled variance",
            _MCAR,
            (),
            (options.CORRELATION, options.WORKING_VARIANCE),
            counterpart="gee",
            complete_rows=True,
        ),
        "cc": _AVAILABLE,
    },
    absence=Absence.BY_CHANCE,
)

CLUSTERED = Problem("Clustered rows", {"gee": replace(UNBALANCED.methods["gee"], assumption=_IGNORABLE + _ALSO_MEAN)})

_INDEX = (options.INDEX, options.BANDWIDTH)
_ON_INDEX = "the covariate depends on the always-observed variables through one index."
_ML = Method(
    "two_phase._ml:ml",
    "semiparametric maximum likelihood",
    "The covariate is missing at random given the outcome and the other variables, and the outcome has the model's "
    "distribution given all of those.",
    ("surrogate",),
    cov_types=("nonrobust",),
    families=_GLM,
    counterpart="aipw",
    trusts="mean and distribution",
)
COVARIATE = Problem(
    "Covariate missing at random",
    {
        "single-index": Method(
            "covariate._methods:single_index",
            "mean score with a single-index smoother",
            _MAR + _ON_INDEX,
            ("surrogate", "impute"),
            (*_INDEX, options.VARIANCE),
            families=_LINEAR,
            subtracts_offset=True,
        ),
        "single-index-aipw": Method(
            "covariate._methods:single_index_aipw",
            "AIPW with a single-index smoother",
            _MAR + "either the missingness model is right or " + _ON_INDEX,
            _BOTH,
            (options.MISSING_LINK_OR_KERNEL, *_INDEX),
            families=_LINEAR,
            subtracts_offset=True,
        ),
        "mean-score": Method(
            "covariate._methods:mean_score",
            "mean score within cells or a product kernel",
            _MAR + "each incomplete row has complete ones close to it.",
            ("surrogate", "impute"),
            (options.BANDWIDTH,),
            families=_LINEAR,
            subtracts_offset=True,
        ),
        "aipw": Method("covariate._methods:aipw", _AIPW, _EITHER, _BOTH, (*_LINK, options.IMPUTE_FAMILY), takes=_ALL),
        "ipw": Method(
            "covariate._methods:ipw",
            _IPW,
            _WEIGHTS,
            _MISSING,
            (options.MISSING_LINK_OR_KERNEL, options.BANDWIDTH),
            takes=_ALL,
        ),
        "ml": _ML,
        "mi": _MI,
        "cc": _CC,
    },
    (
        Instead("ipw", _only_weighting_can),
        Instead("aipw", lambda spec: not spec.family.linear or spec.sampling is not None),
    ),
)

_SMOOTH = (options.CURVE_BANDWIDTH, options.KERNEL)
PARTIALLY_LINEAR = Problem(
    "Partially linear",
    {
        "aipw": Method(
            "partial._methods:aipw", _AIPW, _WEIGHTS, _MISSING, _LINK + _SMOOTH, families=_LINEAR, subtracts_offset=True
        ),
        "ipw": Method(
            "partial._methods:ipw", _IPW, _WEIGHTS, _MISSING, _LINK + _SMOOTH, families=_LINEAR, subtracts_offset=True
        ),
        "cc": Method(
            "partial._methods:cc",
            "complete cases",
            _IGNORABLE,
            (),
            (*_SMOOTH, options.COMPLETE),
            families=_LINEAR,
            subtracts_offset=True,
            complete_rows=True,
        ),
    },
    (Instead("ipw", _only_weighting_can),),
)

_MNAR = "Missingness does not depend on the outcome, given all the covariates, and "
_MNAR_BOTH = _MNAR + "both the missingness model and the covariate model are right."
_MNAR_ONE = _MNAR + "the missingness model is right."


def _mnar(name: str, title: str, assumption: str, *more: str) -> Method:
    return Method(
        f"mnar._methods:{name}",
        title,
        assumption + _ALSO_MEAN,
        _BOTH + more,
        (*_LINK, options.IMPUTE_FAMILY),
        takes=Takes.TRIALS,
    )


MNAR = Problem(
    "Covariate missing not at random",
    {
        "el": _mnar("el", "empirical likelihood", _MNAR_BOTH, "auxiliary"),
        "el2": _mnar("el2", "empirical likelihood without the covariate model's score", _MNAR_BOTH, "auxiliary"),
        "pseudo-el": _mnar("pseudo_el", "empirical likelihood with working models held fixed", _MNAR_BOTH, "auxiliary"),
        "acc": _mnar("acc", "augmented complete cases (Bartlett et al. 2014)", _MNAR_ONE),
        "acc2": _mnar("acc2", "augmented complete cases, optimally combined", _MNAR_ONE),
        "xz1": _mnar("xz1", "empirical likelihood (Xie and Zhang 2017)", _MNAR_ONE, "auxiliary"),
        "xz2": _mnar(
            "xz2",
            "empirical likelihood with the missingness score (Xie and Zhang 2017)",
            _MNAR_ONE,
            "auxiliary",
        ),
        "cc": replace(_CC, function="mnar._methods:cc", assumption=_IGNORABLE + _ALSO_MEAN),
    },
    (
        Instead(
            "cc",
            lambda spec: spec.sampling is not None,
            lambda spec: "The default is 'cc', because no other method of this problem takes sampling weights.",
        ),
        Instead(
            "acc2",
            lambda spec: bool(spec.entangled) and spec.impute is None and spec.auxiliary is None,
            lambda spec: (
                "'acc2' replaces 'el', which needs a right covariate model: the default one rules out the interaction "
                f"or curvature in {quoted(spec.entangled)}."
            ),
        ),
    ),
)

_DESIGNED = "Selection depends only on the variables in selection=, as stated there"
_LIKELIHOOD = _DESIGNED + ", and the outcome has the model's distribution."


def _two_phase(name: str, title: str, *more: str, own: tuple[Option, ...] = ()) -> Method:
    uses = ("selection", *more)
    return Method(
        f"two_phase._methods:{name}", title, _LIKELIHOOD, uses, own, (), _GLM, "raking", "mean and distribution"
    )


TWO_PHASE = Problem(
    "Two-phase sample",
    {
        "sw": _two_phase("sw", "Scott-Wild conditional likelihood"),
        "cml": _two_phase("cml", "conditional maximum likelihood"),
        "el": _two_phase("el", "empirical likelihood on the conditional and selection scores"),
        "pseudo-el": _two_phase("pseudo_el", "empirical likelihood with the selection model held fixed"),
        "el1": _two_phase(
            "el1",
            "empirical likelihood, auxiliary coefficients taken as known",
            "auxiliary",
            own=(options.AUXILIARY_PARAMS,),
        ),
        "el2": _two_phase("el2", "empirical likelihood, auxiliary coefficients from phase 1", "auxiliary"),
        "el3": _two_phase("el3", "empirical likelihood with the selection and auxiliary scores", "auxiliary"),
        "el4": _two_phase("el4", "empirical likelihood with every score", "auxiliary"),
        "el5": _two_phase("el5", "empirical likelihood with the Scott-Wild and auxiliary scores", "auxiliary"),
        "ml": replace(_ML, uses=("selection", "surrogate"), counterpart="raking"),
        "raking": Method(
            "two_phase._raking:raking",
            "weights calibrated to phase 1 (Breslow et al. 2009)",
            _DESIGNED + ".",
            ("selection", "auxiliary", "surrogate", "impute"),
        ),
        "ipw": Method("two_phase._methods:ipw", _IPW, _DESIGNED + ".", ("selection",)),
        "mi": replace(_MI, uses=("selection", "auxiliary", "surrogate", "impute"), takes=Takes.NOTHING),
        "cc": replace(_CC, takes=Takes.NOTHING),
    },
    (Instead("el5", lambda spec: spec.auxiliary is not None),),
)

PROBLEMS = (
    SEVERAL,
    OUTCOME,
    COMPLETE,
    DROPOUT,
    REFERENCE,
    UNBALANCED,
    CLUSTERED,
    COVARIATE,
    PARTIALLY_LINEAR,
    MNAR,
    TWO_PHASE,
)


def option_uses() -> dict[Option, dict[str, list[str]]]:
    """Return each option, in alphabetical order, with the methods of each problem that take it."""
    uses: dict[Option, dict[str, list[str]]] = {}
    for problem in PROBLEMS:
        for name, method in problem.methods.items():
            for option in method.options:
                uses.setdefault(option, {}).setdefault(problem.title, []).append(name)
    return dict(sorted(uses.items(), key=lambda item: item[0].name))
