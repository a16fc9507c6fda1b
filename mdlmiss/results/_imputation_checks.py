"""The diagnostics of multiple imputation."""

import numpy as np
import pandas as pd

from mdlmiss._records import Imputed
from mdlmiss._wording import quoted
from mdlmiss.results._check import Check


def imputation_checks(imputed: Imputed) -> dict[str, Check]:
    return {
        "convergence": _convergence(imputed),
        "imputed": _beside_observed(imputed),
        "extrapolation": _extrapolation(imputed),
    }


def _convergence(imputed: Imputed) -> Check:
    table = pd.DataFrame(imputed.drift, index=list(imputed.labels), columns=["mean", "spread"])
    reading = (
        "How far the imputed values moved in the second half of the chains, in standard deviations between chains. "
    )
    if imputed.traces.shape[1] == 1:
        reading = "There was one iteration, which is enough where a single variable has gaps."
    elif imputed.moving:
        reading += f"{quoted([imputed.labels[k] for k in imputed.moving], 5)} had not settled: raise iterations=."
    else:
        reading += "Chance explains that."
    return Check("Convergence of the chains", table, reading, bool(imputed.moving))


def _beside_observed(imputed: Imputed) -> Check:
    rows = {}
    for label, levels, *samples in zip(imputed.labels, imputed.levels, imputed.observed, imputed.drawn, strict=True):
        if levels is None:
            rows[label] = [*(values.mean() for values in samples), *(values.std() for values in samples)]
            continue
        for code in np.unique(samples[0]):
            rows[f"{label}: {levels[int(code)]}"] = [*((values == code).mean() for values in samples), np.nan, np.nan]
    columns = ["observed mean", "imputed mean", "observed sd", "imputed sd"]
    reading = (
        "For a category, the mean is its share. Imputed and observed values may well differ, since the rows with gaps "
        "differ. Ask whether they do so in the direction that you would expect."
    )
    return Check("Imputed beside observed values", pd.DataFrame(rows.values(), list(rows), columns), reading)


def _extrapolation(imputed: Imputed) -> Check:
    table = imputed.extrapolation.copy()
    reading = (
        "These gaps lie in rows unlike any in which the variable was observed, so their imputations cannot be checked."
        if len(table)
        else "The rows with gaps lie within the range of the rows without."
    )
    return Check("Extrapolation", table, reading, bool(len(table)))
