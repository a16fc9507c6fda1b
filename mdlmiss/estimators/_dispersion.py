"""The dispersion of a negative binomial outcome, whose variance is mu + alpha mu^2."""

from dataclasses import replace

import numpy as np

from mdlmiss._records import Report
from mdlmiss.formula._spec import Spec
from mdlmiss.numerics._family import negative_binomial
from mdlmiss.numerics._glm import Glm, fit_glm
from mdlmiss.numerics._types import Vector
from mdlmiss.working._distributions import NegativeBinomial

_LOG_RANGE = (-11.0, 11.0)
_MOST_ROUNDS = 50


def _best_for(model: Glm) -> float:
    """Return the alpha that maximises the likelihood at a fit's means."""
    from scipy.optimize import brentq

    eta = np.log(np.maximum(model.mean, 1e-300))

    def score(log_alpha: float) -> float:
        return float(model.weights @ NegativeBinomial().scores(model.y, eta, np.array([log_alpha]))[1])

    low, high = _LOG_RANGE
    if not score(low) > 0:
        return 0.0
    return float(np.exp(brentq(score, low, high, xtol=1e-11) if score(high) < 0 else high))


def with_dispersion(spec: Spec, report: Report, represented: Vector) -> Spec:
    """Set alpha by maximum likelihood, jointly with the coefficients. Each row counts for as many as it represents."""
    used = represented > 0
    rows, alpha = spec.regressors.weighted(represented).take(used), 0.0
    for _ in range(_MOST_ROUNDS):
        last, alpha = alpha, _best_for(fit_glm(rows, spec.y[used], negative_binomial(alpha)))
        if abs(alpha - last) <= 1e-9 * alpha:
            break
    report.facts["Dispersion"] = (
        f"alpha = {alpha:.5g}, in a variance of mu + alpha mu^2 (R's theta = {1 / alpha:.5g})"
        if alpha
        else "alpha = 0: the counts are not overdispersed, so this is the Poisson fit"
    )
    return replace(spec, family=negative_binomial(alpha))
