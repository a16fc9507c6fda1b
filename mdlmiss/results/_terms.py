"""wald_test_terms(): a joint test of each term's coefficients."""

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mdlmiss.formula._parse import term_label
from mdlmiss.numerics._types import Matrix
from mdlmiss.results._document import Section, Summary, p_value
from mdlmiss.results._fit import Fit
from mdlmiss.results._inference import ChiSquaredTest


@dataclass(frozen=True, repr=False, eq=False)
class TermTests(Summary):
    """A Wald test for each term. It prints like a summary.

    Attributes
    ----------
    table : DataFrame
        ``statistic``, ``pvalue`` and ``df_constraint``, by term. Where the fit has finite degrees of freedom the
        statistic is F, and ``df_denom`` follows; otherwise it is chi-squared.
    """

    table: pd.DataFrame

    def summary_frame(self) -> pd.DataFrame:
        """Return a copy of `table`."""
        return self.table.copy()


def _term_of_each(results: Fit) -> list[str]:
    if results._analysis is None:
        return [re.sub(r"\[[^:]*\](?=:|$)", "", name) for name in results._names]
    encoder = results._spec.design.encoder
    labels = [*map(term_label, encoder.formula.terms), "Intercept"]
    return [labels[term] for term in encoder.encoding.terms[encoder.kept]][results._spec.smooth is not None :]


def each_term(results: Fit, test: Callable[[Matrix], ChiSquaredTest]) -> TermTests:
    terms = np.array(_term_of_each(results))
    found = {str(term): test(np.eye(len(terms))[terms == term]) for term in dict.fromkeys(terms)}
    rows = [(one.statistic, one.pvalue, one.df, one.df_denom) for one in found.values()]
    table = pd.DataFrame(rows, list(found), ["statistic", "pvalue", "df_constraint", "df_denom"])
    if finite := bool(np.isfinite(table.df_denom).any()):
        table["statistic"] /= table.df_constraint
    else:
        del table["df_denom"]
    shown = table.assign(pvalue=table.pvalue.map(p_value)).rename(columns={"statistic": "F" if finite else "chi2"})
    remark = "A term that is also in an interaction is tested where the other variables are 0 or at their first level."
    sections = [Section(table=shown, paragraphs=[remark] * any(":" in term for term in found))]
    return TermTests("Wald tests of terms", sections, table)
