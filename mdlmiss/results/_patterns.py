"""missing_patterns(): where the gaps are, before any model."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mdlmiss._warn import warn
from mdlmiss._wording import counted
from mdlmiss.errors import MdlmissError
from mdlmiss.formula._source import Source
from mdlmiss.numerics._grouping import label_rows
from mdlmiss.results._document import Section, Summary
from mdlmiss.results._plots import pattern_grid

_SHOWN = 20


@dataclass(frozen=True, repr=False, eq=False)
class MissingPatterns(Summary):
    """The patterns of gaps in a table. It prints like a summary.

    Attributes
    ----------
    patterns : DataFrame
        A row for each pattern, commonest first, and a column for each variable: True where it is missing.
    counts : Series
        The rows of the data that have each pattern.
    by_variable : Series
        The gaps in each variable.
    monotone : bool
        Whether the variables can be ordered so that a gap in one means gaps in all later ones.
    """

    patterns: pd.DataFrame
    counts: pd.Series
    by_variable: pd.Series
    monotone: bool

    def plot(self) -> Any:
        """Draw the 25 commonest patterns, and return the matplotlib figure. Needs the `plot` extra."""
        few = self.patterns.shape[1] <= 25 or not self.by_variable.any()
        return pattern_grid(self.patterns if few else self.patterns.loc[:, self.by_variable > 0], self.counts)


def missing_patterns(data: Any, columns: Sequence[str] | None = None) -> MissingPatterns:
    """Count the patterns of gaps.

    Parameters
    ----------
    data : DataFrame, dict of arrays, or path
    columns : list of str, optional
        The variables to look at; by default all.

    Returns
    -------
    MissingPatterns
    """
    source = Source(data)
    for note in source.notes:
        warn(note)
    names = list(dict.fromkeys(source.names if columns is None else [columns] if isinstance(columns, str) else columns))
    if not names or not len(source.index):
        raise MdlmissError("The data have no rows, or no columns.")
    gaps = pd.DataFrame({name: source.series(name, "columns=").isna().to_numpy() for name in names})
    labels = label_rows(list(gaps.to_numpy().T.astype(np.int8)), len(gaps))
    _, first, sizes = np.unique(labels, return_index=True, return_counts=True)
    order = np.argsort(-sizes, kind="stable")
    patterns = gaps.iloc[first[order]].set_axis(pd.RangeIndex(1, len(order) + 1, name="pattern"))
    counts, by_variable = pd.Series(sizes[order], patterns.index, name="rows"), gaps.sum().rename("missing")
    monotone = bool((np.diff(patterns[by_variable.sort_values().index].to_numpy(dtype=int)) >= 0).all())
    facts = {
        "Rows": f"{len(gaps):,}, of which {int((~gaps.any(axis=1)).sum()):,} complete",
        "Patterns": f"{len(patterns):,}, {'' if monotone else 'not '}monotone",
    } | ({"Data": "simulated"} if source.simulated else {})
    listed = pd.DataFrame({"rows": counts[:_SHOWN], "%": 100 * counts[:_SHOWN] / len(gaps)})
    listed["missing"] = [", ".join(patterns.columns[row]) or "nothing" for row in patterns.to_numpy()[:_SHOWN]]
    rest = [f"And {counted(len(patterns) - _SHOWN, 'rarer pattern')}."] if len(patterns) > _SHOWN else []
    variables = pd.DataFrame({"missing": by_variable, "%": 100 * by_variable / len(gaps)})[by_variable > 0]
    sections = [
        Section(facts=facts),
        Section(table=listed, paragraphs=rest),
        Section(table=variables if len(variables) else None),
    ]
    return MissingPatterns("Missing data", sections, patterns, counts, by_variable, monotone)
