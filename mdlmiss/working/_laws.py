"""Parametric models for the features of incomplete covariates, fitted to the complete rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev
from scipy.special import ndtr, roots_sh_legendre, softmax

from mdlmiss.numerics._family import GAUSSIAN
from mdlmiss.numerics._glm import Glm, fit_glm
from mdlmiss.numerics._multinomial import class_probabilities, class_scores, fit_multinomial
from mdlmiss.numerics._regressors import Regressors, in_rows
from mdlmiss.numerics._resources import require_memory
from mdlmiss.numerics._system import Index, Outputs, Part, System, scalar_index
from mdlmiss.numerics._types import Array, Mask, Matrix, Vector
from mdlmiss.working._blocks import Eqs, Params
from mdlmiss.working._conditional import pairs, products
from mdlmiss.working._distributions import Distribution, TruncatedNormal

_TAIL = 1e-9
_MANY_ROWS, _DEGREE = 1000, 32


@dataclass(frozen=True)
class Nodes:
    """A discrete distribution for each row: `weights` (n, Q) on `features`, (Q, d) or (n, Q, d)."""

    features: Array
    weights: Matrix


@dataclass(frozen=True)
class Gaussian:
    """Features with `mean` (n, d) and `cov` (n, d, d), taken to be normal where more than that matters."""

    mean: Matrix
    cov: Array


@dataclass(frozen=True)
class Law:
    """`at` takes the values of the `indices`, in every row, to the distribution of the features.

    `ranks` gives the distribution function at each observed value, and `mean_model` a GLM with the same
    mean, where those make sense.
    """

    params: Vector
    indices: Sequence[Index]
    part: Part
    at: Callable[..., Nodes | Gaussian]
    converged: bool = True
    ranks: Callable[[], Vector] | None = None
    mean_model: Glm | None = None
    on_a_grid: bool = False

    def moments_at(self, *values: Vector) -> Gaussian:
        """Return the features' first two moments.

        For a law `on_a_grid` they are smooth functions of the first index alone. With many rows, a polynomial in that
        gives them to rounding error, for far less than a sum over the grid in every row.
        """
        if self.on_a_grid and len(values[0]) > _MANY_ROWS and (half := np.ptp(values[0]) / 2) > 0:
            centre, nodes = values[0].min() + half, chebyshev.chebpts1(_DEGREE + 1)
            few = _moments(self.at(centre + half * nodes, *(np.full(len(nodes), other[0]) for other in values[1:])))
            table = np.hstack([few.mean, few.cov.reshape(len(nodes), -1)])
            coefs = np.linalg.solve(chebyshev.chebvander(nodes, _DEGREE), table)
            if (np.abs(coefs[-3:]) <= 1e-13 * np.abs(table).max(axis=0)).all():
                found, count = chebyshev.chebvander((values[0] - centre) / half, _DEGREE) @ coefs, few.mean.shape[1]
                return Gaussian(found[:, :count], found[:, count:].reshape(-1, count, count))
        return _moments(self.at(*values))


def _moments(found: Nodes | Gaussian) -> Gaussian:
    if isinstance(found, Gaussian):
        return found
    f, weights = found.features, found.weights
    if f.ndim == 2:
        mean, second = weights @ f, (weights @ (f[:, :, None] * f[:, None]).reshape(len(f), -1))
    else:
        mean, second = np.einsum("jq,jqm->jm", weights, f), np.einsum("jq,jqm,jqn->jmn", weights, f, f)
    return Gaussian(mean, second.reshape(*mean.shape, -1) - mean[:, :, None] * mean[:, None])


def _placed(x: Matrix, position: int, size: int) -> Matrix:
    design = np.zeros((len(x), size), order="F")
    design[:, position : position + x.shape[1]] = x
    return design


def _on_donors(indices: Sequence[Index], terms: Regressors, donors: Mask, function: Callable[..., Outputs]) -> Part:
    rows = np.flatnonzero(donors)
    part = Part([Eqs.IMPUTE, Eqs.LOG_LIKELIHOOD], [index.take(rows) for index in indices], function, rows)
    return part.weighted(in_rows(terms.weight, rows))


def _maximise(part: Part, start: Vector, size: int) -> tuple[Vector, bool]:
    system, converged = System([part], {Params.IMPUTE: start}, size).maximise(
        Eqs.LOG_LIKELIHOOD, [Eqs.IMPUTE], [Params.IMPUTE]
    )
    return system.values[Params.IMPUTE], converged


def variable_law(
    distribution: Distribution,
    terms: Regressors,
    z: Vector,
    donors: Mask,
    features_at: Callable[[Array], Array],
    *,
    affine: bool,
) -> Law:
    """Model one raw variable. With `affine`, only its mean and variance matter, and no quadrature is needed."""
    x, known, known_x = terms.x, z[donors], terms.x[donors]
    first = fit_glm(terms, z, distribution.family, donors)
    two = distribution.spread_name is not None
    start = np.append(first.params, [distribution.start_spread(known, first.mean[donors])] if two else [])
    indices = [Index(Params.IMPUTE, _placed(x, 0, len(start)), 1.0 if distribution.discrete else float(known.std()))]
    indices += [scalar_index(Params.IMPUTE, len(x), 1.0, len(start) - 1, len(start))] if two else []

    def both(eta: Vector, spread: Vector | None = None) -> tuple[Vector, Vector]:
        return eta, np.zeros(len(eta)) if spread is None else spread

    def score(*at: Vector) -> Outputs:
        def rows() -> Matrix:
            by_eta, by_spread = distribution.scores(known, *both(*at))
            return np.column_stack([known_x * by_eta[:, None], *([by_spread] if two else [])])

        return {Eqs.IMPUTE: rows, Eqs.LOG_LIKELIHOOD: lambda: distribution.log_density(known, *both(*at))[:, None]}

    part = _on_donors(indices, terms, donors, score)
    params, converged = _maximise(part, start, len(x)) if two else (start, first.converged and not first.separated)
    fitted = both(*(index.design @ params for index in indices))

    def ranks() -> Vector:
        at = (fitted[0][donors], fitted[1][donors])
        upper = distribution.cdf(known, *at)
        if not distribution.discrete:
            return upper
        # A fixed, evenly spread sequence places each count within its jump.
        place = np.empty(len(known))
        place[np.lexsort((at[0], known))] = (np.arange(1, len(known) + 1) * (np.sqrt(5) - 1) / 2) % 1
        return upper - place * (upper - distribution.cdf(known - 1, *at))

    if affine:
        origin, slope = features_at(np.zeros(1)), np.diff(features_at(np.arange(2.0)), axis=0)

        def at(*values: Vector) -> Nodes | Gaussian:
            mean, variance = distribution.moments(*both(*values))
            return Gaussian(origin + slope * mean[:, None], variance[:, None, None] * (slope.T @ slope))

    elif distribution.discrete:
        support = _support(distribution, fitted)
        table = features_at(support)

        def at(*values: Vector) -> Nodes | Gaussian:
            eta, spread = both(*values)
            mass = distribution.log_density(support, eta[:, None], spread[:, None])
            np.exp(mass, out=mass)
            mass /= mass.sum(axis=1, keepdims=True)
            return Nodes(table, mass)

    elif (panels := _panels(distribution, fitted, features_at)) is not None:
        grid, widths = panels
        table = features_at(grid)

        def at(*values: Vector) -> Nodes | Gaussian:
            eta, spread = both(*values)
            logs = distribution.log_density(grid, eta[:, None], spread[:, None]) + np.log(widths)
            return Nodes(table, softmax(logs, axis=1))

    else:

        def at(*values: Vector) -> Nodes | Gaussian:
            nodes, weights = distribution.quadrature(*both(*values))
            return Nodes(features_at(nodes), weights)

    return Law(
        params,
        indices,
        part,
        at,
        converged,
        ranks,
        None if isinstance(distribution, TruncatedNormal) else first,
        distribution.discrete and not affine,
    )


def _support(distribution: Distribution, fitted: tuple[Vector, Vector]) -> Vector:
    """Return 0, 1, ... up to where every row's tail is negligible."""
    top, last = [np.array([values[np.argmax(fitted[0])]]) for values in fitted], 1
    while distribution.cdf(np.array([last]), *top)[0] < 1 - _TAIL:
        last = int(1.25 * last) + 1
        advice = "Check the impute= model for extreme fitted means, or use a continuous impute_family."
        require_memory(8.0 * last * len(fitted[0]), f"Summing over the counts up to {last:,}", advice)
    return np.arange(last + 1.0)


