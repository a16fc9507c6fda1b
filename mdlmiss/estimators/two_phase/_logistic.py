"""A design whose selection probability is logistic in the outcome and other variables."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import expit

from mdlmiss._records import Report
from mdlmiss.errors import MdlmissError
from mdlmiss.estimators._working_models import record_glm, working_design
from mdlmiss.estimators.two_phase import _outcome
from mdlmiss.estimators.two_phase._selection import Selection
from mdlmiss.formula._design import Design
from mdlmiss.formula._parse import Formula
from mdlmiss.formula._spec import Spec
from mdlmiss.numerics._family import BINOMIAL, GAUSSIAN
from mdlmiss.numerics._glm import Glm, fit_glm
from mdlmiss.numerics._linalg import triangular_factor
from mdlmiss.numerics._resources import require_memory
from mdlmiss.numerics._system import Index, Outputs, Part, scalar_index
from mdlmiss.numerics._types import Array, Matrix, Vector
from mdlmiss.working._blocks import Eqs, Params
from mdlmiss.working._distributions import hermite

_NODES = (24, 48, 96, 192)


def fit_selection(spec: Spec, report: Report, formula: Formula) -> tuple[Design, Glm]:
    advice = "Selection variables must be known for all of phase 1: drop those rows or remove the variable."
    spec.table.require_complete(formula.variables, "selection=", advice)
    if not (formula.terms or formula.intercept):
        raise MdlmissError("selection= has no terms. List the variables on which selection depended.")
    design = working_design(formula, spec.table)
    model = fit_glm(design.regressors, spec.complete.astype(float), BINOMIAL)
    if model.separated:
        raise MdlmissError(
            "The selection= model is separated: some kind of row is always, or never, selected, and a logistic "
            "model cannot say so. State the design with mdlmiss.Strata, which allows probabilities of 0 and 1."
        )
    record_glm(report, "selection", design, model, spec.clusters)
    return design, model


def _at_outcomes(spec: Spec, design: Design, points: Matrix) -> Array:
    """Return the selection model's terms in each selected row, had its outcome been each of its points."""
    factor = spec.outcome.factors[0]
    if not set(design.formula.variables) & set(factor.variables):
        return np.repeat(design.matrix[spec.complete][:, None], points.shape[1], axis=1)
    if not factor.lookup:
        raise MdlmissError(
            f"selection= holds the outcome, so {factor.label} must be a column of its own. Add it to the data."
        )
    require_memory(5.0 * points.size * len(design.names), "Integrating over this selection model", "Use Strata.")
    table = spec.table.take(np.repeat(np.flatnonzero(spec.complete), points.shape[1]), design.formula.variables)
    try:
        terms = design.encoder.apply(table.assign({factor.code: points.ravel()}))
    except MdlmissError:
        terms = np.array([np.nan])
    if not np.isfinite(terms).all():
        raise MdlmissError(
            "selection= must be defined for every value of the outcome. Use polynomial terms, or Strata."
        )
    return np.ascontiguousarray(terms).reshape(*points.shape, -1)


def _quadrature(spec: Spec, report: Report, design: Design, model: Glm) -> tuple[Matrix, Matrix, Array]:
    """Place Gauss-Hermite nodes by a pilot fit, and double them until P(selected | covariates) settles.

    The nodes sit midway between the weighted fit and the selected rows' own, and so follow the tilt that
    selection gives the outcome. They stay put as the parameters move, and are reweighted.
    """
    rows, y = spec.regressors.take(spec.complete), spec.y[spec.complete]
    weights = 1 / model.mean[spec.complete]
    mean = fit_glm(rows.weighted(weights), y, GAUSSIAN).mean
    sigma = np.full(len(y), np.sqrt(np.average((y - mean) ** 2, weights=weights)))
    centre, previous = (mean + fit_glm(rows, y, GAUSSIAN).mean) / 2, None
    for count in _NODES:
        t, mass = hermite(count)
        points = centre[:, None] + sigma[:, None] * t
        log_weights = np.log(mass * sigma[0]) + 0.5 * t**2 + 0.5 * np.log(2 * np.pi)
        terms, pieces = _at_outcomes(spec, design, points), _outcome.nodes(mean, sigma, points, log_weights)
        total = np.log((pieces.mass * expit(terms @ model.params)).sum(axis=1) + 1e-300) + pieces.log_unit
        error = np.inf if previous is None else np.abs(total - previous).max()
        if error < 1e-6:
            break
        previous = total
    if error > 1e-2:
        report.warn(
            "The selection probability changes too abruptly with the outcome to integrate accurately (error "
            f"{error:.1g}). If it has steps, state them with Strata."
        )
    report.facts["Quadrature"] = f"the outcome is integrated over {count} nodes (Gauss-Hermite)"
    return points, log_weights, terms


