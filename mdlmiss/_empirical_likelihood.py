"""empirical_likelihood(): the EL engine for the user's own moments."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mdlmiss._records import Estimate, Report
from mdlmiss._warn import warn
from mdlmiss._wording import counted, quoted
from mdlmiss.errors import MdlmissError
from mdlmiss.estimators._stacked import describe_moments, influence_of
from mdlmiss.numerics._el import ElFit, fit_el
from mdlmiss.numerics._linalg import triangular_factor
from mdlmiss.numerics._moments import PlainMoments
from mdlmiss.numerics._sandwich import sandwich
from mdlmiss.numerics._types import Array, Matrix, Vector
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
        It is checked against numerical derivatives at the estimate.

    Returns
    -------
    Results
        With ``overidentification_test()``, ``el_weights``, ``lr_test()`` and ``conf_int(method="profile")``.
        ``converged`` is false if zero is outside the convex hull of the moments at the best point found,
        or if the moments are not smooth there.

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
    if len(set(names)) < len(names):
        raise MdlmissError("The labels of start name the parameters, so they must all differ.")
    with np.errstate(all="ignore"):
        first = moments(values.copy())
    shape = _numbers(first, "moments(start)").shape
    if len(shape) not in (1, 2) or (*shape, 1)[1] < len(values) or shape[0] <= (*shape, 1)[1]:
        raise MdlmissError(
            f"moments(start) has shape {shape}. It must be n by r: a row for each observation, and at least as "
            f"many columns as the {len(values)} parameters, but fewer than rows."
        )
    shape = (*shape, 1)[:2]
    rows = _shaped(moments, shape, "moments")
    engine = PlainMoments(rows, jacobian and _shaped(jacobian, (*shape, len(values)), "jacobian"))
    with np.errstate(all="ignore"):
        _check_start(engine, values)
        try:
            fit = fit_el(engine, values, near=False)
            influence = influence_of(fit, report := Report())
        except MdlmissError as error:
            if "singular" not in str(error):
                raise
            raise MdlmissError(
                "The moments' derivatives or variances are singular where the search ended. Either they do not "
                "identify every parameter, or they have no solution, or they fit every row exactly. Check the "
                "moments, or try other starting values."
            ) from None
        if jacobian is not None:
            _check_jacobian(fit, PlainMoments(rows, None), names)
        smooth = not fit.converged or _is_smooth(fit, influence)
    describe_moments(report, fit)
    if not fit.converged:
        report.warn(
            "Empirical likelihood did not converge: zero may be outside the convex hull of the moments for every "
            "parameter value. Do not rely on these numbers. Check the moments, or try other starting values."
        )
    elif not smooth:
        fit = replace(fit, converged=False)
        report.warn(
            "The moments jump or bend sharply within a standard error of the estimate, so their derivatives say "
            "little. Do not rely on these numbers. Smooth any indicator functions, or change the parametrisation."
        )
    for message in report.messages:
        warn(message)
    index = first.index if isinstance(first, pd.DataFrame | pd.Series) else pd.RangeIndex(shape[0])
    estimate = Estimate(fit.params, sandwich(influence), fit.converged, shape[0], influence, index, likelihood=fit)
    return Results("el", "sandwich", names, estimate, report)


def _check_start(engine: PlainMoments, start: Vector) -> None:
    rows = engine.rows(start)
    if (bad := ~np.isfinite(rows).all(axis=1)).any():
        raise MdlmissError(
            f"moments(start) is not finite in {counted(int(bad.sum()), 'row')}, first in row {bad.argmax()}. "
            "Check the data for gaps, or start elsewhere."
        )
    if np.abs(rows).max() >= 1e100:
        raise MdlmissError("moments(start) exceeds 1e100. Start nearer the solution, or rescale the moments.")
    if not np.isfinite(engine.jacobian(start).weighted(np.ones(len(rows)))).all():
        raise MdlmissError("The moments' derivatives are not finite at start. Check any jacobian, or start elsewhere.")


def _check_jacobian(fit: ElFit, numerical: PlainMoments, names: tuple[str, ...]) -> None:
    """A wrong Jacobian can still lead to the right estimate, but never to the right standard errors."""
    size = np.linalg.norm(numerical.rows(fit.params), axis=0)[fit.keep, None]
    given, found = (m.jacobian(fit.params).weighted(fit.weights)[fit.keep] / size for m in (fit.moments, numerical))
    if (wrong := np.linalg.norm(given - found, axis=0) > 1e-3 * np.linalg.norm(found, axis=0)).any():
        raise MdlmissError(
            f"jacobian(theta) disagrees with the numerical derivatives of the moments in "
            f"{quoted(np.array(names)[wrong])}. Correct it, or leave it out."
        )


def _is_smooth(fit: ElFit, influence: Matrix) -> bool:
    """Whether the moments' derivatives add up, by Simpson's rule, to their change over about a standard error."""
    mix = np.sqrt(np.arange(2.0, len(fit.params) + 2))
    move = triangular_factor(influence).T @ mix / (2 * np.linalg.norm(mix))

    def change(centre: float, radius: float) -> Vector:
        above, below = (fit.moments.rows(fit.params + (centre + step) * move) for step in (radius, -radius))
        return (above - below).sum(axis=0) / (2 * radius)

    gap = change(0, 1) - (change(-1, 1e-3) + 4 * change(0, 1e-3) + change(1, 1e-3)) / 6
    return not (np.abs(gap) > 0.05 * np.linalg.norm(fit.moments.rows(fit.params), axis=0))[fit.keep].any()


def _numbers(values: Any, what: str) -> Array:
    try:
        if np.iscomplexobj(values):
            raise TypeError("it is complex")
        return np.ma.filled(values.astype(float), np.nan) if np.ma.isMaskedArray(values) else np.array(values, float)
    except (TypeError, ValueError) as error:
        raise MdlmissError(f"{what} must be an array of numbers: {error}.") from None


def _shaped(function: Callable[[Vector], Any], shape: tuple[int, ...], name: str) -> Callable[[Vector], Array]:
    def checked(params: Vector) -> Array:
        values = _numbers(function(params.copy()), f"{name}(theta)")
        if np.squeeze(values).shape != tuple(size for size in shape if size > 1):
            raise MdlmissError(f"{name}(theta) has shape {values.shape}, but it must have shape {shape}.")
        return values.reshape(shape)

    return checked
