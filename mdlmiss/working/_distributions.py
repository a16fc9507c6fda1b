"""Distributions for an incomplete variable, with a linear predictor and at most one dispersion parameter.

Every method takes `eta`, the linear predictor, and `spread`, the log standard deviation or log dispersion.
"""

from functools import cache

import numpy as np
from scipy import special

from mdlmiss.numerics._family import BINOMIAL, GAUSSIAN, POISSON, Family
from mdlmiss.numerics._types import Array, Mask, Matrix, Vector

_LOG_ROOT_2PI = 0.5 * np.log(2 * np.pi)


@cache
def hermite(count: int) -> tuple[Vector, Vector]:
    """Return the nodes and weights for expectations under the standard normal distribution."""
    nodes, weights = special.roots_hermitenorm(count)
    return nodes, weights / weights.sum()


class Distribution:
    """`family` gives the GLM from which a fit starts, and `spread_name` is None if there is no second parameter."""

    family: Family
    spread_name: str | None = None
    support = "any number"
    discrete = False

    def allows(self, z: Vector) -> Mask:
        return np.ones(len(z), dtype=bool)

    def start_spread(self, z: Vector, mean: Vector) -> float:
        return 0.0

    def log_density(self, z: Array, eta: Array, spread: Array) -> Array:
        raise NotImplementedError

    def scores(self, z: Vector, eta: Vector, spread: Vector) -> tuple[Vector, Vector]:
        """Return the derivatives of the log density in eta and in spread."""
        return z - self.family.link.mean(eta), np.zeros(len(z))

    def cdf(self, z: Vector, eta: Vector, spread: Vector) -> Vector:
        raise NotImplementedError

    def moments(self, eta: Vector, spread: Vector) -> tuple[Vector, Vector]:
        """Return the mean and the variance."""
        mean = self.family.link.mean(eta)
        return mean, self.family.variance(mean)

    def quadrature(self, eta: Vector, spread: Vector) -> tuple[Matrix, Matrix]:
        """Return nodes and weights, (n, Q), for a continuous distribution."""
        raise NotImplementedError


class Normal(Distribution):
    family, spread_name = GAUSSIAN, "log(sigma)"

    def start_spread(self, z: Vector, mean: Vector) -> float:
        return float(np.log(np.mean((z - mean) ** 2)) / 2)

    def log_density(self, z: Array, eta: Array, spread: Array) -> Array:
        return -0.5 * ((z - eta) * np.exp(-spread)) ** 2 - spread - _LOG_ROOT_2PI

    def scores(self, z: Vector, eta: Vector, spread: Vector) -> tuple[Vector, Vector]:
        t = (z - eta) * np.exp(-spread)
        return t * np.exp(-spread), t * t - 1

    def cdf(self, z: Vector, eta: Vector, spread: Vector) -> Vector:
        return special.ndtr((z - eta) * np.exp(-spread))

    def moments(self, eta: Vector, spread: Vector) -> tuple[Vector, Vector]:
        return eta, np.exp(2 * spread)

    def quadrature(self, eta: Vector, spread: Vector) -> tuple[Matrix, Matrix]:
        nodes, weights = hermite(24)
        return eta[:, None] + np.exp(spread)[:, None] * nodes, np.broadcast_to(weights, (len(eta), len(nodes)))