def _panels(
    distribution: Distribution, fitted: tuple[Vector, Vector], features_at: Callable[[Array], Array]
) -> tuple[Vector, Vector] | None:
    """Return nodes and weights shared by all rows if the features have a jump or a kink, and otherwise None.

    Nodes that move with the parameters would cross it, and make the expectations inaccurate and rough.
    Gauss-Legendre panels are halved wherever the polynomial through their nodes misses their ends.
    """
    extremes = [np.argmin(fitted[0]), np.argmax(fitted[0])]
    eta, spread = fitted[0][extremes], fitted[1][extremes]
    reach, deviation = distribution.quadrature(eta, spread)[0], np.sqrt(distribution.moments(eta, spread)[1].min())
    low, high = 0.0 if isinstance(distribution, TruncatedNormal) else reach.min(), reach.max()
    if not high - low < 1000 * deviation:
        return None  # the variable is all but determined
    nodes, weights = roots_sh_legendre(6)
    ends = np.array([1e-9, 1 - 1e-9])
    extend = np.vander(ends, 6) @ np.linalg.inv(np.vander(nodes, 6))
    edges = np.linspace(low, high, int((high - low) / deviation) + 2)
    first, rough = edges[1], False
    for depth in range(20):
        width = np.diff(edges)
        f = features_at(edges[:-1, None] + width[:, None] * np.append(nodes, ends))
        miss = np.abs(extend @ f[:, :6] - f[:, 6:]).max(axis=1) / (np.abs(f[:, :6]).max(axis=1) + f.std(axis=(0, 1)))
        split = miss.max(axis=1) * width > 1e-5 * deviation
        # Smooth features settle after a halving or two, and the moving rule copes with a singular lower end.
        rough |= depth > 2 and bool((split & (edges[:-1] > low + (first - low) / 16)).any())
        if not split.any():
            break
        edges = np.sort(np.append(edges, (edges[:-1] + width / 2)[split]))
    if not rough:
        return None
    width = np.diff(edges)[:, None]
    advice = "Make the transformed variable a column."
    require_memory(8.0 * 3 * 6 * len(width) * len(fitted[0]), "Integrating a term with jumps or kinks", advice)
    return (edges[:-1, None] + width * nodes).ravel(), (width * weights).ravel()


