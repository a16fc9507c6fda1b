"""A stratified design: intervals or levels of the outcome, crossed with other variables."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from operator import iadd
from typing import Literal

import numpy as np
import pandas as pd

from mdlmiss._records import Fitted, Report
from mdlmiss._wording import counted
from mdlmiss.errors import MdlmissError
from mdlmiss.estimators.two_phase import _outcome
from mdlmiss.estimators.two_phase._layout import Layout, declared_probabilities, lay_out
from mdlmiss.estimators.two_phase._selection import Selection
from mdlmiss.formula._sampling import Strata
from mdlmiss.formula._spec import Spec
from mdlmiss.numerics._linalg import columns
from mdlmiss.numerics._resources import require_memory
from mdlmiss.numerics._sandwich import sandwich
from mdlmiss.numerics._system import Index, Outputs, Part
from mdlmiss.numerics._types import Mask, Matrix, Vector
from mdlmiss.working._blocks import Eqs, Params

KnownUse = Literal["fix", "score", "estimate"]


def _probabilities(
    spec: Spec, report: Report, strata: Strata, layout: Layout, known: KnownUse
) -> tuple[Matrix, Mask, bool, Strata]:
    """Return each stratum's probability, which are parameters, whether those are known, and the design to resample.

    A resample may lack a level of `by`, and its fractions differ from those of a fixed-size design. Known
    probabilities therefore go to it by key, and those of a fixed-size design are estimated again.
    """
    one, two = layout.phase_one, layout.phase_two
    fraction = np.divide(two, one, out=np.full(one.shape, np.nan), where=one > 0)
    free, table, source = (two > 0) & (two < one), fraction, "observed fractions"
    as_declared = False
    if strata.probs is not None:
        declared = declared_probabilities(spec, report, strata.probs, layout)
        keyed = {key: p for key, p in zip(layout.keys, declared.flat, strict=True) if not np.isnan(p)}
        if np.allclose(declared[one > 0], fraction[one > 0], rtol=1e-9, atol=0):
            source, keyed = "known, and equal to the observed fractions (fixed-size sampling)", {}
        elif known != "estimate" or not free.any():
            free, source, as_declared = free & (known == "score"), "known", True
        else:
            source = "estimated, although known, as this method requires"
        table = declared if as_declared else np.where(free, fraction, declared)
        strata = replace(strata, probs=keyed or None)
    table = _fill_empty(report, table, layout)
    report.facts["Selection probabilities"] = source
    report.tables["Strata"] = pd.DataFrame(
        {"phase 1": one[one > 0], "phase 2": two[one > 0], "probability": table[one > 0]},
        index=list(layout.labels[one > 0]),
    )
    return table, free, as_declared, strata


def _fill_empty(report: Report, table: Matrix, layout: Layout) -> Matrix:
    """Give a stratum without rows or a declared probability the pooled fraction of its interval."""
    one, two = layout.phase_one, layout.phase_two
    unknown = np.isnan(table) & one.any(axis=0)
    if (hopeless := unknown & ~one.any(axis=1, keepdims=True)).any():
        raise MdlmissError(
            f"No row falls in {layout.labels[hopeless][0]!r}, so its probability is unknown. "
            "Change cuts=, or give probs=."
        )
    if unknown.any():
        text = (
            "Empty in phase 1, and given the pooled probability of the same outcomes: "
            f"{counted(int(unknown.sum()), 'cell')}."
        )
        if two[:, unknown.any(axis=0)].sum() > two.sum() / 4:
            report.warn(f"{text} That guess affects much of phase 2. Make by= coarser, or give probs=.")
        else:
            report.notes.append(text)
    return np.where(np.isnan(table), (two.sum(axis=1) / np.maximum(one.sum(axis=1), 1))[:, None], table)


def stratified(spec: Spec, report: Report, strata: Strata, *, known: KnownUse) -> Selection:
    """Build the design. A probability of 0 or 1 is never a parameter.

    Known probabilities are constants if `known` is "fix", are parameters set to their known values if it is
    "score", and give way to the observed fractions if it is "estimate".
    """
    strata = spec.options.get("strata", strata)
    layout, selected = lay_out(spec, strata), spec.complete
    table, free, is_known, settled = _probabilities(spec, report, strata, layout, known)
    alpha, prob = table[free], table[layout.interval, layout.cell]
    require_memory(12.0 * len(selected) * len(alpha), f"Estimating {len(alpha):,} probabilities", "Use fewer strata.")
    # `which` turns a stratum into the indicator of its parameter, and `fixed` holds the other probabilities.
    which, fixed = np.zeros((*free.shape, len(alpha))), np.where(free, 0.0, table)
    which[free] = np.eye(len(alpha))
    everyone, cell = np.asfortranarray(which[layout.interval, layout.cell]), layout.cell[selected]
    indices = [
        Index(Params.SELECTION, np.asfortranarray(which[k, cell]), 0.1, fixed[k, cell]) for k in range(len(table))
    ]
    possible = table.T[cell] > 0
    if free.any() and not is_known:
        report.working.append(
            Fitted(
                "selection",
                f"the fraction selected in {len(alpha)} {'stratum' if len(alpha) == 1 else 'strata'}",
                list(layout.labels[free]),
                alpha,
                lambda: sandwich(everyone * (selected - prob)[:, None] / layout.phase_one[free], spec.clusters),
            )
        )

    def phase_one(own: Vector) -> Outputs:
        return {
            Eqs.SELECTION: lambda: everyone * (selected - own)[:, None],
            Eqs.SCOTT_WILD: lambda: everyone * (selected - 1.0)[:, None],
        }

    def scores(values: Sequence[Vector], ratio: Matrix) -> Outputs:
        # Each score is multiplied by a function of its own probability, so that none is singular at 0 or 1.
        def spread(factors: Matrix) -> Matrix:
            return reduce(iadd, (index.design * f[:, None] for index, f in zip(indices, factors.T, strict=True)))

        def s2() -> Matrix:
            gap = (layout.interval[selected, None] == np.arange(len(table))) - columns(values) * ratio
            return spread(np.where(np.abs(gap) < 1e-14, 0.0, gap))

        return {Eqs.CONDITIONAL_SELECTION: s2, Eqs.SCOTT_WILD: lambda: spread((1 - columns(values)) * ratio)}

    def pieces(eta: Vector, sigma: Vector) -> _outcome.Pieces:
        if spec.family.name == "binomial":
            return _outcome.levels(eta, possible)
        return _outcome.intervals(eta, sigma, layout.cuts, possible)

    def ranks(eta: Vector, sigma: Vector) -> Vector:
        ends = np.concatenate([[-np.inf], layout.cuts, [np.inf]])
        return _outcome.ranks(spec.y[selected], eta, sigma, ends, table.T[cell])

    part = Part([Eqs.SELECTION, Eqs.SCOTT_WILD], [Index(Params.SELECTION, everyone, 0.1)], phase_one)
    stratum = np.ravel_multi_index((layout.interval, layout.cell), table.shape)
    skipped = (prob == 0) & (table.max(axis=0)[layout.cell] > 0)
    selection = Selection(alpha, prob, possible, pieces, indices, columns, scores, ranks, part, is_known)
    return replace(selection, pinned={"strata": settled}, stratum=stratum, skipped=skipped)
