"""What the complete rows say against the model's mean, for the methods that trust it."""

import numpy as np
from scipy.special import chdtrc

from mdlmiss._records import Report
from mdlmiss.formula._spec import Spec
from mdlmiss.numerics._glm import Glm, fit_glm
from mdlmiss.numerics._linalg import columns
from mdlmiss.numerics._types import Vector
from mdlmiss.working._lack_of_fit import score_test, standardised

_MOST_SKEWNESS = 1.2
_MOST_LOPSIDED = 0.09


def _fit(spec: Spec, weights: Vector | float = 1.0) -> Glm:
    return fit_glm(spec.regressors.take(spec.complete).weighted(weights), spec.y[spec.complete], spec.family)


def _lack_of_fit(spec: Spec, model: Glm) -> float:
    clusters = None if spec.independent is None else spec.independent[spec.complete]
    statistic, df = score_test(model, model.x[:, :0], clusters)
    return float(chdtrc(df, statistic)) if df else 1.0


def warn_if_mean_is_wrong(spec: Spec, report: Report) -> None:
    if (p := _lack_of_fit(spec, _fit(spec))) < 0.01:
        report.warn(
            f"The complete rows show that the model's mean is wrong (lack-of-fit test, p = {p:.1g}). Every method for "
            "a covariate missing not at random needs it to be right, complete cases too. Add curves or interactions, "
            "or transform the outcome."
        )


def doubt_about_cel(spec: Spec) -> str | None:
    """Say why CEL's precision should not be believed, if there is a reason.

    Both checks weight the rows by a rough model of their variance, as CEL does. With skewed residuals, CEL gains by
    playing down the long tail. That biases it by less than the noise of its counterpart, so no comparison shows it.
    """

    def pearson(model: Glm) -> Vector:
        return (model.y - model.mean) / np.sqrt(spec.family.variance(model.mean))

    plain = _fit(spec)
    z, size = standardised(plain.x), np.abs(pearson(plain))
    terms = columns([np.ones(len(z)), *z.T, *(z**2).T])
    spread = np.exp(terms @ np.linalg.lstsq(terms.T @ terms, np.log(size / size.mean() + 0.05) @ terms, rcond=1e-12)[0])
    weighted = _fit(spec, spread**-2)
    if (p := _lack_of_fit(spec, weighted)) < 0.05:
        return f"is at odds with the data (lack-of-fit test, p = {p:.1g})"
    residuals = pearson(weighted) / spread
    residuals = (residuals - residuals.mean()) / residuals.std()
    skewed = (
        abs(np.mean(residuals**2 * residuals)) > _MOST_SKEWNESS or abs(np.mean(residuals > 0) - 0.5) > _MOST_LOPSIDED
    )
    return "is easily biased by residuals as skewed as these" if skewed else None
