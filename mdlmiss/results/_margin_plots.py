"""The figure of marginal means or effects."""

from typing import Any

import numpy as np
import pandas as pd

from mdlmiss.results._plots import GUIDE, legend_below, new_figure, plain


def plot_margins(table: pd.DataFrame, label: tuple[str, str], null: float | None) -> Any:
    """Put the first `by` column across, with a series for each level or contrast; or without one, put those across."""
    keys = table.iloc[:, : list(table.columns).index("estimate")].astype(str)
    across, series = (
        keys.iloc[:, 0],
        keys.iloc[:, 1:].apply(", ".join, axis=1) if keys.shape[1] > 1 else keys.iloc[:, 0].str[:0],
    )
    places, figure = pd.Index(across.unique()), new_figure(min(4 + 0.35 * across.nunique(), 10), 4)
    axes, count = figure.add_subplot(), series.nunique()
    for k, (name, rows) in enumerate(table.groupby(series, sort=False)):
        ends = [rows.estimate - rows.conf_low, rows.conf_high - rows.estimate]
        where = places.get_indexer(across[rows.index]) + (k - (count - 1) / 2) * min(0.12, 0.6 / count)
        axes.errorbar(where, rows.estimate, np.array(ends), fmt="o", capsize=3, label=plain([f"{label[0]}: {name}"])[0])
    if null is not None:
        axes.axhline(null, **GUIDE)
    axes.set_xticks(range(len(places)), plain(places), rotation=30 * (sum(map(len, places)) > 50))
    title, what = plain([keys.columns[0] if keys.shape[1] > 1 else label[0], label[1]])
    axes.set(xlabel=title, ylabel=what, xlim=(-0.5, len(places) - 0.5))
    if keys.shape[1] > 1:
        legend_below(axes, columns=3)
    return figure
