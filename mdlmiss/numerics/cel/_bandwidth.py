"""Choosing the bandwidth, and judging whether the neighbourhoods it gives can carry CEL."""

from collections.abc import Sequence

import numpy as np

from mdlmiss.errors import MdlmissError
from mdlmiss.numerics._linalg import inverse
from mdlmiss.numerics._types import Array, Vector
from mdlmiss.numerics.cel._linearise import local_variance, pseudo_inverse
from mdlmiss.numerics.cel._neighbours import Block
from mdlmiss.numerics.cel._residuals import Residuals

CV_RANGE = (0.5, 0.63, 0.8, 1.0, 1.25, 1.6, 2.0)


def rule_of_thumb(units: int, components: int) -> float:
    """N^(-1/10) for a scalar residual and twice that for a vector, in standard deviations."""
    return (1 if components == 1 else 2) * units**-0.1


def neighbours_by_unit(blocks: Sequence[Block], units: int) -> Vector:
    """Return the effective number of neighbours, 1 / sum_j w_ij^2, at each unit's centre; 0 if it has none."""
    effective = np.zeros(units)
    for block in blocks:
        effective[block.cell.members[block.cell.own]] = block.effective[block.owner]
    return effective


def retained_efficiency(blocks: Sequence[Block], slopes: Array, enough: Sequence[Vector]) -> float:
    """Return the least efficiency of CEL, over the coefficients, if the errors were homoscedastic.

    CEL then acts as regression with twice-smoothed covariates for instruments, so a term that varies
    faster than the kernel, or lives where centres do not have `enough` neighbours, loses its
    identification. The measure depends on the covariates alone: acting on it does not distort inference.
    """
    count = slopes.shape[2]
    cross, instruments = np.zeros((count, count)), np.zeros((*slopes.shape[1:], len(slopes))).transpose(2, 0, 1)
    for block, counted in zip(blocks, enough, strict=True):
        own = block.cell.take(slopes)
        smooth = block.gather(own.reshape(-1, own.shape[2]))[:, :-2]
        weighted = smooth * (block.mass * counted)[:, None]
        cross += weighted.reshape(-1, count).T @ smooth.reshape(-1, count)
        block.cell.add(instruments, block.scatter(weighted)[0].reshape(own.shape))
    flat, spread = slopes.reshape(-1, count), instruments.reshape(-1, count)
    direct = inverse(flat.T @ flat)
    try:
        bread = inverse(cross)
    except MdlmissError:
        return 0.0
    variance = np.diag(bread @ (spread.T @ spread) @ bread)
    if not (variance > 0).all() or np.abs(bread @ cross - np.eye(count)).diagonal().max() > 1e-3:
        return 0.0
    return float((np.diag(direct) / variance).min())


def cross_validation(residuals: Residuals, blocks: Sequence[Block], pilot: Vector) -> float:
    """Return eq. (2.9) of Han (2013), or eq. (4) of Han, Song and Wang (2014), at a pilot estimate.

    The residuals are held at the pilot because a wide bandwidth inflates them, which the criterion
    rewards. The trace is taken in the metric of the design, so that units do not matter.
    """
    g, slopes = residuals.values(pilot), residuals.slopes(pilot, expected=True)
    flat = slopes.reshape(-1, len(pilot))
    metric, total = inverse(flat.T @ flat), 0.0
    for block in blocks:
        cell, own_g = block.cell, block.cell.take(g)
        squares = np.einsum("kj,mj->jkm", own_g[:, cell.own], own_g[:, cell.own])
        distance = ((block.coords[:, cell.own].T - block.centres[block.owner]) ** 2).sum(axis=1)
        scale, tightness = block.shape[block.owner].T
        self_weight = (scale * np.exp(-tightness * distance / 2))[:, None, None]
        others = local_variance(block, own_g)[block.owner] - self_weight * squares
        usable = self_weight[:, 0, 0] < 1 - 1e-6
        variance = others[usable] / (1 - self_weight[usable])
        precision = pseudo_inverse(variance)
        own_slopes = np.moveaxis(cell.take(slopes)[..., cell.own[usable]], -1, 0)
        error = (squares[usable] - variance) @ precision
        if g.shape[1] == 1:
            total += float((error**2 * precision).sum())
        else:
            pulled = error @ own_slopes
            total += float(np.einsum("jkp,jkq,pq->", pulled, precision @ pulled, metric, optimize=True))
    return total
