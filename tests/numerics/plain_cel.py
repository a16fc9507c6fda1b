"""CEL as the papers define it, with an N by N weight matrix and general-purpose optimisers."""

import numpy as np
from scipy.optimize import minimize


def kernel_weights(continuous, cells, bandwidth):
    scaled = continuous / continuous.std(axis=0, ddof=1) / bandwidth
    kernel = np.exp(-0.5 * ((scaled[:, None] - scaled) ** 2).sum(axis=2)) * (cells[:, None] == cells)
    return kernel / kernel.sum(axis=1, keepdims=True)


def local_maxima(g, weights, seen):
    """For each centre i, the maximum over lambda of sum_j w_ij log(1 + lambda' g_j), on i's own components."""
    local = g[None] * seen[:, None]
    lam, length = np.zeros(g.shape), np.ones((len(g), 1))

    def at(lam):
        z = 1 + np.einsum("ijk,ik->ij", local, lam)
        inside = np.clip(z, 0.01, 100)
        excess = z / inside - 1
        return (weights * (np.log(inside) + excess - excess**2 / 2)).sum(axis=1), (1 - excess) / inside, inside**-2

    for _ in range(100):
        value, first, second = at(lam)
        hessian = np.einsum("ij,ijk,ijm->ikm", weights * second, local, local) + np.eye(g.shape[1]) * ~seen[:, None]
        step = np.linalg.solve(hessian, np.einsum("ij,ijk->ik", weights * first, local)[..., None])[..., 0]
        if np.abs(step).max() < 1e-9:
            break
        better = (at(lam + length * step)[0] >= value - 1e-15)[:, None]
        lam, length = lam + better * length * step, np.where(better, 1, length / 2)
    return value


def plain_cel(residuals, weights, start, seen=None):
    seen = np.ones(residuals(start).shape, dtype=bool) if seen is None else seen
    found = minimize(lambda beta: local_maxima(residuals(beta), weights, seen).sum(), start, jac="3-point", tol=1e-6)
    return found.x
