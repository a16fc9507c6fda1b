"""empirical_likelihood(): the EL engine for the user's own moments."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from mdlmiss._records import Estimate, Report
from mdlmiss.errors import MdlmissError, MdlmissWarning
from mdlmiss.estimators._el import describe_moments
from mdlmiss.numerics._el import fit_el
from mdlmiss.numerics._moments import PlainMoments
from mdlmiss.numerics._sandwich import sandwich
from mdlmiss.numerics._types import Array, Vector
from mdlmiss.results._results import Results


def empirical_likelihood(
    moments: Callable[[Vector], Any], start: Any, jacobian: Callable[[Vector], Any] | None = None
) -> Results:
    """Estimate the parameters of moment conditions by empirical likelihood (Qin and Lawless 1994).

    The result does not depend on the scale of the moments or of the parameters. Moments that are linear
    combinations of others are dropped, and counted in ``n_dropped_moments``.

    Parameters
    ----------
    moments : callable
        ``moments(theta)`` takes an array of p parameters and returns an n by r array, r >= p, whose rows
        are independent and have mean zero at the true parameters. It should be smooth in `theta`.
    start : array-like, Series or mapping
        Starting values. The labels of a Series or mapping name the parameters.
    jacobian : callable, optional
        ``jacobian(theta)`` returns each row's derivatives, n by r by p. By default they are numerical.

    Returns
    -------
    Results
        With ``overidentification_test()``, ``el_weights``, ``lr_test()`` and ``conf_int(method="profile")``.
        ``converged`` is false if zero is outside the convex hull of the moments at the best point found.

    Examples
    --------
    >>> import numpy as np
    >>> import mdlmiss as mm
    >>> x = np.array([0.0, 1, 1, 2, 2, 2, 3, 3, 4, 6])
    >>> res = mm.empirical_likelihood(lambda t: np.column_stack([x - t[0], (x - t[0]) ** 2 - t[0]]), {"mean": 1})
    >>> res.converged, res.overidentification_test().df
    (True, 1)
    """
    labelled = isinstance(start, Mapping | pd.Series)
    values = np.atleast_1d(_numbers(pd.Series(start) if labelled else start, "start"))
    if values.ndim != 1 or not values.size or not np.isfinite(values).all():
        raise MdlmissError("start must be a vector of finite numbers, one for each parameter.")
    if not callable(moments) or not (jacobian is None or callable(jacobian)):
        raise MdlmissError("moments, and jacobian if given, must be functions of the parameters.")
    names = tuple(map(str, start.keys())) if labelled else tuple(f"theta{k}" for k in range(len(values)))
    first = moments(values.copy())
    shape = _numbers(first, "moments(start)").shape
    if len(shape) not in (1, 2) or (*shape, 1)[1] < len(values) or shape[0] <= (*shape, 1)[1]:
        raise MdlmissError(
            f"moments(start) has shape {shape}. It must be n by r: a row for each observation, and at least as "
            f"many columns as the {len(values)} parameters, but fewer than rows."
        )
    shape = (*shape, 1)[:2]
    engine = PlainMoments(
        _shaped(moments, shape, "moments"), jacobian and _shaped(jacobian, (*shape, len(values)), "jacobian")
    )
    fit = fit_el(engine, values, near=False)
    influence, report = fit.influence(), Report()
    describe_moments(report, fit)
    if not fit.converged:
        report.warnings.append(
            "Empirical likelihood did not converge: zero may be outside the convex hull of the moments for every "
            "parameter value. Do not rely on these numbers. Check the moments, or try other starting values."
        )
        warnings.warn(report.warnings[-1], MdlmissWarning, stacklevel=2)
    index = first.index if isinstance(first, pd.DataFrame | pd.Series) else pd.RangeIndex(shape[0])
    estimate = Estimate(fit.params, sandwich(influence), fit.converged, shape[0], influence, index, likelihood=fit)
    return Results("el", "sandwich", names, estimate, report)


def _numbers(values: Any, what: str) -> Array:
    try:
        return np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise MdlmissError(f"{what} must be an array of numbers: {error}.") from None


def _shaped(function: Callable[[Vector], Any], shape: tuple[int, ...], name: str) -> Callable[[Vector], Array]:
    def checked(params: Vector) -> Array:
        values = _numbers(function(params.copy()), f"{name}(theta)")
        if np.squeeze(values).shape != tuple(size for size in shape if size > 1):
            raise MdlmissError(f"{name}(theta) has shape {values.shape}, but it must have shape {shape}.")
        return values.reshape(shape)

    return checked
