"""Semiparametric maximum likelihood: the covariates' law given the other variables is left free."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from mdlmiss._records import Estimate, Report
from mdlmiss._wording import counted, quoted
from mdlmiss.errors import MdlmissError
from mdlmiss.estimators._regression import conclude, regression, require_independent_rows
from mdlmiss.estimators.gaps._block import incomplete_block
from mdlmiss.estimators.two_phase._design import check_sample, selection_variables
from mdlmiss.estimators.two_phase._moments import log_sigma, setting
from mdlmiss.formula._separate import Separated
from mdlmiss.formula._spec import Spec
from mdlmiss.numerics._glm import Glm, fit_glm
from mdlmiss.numerics._grouping import label_rows, split_by
from mdlmiss.numerics._linalg import independent_columns, inverse
from mdlmiss.numerics._mixture import Cell, Mixture, fit_mixture
from mdlmiss.numerics._sandwich import sandwich
from mdlmiss.numerics._types import Mask, Matrix, Rows, Vector

_MOST_LEVELS = 10
_ROWS_PER_FUNCTION = 10
# Above this many pairs of a row outside phase 2 and a value, near values share one mass.
_MOST_PAIRS = 20_000_000


def _conditioning(spec: Spec) -> tuple[list[str], list[str]]:
    """Return the discrete and the continuous variables on which the law depends."""
    names = [*spec.covariates.variables, *spec.companions, *(spec.surrogate.variables if spec.surrogate else ())]
    names += selection_variables(spec) if spec.selection is not None else []
    names = [name for name in dict.fromkeys(names) if name not in (*spec.incomplete, *spec.outcome.variables)]
    spec.table.require_complete(names, "method='ml'", "It must be known for all of phase 1: drop those rows.")
    formula, table = spec.design.formula, spec.table
    smooth = [
        n for n in names if not formula.is_categorical(n, table) and len(np.unique(table[n].values)) > _MOST_LEVELS
    ]
    discrete = [name for name in names if name not in smooth]
    if len(smooth) > 1:  # an offset may repeat a covariate
        distinct = independent_columns(np.corrcoef([table[name].values for name in smooth]), 1e-10)
        smooth = [name for name, kept in zip(smooth, distinct, strict=True) if kept]
    if len(smooth) > 2:
        raise MdlmissError(
            f"method='ml' can let the covariate's law depend on two continuous variables, and there are "
            f"{quoted(smooth)}. Group some into classes, or use method='mi' or 'raking'."
        )
    return discrete, smooth


def _sieve(columns: list[Vector], inside: Rows, size: int, *, fine: bool) -> Matrix:
    """Return products of linear B-splines, whose rows add up to 1.

    The knots lie midway between the quantiles of phase 2 and even steps, since quantiles alone blur the tails. A
    covariate of few values has no trend taken out, and needs a `fine` sieve.
    """
    wanted = (1.0 if len(columns) == 1 else 0.55) * (4.0 if fine else 1.2) * len(inside) ** 0.25
    room = (len(inside) / _ROWS_PER_FUNCTION) ** (1 / max(len(columns), 1))
    count, basis = int(min(wanted + 0.5, room)), np.ones((size, 1))
    for column in columns if count > 1 else ():
        low, high = np.quantile(column[inside], [0.01, 0.99])
        knots = np.unique(np.quantile(column[inside], np.linspace(0, 1, count)) + np.linspace(low, high, count)) / 2
        hats = np.column_stack([np.interp(column, knots, height) for height in np.eye(len(knots))])
        basis = (basis[:, :, None] * hats[:, None]).reshape(size, -1)
    basis = basis[:, basis[inside].any(axis=0)]
    basis[~basis.any(axis=1)] = 1.0  # a corner that phase 2 did not reach takes the average law
    return basis / basis.sum(axis=1, keepdims=True)


def _trend(columns: list[Vector], y: Vector, features: Matrix, inside: Mask) -> Matrix:
    """Return the features' quadratic trend in some columns, by way of a regression on y too, which selection spares.

    A sieve blurs a law that moves fast with the columns, so it is given what the trend leaves. That is only a change of
    variable, and in large samples any trend would do.
    """
    if not columns or inside.sum() < _ROWS_PER_FUNCTION:
        return np.zeros(features.shape)
    x = np.column_stack([np.ones(len(y)), *((column - column.mean()) / (column.std() or 1.0) for column in columns)])
    x = np.column_stack([x, *(x[:, 1:].clip(-3, 3) ** 2).T]) if inside.sum() > 5 * _ROWS_PER_FUNCTION else x
    y = (y - y.mean()) / (y.std() or 1.0)
    slopes = np.linalg.lstsq(np.column_stack([x, y])[inside], features[inside])[0]
    return x @ (slopes[:-1] + np.outer(np.linalg.lstsq(x, y)[0], slopes[-1]))


def _support(features: Matrix, most: int) -> tuple[Matrix, Rows]:
    """Return the distinct values and each row's; or if there are too many, the centres of boxes cut at midpoints."""
    values, points = np.unique(features, axis=0, return_inverse=True)
    if len(values) <= most:
        return values, points.ravel()
    scaled, boxes = values / np.maximum(values.std(axis=0), 1e-300), [np.arange(len(values))]
    widths = [float(np.ptp(scaled, axis=0).max())]
    while len(boxes) < most:
        widths.pop(widest := int(np.argmax(widths)))
        box = boxes.pop(widest)
        along = scaled[box, np.ptp(scaled[box], axis=0).argmax()]
        halves = [
            box[side] for side in (along <= along.min() + np.ptp(along) / 2, along > along.min() + np.ptp(along) / 2)
        ]
        boxes, widths = boxes + halves, widths + [float(np.ptp(scaled[half], axis=0).max()) for half in halves]
    labels = np.zeros(len(values), dtype=np.intp)
    for label, box in enumerate(boxes):
        labels[box] = label
    return np.array([values[box].mean(axis=0) for box in boxes]), labels[points.ravel()]


