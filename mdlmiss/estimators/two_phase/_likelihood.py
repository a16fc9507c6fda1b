"""The conditional likelihood of the selected rows, and the moments that bring in an auxiliary model."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, log_expit

from mdlmiss.estimators.two_phase._outcome import Pieces
from mdlmiss.estimators.two_phase._selection import Selection
from mdlmiss.formula._spec import Spec
from mdlmiss.numerics._linalg import columns
from mdlmiss.numerics._regressors import in_rows
from mdlmiss.numerics._system import Index, Outputs, Part, scalar_index
from mdlmiss.numerics._types import Matrix, Vector
from mdlmiss.working._blocks import Eqs, Params


@dataclass(frozen=True)
class _Conditioned:
    """The outcome given selection: mass and partial moments of each piece, over P(selected | covariates)."""

    ratio: Matrix
    first: Matrix
    second: Matrix
    prob: Matrix
    log_selected: Vector


def _conditioned(pieces: Pieces, prob: Matrix) -> _Conditioned:
    total = np.einsum("jq,jq->j", prob, pieces.mass)
    inverse = np.where(total > 0, 1 / total, np.nan)[:, None]
    return _Conditioned(
        pieces.mass * inverse,
        pieces.first * inverse,
        pieces.second * inverse,
        prob,
        pieces.log_unit - np.log(inverse[:, 0]),
    )


def phase_two(spec: Spec, selection: Selection, auxiliary: Matrix | None) -> Part:
    """Return the moments of the selected rows.

    The log-likelihood is log f_c but for a term free of beta. With h = a (y - m(a' theta)), u is
    E(h / pi | covariates, selected): Che (2020), eq. (4.3). Where some outcomes cannot be selected, m is replaced by
    the auxiliary model's mean over the others, which makes it the v of eq. (4.12).
    """
    rows = np.flatnonzero(spec.complete)
    x, y, normal = np.asfortranarray(spec.design.matrix[rows]), spec.y[rows], spec.family.name == "gaussian"
    scale = float(spec.y.std()) if normal else 1.0
    padded = np.column_stack([x, np.zeros((len(rows), int(normal)))])
    last = scalar_index(Params.MODEL, len(rows), 1.0, x.shape[1], x.shape[1] + 1)
    indices = [
        Index(Params.MODEL, padded, scale, in_rows(spec.design.offset, rows)),
        last if normal else Index(Params.MODEL, x[:, :0]),
    ]
    a = None if auxiliary is None else np.asfortranarray(auxiliary[rows])
    if a is not None:
        indices += [
            Index(Params.AUXILIARY, a, scale),
            Index(Params.AUXILIARY_SPREAD, np.ones((len(rows), int(normal and selection.has_zeros)))),
        ]
    count, memo = len(indices), list[tuple[Vector, Vector, Pieces]]()

    def moments(*values: Vector) -> Outputs:
        eta, sigma, design = values[0], np.exp(values[1]), values[count:]
        pieces = next((found for *at, found in memo if at[0] is eta and at[1] is values[1]), None)
        if pieces is None:  # most derivatives leave the outcome's distribution as it was
            memo[:] = [*memo[-2:], (eta, values[1], pieces := selection.pieces(eta, sigma))]
        given = _conditioned(pieces, selection.probabilities(design))
        t = (y - eta) / sigma if normal else y - expit(eta)

        def residual() -> Matrix:
            return ((t - np.einsum("jq,jq->j", given.prob, given.first)) / sigma)[:, None]

        def s1() -> Matrix:
            by_sigma = t * t - 1 - np.einsum("jq,jq->j", given.prob, given.second)
            return columns([*(x * residual()).T, *([by_sigma] if normal else [])])

        def loglik() -> Matrix:
            log_density = -0.5 * t * t - values[1] if normal else log_expit((2 * y - 1) * eta)
            return (log_density - given.log_selected)[:, None]

        def u() -> Matrix:
            assert a is not None
            target, spread = (values[2] if normal else expit(values[2])), np.exp(values[3])
            if selection.has_zeros:
                working = selection.pieces(values[2], spread)
                target = target + spread * working.first.sum(axis=1) / working.mass.sum(axis=1)
            gap = (eta if normal else expit(eta)) - target
            return a * (gap * given.ratio.sum(axis=1) + sigma * given.first.sum(axis=1))[:, None]

        def skipped() -> Matrix:
            return (np.exp(-given.log_selected) - given.ratio.sum(axis=1))[:, None]

        own = {
            Eqs.CONDITIONAL: s1,
            Eqs.RESIDUAL: residual,
            Eqs.LOG_LIKELIHOOD: loglik,
            Eqs.AUXILIARY_GIVEN_SELECTION: u,
            Eqs.SKIPPED: skipped,
        }
        return {**own, **selection.scores(design, given.ratio)}

    return Part(
        [
            Eqs.CONDITIONAL,
            Eqs.RESIDUAL,
            Eqs.LOG_LIKELIHOOD,
            Eqs.AUXILIARY_GIVEN_SELECTION,
            Eqs.SKIPPED,
            Eqs.CONDITIONAL_SELECTION,
            Eqs.SCOTT_WILD,
        ],
        [*indices, *selection.indices],
        moments,
        rows,
    )


def auxiliary_scores(spec: Spec, a: Matrix, spreads: int) -> Part:
    """Return h in every row, and the score of that model's log sigma if it has one."""
    normal = spec.family.name == "gaussian"

    def moments(predictor: Vector, spread: Vector) -> Outputs:
        residual = (spec.y - (predictor if normal else expit(predictor)))[:, None]
        return {
            Eqs.AUXILIARY: lambda: a * residual,
            Eqs.AUXILIARY_SPREAD: lambda: (residual * np.exp(-spread)[:, None]) ** 2 - 1,
        }

    indices = [
        Index(Params.AUXILIARY, a, float(spec.y.std())),
        Index(Params.AUXILIARY_SPREAD, np.ones((len(a), spreads))),
    ]
    return Part([Eqs.AUXILIARY, Eqs.AUXILIARY_SPREAD], indices, moments)
