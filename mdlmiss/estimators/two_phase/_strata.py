"""A stratified design: intervals or levels of the outcome, crossed with other variables."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from mdlmiss._records import Fitted, Report
from mdlmiss._wording import counted, quoted
from mdlmiss.errors import MdlmissError
from mdlmiss.estimators.two_phase import _outcome
from mdlmiss.estimators.two_phase._selection import Selection
from mdlmiss.formula._sampling import Strata
from mdlmiss.formula._spec import Spec
from mdlmiss.numerics._resources import require_memory
from mdlmiss.numerics._system import Index, Outputs, Part
from mdlmiss.numerics._types import Array, Matrix, Rows, Vector

_MOST_STRATA = 2000
KnownUse = Literal["fix", "score", "estimate"]


@dataclass(frozen=True)
class _Layout:
    """Each row's `interval` and `cell`; the tables are (intervals, cells). `levels` are the values of `by`."""

    cuts: Vector
    interval: Rows
    cell: Rows
    levels: Sequence[Sequence[object]]
    labels: Array
    phase_one: Array
    phase_two: Array


def _layout(spec: Spec, strata: Strata) -> _Layout:
    name, by = spec.outcome_name, list(strata.by or ())
    if spec.family.name == "binomial":
        if strata.cuts is not None and not (len(strata.cuts) == 1 and 0 <= strata.cuts[0] < 1):
            raise MdlmissError("A binary outcome is stratified by its two levels. Remove cuts=.")
        cuts, pieces = np.array([0.5]), [f"{name} = 0", f"{name} = 1"]
    else:
        cuts = np.array(strata.cuts or (), dtype=float)
        ends = ["-inf", *(f"{cut:g}" for cut in cuts), "inf"]
        pieces = [f"{name} in ({low}, {high}]" for low, high in itertools.pairwise(ends)]
    spec.table.require_complete(
        by, "selection=", "Selection variables must be known for all of phase 1: drop those rows."
    )
    cell, levels = np.zeros(len(spec.y), dtype=np.intp), []
    for variable in by:
        if variable in spec.outcome.variables:
            raise MdlmissError(f"'{variable}' is the outcome, by which Strata always stratifies. Remove it from by=.")
        column = spec.table[variable]
        codes, values = pd.factorize(column.values, sort=True)
        if len(pieces) * (cell.max() + 1) * len(values) > _MOST_STRATA:
            raise MdlmissError(f"by= makes more than {_MOST_STRATA:,} strata. Group '{variable}' into a few classes.")
        cell = cell * len(values) + codes
        whole = values.astype(int) if (values == np.rint(values)).all() else values
        levels.append(whole.tolist() if column.levels is None else column.levels.categories[whole].tolist())
    cells = [[f"{v} = {x}" for v, x in zip(by, values, strict=True)] for values in itertools.product(*levels)]
    labels = np.array([[", ".join([piece, *parts]) for parts in cells] for piece in pieces], dtype=object)
    interval = np.searchsorted(cuts, spec.y)
    counts = (np.bincount(interval * len(cells) + cell, w, labels.size) for w in (None, spec.complete))
    return _Layout(cuts, interval, cell, levels, labels, *(c.astype(int).reshape(labels.shape) for c in counts))


def _declared(spec: Spec, probs: Any, layout: _Layout) -> Matrix:
    """Return the known probabilities as a table, with NaN for empty strata that were not given one."""
    shape = (len(layout.labels), *map(len, layout.levels))
    table = np.full(layout.labels.shape, np.nan)
    if isinstance(probs, str):
        values = spec.table[probs].values
        table[layout.interval, layout.cell] = values
        if not ((table[layout.interval, layout.cell] == values) & (values >= 0) & (values <= 1)).all():
            raise MdlmissError(
                f"'{probs}' must hold a probability in every row, the same throughout each stratum. "
                "Check cuts= and by=."
            )
    elif isinstance(probs, Mapping):
        given = {key if isinstance(key, tuple) else (key,): value for key, value in probs.items()}
        keys = list(itertools.product(range(shape[0]), *layout.levels))
        table = np.reshape([given.get(key, given.get(key[:1], np.nan)) for key in keys], table.shape).astype(float)
    elif np.shape(probs) in (shape, (table.size,), shape[:1]):
        table[:] = np.reshape(probs, (shape[0], -1))
    else:
        raise MdlmissError(
            f"probs= has shape {np.shape(probs)}, but there are {shape[0]} intervals of the outcome and "
            f"{table.size} strata. Give one value for each interval, or an array of shape {shape}."
        )
    one, two = layout.phase_one, layout.phase_two
    problems = {
        "has no probability in probs=": np.isnan(table) & (one > 0),
        "is declared to have probability 0, but has selected rows": (table == 0) & (two > 0),
        "is declared to have probability 1, but has rows that were not selected": (table == 1) & (two < one),
    }
    for problem, where in problems.items():
        if where.any():
            raise MdlmissError(f"The stratum {quoted(layout.labels[where][:1])} {problem}. Check probs= and cuts=.")
    return table