def logistic(spec: Spec, report: Report, formula: Formula) -> Selection:
    design, model = fit_selection(spec, report, formula)
    # alpha multiplies orthonormal combinations of the terms, so that their units and origins cost no digits.
    root = triangular_factor(design.matrix) / np.sqrt(len(spec.y))
    basis = solve_triangular(root, np.eye(len(root)))
    selected, everyone = spec.complete, design.matrix @ basis
    own = everyone[selected]
    binary = spec.family.name == "binomial"
    if binary:
        terms = _at_outcomes(spec, design, np.tile([0.0, 1.0], (len(own), 1)))
    else:
        points, log_weights, terms = _quadrature(spec, report, design, model)
    terms = terms @ basis
    indices = [scalar_index(Params.SELECTION, len(own), 1.0, k, len(root)) for k in range(len(root))]

    def probabilities(values: Sequence[Vector]) -> Matrix:
        return expit(terms @ np.array([value[0] for value in values]))

    fitted = [np.array([value]) for value in root @ model.params]

    def centred(values: Sequence[Vector], ratio: Matrix, at: Sequence[Vector]) -> Matrix:
        """Return d log pi / d alpha, taken `at` some alpha, less its mean given selection under `values`."""
        at_own = expit(own @ np.array([value[0] for value in at]))
        weights = probabilities(values) * ratio * (1 - probabilities(at))
        rows = own * (1 - at_own)[:, None] - np.einsum("jq,jqk->jk", weights, terms)
        return np.where(np.abs(rows) < 1e-13, 0.0, rows)

    def scores(values: Sequence[Vector], ratio: Matrix) -> Outputs:
        # The elements of s2 become collinear wherever a term of the selection model has no effect, as every
        # term of a post-stratification has at the truth. The empirical likelihood is singular there. With the
        # derivative held at the fitted alpha, s2 still has mean 0, and keeps its rank as alpha moves.
        return {
            Eqs.CONDITIONAL_SELECTION: lambda: centred(values, ratio, fitted),
            Eqs.SCOTT_WILD: lambda: -centred(values, ratio, values),
        }

    def phase_one(logit: Vector) -> Outputs:
        # s2 is only ever used beside this score, so subtracting it changes no estimate. It does set the scale
        # on which a combination of s2 that is mere sampling error shows as negligible, and is dropped.
        rows = everyone * (selected - expit(logit))[:, None]
        return {Eqs.SELECTION: lambda: rows, Eqs.SCOTT_WILD: lambda: rows, Eqs.CONDITIONAL_SELECTION: lambda: -rows}

    def pieces(eta: Vector, sigma: Vector) -> _outcome.Pieces:
        return _outcome.levels(eta) if binary else _outcome.nodes(eta, sigma, points, log_weights)

    def ranks(eta: Vector, sigma: Vector) -> Vector:
        # The probability is taken to be constant between nodes, and the normal law is integrated exactly.
        ends = np.pad((points[:, 1:] + points[:, :-1]) / 2, ((0, 0), (1, 1)), constant_values=(-np.inf, np.inf))
        return _outcome.ranks(spec.y[selected], eta, sigma, ends, probabilities(fitted))

    part = Part(
        [Eqs.SELECTION, Eqs.SCOTT_WILD, Eqs.CONDITIONAL_SELECTION], [Index(Params.SELECTION, everyone)], phase_one
    )
    return Selection(root @ model.params, model.mean, True, pieces, indices, probabilities, scores, ranks, part)
