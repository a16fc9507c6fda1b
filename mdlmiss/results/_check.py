"""One diagnostic."""

from dataclasses import dataclass

import pandas as pd

from mdlmiss.results._inference import ChiSquaredTest


@dataclass(frozen=True, eq=False)
class Check:
    """One diagnostic.

    Attributes
    ----------
    title, reading : str
        What was checked, and what the outcome means.
    table : DataFrame
    flagged : bool
        Whether it needs a look. A test is flagged at the 5% level.
    test : ChiSquaredTest or None
    """

    title: str
    table: pd.DataFrame
    reading: str
    flagged: bool = False
    test: ChiSquaredTest | None = None
