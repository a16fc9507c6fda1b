"""The user's view of a fitted working model."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mdlmiss._records import WORKING_TITLES, Fitted
from mdlmiss.results._document import Section, Summary
from mdlmiss.results._inference import coefficient_table, two_sided, z_values


@dataclass(frozen=True, repr=False, eq=False)
class WorkingModel:
    """A working model as fitted on its own. With one fit a visit, a label starts with the visit."""

    _fits: Sequence[Fitted]

    def _series(self, parts: Sequence[np.ndarray]) -> pd.Series:
        labels = [f"{fit.part}: {name}" if fit.part else name for fit in self._fits for name in fit.names]
        return pd.Series(np.concatenate(parts), index=labels)

    @property
    def params(self) -> pd.Series:
        """The coefficients."""
        return self._series([fit.params for fit in self._fits])

    @property
    def bse(self) -> pd.Series:
        """Standard errors: the likelihood's for missingness and selection without groups, else the sandwich's."""
        return self._series([np.sqrt(np.abs(np.diag(fit.cov()))) for fit in self._fits])

    @property
    def tvalues(self) -> pd.Series:
        """z statistics."""
        return z_values(self.params, self.bse)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values."""
        return two_sided(self.tvalues)

    @property
    def converged(self) -> bool:
        """Whether every fit converged."""
        return all(fit.converged for fit in self._fits)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return the table of coefficients."""
        params, errors = self.params, self.bse.to_numpy()
        table = coefficient_table(params.index, params.to_numpy(), errors, z_values(params.to_numpy(), errors), alpha)
        facts = {fit.part or "Model": fit.description for fit in self._fits}
        return Summary(WORKING_TITLES[self._fits[0].key], [Section(facts=facts), Section(table=table)])

    def __repr__(self) -> str:
        return str(self.summary())
