"""Shifts after multiple imputation: the fit's own imputations are moved, and analysed again."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mdlmiss._records import Estimate
from mdlmiss._wording import quoted, suggestion
from mdlmiss.errors import MdlmissError
from mdlmiss.estimators.imputation._completion import Completion
from mdlmiss.estimators.imputation._method import Replay, analysed, pool
from mdlmiss.estimators.sensitivity._shifts import Shifted, chosen, counts_of, on_scale
from mdlmiss.formula._conditions import Condition
from mdlmiss.formula._design import build_outcome
from mdlmiss.formula._spec import Spec
from mdlmiss.numerics._family import IDENTITY, LOGIT, Link
from mdlmiss.numerics._glm import fit_glm
from mdlmiss.numerics._linalg import full_rank_columns
from mdlmiss.numerics._types import Array, Vector
from mdlmiss.working.chained._chain import Completed


@dataclass(frozen=True)
class _Kept:
    """One imputation: each incomplete variable's codes in its gaps. A two-valued target has its draws' log odds."""

    codes: list[Array]
    odds: Vector
    seed: int


def _target(spec: Spec, variable: str | None) -> str | None:
    """Return the covariate to shift, or None for the outcome."""
    covariates = spec.table.incomplete_among(spec.covariates.variables)
    if variable in covariates:
        return variable
    if variable is None or variable in (spec.outcome_name, *spec.outcome.variables):
        return None
    choices = f" Those are {quoted(covariates)}.{suggestion(variable, covariates)}" if covariates else ""
    raise MdlmissError(f"variable={variable!r} is neither the outcome nor an incomplete covariate.{choices}")


def _before_and_after(odds: Vector, shift: Vector, link: Link) -> tuple[Vector, Vector]:
    before = np.clip(LOGIT.mean(odds), 1e-9, 1 - 1e-9)
    return before, np.clip(link.mean(link.predictor(before) + shift), 0, 1)


def _flipped(upper: Array, odds: Vector, shift: Vector, link: Link, seed: int) -> Array:
    """Turn over just enough of some two-valued draws to move their probabilities."""
    before, after = _before_and_after(odds, shift, link)
    chance = np.where(upper, 1 - after / before, (after - before) / (1 - before))
    return upper ^ ((np.random.default_rng(seed).random(len(upper)) < chance) & (shift != 0))


def _fitted_odds(whole: Spec, gaps: Array) -> Vector:
    """Stand in for the draws' log odds where the outcome is a share of trials, or cut from a number."""
    x = np.column_stack([whole.design.matrix, gaps])
    rows = replace(whole.regressors, x=x[:, full_rank_columns(x)])
    return LOGIT.predictor(np.clip(fit_glm(rows, whole.y, whole.family).mean, 1e-9, 1 - 1e-9))


def _keeper(completion: Completion, name: str | None) -> Callable[[Completed], _Kept]:
    layout = completion.layout

    def keep(completed: Completed) -> _Kept:
        odds = np.full(layout.grid.rows.shape, np.nan, dtype=np.float32)
        for visit, cells in enumerate(layout.cells):
            if name in cells and (k := cells[name].variable) in completed.odds:
                odds[:, visit] = completed.odds[k] * np.sign(np.diff(layout.outcomes.get(k, cells[name].support)))
        codes = [completed.codes[k][layout.variables[k].gaps] for k in layout.incomplete.order]
        return _Kept(codes, odds.ravel(), completed.spare_seed)

    return keep


def after_mi(
    spec: Spec, estimate: Estimate, conditions: Sequence[Condition | None], variable: str | None = None
) -> Shifted:
    covariate, replay = _target(spec, variable), Replay(spec, estimate)
    completion = replay.completion
    layout, long = completion.layout, completion.long
    known = long.y if covariate is None else long.table[covariate].values
    if covariate is None and long.observed.all() and (others := spec.incomplete):
        raise MdlmissError(f"No outcome is missing. To shift a covariate, name it, as in variable={others[0]!r}.")
    values, link = np.unique(known[~np.isnan(known)]), spec.family.link
    two_valued = len(values) == 2 and (covariate is not None or spec.family.high == 1)
    if covariate is not None:
        link = LOGIT if two_valued else IDENTITY
        if not two_valued and spec.design.formula.is_categorical(covariate, spec.table):
            raise MdlmissError(f"'{covariate}' has several categories, which no one delta can shift.")
    masks = chosen(conditions, layout.grid.rows, np.isnan(known).reshape(layout.grid.rows.shape))
    name = covariate or next((layout.variables[k].name for k in layout.outcomes), None)
    kept = replay.run(_keeper(completion, name))

    def moved(one: _Kept, shift: Vector) -> Spec:
        codes = [each.codes for each in layout.variables]
        for k, drawn in zip(layout.incomplete.order, one.codes, strict=True):
            codes[k] = codes[k].copy()
            codes[k][layout.variables[k].gaps] = drawn
        whole = completion.completed(codes)
        old, rows = whole.y if covariate is None else whole.table[covariate].values, np.flatnonzero(shift)
        new = old.copy()
        if covariate is None and spec.has_trials:  # each trial turns over by its chance, so shares of 0 and 1 move too
            before, after = _before_and_after(_fitted_odds(whole, np.isnan(known)), shift, link)
            new = np.where(after < before, old * after / before, 1 - (1 - old) * (1 - after) / (1 - before))
            new = np.where(shift == 0, old, new)
        elif two_valued:
            upper = old == values[1]
            odds = _fitted_odds(whole, np.isnan(known)) if covariate is None and np.isnan(one.odds).all() else one.odds
            odds = np.where(np.isnan(odds), np.where(upper, 30.0, -30.0), odds)
            new = values[1 * _flipped(upper, odds, shift, link, one.seed)]
        else:
            with np.errstate(divide="ignore"):
                new[rows] = link.mean(link.predictor(old[rows]) + shift[rows])
        if covariate is None:
            return replace(whole, y=new)
        table = whole.table.assign({covariate: new})
        return completion.analysis_of(
            table, build_outcome(long.outcome, table) if covariate in long.outcome.variables else whole.y
        )

    def refit(deltas: Vector) -> Estimate:
        shift = np.tensordot(deltas, masks, 1).ravel()
        fits = [analysed(moved(one, shift), spec.cov_type) for one in kept]
        if not all(fit.converged for fit in fits):
            raise MdlmissError(f"The fit does not converge at a delta of {deltas[0]:g}. Use smaller ones.")
        pooled = pool(fits, replay.complete_df)
        return replace(estimate, params=pooled.params, cov=pooled.cov, df=pooled.df)

    return Shifted(refit, counts_of(masks), on_scale(covariate or spec.outcome_name, link.name))
