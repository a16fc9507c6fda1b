"""The number of trials behind an outcome that is written cbind(successes, failures)."""

import ast
from dataclasses import replace

import numpy as np
import pandas as pd

from mdlmiss.errors import MdlmissError
from mdlmiss.formula._columns import Column, Table, describe_rows
from mdlmiss.formula._evaluate import evaluate
from mdlmiss.formula._parse import Formula, called, syntax_tree
from mdlmiss.formula._source import Source
from mdlmiss.numerics._types import Matrix, Vector

TRIALS, LOG_TRIALS = "the number of trials", "log(1 + trials)"


def count_trials(outcome: Formula, source: Source) -> Vector | None:
    """Return successes plus failures. Where one is missing, the sum is known if the gap cancels, as in n - s."""
    if not outcome.uses_our("cbind"):
        return None
    factor = outcome.factors[0]
    call = syntax_tree(factor.code)
    if not (isinstance(call, ast.Call) and called(call) == "cbind" and len(call.args) == 2):
        raise MdlmissError(f"{factor.label} is no outcome. Write cbind(successes, failures).")
    if words := [name for name in factor.variables if source.table({name: "the formula"})[name].levels is not None]:
        raise MdlmissError(f"'{words[0]}' in {factor.label} must hold numbers. Convert it.")
    frame = source.frame(factor.variables, "the formula").astype(float)

    def counts(table: pd.DataFrame) -> Matrix:
        sides = (evaluate(side, table, outcome.context, factor.label).value for side in call.args)
        return np.column_stack([np.broadcast_to(np.asarray(side, dtype=float), len(table)) for side in sides])

    given = counts(frame)
    one, other = (counts(frame.fillna(value)).sum(axis=1) for value in (0.0, np.pi))
    trials = np.where(np.isclose(one, other, rtol=1e-12, atol=1e-12), one, np.nan)
    if (bad := (given < 0).any(axis=1) | (trials < 0)).any():
        raise MdlmissError(
            f"{factor.label} has a negative count in {describe_rows(source.index, bad)}. Correct the successes or the "
            "failures there."
        )
    return np.where(np.isnan(given).any(axis=1), trials, given.sum(axis=1))


def with_trials(table: Table, trials: Vector) -> Table:
    return replace(table, columns={**table.columns, TRIALS: Column(trials), LOG_TRIALS: Column(np.log1p(trials))})
