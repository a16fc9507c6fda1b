"""Figures. matplotlib is imported when the first is drawn."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mdlmiss._records import WORKING_TITLES, Estimate, Imputed, Report
from mdlmiss.errors import MdlmissError
from mdlmiss.numerics._types import Vector
from mdlmiss.results._diagnostics import Diagnostics, standardised_influence

GUIDE = {"color": "0.5", "linewidth": 0.8, "linestyle": "--"}
_MOST_IMPUTED = 8


def new_figure(width: float, height: float) -> Any:
    try:
        from matplotlib import pyplot
    except ImportError:
        raise MdlmissError("Plots need matplotlib. Install mdlmiss with its 'plot' extra.") from None
    return pyplot.figure(figsize=(width, height), layout="constrained")


def plain(labels: Sequence[object] | pd.Index) -> list[str]:
    """Keep users' names from being read as mathematics."""
    return [str(label).replace("$", r"\$") for label in labels]


def _panels(draw: Sequence[Callable[[Any], None]], width: float = 4.2, height: float = 3.3, most: int = 3) -> Any:
    across = 2 if len(draw) == 4 else min(len(draw), most)
    down = -(-len(draw) // across)
    figure = new_figure(width * across, height * down)
    for position, panel in enumerate(draw, start=1):
        panel(figure.add_subplot(down, across, position))
    return figure


def plot_diagnostics(found: Diagnostics, estimate: Estimate, report: Report, curve: pd.DataFrame | None) -> Any:
    draw: list[Callable[[Any], None]] = [] if curve is None else [partial(_curve, curve)]
    if (imputed := report.imputed) is not None:
        for k in list(dict.fromkeys([*imputed.moving, *reversed(range(len(imputed.labels)))]))[:_MOST_IMPUTED]:
            draw += [partial(_chains, imputed, k), partial(_imputed, imputed, k)]
    if "arms" in found:
        table = found["arms"].table
        draw.append(partial(_by_arm, 100 - table["missing (%)"], "Attrition", "seen (%)"))
        draw.append(partial(_by_arm, table["observed mean"], "Observed means", "mean of those seen"))
    elif "attrition" in found:
        draw.append(partial(_attrition, found["attrition"].table))
    if report.weightings:
        weights = np.concatenate([1 / one.overall[one.observed] for one in report.weightings])
        draw.append(partial(_histogram, weights, "Inverse-probability weights", "weight"))
        if len(found["balance"].table):
            draw.append(partial(_balance, found["balance"].table))
    draw += [partial(_calibration, found[key].table, title) for key, title in WORKING_TITLES.items() if key in found]
    draw += [partial(_pp, fit.ranks()) for fit in report.working if fit.ranks is not None]
    first, of_first = report.tried or (estimate, report)
    aside = " (fit set aside)" if report.tried else ""
    if of_first.neighbourhoods is not None:
        effective = of_first.neighbourhoods.effective
        draw.append(partial(_histogram, effective[effective > 0], "Neighbourhoods" + aside, "effective neighbours"))
    if "bandwidths" in found:
        draw.append(
            partial(_bandwidths, (found["bandwidths"].table - first.params) / np.sqrt(np.diag(first.cov)), aside)
        )
    if first.likelihood is not None:
        weights = first.likelihood.weights
        draw.append(
            partial(_histogram, len(weights) * weights, "Empirical likelihood weights" + aside, "n times weight")
        )
    if "influence" in found:
        shifts = np.abs(standardised_influence(estimate)).max(axis=1)
        draw.append(
            partial(_histogram, shifts, "Influence of each row or subject", "largest shift, in standard errors")
        )
    if not draw:
        raise MdlmissError("This method has no diagnostics to draw.")
    return _panels(draw, most=3 if imputed is None else 4)


def _histogram(values: Vector, title: str, label: str, axes: Any) -> None:
    flat = np.ptp(values) < 1e-8 * np.abs(values).max()
    axes.hist(values, bins=30, log=True, range=(values[0] - 0.5, values[0] + 0.5) if flat else None)
    axes.set(title=title, xlabel=label, ylabel="count", ylim=(0.7, None))


def legend_below(axes: Any, *entries: Any, columns: int = 2) -> None:
    """Put a legend under the axes, where it covers nothing."""
    axes.legend(
        *entries, fontsize="small", ncols=columns, frameon=False, loc="upper center", bbox_to_anchor=(0.5, -0.2)
    )


def _chains(imputed: Imputed, k: int, axes: Any) -> None:
    means = imputed.traces[:20, :, k, 0].T
    axes.plot(np.arange(1, len(means) + 1), means, ".-", linewidth=0.7, markersize=2 if len(means) > 1 else 6)
    axes.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    axes.set(
        title=f"Chains of {plain(imputed.labels)[k]}", xlabel="iteration", ylabel="mean of the draws, standardised"
    )


def _imputed(imputed: Imputed, k: int, axes: Any) -> None:
    samples, levels = {"observed": imputed.observed[k], "imputed": imputed.drawn[k]}, imputed.levels[k]
    values = np.unique(np.concatenate(list(samples.values())))
    for side, (label, sample) in zip((-0.2, 0.2), samples.items(), strict=True):
        if levels is None and len(values) > 10:
            axes.hist(sample, np.linspace(values[0], values[-1], 25), density=True, alpha=0.5, label=label)
        else:
            axes.bar(np.arange(len(values)) + side, (sample == values[:, None]).mean(axis=1), 0.4, label=label)
            names = [f"{value:g}" for value in values] if levels is None else levels[values.astype(int)]
            axes.set_xticks(range(len(values)), plain(names))
    axes.set(title=plain(imputed.labels)[k], ylabel="density" if levels is None and len(values) > 10 else "share")
    legend_below(axes)


def _curve(table: pd.DataFrame, axes: Any) -> None:
    axes.fill_between(table.index, table.conf_low, table.conf_high, alpha=0.25, linewidth=0)
    axes.plot(table.index, table.estimate)
    axes.set(
        title="Curve, with a 95% pointwise band",
        xlabel=plain([table.index.name])[0],
        ylabel="mean when other terms are 0",
    )


def _attrition(table: pd.DataFrame, axes: Any) -> None:
    axes.bar(plain(table.index), 100 - table["missing (%)"])
    axes.set(title="Attrition", xlabel=plain([table.index.name])[0], ylabel="still seen (%)", ylim=(0, 100))


def _by_arm(values: pd.Series, title: str, label: str, axes: Any) -> None:
    arm, visit = plain(values.index.names)
    for level, own in values.groupby(level=0, sort=False):
        axes.plot(plain(own.index.get_level_values(1)), own.to_numpy(), "o-", markersize=3, label=plain([level])[0])
    axes.xaxis.set_ticks(axes.get_xticks()[:: len(own) // 11 + 1])
    axes.set(title=f"{title} by {arm}", xlabel=visit, ylabel=label)
    legend_below(axes, columns=3)


def _balance(table: pd.DataFrame, axes: Any) -> None:
    table = table.loc[table.before.abs().sort_values().index[-12:]]
    axes.axvspan(-0.1, 0.1, color="0.92")
    axes.axvline(0, **GUIDE)
    axes.plot(table.before, plain(table.index), "o", markerfacecolor="none", label="before")
    axes.plot(table.after, plain(table.index), "o", label="after")
    axes.set(title="Balance, before and after weighting", xlabel="standardised difference", ymargin=0.15)
    legend_below(axes)


def _calibration(table: pd.DataFrame, title: str, axes: Any) -> None:
    axes.errorbar(table.predicted, table.observed, 1.96 * table["standard error"], fmt="o")
    axes.axline((table.predicted.iloc[0],) * 2, slope=1, **GUIDE)
    axes.set(title=f"{title}: calibration", xlabel="predicted", ylabel="observed")


def _pp(ranks: Vector, axes: Any) -> None:
    levels = np.linspace(0, 1, 201)
    axes.plot([0, 1], [0, 1], **GUIDE)
    axes.plot(levels, np.searchsorted(np.sort(ranks), levels, side="right") / len(ranks))
    axes.set(title="Covariate model: P-P plot", xlabel="model probability", ylabel="observed probability")


def _bandwidths(shifts: pd.DataFrame, aside: str, axes: Any) -> None:
    axes.axhline(0, **GUIDE)
    lines = axes.plot(shifts.index, shifts.to_numpy(), "o-", markersize=3)
    legend_below(axes, lines, plain(shifts.columns), columns=2 + (max(map(len, shifts.columns)) < 12))
    axes.set(title="Estimates across bandwidths" + aside, xlabel="bandwidth", ylabel="change, in standard errors")


def forest(table: pd.DataFrame, null: float = 0.0) -> Any:
    """Draw a panel for each term, since their scales differ. `table` is a comparison's frame."""
    labels = list(dict.fromkeys(table["fit"]))

    def panel(term: str, rows: pd.DataFrame, axes: Any) -> None:
        heights = [labels.index(label) for label in rows["fit"]]
        axes.errorbar(
            rows.estimate,
            heights,
            xerr=[rows.estimate - rows.conf_low, rows.conf_high - rows.estimate],
            fmt="o",
        )
        limits = axes.get_xlim()
        axes.axvline(null, **GUIDE)
        axes.set_yticks(range(len(labels)), plain(labels))
        axes.set(title=plain([term])[0], xlim=limits, ylim=(len(labels) - 0.5, -0.5))

    return _panels(
        [partial(panel, *group) for group in table.groupby("term", sort=False)], 3.6, 0.9 + 0.35 * len(labels)
    )


def pattern_grid(gaps: pd.DataFrame, counts: pd.Series) -> Any:
    """Draw the commonest patterns, a row each, with missing cells filled."""
    gaps, counts = gaps.iloc[:25], counts.iloc[:25]
    figure = new_figure(3.5 + 0.3 * gaps.shape[1], 2 + 0.28 * len(gaps))
    grid, bars = figure.subplots(1, 2, sharey=True, width_ratios=[0.3 * gaps.shape[1] + 0.5, 2.5])
    edges = [np.arange(size + 1) - 0.5 for size in gaps.shape[::-1]]
    grid.pcolormesh(*edges, gaps.to_numpy(dtype=float), cmap="Blues", vmin=-0.15, vmax=1.2, edgecolors="white")
    grid.set_xticks(range(gaps.shape[1]), plain(gaps.columns), rotation=90)
    grid.set(yticks=[], ylabel="pattern", ylim=(len(gaps) - 0.5, -0.5))
    bars.bar_label(bars.barh(range(len(gaps)), counts, color="0.6"), padding=2, fmt="{:,.0f}")
    bars.set(xlabel="rows", xmargin=0.25)
    figure.suptitle("Patterns of gaps (dark is missing)")
    return figure
