"""The estimates, counts and records of one fit."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from mdlmiss._records import Estimate, Report
from mdlmiss.errors import MdlmissError
from mdlmiss.estimators._analysis import Analysis
from mdlmiss.estimators._resampling import Replicate
from mdlmiss.formula._spec import Spec
from mdlmiss.numerics._replicates import Replicates
from mdlmiss.numerics._types import Matrix, Vector
from mdlmiss.results import _inference as inference


@dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """The numbers of a fit. Summaries read this, and Results adds what can be done with it."""

    method: str
    cov_type: str
    _names: tuple[str, ...]
    _estimate: Estimate
    _report: Report
    _analysis: Analysis | None = None
    _bootstrap: Replicates[Replicate] | None = None
    _origin: str = "Empirical likelihood"

    def _series(self, values: Vector) -> pd.Series:
        return pd.Series(values, index=list(self._names), copy=True)

    def _model(self, what: str) -> Analysis:
        if self._analysis is None:
            maker = "pool()" if self.method == "pool" else "empirical_likelihood()"
            raise MdlmissError(f"{what} needs a regression from fit(). This result comes from {maker}.")
        return self._analysis

    @property
    def _spec(self) -> Spec:
        return self._model("A fitted value").spec

    @property
    def _first(self) -> tuple[Estimate, Report]:
        """The fit that the default tried and set aside, if any, and otherwise this one."""
        return self._report.tried or (self._estimate, self._report)

    def _settled(self) -> Analysis:
        """Return the analysis that gave `_first`, with its data-driven options fixed."""
        analysis = self._model("The bootstrap")
        return analysis.settled(analysis.name if self._report.tried else self.method, self._first[0].pinned)

    @property
    def params(self) -> pd.Series:
        """The estimates."""
        return self._series(self._estimate.params)

    @property
    def bse(self) -> pd.Series:
        """Their standard errors."""
        return self._series(np.sqrt(np.diag(self._estimate.cov)))

    @property
    def tvalues(self) -> pd.Series:
        """z or t statistics."""
        return inference.z_values(self.params, self.bse)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values."""
        return self._series(inference.two_sided(self.tvalues.to_numpy(), self._df))

    @property
    def df(self) -> pd.Series:
        """Each coefficient's degrees of freedom; infinite where inference is by the normal distribution."""
        return self._series(self._df)

    @cached_property
    def _df(self) -> Vector:
        return self._each_df(np.eye(len(self._names)))

    def _each_df(self, contrasts: Matrix) -> Vector:
        return np.array([self._estimate.df(row[None]) for row in contrasts])

    @property
    def problem(self) -> str:
        """The name of the problem."""
        return self._origin if self._analysis is None else self._analysis.problem.title

    @property
    def nobs(self) -> int:
        """The rows that the method used, incomplete ones included; with dropout, subjects times visits."""
        return self._estimate.nobs

    @property
    def n_incomplete(self) -> int:
        """The rows with a gap in the model's variables; with dropout, the missed visits."""
        return self._report.n_incomplete

    @property
    def n_groups(self) -> int | None:
        """The subjects or clusters used, if there are `groups`."""
        return self._report.n_groups

    @property
    def converged(self) -> bool:
        """Whether the estimate and every working model converged."""
        return bool(self._estimate.converged) and all(model.converged for model in self._report.working)

    @property
    def warnings(self) -> tuple[str, ...]:
        """The warnings of the fit, which the summary repeats."""
        return self._report.messages

    @property
    def bandwidth(self) -> float | None:
        """The bandwidth, for methods that smooth; after the default gives way, that of the fit it tried."""
        return self._first[0].pinned.get("bandwidth")

    @property
    def sigma(self) -> float | None:
        """The error standard deviation, where the method estimates it (two-phase, gaussian)."""
        return self._estimate.sigma and self._estimate.sigma[0]

    @property
    def sigma_se(self) -> float | None:
        """The standard error of `sigma`."""
        return self._estimate.sigma and self._estimate.sigma[1]

    @property
    def covariance(self) -> pd.DataFrame | None:
        """The fitted covariance of the visits, after ``mmrm``; with `covariance_by`, each level's below the last."""
        return None if self._report.repeated is None else self._report.repeated.covariance.copy()

    @property
    def llf(self) -> float | None:
        """The restricted log-likelihood of ``mmrm``."""
        return None if self._report.repeated is None else self._report.repeated.llf

    @property
    def aic(self) -> float | None:
        """Its AIC, which counts the covariance parameters. It compares structures for one formula, and not formulas."""
        return None if self._report.repeated is None else self._report.repeated.aic

    @property
    def replicates(self) -> pd.DataFrame:
        """The estimates of the bootstrap replicates that succeeded."""
        if self._bootstrap is None:
            raise MdlmissError("There are no bootstrap replicates. Call bootstrap() first, and use what it returns.")
        return pd.DataFrame([one.params for one in self._bootstrap.results], columns=list(self._names))

    @property
    def n_failed(self) -> int:
        """The bootstrap replicates that failed."""
        return 0 if self._bootstrap is None else self._bootstrap.failures.total()

    def _percentiles(self, alpha: float) -> Matrix:
        return np.quantile(self.replicates.to_numpy(), [alpha / 2, 1 - alpha / 2], axis=0).T
