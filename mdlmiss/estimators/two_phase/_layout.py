"""The strata that a design makes of the data, and the probabilities that the user declares for them."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import bdtr

from mdlmiss._records import Report
from mdlmiss._wording import quoted
from mdlmiss.errors import MdlmissError
from mdlmiss.formula._sampling import Strata, as_key
from mdlmiss.formula._spec import Spec
from mdlmiss.numerics._types import Array, Matrix, Rows, Vector

_MOST_STRATA = 2000
_IMPLAUSIBLE = 1e-4


@dataclass(frozen=True)
class Layout:
    """Each row's `interval` and `cell`; the tables are (intervals, cells). `levels` are the values of `by`."""

    cuts: Vector
    interval: Rows
    cell: Rows
    levels: Sequence[Sequence[object]]
    labels: Array
    phase_one: Array
    phase_two: Array

    @property
    def keys(self) -> list[tuple[object, ...]]:
        """(interval, *by values) for each entry of the flattened tables."""
        return list(itertools.product(range(len(self.labels)), *self.levels))


def lay_out(spec: Spec, strata: Strata) -> Layout:
    name, by = spec.outcome_name, list(strata.by or ())
    if spec.family.name == "binomial":
        if strata.cuts is not None and not (len(strata.cuts) == 1 and 0 <= strata.cuts[0] < 1):
            raise MdlmissError("A binary outcome is stratified by its two levels. Remove cuts=.")
        cuts, pieces = np.array([0.5]), [f"{name} = 0", f"{name} = 1"]
    else:
        cuts = np.array(strata.cuts or (), dtype=float)
        ends = ["-inf", *(f"{cut:g}" for cut in cuts), "inf"]
        pieces = [f"{name} in ({a}, {b}{')' if b == 'inf' else ']'}" for a, b in itertools.pairwise(ends)]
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
    return Layout(cuts, interval, cell, levels, labels, *(c.astype(int).reshape(labels.shape) for c in counts))


def declared_probabilities(spec: Spec, report: Report, probs: Any, layout: Layout) -> Matrix:
    """Return the known probabilities as a table, with NaN for empty strata that were not given one."""
    shape = (len(layout.labels), *map(len, layout.levels))
    table = np.full(layout.labels.shape, np.nan)
    if isinstance(probs, str):
        values = spec.table[probs].values
        table[layout.interval, layout.cell] = values
        constant = np.allclose(table[layout.interval, layout.cell], values, rtol=1e-9, atol=0)
        if spec.table[probs].levels is not None or not (constant and ((values >= 0) & (values <= 1)).all()):
            raise MdlmissError(
                f"'{probs}' must hold a probability, as a number, in every row, the same throughout each stratum. "
                "Check cuts= and by=."
            )
    elif isinstance(probs, Mapping):
        given, keys = {as_key(key): value for key, value in probs.items()}, layout.keys
        table[:] = np.reshape([given.get(key, given.get(key[:1], np.nan)) for key in keys], table.shape)
        if unused := set(given) - set(keys) - {key[:1] for key in keys}:
            report.warn(
                f"probs= has keys that match no stratum, and were ignored: {quoted(sorted(map(str, unused)))}. "
                "A key is (interval, *by values), with intervals numbered from 0."
            )
    elif np.shape(probs) in (shape, (table.size,), shape[:1]):
        table[:] = np.reshape(probs, (shape[0], -1))
    else:
        raise MdlmissError(
            f"probs= has shape {np.shape(probs)}, but there are {shape[0]} intervals of the outcome and "
            f"{table.size} strata. Give one value for each interval, or an array of shape {shape}."
        )
    _compare_with_counts(report, table, layout)
    return table


def _compare_with_counts(report: Report, table: Matrix, layout: Layout) -> None:
    one, two = layout.phase_one, layout.phase_two
    problems = {
        "has no probability in probs= (a mapping numbers the intervals from 0)": np.isnan(table) & (one > 0),
        "is declared to have probability 0, but has selected rows": (table == 0) & (two > 0),
        "is declared to have probability 1, but has rows that were not selected": (table == 1) & (two < one),
    }
    for problem, where in problems.items():
        if where.any():
            raise MdlmissError(f"The stratum {quoted(layout.labels[where][:1])} {problem}. Check probs= and cuts=.")
    seen = one > 0
    one, two, prob = one[seen], two[seen], table[seen]
    tails = np.minimum(bdtr(two, one, prob), bdtr(one - two, one, 1 - prob))
    if (two == one).all() and (prob < 1).any():
        report.warn(
            "Nothing is missing although probs= holds values below 1, so the data are taken to be phase 2 alone. "
            "If they are the whole cohort, remove selection=."
        )
    elif 2 * len(tails) * tails[worst := tails.argmin()] < _IMPLAUSIBLE:
        report.warn(
            f"probs= does not fit the data: '{layout.labels[seen][worst]}' is declared to have probability "
            f"{prob[worst]:.3g}, but {two[worst]:,} of its {one[worst]:,} rows are complete. Check the order of "
            "probs=, or remove it to use the observed fractions."
        )