def stratified(spec: Spec, report: Report, strata: Strata, *, known: KnownUse) -> Selection:
    """Build the design. A probability of 0 or 1 is never a parameter.

    Known probabilities are constants if `known` is "fix", are parameters set to their known values if it is
    "score", and give way to the observed fractions if it is "estimate".
    """
    layout, selected = _layout(spec, strata), spec.complete
    one, two = layout.phase_one, layout.phase_two
    fraction = np.divide(two, one, out=np.full(one.shape, np.nan), where=one > 0)
    free, table, source = (two > 0) & (two < one), fraction, "observed fractions"
    if strata.probs is not None:
        declared = _declared(spec, strata.probs, layout)
        if np.allclose(declared[one > 0], fraction[one > 0], rtol=1e-9, atol=0):
            source = "known, and equal to the observed fractions (fixed-size sampling)"
        elif known != "estimate":
            free, source = free & (known == "score"), "known"
        else:
            source = "estimated, although known, as this method requires"
        table = declared if source == "known" else np.where(free, fraction, declared)
    if (unknown := np.isnan(table) & one.any(axis=0)).any():
        if not one.sum(axis=1).all():
            empty = layout.labels[np.argmin(one.sum(axis=1)), 0]
            raise MdlmissError(
                f"No row falls in {empty!r}, so its probability is unknown. Change cuts=, or give probs=."
            )
        report.notes.append(
            "Empty in phase 1, and given the pooled probability of the same outcomes: "
            f"{counted(int(unknown.sum()), 'cell')}."
        )
    table = np.where(np.isnan(table), (two.sum(axis=1) / np.maximum(one.sum(axis=1), 1))[:, None], table)
    report.facts["Selection probabilities"] = source
    report.tables["Strata"] = pd.DataFrame(
        {"phase 1": one[one > 0], "phase 2": two[one > 0], "probability": table[one > 0]},
        index=list(layout.labels[one > 0]),
    )
    alpha = table[free]
    if free.any() and source != "known":
        cov = np.diag(alpha * (1 - alpha) / one[free])
        report.working.append(
            Fitted(
                "selection",
                f"{len(alpha)} stratum probabilities",
                list(layout.labels[free]),
                alpha,
                lambda: cov,
            )
        )
    require_memory(12.0 * len(selected) * len(alpha), f"Estimating {len(alpha):,} probabilities", "Use fewer strata.")
    # `which` turns a stratum into the indicator of its parameter, and `fixed` holds the other probabilities.
    which, fixed = np.zeros((*free.shape, len(alpha))), np.where(free, 0.0, table)
    which[free] = np.eye(len(alpha))
    everyone, cell = which[layout.interval, layout.cell], layout.cell[selected]
    indices = [Index("alpha", which[k, cell], 0.1, fixed[k, cell]) for k in range(len(table))]
    possible = table.T[cell] > 0

    def phase_one(prob: Vector) -> Outputs:
        return {
            "selection": lambda: everyone * (selected - prob)[:, None],
            "sw": lambda: everyone * (selected - 1.0)[:, None],
        }

    def scores(values: Sequence[Vector], ratio: Matrix) -> Outputs:
        # Each score is multiplied by a function of its own probability, so that none is singular at 0 or 1.
        def spread(factors: Matrix) -> Matrix:
            return np.add.reduce([index.design * f[:, None] for index, f in zip(indices, factors.T, strict=True)])

        def s2() -> Matrix:
            gap = (layout.interval[selected, None] == np.arange(len(table))) - np.column_stack(values) * ratio
            return spread(np.where(np.abs(gap) < 1e-14, 0.0, gap))

        return {"s2": s2, "sw": lambda: spread((1 - np.column_stack(values)) * ratio)}

    def pieces(eta: Vector, sigma: Vector) -> _outcome.Pieces:
        if spec.family.name == "binomial":
            return _outcome.levels(eta, possible)
        return _outcome.intervals(eta, sigma, layout.cuts, possible)

    part = Part(["selection", "sw"], [Index("alpha", everyone, 0.1)], phase_one)
    prob = table[layout.interval, layout.cell]
    return Selection(alpha, prob, possible, pieces, indices, np.column_stack, scores, part, source == "known")
