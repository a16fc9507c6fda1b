"""The CEL estimate as a sum over units: at the bandwidth used, and in the papers' limit of bandwidth 0."""

from dataclasses import dataclass

import numpy as np

from mdlmiss.numerics._sandwich import sum_by
from mdlmiss.numerics._types import Array, Matrix
from mdlmiss.numerics.cel._neighbours import Block
from mdlmiss.numerics.cel._solver import CelFit


@dataclass(frozen=True)
class Linearised:
    """The error of the estimate is about information^-1 times the sum of the `scores` (N, p).

    `instruments` (N, K, p) is the derivative of that sum with respect to each residual, through which
    working models enter.
    """

    information: Matrix
    scores: Matrix
    instruments: Array


def linearise(fit: CelFit) -> Linearised:
    """Linearise at the bandwidth used, with a leverage correction inside each neighbourhood.

    s_j = sum_i c_i a_ij (C_i' H_i^-1 g_j + B_j' lambda_i) / sqrt(1 - h_ij) and A_j = sum_i c_i a_ij H_i^-1 C_i.
    """
    units, dim = fit.residuals.values(fit.params).shape
    count = len(fit.params)
    scores, instruments = np.zeros((count, units)).T, np.zeros((dim, count, units)).transpose(2, 0, 1)
    for local in fit.state.locals:
        block, size = local.block, len(local.g)
        values = np.hstack([local.response.reshape(-1, size * count), local.lam]) * block.mass[:, None]
        plain, inflated = block.scatter(values, (local.g, local.lam), local.h_inv)
        block.cell.add(instruments, plain[:-size].reshape(size, count, -1))
        own = np.einsum("kqj,kj->jq", inflated[:-size].reshape(size, count, -1), local.g)
        scores[block.cell.members] += own + np.einsum("kqj,kj->jq", local.slopes, inflated[-size:])
    return Linearised(fit.state.hessian, scores, instruments)


def linearise_in_limit(fit: CelFit) -> Linearised:
    """Return the terms of Han (2013), sections 2.3 and 3.5, with V_i = sum_j p_ij g_j g_j'.

    The scores are Q_i = G_i' V_i^-1 g_i and the information is sum G_i' V_i^-1 G_i, eq. (12) of Han, Song
    and Wang (2014). At a centre on the hull, the p_ij pile on a few tiny residuals and V_i collapses;
    wherever it falls below a tenth of the kernel-weighted variance, that variance is used instead.
    """
    expected = fit.residuals.slopes(fit.params, expected=True)
    weights = np.tile(fit.residuals.weight, 2 if fit.residuals.binary_variance else 1)
    units, _, count = expected.shape
    information, scores = np.zeros((count, count)), np.zeros((units, count))
    instruments = np.zeros(expected.shape)
    for local in fit.state.locals:
        block, cell, size, tilt = local.block, local.block.cell, len(local.g), (local.g, local.lam)
        tilted, plain = local_variance(block, local.g, tilt), local_variance(block, local.g)
        collapsed = np.einsum("ikk->ik", pseudo_inverse(tilted) @ plain).sum(axis=1) > 10 * size
        precision = pseudo_inverse(np.where(collapsed[:, None, None], plain, tilted))
        mean_weight = block.gather(cell.take(weights), tilt)
        mean_weight = mean_weight[:, :size] / np.maximum(mean_weight[:, size, None], 1e-100)
        slopes = np.moveaxis(cell.take(expected)[..., cell.own], -1, 0) * mean_weight[block.owner, :, None]
        weighted = precision[block.owner] @ slopes
        information += np.einsum("jkp,jkq->pq", slopes, weighted)
        scores[cell.members[cell.own]] = np.einsum("jkp,kj->jp", weighted, local.g[:, cell.own])
        spread = block.scatter(sum_by(weighted.reshape(len(slopes), -1), block.owner), tilt)[0]
        cell.add(instruments, spread.reshape(size, count, -1))
    return Linearised(information, scores, instruments)


def local_variance(block: Block, g: Matrix, tilt: tuple[Matrix, Matrix] | None = None) -> Array:
    """Return each centre's weighted mean of g g', (centres, K, K)."""
    products = (g[:, None] * g).reshape(-1, g.shape[1])
    return block.gather(products, tilt)[:, :-2].reshape(-1, len(g), len(g))


def pseudo_inverse(matrices: Array) -> Array:
    return np.linalg.pinv(matrices, rcond=1e-11, hermitian=True)
