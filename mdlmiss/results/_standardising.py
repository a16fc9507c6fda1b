"""Means, contrasts and slopes of a model, averaged over rows, with their derivatives in the coefficients."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from mdlmiss._wording import quoted
from mdlmiss.errors import MdlmissError
from mdlmiss.formula._columns import Table
from mdlmiss.formula._functions import SPLINES
from mdlmiss.formula._spec import Spec
from mdlmiss.numerics._types import Mask, Matrix, Vector
from mdlmiss.results._population import Population

Setting = Mapping[str, float]


@dataclass(frozen=True)
class Question:
    """The mean at each of the `values` of a `variable`, or if there are none its slope; or `contrasts` with the first.

    They are wanted in each of the `groups`, which are values of the `by` columns. The levels of the `factors` count
    equally, and a group's values are then given to every row. A `ratio` is worked out on the log scale.
    """

    variable: str | None
    values: Sequence[float]
    contrasts: bool
    ratio: bool
    by: Sequence[str]
    groups: Sequence[tuple[float, ...]]
    factors: Mapping[str, Vector] | None


@dataclass(frozen=True)
class Averaged:
    """`weighting` has each row's part in the error that comes of complete rows standing for the others."""

    values: Vector
    gradient: Matrix
    weighting: Matrix | None


class _Rows:
    """Each row's quantity, followed by its derivatives."""

    def __init__(self, spec: Spec, question: Question, population: Population, params: Vector) -> None:
        self.spec, self.question, self.population = spec, question, population
        self.params, self.link = np.append(np.zeros(len(spec.design.names) - len(params)), params), spec.family.link
        # In a difference on the identity link, the other terms cancel, so their gaps do not matter.
        cancels = self.link.name == "identity" and question.contrasts and not question.ratio
        self.kept = spec.design.encoder.involves([question.variable or ""]) | (not cancels)

    def _design(self, setting: Mapping[str, Vector | float]) -> Matrix:
        table = self.population.table
        given = {name: np.broadcast_to(value, len(table)) for name, value in setting.items()}
        with np.errstate(all="ignore"):
            x = np.where(self.kept, self.spec.design.encoder.apply(table.assign(given)), 0.0)
        if np.isinf(x).any() or (np.isnan(x).any(axis=1) & table.complete(self.spec.design.formula.variables)).any():
            raise MdlmissError(
                f"The model's terms are not defined at some value given to {quoted(setting)}. Change at=."
            )
        return x

    def _settings(self, setting: Setting) -> list[Setting]:
        factors = self.question.factors or {}
        return [dict(zip(factors, levels, strict=True)) | dict(setting) for levels in product(*factors.values())]

    def mean(self, setting: Setting) -> Matrix:
        total, settings = np.zeros(1), self._settings(setting)
        for x in map(self._design, settings):
            eta = x @ self.params + self.population.offset
            total = total + np.column_stack([self.link.mean(eta), x * self.link.slope(eta)[:, None]])
        return total / len(settings)

    def slope(self, setting: Setting) -> Matrix:
        name = self.question.variable
        assert name is not None
        values, total, settings = self.population.table[name].values, np.zeros(1), self._settings(setting)
        known = np.where(np.isnan(values), np.nanmean(values), values)
        step = 1e-5 * np.minimum(np.nanstd(values), np.where(known == 0, np.inf, 10 * np.abs(known)))
        low, high = known - step, known + step
        if self.spec.design.formula.calls(*SPLINES):  # which end where the data do
            low, high = np.clip([low, high], known.min(), known.max())
        for one in settings:
            x = self._design(one)
            change = (self._design({**one, name: high}) - self._design({**one, name: low})) / (high - low)[:, None]
            if self._is_straight():
                x = np.nan_to_num(x)
            else:
                change[np.isnan(values)] = np.nan
            eta, rise = x @ self.params + self.population.offset, change @ self.params
            slope, bend = self.link.slope(eta), self.link.curvature(eta)
            total = total + np.column_stack([slope * rise, change * slope[:, None] + x * (bend * rise)[:, None]])
        return total / len(settings)

    def _is_straight(self) -> bool:
        """Say whether the slope is the same at every value of the variable."""
        factors = [f for f in self.spec.design.formula.factors if self.question.variable in f.variables]
        return self.link.name == "identity" and not self.question.ratio and all(f.lookup for f in factors)


