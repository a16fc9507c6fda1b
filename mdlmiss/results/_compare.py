"""compare(): several fits side by side."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from mdlmiss.errors import MdlmissError
from mdlmiss.results._document import Section, Summary, number
from mdlmiss.results._plots import forest
from mdlmiss.results._results import Results


@dataclass(frozen=True, repr=False, eq=False)
class Comparison(Summary):
    """Fits side by side. It prints like a summary."""

    _frame: pd.DataFrame
    _null: float = 0.0

    def to_frame(self) -> pd.DataFrame:
        """Return the rows of each fit's ``tidy()``, with its label in the column ``fit``."""
        return self._frame.copy()

    def plot(self) -> Any:
        """Draw a forest plot, and return the matplotlib figure. Needs the `plot` extra."""
        return forest(self._frame, self._null)


def with_error(estimate: float, error: float) -> str:
    return f"{number(estimate)} ({number(error)})"


def compare(
    *results: Results, labels: Sequence[str] | None = None, alpha: float = 0.05, exponentiate: bool = False
) -> Comparison:
    """Set fits side by side, as estimates with standard errors in brackets.

    Parameters
    ----------
    *results : Results
        Terms are matched by name.
    labels : list of str, optional
        The column headings; by default the methods.
    alpha : float
        Sets the intervals in ``to_frame()`` and ``plot()``.
    exponentiate : bool
        Whether to show odds, risk or rate ratios, with intervals in the brackets.

    Returns
    -------
    Comparison
    """
    if not results or not all(isinstance(one, Results) for one in results):
        raise MdlmissError("compare() takes the results of fit(), as separate arguments.")
    if labels is None:
        counts = Counter(one.method for one in results)
        labels = [one.method + (f" ({k})" if counts[one.method] > 1 else "") for k, one in enumerate(results, start=1)]
    if isinstance(labels, str) or len(set(labels)) != len(labels) or len(labels) != len(results):
        raise MdlmissError(f"labels= must hold {len(results)} distinct names, one for each fit.")
    fits = dict(zip(map(str, labels), results, strict=True))
    cells = {
        label: {term: with_error(value, one.bse[term]) for term, value in one.params.items()}
        | ({} if one.sigma is None or one.sigma_se is None else {"(sigma)": with_error(one.sigma, one.sigma_se)})
        for label, one in fits.items()
    }
    tidied, title = {label: one.tidy(alpha, exponentiate) for label, one in fits.items()}, "Estimates (standard errors)"
    if exponentiate:
        title = f"Ratios ({100 * (1 - alpha):g}% intervals)"
        cells = {
            label: {
                row.term: f"{number(row.estimate, 3)} ({number(row.conf_low, 3)}, {number(row.conf_high, 3)})"
                for row in rows.itertuples()
            }
            | {"(scale)": rows.columns.name}
            for label, rows in tidied.items()
        }
    terms = list(dict.fromkeys(term for column in cells.values() for term in column))
    terms.sort(key=lambda term: term == "(scale)")
    footer = {
        label: {"(observations)": f"{one.nobs:,}", "(standard errors)": one.cov_type} for label, one in fits.items()
    }
    table = pd.concat([pd.DataFrame(cells).reindex(terms).fillna(""), pd.DataFrame(footer)])
    remarks = [f"Warning ({label}): {text}" for label, one in fits.items() for text in one.warnings]
    if any(one._analysis and one._analysis.spec.simulated for one in results):
        remarks.insert(0, "The data are simulated.")
    frame = pd.concat(tidied, names=["fit", None])
    return Comparison(
        title,
        [Section(table=table, paragraphs=remarks)],
        frame.reset_index(0).reset_index(drop=True),
        float(exponentiate),
    )
