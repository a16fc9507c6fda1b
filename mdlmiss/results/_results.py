"""Results: what fit() and empirical_likelihood() return."""

import sys
from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd

from mdlmiss._records import Concern, Likelihood, normal_df
from mdlmiss._warn import ONE_AT_A_TIME, warn
from mdlmiss.errors import MdlmissError
from mdlmiss.estimators._resampling import replicate
from mdlmiss.estimators._small_sample import warn_if_few_clusters
from mdlmiss.formula._constraints import linear_hypothesis
from mdlmiss.numerics._replicates import run_replicates
from mdlmiss.numerics._types import Matrix, Vector
from mdlmiss.results import _inference as inference
from mdlmiss.results._diagnostics import Diagnostics, diagnose
from mdlmiss.results._document import Summary
from mdlmiss.results._fit import Fit
from mdlmiss.results._inference import ChiSquaredTest, ContrastTests
from mdlmiss.results._margins import Margins, margins
from mdlmiss.results._pickling import Portable
from mdlmiss.results._plots import plot_diagnostics
from mdlmiss.results._prediction import Prediction, curve_table, for_every_row, predict, prediction
from mdlmiss.results._ratios import ratio_name
from mdlmiss.results._sensitivity import Sensitivity, sensitivity
from mdlmiss.results._summary import summarise
from mdlmiss.results._terms import TermTests, each_term
from mdlmiss.results._working import WorkingModel