class TruncatedNormal(Normal):
    """A normal distribution restricted to positive values."""

    support = "0 or more"

    def allows(self, z: Vector) -> Mask:
        return z >= 0

    @staticmethod
    def _mills(ratio: Array) -> Array:
        return np.sqrt(2 / np.pi) / special.erfcx(-ratio / np.sqrt(2))

    def log_density(self, z: Array, eta: Array, spread: Array) -> Array:
        return super().log_density(z, eta, spread) - special.log_ndtr(eta * np.exp(-spread))

    def scores(self, z: Vector, eta: Vector, spread: Vector) -> tuple[Vector, Vector]:
        by_eta, by_spread = super().scores(z, eta, spread)
        ratio = eta * np.exp(-spread)
        mills = self._mills(ratio)
        return by_eta - mills * np.exp(-spread), by_spread + mills * ratio

    def cdf(self, z: Vector, eta: Vector, spread: Vector) -> Vector:
        return -np.expm1(special.log_ndtr((eta - z) * np.exp(-spread)) - special.log_ndtr(eta * np.exp(-spread)))

    def moments(self, eta: Vector, spread: Vector) -> tuple[Vector, Vector]:
        sigma = np.exp(spread)
        mills = self._mills(eta / sigma)
        return eta + sigma * mills, sigma**2 * (1 - mills * (mills + eta / sigma))

    def quadrature(self, eta: Vector, spread: Vector) -> tuple[Matrix, Matrix]:
        # Gauss-Legendre in the square root of the distance from the lower end, where log(z) is singular.
        nodes, weights = special.roots_sh_legendre(48)
        sigma = np.exp(spread)
        low = np.maximum(eta - 7 * sigma, 0)
        high = eta + np.sqrt(np.minimum(eta, 0) ** 2 + 49 * sigma**2)
        z = low[:, None] + (high - low)[:, None] * nodes**2
        mass = np.exp(self.log_density(z, eta[:, None], spread[:, None])) * (weights * nodes)
        return z, mass / mass.sum(axis=1, keepdims=True)


class Bernoulli(Distribution):
    family, support, discrete = BINOMIAL, "two-valued", True

    def allows(self, z: Vector) -> Mask:
        return (z == 0) | (z == 1)

    def log_density(self, z: Array, eta: Array, spread: Array) -> Array:
        return z * eta - np.logaddexp(0, eta)

    def cdf(self, z: Vector, eta: Vector, spread: Vector) -> Vector:
        return np.where(z < 0, 0.0, np.where(z < 1, special.expit(-eta), 1.0))


class Poisson(Distribution):
    family, support, discrete = POISSON, "a count", True

    def allows(self, z: Vector) -> Mask:
        return (z >= 0) & (z == np.rint(z))

    def log_density(self, z: Array, eta: Array, spread: Array) -> Array:
        return z * eta - np.exp(eta) - special.gammaln(z + 1)

    def cdf(self, z: Vector, eta: Vector, spread: Vector) -> Vector:
        return np.where(z < 0, 0.0, special.gammaincc(np.maximum(z, 0) + 1, np.exp(eta)))


class NegativeBinomial(Poisson):
    """Variance mean + alpha mean^2. All rows share one alpha."""

    spread_name = "log(alpha)"

    def start_spread(self, z: Vector, mean: Vector) -> float:
        return float(np.log(max(((z - mean) ** 2 - z).sum() / (mean @ mean), 0.01)))

    def log_density(self, z: Array, eta: Array, spread: Array) -> Array:
        size = np.exp(-spread.flat[0])
        ways = special.gammaln(z + size) - special.gammaln(size) - special.gammaln(z + 1)
        density = z * -np.logaddexp(0, -eta - spread)
        density += ways
        density -= size * np.logaddexp(0, eta + spread)
        return density

    def scores(self, z: Vector, eta: Vector, spread: Vector) -> tuple[Vector, Vector]:
        size, mean = np.exp(-spread), np.exp(eta)
        by_eta = (z - mean) / (1 + mean / size)
        return by_eta, by_eta - size * (special.digamma(z + size) - special.digamma(size) - np.log1p(mean / size))

    def cdf(self, z: Vector, eta: Vector, spread: Vector) -> Vector:
        return np.where(
            z < 0, 0.0, special.betainc(np.exp(-spread), np.maximum(z, 0) + 1, special.expit(-eta - spread))
        )

    def moments(self, eta: Vector, spread: Vector) -> tuple[Vector, Vector]:
        return np.exp(eta), np.exp(eta) + np.exp(spread + 2 * eta)


DISTRIBUTIONS = {
    "gaussian": Normal(),
    "truncated-normal": TruncatedNormal(),
    "binomial": Bernoulli(),
    "poisson": Poisson(),
    "negbin": NegativeBinomial(),
}