def _cells(spec: Spec, report: Report, separated: Separated) -> list[Cell]:
    (discrete, smooth), selected, cells = _conditioning(spec), spec.complete, []
    codes = [np.unique(spec.table[name].values, return_inverse=True)[1] for name in discrete]
    most, merged = max(_MOST_PAIRS // max(int((~selected).sum()), 1), 50), False
    few = len(np.unique(separated.features[selected], axis=0)) <= _MOST_LEVELS
    for rows in split_by(label_rows(codes, len(selected))):
        own = selected[rows]
        if not own.any():
            where = spec.table.describe_rows(np.isin(np.arange(len(selected)), rows))
            raise MdlmissError(
                f"Phase 2 has no row with the {quoted(discrete)} of {where}, so method='ml' has no law for the "
                "covariate there. Merge levels, or use another method."
            )
        columns, features = [spec.table[name].values[rows] for name in smooth], separated.features[rows]
        basis = _sieve(columns, np.flatnonzero(own), len(rows), fine=few)
        trend = _trend([] if few else columns, spec.y[rows], features, own)
        values, points = _support(np.column_stack([np.ones(own.sum()), (features - trend)[own]]), most)
        loadings = np.array([loading[rows[~own]] for loading in separated.loadings])
        loadings[0] += np.einsum("um,mup->up", trend[~own], loadings[1:])
        merged |= len(values) == most
        cells.append(Cell(rows[own], points, basis[own], rows[~own], basis[~own], loadings, values))
    size = max(cell.basis.shape[1] for cell in cells)
    parts = [f"free in {counted(len(cells), 'cell')}" + f" of {quoted(discrete)}" * bool(discrete)]
    parts += [f"changing with {quoted(smooth)} by {'' if few else 'a trend and '}up to {size} B-splines"] * bool(smooth)
    report.facts["Covariate's law"] = ", ".join(parts + [f"on at most {most} values a cell"] * merged)
    thin = sum(len(cell.outside) for cell in cells if len(cell.inside) < _ROWS_PER_FUNCTION * 2 ** len(smooth))
    if thin > 0.25 * (~selected).sum():
        report.warn(
            f"{counted(thin, 'row')} outside phase 2 are in cells with too few rows inside it to show the covariate's "
            "law, so the estimates may be biased. Merge levels, or use another method."
        )
    return cells


def _check_unsampled_strata(spec: Spec, report: Report) -> None:
    """Where no weighting can check the fit, borrow the conditional likelihood's test of the outcome's distribution."""
    with suppress(MdlmissError):
        selection = setting(spec, other := Report(), known="fix").selection
        if selection.has_zeros or (selection.prob == 0).any():
            report.notes += other.notes
            report.warnings += other.warnings


def _starts(spec: Spec, pilot: Glm, separated: Separated) -> list[Vector]:
    """Return the fit to phase 2, which selection may have biased badly, and that to phase 1 without the covariate."""
    whole, params = np.ones(len(pilot.params), dtype=bool), 0 * pilot.params
    for loading in separated.loadings[1:]:
        whole &= ~loading.any(axis=0)
    fits = [(pilot.params, pilot)]
    if whole.any():
        without = fit_glm(replace(spec.regressors, x=spec.design.matrix[:, whole]), spec.y, spec.family)
        params[whole] = without.params
        fits.append((params, without))
    if not spec.family.linear:
        return [params for params, _ in fits]
    return [np.append(params, log_sigma(fit.y - fit.mean, None, spec)) for params, fit in fits]


def ml(spec: Spec, report: Report) -> Estimate:
    """Che (2020), Tables 3.2 and 4.1 to 4.5, after Zhao, Lawless and McLeish (2009)."""
    if spec.selection is not None:
        check_sample(spec, report)
        _check_unsampled_strata(spec, report)
    if spec.family.name == "binomial" and not np.isin(spec.y[spec.observed], (0, 1)).all():
        raise MdlmissError(f"method='ml' needs a binomial outcome of 0 and 1. Recode '{spec.outcome_name}'.")
    separated, selected, count = incomplete_block(spec, report, "'mi'"), spec.complete, len(spec.design.names)
    pilot = regression(spec, report, spec.regressors.take(selected), spec.y[selected])
    offset = np.broadcast_to(spec.design.offset, len(selected))
    model = Mixture(spec.design.matrix, spec.y, offset, spec.family.linear, _cells(spec, report, separated))
    with np.errstate(all="ignore"):
        start = max(
            _starts(spec, pilot, separated), key=lambda one: np.nan_to_num(model.profile(one).rows.sum(), nan=-np.inf)
        )
        rough = pilot.bread
        if spec.family.linear:
            rough = np.pad(rough * np.exp(2 * start[-1]), (0, 1)) + np.diag([0.0] * count + [0.5 / selected.sum()])
        params, scores, information, converged = fit_mixture(model, start, rough * selected.mean() ** 0.5)
    influence = scores @ (cov := inverse(information))
    estimate = conclude(spec, params[:count], influence[:, :count], converged and not pilot.separated)
    if spec.cov_type == "nonrobust":
        require_independent_rows(spec)
        estimate = replace(estimate, cov=cov[:count, :count])
    else:
        cov = sandwich(influence, spec.independent)
    sigma = float(np.exp(params[-1])) if spec.family.linear else None
    return replace(estimate, sigma=None if sigma is None else (sigma, sigma * float(np.sqrt(cov[-1, -1]))))
