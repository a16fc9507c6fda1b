"""Running CEL for any problem: kernel variables, the bandwidth, and what to do when neighbourhoods are thin."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from mdlmiss._records import Neighbourhoods, Report
from mdlmiss.errors import MdlmissError
from mdlmiss.estimators import _options as options
from mdlmiss.estimators._mean_checks import doubt_about_cel
from mdlmiss.formula._columns import Table
from mdlmiss.formula._parse import Formula
from mdlmiss.formula._spec import GENERAL_COV_TYPES, Spec
from mdlmiss.numerics._grouping import label_rows, split_by
from mdlmiss.numerics._linalg import whitener
from mdlmiss.numerics._types import Array, Mask, Matrix, Rows, Vector
from mdlmiss.numerics.cel._bandwidth import (
    CV_RANGE,
    cross_validation,
    neighbours_by_unit,
    retained_efficiency,
    rule_of_thumb,
)
from mdlmiss.numerics.cel._neighbours import Block, Cell, make_blocks, resolvable, widen_isolated
from mdlmiss.numerics.cel._residuals import Residuals
from mdlmiss.numerics.cel._solver import CelFit, fit_cel

_WIDENINGS = (1.0, 1.5)
# Informative neighbours, beyond one for each component, with which CEL's error under constant variance is
# within about 5% of its simpler counterpart's; and the least that a centre in the tails is given.
_BREAK_EVEN = 18
_FLOOR = 5
# A vector residual may lose more to smoothing, since it also gains from the covariance within units.
_LEAST_EFFICIENCY = {"scalar": 0.75, "vector": 0.5}
# The most information, in any direction, that CEL may claim for each unit of the unweighted regression's.
_MOST_GAIN = 1000


class Unsuited(Exception):
    """CEL should give way to its simpler counterpart. The argument says why."""

    heading = "CEL cannot weight outcomes that do not vary"


class TooThin(Unsuited):
    heading = "Neighbourhoods are too thin for CEL"


@dataclass(frozen=True)
class KernelVariables:
    """The model's raw variables for N units. `cells` labels exact matches, and `fixed` is (d, N).

    `varying` (d, N, K) holds the variables that change from visit to visit, NaN at missed visits.
    """

    cells: Rows
    fixed: Matrix
    varying: Array

    def cell(self, members: Rows, components: Rows, own: Rows, visits: Rows | None = None) -> Cell:
        visits = components if visits is None else visits
        changing = self.varying[:, members][:, :, visits].transpose(0, 2, 1).reshape(-1, len(members))
        return Cell(members, components, np.vstack([self.fixed[:, members], changing]), own)

    def balanced(self, components: int) -> list[Cell]:
        return [self.cell(m, np.arange(components), np.arange(len(m))) for m in split_by(self.cells)]


def kernel_variables(
    formula: Formula, table: Table, values: Mapping[str, Matrix], shape: tuple[int, ...]
) -> KernelVariables:
    """Sort a model's variables, given as (N, K) arrays, into exact matches and kernel coordinates.

    Categorical and two-valued variables are matched exactly if they are constant within units. A variable
    that depends on the visit alone is left out. One that is a unit's constant plus a visit's, such as age,
    counts once. Any other is a coordinate at each visit, since whole histories seldom match exactly.
    """
    units, visits = shape
    exact, fixed, varying = [], [], []
    for name, wide in values.items():
        low, high = np.nanmin(wide), np.nanmax(wide)
        if (np.nanmin(wide, axis=0) == np.nanmax(wide, axis=0)).all():
            continue
        coded = formula.is_categorical(name, table)
        discrete = coded or not ((wide > low) & (wide < high)).any()
        level = wide[:, 0] if visits == 1 else np.nanmax(wide, axis=1)
        if visits == 1 or (level == np.nanmin(wide, axis=1)).all():
            if discrete:
                exact.append(np.unique(level, return_inverse=True)[1] if coded else level == high)
            else:
                fixed.append(_scaled(level))
        elif coded:
            dummies = [np.where(np.isnan(wide), np.nan, wide == v) for v in np.unique(wide[~np.isnan(wide)])]
            varying += [_scaled(dummy) for dummy in dummies[len(dummies) == 2 :]]
        elif (baseline := _unit_part(wide)) is not None:
            fixed.append(_scaled(baseline))
        else:
            varying.append(_scaled(wide))
    cells = label_rows([codes.astype(np.intp) for codes in exact], units)
    return KernelVariables(cells, np.reshape(fixed, (-1, units)), np.reshape(varying, (-1, units, visits)))


def row_variables(formula: Formula, table: Table) -> KernelVariables:
    """Return the kernel variables where each row is a unit."""
    values = {name: table[name].values[:, None] for name in formula.variables}
    return kernel_variables(formula, table, values, (len(table), 1))


def _scaled(values: Array) -> Array:
    centred = values - np.nanmean(values, axis=0)
    return centred / np.nanstd(centred, ddof=1)


def _unit_part(wide: Matrix) -> Vector | None:
    """Return a if wide[i, k] = a[i] + b[k]."""
    fullest = wide[np.argmin(np.isnan(wide).sum(axis=1))]
    if np.isnan(fullest).any():
        return None
    shifted = wide - fullest
    top = np.nanmax(shifted, axis=1)
    return top if (top - np.nanmin(shifted, axis=1)).max() < 1e-9 * np.nanstd(wide) else None


def _informative_share(spec: Spec, observed: Vector, mean: Matrix) -> Vector:
    """Return how much each unit counts as a neighbour.

    A missing outcome says nothing of the local variance, and a discrete one little where it is nearly
    always 0 (or 1): a neighbourhood with no events has no solution.
    """
    if spec.family.name == "binomial":
        return observed * 2 * np.minimum(mean, 1 - mean).mean(axis=1)
    return observed * np.minimum(2 * mean, 1).mean(axis=1) if spec.family.counts else observed


def require_variation(spec: Spec, cells: Sequence[Cell], y: Matrix, observed: Mask) -> None:
    """Raise Unsuited if the outcomes (N, K) seen in some exact cell are all the same at some visit.

    CEL weights a cell by the inverse of its variance. It would fit that one exactly, or else ignore it.
    """
    for cell in cells:
        for visit in cell.components[cell.components < y.shape[1]]:
            seen = y[cell.members, visit][observed[cell.members, visit]]
            if len(seen) > 1 and np.ptp(seen) <= 1e-9 * np.abs(seen).max():
                who = f"{len(seen):,} {'rows' if y.shape[1] == 1 else 'subjects'} with the same categories"
                raise Unsuited(f"'{spec.outcome_name}' is {seen[0]:g} in all {who}{' at one visit' * (y.shape[1] > 1)}")


def _require_plausible_precision(fit: CelFit, slopes: Array, pearson: Matrix) -> None:
    """Raise Unsuited if the fit has locked on to rows that it can fit exactly. `slopes` are those of `pearson`."""
    flat = slopes.reshape(-1, slopes.shape[2])
    basis = whitener(flat) * np.sqrt(np.mean(pearson**2) / len(flat))
    information = basis.T @ fit.state.hessian @ basis
    if not (np.isfinite(information).all() and np.linalg.eigvalsh(information)[-1] < _MOST_GAIN):
        raise Unsuited("some rows are fitted all but exactly, and would decide the estimate")


def run_cel(
    spec: Spec, report: Report, residuals: Residuals, cells: Sequence[Cell], pilot: Vector, observed: Vector
) -> CelFit:
    """Fit by CEL from a pilot estimate. `observed` is the share of each unit's outcomes that was seen.

    Raises Unsuited. If the user fixed the bandwidth, thin neighbourhoods are only warned of.
    """
    exact = options.EXACT.of(spec)
    smoothed = any(len(cell.coords) for cell in cells)
    for option in (options.CEL_BANDWIDTH, options.ADAPTIVE):
        if option.given(spec) and not smoothed:
            raise MdlmissError(f"{option.name}= has no effect: the model has no continuous covariate. Remove it.")
    validate = options.CEL_BANDWIDTH.of(spec) == "cv"
    bandwidth: float | None = None if validate else options.CEL_BANDWIDTH.of(spec)
    adaptive = bool(options.ADAPTIVE.of(spec)) if options.ADAPTIVE.given(spec) else bandwidth is None
    mean = spec.family.link.mean(residuals.predictor(pilot))
    share = _informative_share(spec, observed, mean)
    slopes = residuals.slopes(pilot, expected=True)
    slopes[:, : mean.shape[1]] /= np.sqrt(spec.family.variance(mean))[:, :, None]
    slopes[:, mean.shape[1] :] = 0.0  # variance moments repeat the mean's, and identify nothing more

    def layout(width: float) -> tuple[list[Block], str | None]:
        blocks = make_blocks(cells, width, exact=exact)
        flaw = _sparseness(blocks, share)
        if adaptive and flaw is None:
            blocks = [widen_isolated(b, (_FLOOR + len(b.cell.components)) / share.mean()) for b in blocks]
        return blocks, flaw or _weak_identification(blocks, slopes, share)

    if bandwidth is not None:
        blocks, flaw = layout(bandwidth)
        how = "as given"
        if flaw is not None:
            report.warn(
                f"At bandwidth {bandwidth:g}, {flaw}. The estimate may be noisy and its intervals wrong: "
                "leave bandwidth= out to let mdlmiss choose."
            )
    else:
        start = rule_of_thumb(*residuals.y.shape)
        start = start if exact else resolvable(cells, start)
        bandwidth, blocks = _first_sound(layout, [start * factor for factor in _WIDENINGS] if smoothed else [start])
        how = "default" if bandwidth == start else "default, widened to gain neighbours"
        if validate:
            tried = {width: layout(width) for width in (start * factor for factor in CV_RANGE)}
            sound = {width: found for width, (found, flaw) in tried.items() if flaw is None} | {bandwidth: blocks}
            bandwidth = min(sound, key=lambda width: cross_validation(residuals, sound[width], pilot))
            blocks, how = sound[bandwidth], f"cross-validated between {min(sound):.3g} and {max(sound):.3g}"
    fit = fit_cel(residuals, blocks, pilot)
    _require_plausible_precision(
        fit, slopes, residuals.weight * (residuals.y - mean) / np.sqrt(spec.family.variance(mean))
    )
    if not fit.converged and how != "as given":
        raise TooThin("its criterion has no minimum near the pilot estimate")
    report.doubt = partial(doubt_about_cel, spec)
    effective = neighbours_by_unit(blocks, len(share))
    report.neighbourhoods = Neighbourhoods(
        bandwidth if smoothed else None, adaptive, effective, fit.centres, fit.at_hull
    )
    report.facts["Bandwidth"] = f"{bandwidth:.3g} standard deviations ({how})" if smoothed else "none: exact cells"
    report.facts["Neighbourhoods"] = (
        f"{fit.centres:,} sets of similar rows, each worth about {np.median(effective):,.0f}; in {fit.at_hull:,} the "
        "residuals are nearly all of one sign"
    )
    return fit


def _first_sound(
    layout: Callable[[float], tuple[list[Block], str | None]], widths: Sequence[float]
) -> tuple[float, list[Block]]:
    flaws = []
    for width in widths:
        blocks, flaw = layout(width)
        if flaw is None:
            return width, blocks
        flaws.append(flaw)
    raise TooThin(flaws[0])


def _informative(block: Block, share: Vector) -> Vector:
    return block.effective * (
        share.max() if np.ptp(share) == 0 else block.gather(share[None, block.cell.members])[:, 0]
    )


def _sparseness(blocks: Sequence[Block], share: Vector) -> str | None:
    """Say so if most units have too few informative neighbours."""
    counts = np.concatenate([_informative(block, share) for block in blocks])
    needs = np.concatenate([np.full(len(b.mass), _BREAK_EVEN + len(b.cell.components)) for b in blocks])
    mass = np.concatenate([block.mass for block in blocks])
    if mass[counts >= needs].sum() >= mass.sum() / 2:
        return None
    typical = np.median(np.repeat(counts, mass.astype(np.intp)))
    return f"a typical one holds {typical:.0f} informative neighbours, and about {needs.max()} are needed"


def _weak_identification(blocks: Sequence[Block], slopes: Array, share: Vector) -> str | None:
    level = [block.effective * share[block.cell.members].mean() for block in blocks]
    usable = [count >= len(block.cell.components) + 2 for count, block in zip(level, blocks, strict=True)]
    if retained_efficiency(blocks, slopes, usable) >= _LEAST_EFFICIENCY["scalar" if slopes.shape[1] == 1 else "vector"]:
        return None
    return "smoothing leaves some coefficient poorly identified (a rare level, a skewed or fast-varying term)"


def give_way(spec: Spec, report: Report, method: str, reason: Unsuited) -> None:
    """Record that `method` was used instead of CEL."""
    report.fallback = method
    text = f"{reason.heading}: {reason}. Fell back to '{method}'"
    if spec.cov_type not in GENERAL_COV_TYPES:
        text += f", with sandwich errors in place of '{spec.cov_type}'"
    asked = spec.chosen or spec.options or spec.cov_type not in GENERAL_COV_TYPES
    report.remark(text + ".", serious=bool(asked))


def pinned_bandwidth(report: Report) -> dict[str, float | bool]:
    found = report.neighbourhoods
    return (
        {} if found is None or found.bandwidth is None else {"bandwidth": found.bandwidth, "adaptive": found.adaptive}
    )