def pattern_law(terms: Regressors, codes: Array, table: Matrix, donors: Mask) -> Law:
    """Model which of a few patterns, the rows of `table`, the features take: a multinomial logit."""
    x, others, known_x = terms.x, len(table) - 1, terms.x[donors]
    size = others * x.shape[1]
    require_memory(3.0 * others * size * len(x), f"A multinomial model with {len(table)} classes", "Merge levels.")
    indices = [Index(Params.IMPUTE, _placed(x, k * x.shape[1], size)) for k in range(others)]
    chosen = codes[:, None] == np.arange(1, len(table))

    def score(*at: Vector) -> Outputs:
        return {Eqs.IMPUTE: lambda: class_scores(known_x, chosen, np.column_stack(at))}

    def at(*values: Vector) -> Nodes:
        return Nodes(table, class_probabilities(np.column_stack(values)))

    root = fit_multinomial(terms.take(donors), chosen).root
    return Law(root.params, indices, _on_donors(indices, terms, donors, score), at, root.converged)


def normal_law(terms: Regressors, features: Matrix, donors: Mask) -> Law:
    """Model the features themselves: linear regressions with a constant covariance."""
    x, known, known_x, count = terms.x, features[donors], terms.x[donors], features.shape[1]
    fits = [fit_glm(terms, column, GAUSSIAN, donors) for column in features.T]
    residuals = known - np.column_stack([fit.mean[donors] for fit in fits])
    cov = np.average(products(residuals), axis=0, weights=fits[0].weights[donors])
    params = np.concatenate([*(fit.params for fit in fits), cov])
    deviations = residuals.std(axis=0)
    indices = [Index(Params.IMPUTE, _placed(x, m * x.shape[1], len(params)), deviations[m]) for m in range(count)]
    indices += [
        scalar_index(Params.IMPUTE, len(x), deviations[m] * deviations[n], position, len(params))
        for position, (m, n) in enumerate(pairs(count), start=count * x.shape[1])
    ]

    def score(*at: Vector) -> Outputs:
        left = known - np.column_stack(at[:count])
        blocks = [known_x * column[:, None] for column in left.T]
        return {Eqs.IMPUTE: lambda: np.hstack([*blocks, products(left) - np.column_stack(at[count:])])}

    def at(*values: Vector) -> Gaussian:
        cov = np.empty((len(x), count, count))
        for (m, n), value in zip(pairs(count), values[count:], strict=True):
            cov[:, m, n] = cov[:, n, m] = value
        return Gaussian(np.column_stack(values[:count]), cov)

    def ranks() -> Vector:
        return ndtr(residuals[:, 0] / deviations[0])

    part = _on_donors(indices, terms, donors, score)
    return Law(params, indices, part, at, True, ranks, fits[0]) if count == 1 else Law(params, indices, part, at)
