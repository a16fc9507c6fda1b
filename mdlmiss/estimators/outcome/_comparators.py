"""The comparators of Han (2013), section 2.1.

With U = x (y - mu) and its prediction s = x (h - mu), each combines R U / pi and (R - pi) s / pi. A working
variance divides x.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from mdlmiss._records import Estimate, Report
from mdlmiss.errors import MdlmissError
from mdlmiss.estimators._augmented import by_estimating_equation
from mdlmiss.estimators._stacked import by_el, by_root, glm_part, index_scale, pull
from mdlmiss.estimators.outcome._methods import rows_as_units
from mdlmiss.formula._spec import Spec
from mdlmiss.numerics._glm import fit_glm
from mdlmiss.numerics._linalg import full_rank_columns, solve, weighted_gram
from mdlmiss.numerics._regressors import as_column
from mdlmiss.numerics._system import Index, Outputs, Part, System, scalar_index
from mdlmiss.numerics._types import Matrix, Vector
from mdlmiss.working._blocks import Eqs, Params


@dataclass(frozen=True)
class _Terms:
    """In each row: the probability, the prediction h, and the factors of x in R U and in s."""

    prob: Vector
    imputed: Vector
    actual: Vector
    predicted: Vector


class _Setting:
    """The fitted working models, and the AIPW estimate from which the comparators start."""

    def __init__(self, spec: Spec, report: Report) -> None:
        self.spec, self.x, self.seen = spec, spec.design.matrix, spec.observed.astype(float)
        units = rows_as_units(spec, report, augment=True)
        self.precisions = units.trials
        self.instruments = self.x * as_column(units.trials)
        self.pilot = by_estimating_equation(spec, report, units)
        self.probability = units.augmentation.retention.stages[0]
        self.weights = self.probability.weights
        self.certain = self.probability.values > 1 - 1e-8
        predictions = units.augmentation.predictions
        self.trivial = predictions is None
        if predictions is None:
            return
        self.y, self.impute = units.augmentation.y[:, 0], predictions.models[0, 0]
        if (
            self.impute.x.shape
            == self.x.shape
            == (len(self.x), full_rank_columns(np.hstack([self.x, self.impute.x])).sum())
        ):
            raise MdlmissError(
                "This method needs an imputation model that differs from the model of interest, or it has no "
                "augmentation to work with. Give surrogate= or impute=, or use method='aipw'."
            )
        scale = index_scale(spec.family, spec.y)
        self.values = {Params.MODEL: self.pilot.params, Params.IMPUTE: self.impute.params}
        self.indices = [
            Index(Params.MODEL, self.x, scale, spec.design.offset),
            Index(Params.IMPUTE, self.impute.x, scale, self.impute.offset),
        ]
        self.parts, self.held = [glm_part(Eqs.IMPUTE, Params.IMPUTE, self.impute)], [Params.IMPUTE]
        if (model := self.probability.model) is not None:
            self.values[Params.MISSING] = model.params
            self.held.append(Params.MISSING)
            self.indices.append(Index(Params.MISSING, model.x))
            self.parts.append(glm_part(Eqs.MISSING, Params.MISSING, model))

    def terms(self, eta: Vector, predictor: Vector, logit: Vector | None = None) -> _Terms:
        family, model = self.spec.family, self.probability.model
        prob = self.probability.values if model is None or logit is None else model.family.link.mean(logit)
        imputed = family.link.mean(predictor)
        return _Terms(prob, imputed, self.seen * pull(family, self.y, eta), pull(family, imputed, eta))

    def at_start(self) -> _Terms:
        return self.terms(*(index.value(self.values) for index in self.indices))

    def system(
        self, outputs: list[str], function: Callable[..., Outputs], more: list[Index], values: Mapping[str, Vector]
    ) -> System:
        """Add a part whose function takes the terms, and then the values of the further indices."""
        own = len(self.indices)
        part = Part(outputs, [*self.indices, *more], lambda *v: function(self.terms(*v[:own]), *v[own:]))
        return System([*self.parts, part], {**self.values, **values}, len(self.x), self.spec.clusters)

    def times_x(self, factor: Vector) -> Matrix:
        return self.instruments * factor[:, None]


def qzl(spec: Spec, report: Report) -> Estimate:
    """Empirical likelihood on R U / pi and (R - pi) s / pi, with the working models held at their estimates."""
    at = _Setting(spec, report)
    if at.trivial:
        return at.pilot

    def moments(t: _Terms) -> Outputs:
        augmentation = np.where(at.certain, 0.0, (at.seen / t.prob - 1) * t.predicted)
        return {Eqs.MAIN: lambda: np.hstack([at.times_x(t.actual / t.prob), at.times_x(augmentation)])}

    return by_el(
        spec, report, at.system([Eqs.MAIN], moments, [], {}), [Eqs.MAIN], [], [Params.MODEL], at.held, at.weights
    )


def clq(spec: Spec, report: Report) -> Estimate:
    """Solve sum_j p_j R U / pi = 0, with EL weights p that make complete and incomplete rows agree on E(s).

    The moments R (s - m) / pi and (1 - R) (s - m) / (1 - pi) live on different rows, so their empirical
    likelihood is the product of the two samples' own. s is evaluated at the IPW estimate.
    """
    at = _Setting(spec, report)
    if at.trivial:
        return at.pilot
    at.values[Params.MODEL] = first = fit_glm(
        spec.regressors.weighted(at.weights * at.precisions), at.y, spec.family, spec.observed
    ).params
    start = at.times_x(at.at_start().predicted)

    def moments(t: _Terms, eta: Vector, *mean: Vector) -> Outputs:
        centred = at.times_x(pull(spec.family, t.imputed, eta)) - np.column_stack(mean)
        # No incomplete row can stand for a row that is certain to be observed, so that stands for itself.
        absent = np.where(at.certain, 1.0, (1 - at.seen) / np.maximum(1 - t.prob, 1e-300))
        blocks = [
            at.times_x(t.actual / t.prob),
            centred * (at.seen / t.prob)[:, None],
            centred * absent[:, None],
        ]
        return {
            Eqs.MAIN: lambda: np.hstack(blocks),
            Eqs.PRELIMINARY: lambda: at.times_x(at.seen * pull(spec.family, at.y, eta) / t.prob),
        }

    means = [
        scalar_index(Params.PREDICTED_MEAN, len(start), size, k, start.shape[1])
        for k, size in enumerate(start.std(axis=0))
    ]
    system = at.system(
        [Eqs.MAIN, Eqs.PRELIMINARY],
        moments,
        [replace(at.indices[0], block=Params.PRELIMINARY), *means],
        {Params.PRELIMINARY: first, Params.PREDICTED_MEAN: start.mean(axis=0)},
    )
    return by_el(
        spec,
        report,
        system,
        [Eqs.MAIN],
        [],
        [Params.MODEL, Params.PREDICTED_MEAN],
        [*at.held, Params.PRELIMINARY],
        at.weights,
    )


def han(spec: Spec, report: Report) -> Estimate:
    """Solve sum_j R U / pi - C (R - pi) s / pi = 0, where C regresses U on s with weights R (1 - pi) / pi^2.

    If pi is right, C is the projection that minimises the variance; if h is right, C tends to the identity.
    """
    at = _Setting(spec, report)
    if at.trivial:
        return at.pilot
    x, count, t = at.instruments, at.x.shape[1], at.at_start()
    weights = at.seen * ~at.certain * (1 - t.prob) / t.prob**2
    # Rows that are certain to be observed have no augmentation, and a column may vary among those alone.
    basis = x[:, full_rank_columns(x * (np.sqrt(weights) * t.predicted)[:, None])]
    start = solve(weighted_gram(basis, weights * t.predicted**2), (basis.T * (weights * t.predicted * t.actual)) @ x).T

    def moments(t: _Terms, *mixed: Vector) -> Outputs:
        fitted = np.column_stack(mixed) * t.predicted[:, None]
        left = (at.times_x(t.actual) - fitted) * (at.seen * (1 - t.prob) / t.prob**2 * t.predicted)[:, None]
        return {
            Eqs.MAIN: lambda: at.times_x(t.actual / t.prob) - fitted * (at.seen / t.prob - 1)[:, None],
            Eqs.PROJECTION: lambda: (left[:, :, None] * basis[:, None, :]).reshape(len(x), -1),
        }

    rows = [Index(f"{Params.PROJECTION}{k}", basis, float(np.abs(x[:, k]).mean())) for k in range(count)]
    system = at.system([Eqs.MAIN, Eqs.PROJECTION], moments, rows, {row.block: start[k] for k, row in enumerate(rows)})
    return by_root(
        spec, system, [Eqs.MAIN, Eqs.PROJECTION], [Params.MODEL, *(row.block for row in rows)], at.held, at.weights
    )
