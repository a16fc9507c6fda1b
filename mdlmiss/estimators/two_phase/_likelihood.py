"""The conditional likelihood of the selected rows, and the moments that bring in an auxiliary model."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, log_expit

from mdlmiss.estimators.two_phase._selection import Selection
from mdlmiss.formula._spec import Spec
from mdlmiss.numerics._system import Index, Outputs, Part, scalar_index
from mdlmiss.numerics._types import Matrix, Vector


@dataclass(frozen=True)
class _Conditioned:
    """The outcome given selection: mass and partial moments of each piece, over P(selected | covariates)."""

    ratio: Matrix
    first: Matrix
    second: Matrix
    prob: Matrix
    log_selected: Vector


def _conditioned(selection: Selection, eta: Vector, sigma: Vector, prob: Matrix) -> _Conditioned:
    pieces = selection.pieces(eta, sigma)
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

    "loglik" is log f_c but for a term free of beta; "s1" is its score for beta and log sigma, and "s2" and
    "sw" are the design's: Che (2020), eqs. (3.1) to (3.4). With h = a (y - m(a' theta)), "u" is
    E(h / pi | covariates, selected), eq. (4.3). Where some outcomes cannot be selected, m is replaced by the
    auxiliary model's mean over the others, which makes it the v of eq. (4.12). "residual" is the score for a
    row's own linear predictor, and "skipped" the number of rows with such outcomes that it stands for.
    """
    rows = np.flatnonzero(spec.complete)
    x, y, normal = spec.design.matrix[rows], spec.y[rows], spec.family.name == "gaussian"
    scale = float(spec.y.std()) if normal else 1.0
    padded = np.column_stack([x, np.zeros((len(rows), int(normal)))])
    last = scalar_index("beta", len(rows), 1.0, x.shape[1], x.shape[1] + 1)
    indices = [Index("beta", padded, scale), last if normal else Index("beta", x[:, :0])]
    a = None if auxiliary is None else auxiliary[rows]
    if a is not None:
        indices += [
            Index("theta", a, scale),
            Index("tau", np.ones((len(rows), int(normal and selection.has_zeros)))),
        ]
    count = len(indices)

    def moments(*values: Vector) -> Outputs:
        eta, sigma, design = values[0], np.exp(values[1]), values[count:]
        given = _conditioned(selection, eta, sigma, selection.probabilities(design))
        t = (y - eta) / sigma if normal else y - expit(eta)

        def residual() -> Matrix:
            return ((t - np.einsum("jq,jq->j", given.prob, given.first)) / sigma)[:, None]

        def s1() -> Matrix:
            by_sigma = t * t - 1 - np.einsum("jq,jq->j", given.prob, given.second)
            return np.column_stack([x * residual(), *([by_sigma] if normal else [])])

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

        own = {"s1": s1, "residual": residual, "loglik": loglik, "u": u, "skipped": skipped}
        return {**own, **selection.scores(design, given.ratio)}

    return Part(["s1", "residual", "loglik", "u", "skipped", "s2", "sw"], [*indices, *selection.indices], moments, rows)


def auxiliary_scores(spec: Spec, a: Matrix, spreads: int) -> Part:
    """Return "auxiliary", h in every row, and "spread", the score of that model's log sigma "tau" if it has one."""
    normal = spec.family.name == "gaussian"

    def moments(predictor: Vector, spread: Vector) -> Outputs:
        residual = (spec.y - (predictor if normal else expit(predictor)))[:, None]
        return {
            "auxiliary": lambda: a * residual,
            "spread": lambda: (residual * np.exp(-spread)[:, None]) ** 2 - 1,
        }

    indices = [Index("theta", a, float(spec.y.std())), Index("tau", np.ones((len(a), spreads)))]
    return Part(["auxiliary", "spread"], indices, moments)
