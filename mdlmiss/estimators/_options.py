"""The options of the methods. Their checks, the command's flags and the reference page all follow from here."""

from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

import numpy as np

from mdlmiss.errors import MdlmissError
from mdlmiss.formula._spec import Spec
from mdlmiss.working._distributions import DISTRIBUTIONS


@dataclass(frozen=True)
class Option:
    """A value is one of the `choices` or, if `positive`, a number above 0, or a whole number from `least`.

    With none of those, the method checks it. A `default` of None depends on the data, as `meaning` explains.
    `elsewhere` pairs a value that only other methods take with what to say of it.
    """

    name: str
    meaning: str
    choices: tuple[str | bool, ...] = ()
    default: str | bool | int | None = None
    positive: bool = False
    elsewhere: tuple[str, str] | None = None
    least: int | None = None

    @property
    def values(self) -> str:
        """What it may be, in words."""
        if self.least is not None:
            return f"a whole number, {self.least} or more"
        return ", ".join([*(["a positive number"] if self.positive else []), *map(repr, self.choices)])

    def given(self, spec: Spec) -> bool:
        return self.name in spec.options

    def of(self, spec: Spec) -> Any:
        """Return the value, which `check` has passed, or the default."""
        value = spec.options.get(self.name, self.default)
        return float(value) if self.positive and isinstance(value, Real) else value

    def check(self, value: Any) -> None:
        word = isinstance(value, str | bool | np.bool_)
        if self.least is not None and (word or not isinstance(value, Integral) or int(value) < self.least):
            raise MdlmissError(f"{self.name}={value!r} must be {self.values}.")
        if (word and value in self.choices) or not (self.choices or self.positive):
            return
        if word and self.elsewhere and value == self.elsewhere[0]:
            raise MdlmissError(f"{self.name}={value!r} {self.elsewhere[1]}")
        if not self.positive:
            raise MdlmissError(f"{self.name}={value!r} is not known. Use one of {self.values}.")
        if word or not isinstance(value, Real) or not 0 < float(value) < np.inf:
            raise MdlmissError(f"{self.name}={value!r} must be {self.values.replace(', ', ' or ')}.")


def _one_of(name: str, meaning: str, *choices: str | bool) -> Option:
    """The first choice is the default."""
    return Option(name, meaning, choices, choices[0])


MISSING_LINK = Option(
    "missing_link",
    "The link of the missingness model",
    ("logit", "probit"),
    "logit",
    elsewhere=(
        "kernel",
        "is for 'ipw' and 'single-index-aipw' with an incomplete covariate, in a model without smooth(). "
        "For flexible probabilities here, put smooth() terms in missing=.",
    ),
)
MISSING_LINK_OR_KERNEL = _one_of(
    "missing_link", "The link of the missingness model, or a kernel regression", "logit", "probit", "kernel"
)
COMPLETE = _one_of("complete", "Whether a gap leaves out its row or its whole subject", "rows", "subjects")
BANDWIDTH = Option("bandwidth", "The kernel's width in standard deviations; by default a rule of thumb", positive=True)
CEL_BANDWIDTH = replace(BANDWIDTH, choices=("cv",))
CURVE_BANDWIDTH = replace(BANDWIDTH, meaning="The curve's bandwidth in its variable's units; by default a plug-in rule")
EXACT = _one_of("exact", "Whether every row is a centre, with no binning", False, True)
ADAPTIVE = Option(
    "adaptive",
    "Whether isolated centres get wider neighbourhoods; by default unless bandwidth is a number",
    (True, False),
)
VARIANCE_MOMENTS = _one_of("variance_moments", "Whether to add the variance of a 0/1 outcome as a moment", False, True)
COVARIANCE = _one_of("covariance", "The working covariance of the visits", "identity", "estimated")
CORRELATION = _one_of("correlation", "The working correlation", "exchangeable", "independence", "ar1", "unstructured")
INDEX = _one_of("index", "The index over which the covariate is smoothed", "fitted", "residual")
VARIANCE = _one_of("variance", "Whether rows are weighted by a variance that changes with time", "constant", "time")
IMPUTE_FAMILY = Option(
    "impute_family", "The incomplete covariate's distribution; by default normal or categorical", tuple(DISTRIBUTIONS)
)
KERNEL = _one_of("kernel", "The curve's kernel", "quartic", "gaussian")
AUXILIARY_PARAMS = Option(
    "auxiliary_params", "The auxiliary model's coefficients from an outside study, by name or in order"
)
M = Option("m", "The number of imputations; by default from 20 to 100, as the Monte Carlo error requires", least=2)
ITERATIONS = Option("iterations", "The iterations of each chain; by default from 10 to 80, until they settle", least=1)
SEED = Option("seed", "The seed of the imputations", default=0, least=0)
N_JOBS = Option("n_jobs", "Worker processes, as in joblib: -1 is one for each core")
SCHEDULER = Option("scheduler", "The address of a Dask scheduler on which to run the chains")
STRUCTURE = _one_of(
    "covariance", "The structure of the visits' covariance", "unstructured", "toeplitz", "ar1", "exchangeable"
)
COVARIANCE_BY = Option("covariance_by", "The column, usually the arm, whose levels each have their own covariance")
WORKING_VARIANCE = Option(
    "working_variance", "A formula for the log of the outcome's variance, such as '~ x', or a column of known variances"
)
