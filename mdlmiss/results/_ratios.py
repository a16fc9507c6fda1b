"""What a coefficient is once it is exponentiated."""

import re

import numpy as np

from mdlmiss.errors import MdlmissError
from mdlmiss.formula._spec import Spec
from mdlmiss.results._fit import Fit

_BY_LINK = {"logit": "odds ratio", "cloglog": "hazard ratio"}


def logarithm_of(spec: Spec) -> str | None:
    """Return the logarithm that the outcome is, such as "log" or "log10", if it is one."""
    found = re.fullmatch(r"(?:np\.|numpy\.)?(log(?:2|10|1p)?)\([^,()]*(\([^,()]*\)[^,()]*)*\)", spec.outcome_name)
    return found[1] if found else None


def ratio_name(results: Fit) -> str:
    if results._analysis is None:
        return "exp(coef)"
    spec = results._spec
    link = spec.family.link.name
    if link == "log":
        binary = spec.family.high == 1 or (np.isin(spec.y[spec.observed], (0, 1)).all() and spec.offset is None)
        counts = spec.family.counts or spec.family.name.startswith(("poisson", "negative"))
        return "risk ratio" if binary else "rate ratio" if counts else "ratio of means"
    if link == "identity" and logarithm_of(spec) == "log":
        return "ratio of geometric means"
    if link not in _BY_LINK:
        raise MdlmissError(
            f"With the {link} link an exponentiated coefficient is no ratio. Remove exponentiate=, or use "
            "marginal_effects()."
        )
    return _BY_LINK[link]
