"""The mean of a logistic function of a normal variable, by quadrature."""

from mdlmiss.numerics._compiled import exp_negative, kernel
from mdlmiss.numerics._types import Vector

_TILE = 512


@kernel
def logistic_moments(
    first: int,
    last: int,
    centre: Vector,
    deviation: Vector,
    nodes: Vector,
    weights: Vector,
    level: Vector,
    tilt: Vector,
) -> None:
    """Add E expit(centre + deviation u) to `level`, and the mean of u times that to `tilt`."""
    for start in range(first, last, _TILE):
        stop = min(start + _TILE, last)
        middle, spread, means, tilts = centre[start:stop], deviation[start:stop], level[start:stop], tilt[start:stop]
        for q in range(len(nodes)):
            node, weight = nodes[q], weights[q]
            for i in range(len(middle)):
                eta = middle[i] + node * spread[i]
                tail = exp_negative(-abs(eta))
                term = weight * (1.0 if eta > 0 else tail) / (1 + tail)
                means[i] += term
                tilts[i] += node * term