def _members(question: Question, table: Table, group: tuple[float, ...], names: Sequence[str]) -> Mask:
    own = dict(zip(question.by, group, strict=True))
    return np.all([np.ones(len(table), dtype=bool), *(table[name].values == own[name] for name in names)], axis=0)


def _quantities(spec: Spec, question: Question, rows: _Rows) -> Iterator[tuple[list[Matrix], Mask, Sequence[str]]]:
    """Yield, for each group, the rows' quantities, its members, and the columns that pick those."""
    given = [name for name in question.by if question.factors is not None and name in spec.design.formula.variables]
    picking, last = [name for name in question.by if name not in given], None
    for group in question.groups:
        setting = {name: value for name, value in zip(question.by, group, strict=True) if name in given}
        if last is None or setting != last[0]:
            if question.values:
                found = [rows.mean(setting | {question.variable or "": value}) for value in question.values]
            else:
                found = [rows.mean(setting)] if question.ratio or not question.contrasts else []
                found += [rows.slope(setting)] if question.contrasts else []
            last = setting, found
        yield last[1], _members(question, rows.population.table, group, picking), picking


def averaged(spec: Spec, question: Question, population: Population, params: Vector) -> Averaged:
    values, gradients, errors, table = [], [], [], population.table
    for quantities, members, picking in _quantities(spec, question, _Rows(spec, question, population, params)):
        unknown = ~table.complete(picking) | (members & np.isnan([one[:, 0] for one in quantities]).any(axis=0))
        unknown |= members & np.isnan(population.weight)
        whole = weights = np.nan_to_num(population.weight) * members
        if unknown.any():
            if population.represented is None or population.represented[unknown].any():
                raise _cannot_average(table.incomplete_among([*spec.design.formula.variables, *picking]))
            weights = whole * population.represented
        if not weights.any():
            raise MdlmissError(f"Some group of {quoted(question.by)} has no complete row to average over. Merge it.")
        used, total = weights > 0, weights.sum()
        means = np.array([weights[used] @ one[used] / total for one in quantities])
        mixing = _mixing(question, means[:, 0])
        values.append(_combined(question, means[:, 0]))
        gradients.append(mixing @ means[:, -len(params) :])
        left = np.nan_to_num(np.array([one[:, 0] for one in quantities]).T - means[:, 0]) @ mixing.T
        errors.append(left * ((weights - whole * used) / total)[:, None] if unknown.any() else None)
    weighting = None
    if any(error is not None for error in errors):
        weighting = np.hstack(
            [np.zeros((len(table), len(v))) if e is None else e for v, e in zip(values, errors, strict=True)]
        )
    return Averaged(np.concatenate(values), np.vstack(gradients), weighting)


def _combined(question: Question, means: Vector) -> Vector:
    if not question.contrasts or not (question.values or question.ratio):
        return means
    if question.ratio and not (means[: len(question.values) or 1] > 0).all():
        raise MdlmissError("scale='ratio' needs positive means. Use scale='difference'.")
    if not question.values:
        return means[1:] / means[0]
    return np.log(means[1:] / means[0]) if question.ratio else means[1:] - means[0]


def _mixing(question: Question, means: Vector) -> Matrix:
    """Return the derivative of `_combined` in the means."""
    each = np.eye(len(means))
    if not question.contrasts or not (question.values or question.ratio):
        return each
    if not question.values:
        return np.array([[-means[1] / means[0] ** 2, 1 / means[0]]])
    each = each / means if question.ratio else each
    return each[1:] - each[0]


def _cannot_average(gappy: Sequence[str]) -> MdlmissError:
    return MdlmissError(
        f"This averages over {quoted(gappy) or 'the number of trials'}, which has gaps, and the fit has no weights or "
        "imputations for them. The complete rows alone would not stand for the sample. Fit with method='mi', 'aipw' or "
        "'ipw' (or 'raking'); or to describe the complete rows, pass those as the data."
    )
