"""Inverse probability weighting of a two-phase sample."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from mdlmiss._records import Estimate, Report, Weighting
from mdlmiss.estimators._regression import weighted_regression
from mdlmiss.estimators._working_models import Unrepresented, warn_if_tiny, working_design
from mdlmiss.estimators.two_phase._design import build_selection, check_sample
from mdlmiss.estimators.two_phase._logistic import fit_selection
from mdlmiss.formula._parse import Formula
from mdlmiss.formula._spec import Spec
from mdlmiss.numerics._types import Matrix
from mdlmiss.working._probability import Probability


@dataclass(frozen=True)
class _Fractions(Probability):
    """Probabilities of which those flagged by the columns of `strata` are observed fractions."""

    strata: Matrix | None = None

    def propagate(self, log_sensitivity: Matrix) -> Matrix:
        assert self.strata is not None
        effect = self.strata.T @ log_sensitivity / (self.observed @ self.strata)[:, None]
        return (self.observed - self.values)[:, None] * (self.strata @ effect)


@dataclass(frozen=True)
class DesignWeights:
    """`strata` has a column for each stratum that was sampled in part, or each term of a logistic design."""

    probability: Probability
    strata: Matrix
    pinned: Mapping[str, object]


def design_weights(spec: Spec, report: Report, method: str) -> DesignWeights:
    check_sample(spec, report)
    selected = spec.complete
    if isinstance(spec.selection, Formula) and not selected.all():
        model = fit_selection(spec, report, spec.selection)[1]
        found = DesignWeights(Probability(selected, model.mean, model), model.x, {})
        warn_if_tiny(report, model.mean)
    else:
        selection = build_selection(spec, report, known="fix")
        if (never := selection.prob == 0).any():
            raise Unrepresented(
                f"'{method}' cannot stand in for {spec.table.describe_rows(never)} in a stratum of probability 0. "
                "Use method='sw' or 'cml', or merge the stratum with another."
            )
        if selected.all() and selection.has_zeros:
            raise Unrepresented(f"'{method}' cannot stand in for a stratum of probability 0. Use method='sw' or 'cml'.")
        estimated = selection.phase_one.indices[0].design
        if np.any(selected @ estimated == 1):
            report.warn(
                "A single selected row stands in for a whole stratum, so the standard errors miss that stratum's "
                "variation. Merge it with another."
            )
        assert selection.stratum is not None
        strata = selection.stratum[:, None] == np.unique(selection.stratum[selected & (selection.prob < 1)])
        found = DesignWeights(_Fractions(selected, selection.prob, None, estimated), strata, selection.pinned)
    balance = working_design(spec.default_model("balance"), spec.table, lenient=True)
    report.weightings.append(Weighting(selected, found.probability.values, balance.names, balance.matrix))
    report.represented = found.probability.weights
    return found


def weighted(spec: Spec, report: Report) -> Estimate:
    design = design_weights(spec, report, "ipw")
    return replace(weighted_regression(spec, report, design.probability), pinned=design.pinned)