@dataclass(frozen=True, repr=False, eq=False)
class Results(Fit, Portable):
    """A fitted model, with statsmodels' names and pandas labels.

    It is immutable. Inference is by the t distribution with `df` degrees of freedom, which are infinite
    for the plain sandwich and the bootstrap. It pickles, for passing between
    processes that run the same version; a pickle holds the data and is no archive.

    Attributes
    ----------
    method : str
        The method that was used, which after a fallback is not the one asked for.
    cov_type : str
        The kind of standard error.
    """

    @property
    def working_models(self) -> Mapping[str, WorkingModel]:
        """The fitted working models, under "missing", "impute", "selection", "auxiliary" or "working_variance"."""
        own = self._report.working
        models = own + [model for model in self._first[1].working if model.key not in {other.key for other in own}]
        return MappingProxyType({m.key: WorkingModel([o for o in models if o.key == m.key]) for m in models})

    @property
    def fittedvalues(self) -> pd.Series:
        """The fitted mean of each of the user's rows; NaN where a covariate is missing or the weight is 0."""
        return self.predict()

    @property
    def resid(self) -> pd.Series:
        """The outcome minus the fitted mean; NaN in incomplete rows."""
        return for_every_row(self._spec, self._spec.y) - self.predict().to_numpy()

    def predict(self, new: Any = None) -> pd.Series:
        """Return the fitted mean for a table of new rows, reusing the fit's levels and transforms."""
        with ONE_AT_A_TIME:
            return predict(self._spec, self._estimate, new)

    def curve(self, points: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """Return the curve of a partially linear model, with a pointwise band, at `points` or on a grid."""
        if self._estimate.curve is None:
            raise MdlmissError("There is no curve: the formula has no smooth() term.")
        return curve_table(self._spec, self._estimate.curve, points, alpha)

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance matrix of the estimates."""
        return pd.DataFrame(self._estimate.cov, index=list(self._names), columns=list(self._names), copy=True)

    def conf_int(self, alpha: float = 0.05, method: str = "wald") -> pd.DataFrame:
        """Return intervals at level 1 - alpha, in columns 0 and 1.

        `method` is "wald"; "percentile", after the bootstrap; or "profile", for empirical likelihood.
        """
        params, errors = self._estimate.params, self.bse.to_numpy()
        ends = params[:, None] + np.outer(errors * inference.critical_value(alpha, self._df), [-1, 1])
        if method == "percentile":
            ends = self._percentiles(alpha)
        elif method == "profile":
            self._likelihood(ratios=True)
            ends = inference.profile_intervals(self._first[0], alpha)
        elif method != "wald":
            raise MdlmissError(f"method={method!r} is not known. Use 'wald', 'percentile' or 'profile'.")
        return pd.DataFrame(ends, index=list(self._names))

    def tidy(self, alpha: float = 0.05, exponentiate: bool = False) -> pd.DataFrame:
        """Return a row for each term: term, estimate, std_error, statistic, p_value, conf_low, conf_high.

        With `exponentiate`, the estimate and its interval are odds, risk or rate ratios, as the name of the columns'
        axis says. As in R's broom, the standard error and the statistic stay those of the logarithm.
        """
        columns = inference.tidy_columns(self._estimate.params, self.bse.to_numpy(), self._df, alpha)
        table = pd.DataFrame(
            {"term": list(self._names)} | (inference.exponentiated(columns) if exponentiate else columns)
        )
        return table.rename_axis(columns=ratio_name(self) if exponentiate else None)

    def summary(self, alpha: float = 0.05, exponentiate: bool = False) -> Summary:
        """Return the coefficient table, with what was assumed and how it was estimated.

        With `exponentiate` it shows odds, risk or rate ratios, as the link has it.
        """
        return summarise(self, alpha, exponentiate)

    def get_prediction(self, new: Any = None) -> Prediction:
        """Return the fitted means of the user's rows or of a `new` table, with standard errors and intervals."""
        with ONE_AT_A_TIME:
            return prediction(self._spec, self._estimate, new)

    def marginal_means(
        self,
        variable: str | None = None,
        by: Any = None,
        *,
        at: Any = None,
        equal_weights: bool = False,
        alpha: float = 0.05,
    ) -> Margins:
        """Return the mean outcome if everyone in the sample had each level of a variable.

        Missed visits count in the sample. Where covariates have gaps, the fit's weights or imputations stand in for
        them, and a fit that has neither refuses. The errors take the sample's covariates as given.

        Parameters
        ----------
        variable : str, optional
            A variable of the model; by default the overall mean is given.
        by : str or list of str, optional
            Columns of the data, within whose groups to average.
        at : list, optional
            The variable's values; by default its levels. A number with more than two values needs them.
        equal_weights : bool
            Whether the levels of the model's other categories and two-valued variables count equally, and its numbers
            as in the whole sample. That gives least-squares means.
        alpha : float

        Returns
        -------
        DataFrame
            The `by` columns, ``level``, and then those of :meth:`tidy` from ``estimate`` on. Its ``plot()`` draws it.
        """
        with ONE_AT_A_TIME:
            return margins(self, variable, by, at, None, equal_weights, alpha)

    def marginal_effects(
        self,
        variable: str,
        by: Any = None,
        *,
        scale: str = "difference",
        at: Any = None,
        equal_weights: bool = False,
        alpha: float = 0.05,
    ) -> Margins:
        """Return contrasts of a variable's marginal means with its reference level's, or a number's mean slope.

        The arguments are those of :meth:`marginal_means`, and the table has ``contrast`` in place of ``level``. With
        `at`, each value is compared with the first. `scale` is "difference" or "ratio". A number's ratio is the factor
        by which the marginal mean grows with one unit of it, and a ratio's standard error is that of its logarithm.
        """
        with ONE_AT_A_TIME:
            return margins(self, variable, by, at, str(scale), equal_weights, alpha)

    def t_test(self, hypothesis: Any) -> ContrastTests:
        """Test linear contrasts one at a time: text such as ``"a = b, c = 1"``, a matrix R, or a pair (R, q)."""
        matrix, values = linear_hypothesis(hypothesis, self._names)
        effect, sd = matrix @ self._estimate.params, np.sqrt(np.diag(matrix @ self._estimate.cov @ matrix.T))
        names = inference.spell(matrix, values, self._names)
        return ContrastTests(names, effect, sd, inference.z_values(effect - values, sd), self._each_df(matrix))

    def wald_test(self, hypothesis: Any) -> ChiSquaredTest:
        """Test linear contrasts jointly. The hypothesis is written as for :meth:`t_test`."""
        matrix, values, null = self._joint(hypothesis)
        gap = matrix @ self._estimate.params - values
        statistic = inference.wald_statistic(gap, matrix @ self._estimate.cov @ matrix.T)
        if self._estimate.joint is not None:
            statistic, df = self._estimate.joint(matrix, gap)
            return ChiSquaredTest("Wald test", null, statistic, len(values), df)
        survey = self._analysis is not None and self._analysis.spec.psus is not None
        return inference.wald_test(null, statistic, len(values), self._estimate.df(matrix), plain=survey)

    def wald_test_terms(self, *, scalar: bool = True) -> TermTests:
        """Test each term of the formula as a whole, such as all the levels of a category.

        `scalar` has no effect, and is accepted so that calls written for statsmodels run.
        """
        return each_term(self, self.wald_test)

    def lr_test(self, hypothesis: Any) -> ChiSquaredTest:
        """Test linear contrasts jointly by the empirical likelihood ratio."""
        matrix, values, null = self._joint(hypothesis)
        statistic = self._likelihood(ratios=True).restricted(matrix, values)
        return ChiSquaredTest("Empirical likelihood ratio test", null, statistic, len(values))

    def _joint(self, hypothesis: Any) -> tuple[Matrix, Vector, str]:
        matrix, values = inference.distinct(*linear_hypothesis(hypothesis, self._names), self.bse.to_numpy())
        return matrix, values, ", ".join(inference.spell(matrix, values, self._names))

    def overidentification_test(self) -> ChiSquaredTest:
        """Test that all the moment conditions of an empirical likelihood method can hold at once."""
        return inference.overidentification(self._likelihood())

    @property
    def el_weights(self) -> pd.Series:
        """The empirical likelihood's probability of each row, or of each cluster if there are `groups`."""
        groups = self._analysis and self._analysis.spec.groups
        return pd.Series(self._likelihood().weights, index=groups.labels if groups else self._estimate.units, copy=True)

    @property
    def n_dropped_moments(self) -> int:
        """The moments that empirical likelihood dropped as linearly dependent on others."""
        return self._likelihood().dropped

    def _likelihood(self, *, ratios: bool = False) -> Likelihood:
        estimate = self._first[0]
        likelihood = estimate.likelihood
        if likelihood is None:
            raise MdlmissError(f"Method '{self.method}' is not an empirical likelihood of moments. Use Wald inference.")
        if ratios and not (likelihood.has_ratios and self.converged and estimate.converged):
            raise MdlmissError(
                "Likelihood ratios are not chi-squared here: the fit did not converge, or the method holds an "
                "estimated working model fixed. Use wald_test(), Wald intervals or the bootstrap."
            )
        if ratios and self._report.tried:
            message = (
                f"This likelihood ratio is that of '{self._settled().name}', which the default set aside for "
                f"'{self.method}'. Use wald_test() or Wald intervals for the estimates shown."
            )
            warn(message, depth=2)
        return likelihood

    def bootstrap(self, reps: int = 1000, seed: int | None = 0, n_jobs: int | None = None) -> "Results":
        """Return these results with bootstrap standard errors, and percentile intervals.

        Each replicate resamples rows, whole subjects where there are `groups`, or a survey's PSUs within strata. It
        refits every working model, and a default makes its choice of method again. The bandwidth and the formula's
        transforms stay as fitted.

        Parameters
        ----------
        reps : int
            The number of replicates. Those that fail are counted in the summary and in `n_failed`.
        seed : int or None
            A given seed gives the same result for any `n_jobs`; None draws a fresh one.
        n_jobs : int, optional
            Worker processes, as in joblib: -1 is one for each core.
        """
        report = replace(self._report, warnings=list(self._report.warnings))
        if not self._model("The bootstrap").spec.psus:
            warn_if_few_clusters(report)
        with ONE_AT_A_TIME:
            results = replace(self, _report=report)._resampled(reps, seed, n_jobs)
        for message in results.warnings[len(self.warnings) :]:
            warn(message)
        return results

    def _resampled(self, reps: int = 1000, seed: int | None = 0, n_jobs: int | None = None) -> "Results":
        settled, asked = self._settled(), self._model("The bootstrap")
        analysis = replace(settled, contested=asked.contested and settled.name == asked.name)
        drawn = run_replicates(partial(replicate, analysis), reps, seed, n_jobs)
        kept = [one for one in self._report.warnings if one.kind is not Concern.FAILED_REPLICATES]
        report = replace(self._report, warnings=kept)
        if failures := drawn.failures:
            text = f"{failures.total():,} of {reps:,} bootstrap replicates failed, most often with: "
            text += failures.most_common(1)[0][0]
            report.warn(text, Concern.FAILED_REPLICATES)
            if len(drawn.results) < max(2, reps / 2):
                raise MdlmissError(text + " Use the sandwich, or simplify the model.")
        cov = np.atleast_2d(np.cov([one.params for one in drawn.results], rowvar=False))
        sigmas = [one.sigma for one in drawn.results if one.sigma is not None]
        sigma = self._estimate.sigma and (self._estimate.sigma[0], float(np.std(sigmas, ddof=1)))
        df = self._estimate.df if asked.spec.psus else normal_df
        estimate = replace(self._estimate, cov=cov, sigma=sigma, df=df, joint=None)
        return replace(self, cov_type="bootstrap", _estimate=estimate, _report=report, _bootstrap=drawn)

    def sensitivity(
        self, deltas: Any, where: Any = None, *, variable: str | None = None, alpha: float = 0.05
    ) -> Sensitivity:
        """Shift the missing outcomes from what the fit assumed, by each delta in turn, and fit again.

        It serves ``mmrm``, reference-based fits, ``mi``, and the weighting methods for missing outcomes and dropout.

        Parameters
        ----------
        deltas : list of float
            On the scale of the link: the outcome's units, log odds, or the log of a mean. With two conditions, the same
            list serves both, or give a pair of lists.
        where : str, or list of two, optional
            The rows whose missing values move, as a condition such as ``"drug == 1"`` on any of the data's columns; by
            default all. It is Python code, as a formula is. Two conditions give a grid.
        variable : str, optional
            After ``mi``, an incomplete covariate to shift in place of the outcome: in its own units or, if it has two
            values, in log odds.
        alpha : float
            Sets the intervals, and so the tipping points.

        Returns
        -------
        Sensitivity
        """
        caller = sys._getframe(1)
        with ONE_AT_A_TIME:
            return sensitivity(self, deltas, where, variable, alpha, ChainMap(dict(caller.f_locals), caller.f_globals))

    def diagnostics(self) -> Diagnostics:
        """Return checks of the weights, the working models and the method, each with a plain reading."""
        with ONE_AT_A_TIME:
            return diagnose(self._analysis and self._settled(), self._estimate, self._report, self._names)

    def plot_diagnostics(self) -> Any:
        """Draw the diagnostics that fit the problem, and return the matplotlib figure. Needs the `plot` extra."""
        curve = None if self._estimate.curve is None else self.curve()
        return plot_diagnostics(self.diagnostics(), self._estimate, self._report, curve)

    def __repr__(self) -> str:
        return f"<mdlmiss.Results: {self.problem.lower()}, method '{self.method}', {self.nobs:,} observations>"
