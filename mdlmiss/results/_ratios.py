"""What a coefficient is once it is exponentiated."""

import re

import numpy as np

from mdlmiss.errors import MdlmissError
from mdlmiss.results._fit import Fit

_BY_LINK = {"logit": "odds ratio", "cloglog": "hazard ratio"}


def ratio_name(results: Fit) -> str:
    if results._analysis is None:
        return "exp(coef)"
    spec = results._spec
    link = spec.family.link.name
    if link == "log":
        binary = spec.family.high == 1 or (np.isin(spec.y[spec.observed], (0, 1)).all() and spec.offset is None)
        counts = spec.family.counts or spec.family.name.startswith(("poisson", "negative"))
        return "risk ratio" if binary else "rate ratio" if counts else "ratio of means"
    if link == "identity" and re.fullmatch(r"(np\.|numpy\.)?log\([^,]*\)", spec.outcome_name):
        return "ratio of geometric means"
    if link not in _BY_LINK:
        raise MdlmissError(
            f"With the {link} link an exponentiated coefficient is no ratio. Remove exponentiate=, or use "
            "marginal_effects()."
        )
    return _BY_LINK[link]
