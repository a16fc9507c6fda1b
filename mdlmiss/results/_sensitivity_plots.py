"""The figures of a sensitivity analysis."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from mdlmiss.results._document import p_value
from mdlmiss.results._plots import GUIDE, new_figure, plain


def plot_line(rows: pd.DataFrame, where: str, tipping: float | None, alpha: float) -> Any:
    figure = new_figure(5.5, 3.8)
    axes = figure.add_subplot()
    axes.fill_between(rows.delta, rows.conf_low, rows.conf_high, alpha=0.25, linewidth=0)
    axes.plot(rows.delta, rows.estimate, "o-", markersize=4)
    axes.axhline(0, **GUIDE)
    if tipping is not None:
        axes.axvline(tipping, color="C3", linewidth=1)
    verdict = "no tipping point in this range" if tipping is None else f"tipping point at {tipping:.3g}"
    term, where = plain([rows.term.iloc[0], where])
    axes.set(title=f"{term}\n{verdict}", xlabel=f"delta ({where})", ylabel=f"estimate and {1 - alpha:.0%} interval")
    return figure


def plot_map(rows: pd.DataFrame, labels: Sequence[str], alpha: float) -> Any:
    figure = new_figure(6, 4.5)
    from matplotlib.colors import BoundaryNorm, ListedColormap

    axes, cells = figure.add_subplot(), rows.pivot(index="delta_2", columns="delta", values="p_value")
    edges = [0, alpha / 50, alpha / 5, alpha, min(2 * alpha, (1 + alpha) / 2), 1]
    colours = ListedColormap(["#4393c3", "#92c5de", "#d1e5f0", "#fddbc7", "#f4a582"])
    mesh = axes.pcolormesh(
        cells.to_numpy(), cmap=colours, norm=BoundaryNorm(edges, 5), edgecolors="white", linewidth=0.3
    )
    for (down, across), value in np.ndenumerate(cells.to_numpy() if max(cells.shape) <= 10 else np.zeros((0, 0))):
        axes.text(across + 0.5, down + 0.5, p_value(value), ha="center", va="center", fontsize="x-small")
    for axis, deltas, label in zip((axes.xaxis, axes.yaxis), (cells.columns, cells.index), plain(labels), strict=True):
        step = len(deltas) // 11 + 1
        axis.set_ticks(np.arange(len(deltas))[::step] + 0.5, [f"{delta:g}" for delta in deltas[::step]])
        axis.set_label_text(f"delta ({label})")
    axes.set(title=plain([rows.term.iloc[0]])[0])
    figure.colorbar(mesh, label="p-value", ticks=edges, format="%g")
    return figure
