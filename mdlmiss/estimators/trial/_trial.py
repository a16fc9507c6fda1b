"""A trial laid out as subjects by visits, with its fitted covariance."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from mdlmiss._records import Report
from mdlmiss._wording import counted, quoted
from mdlmiss.errors import MdlmissError
from mdlmiss.estimators import _options as options
from mdlmiss.estimators.longitudinal._panel import SCHEDULE_ADVICE, Panel, design_at, fill, make_panel, of_subjects
from mdlmiss.formula._spec import Spec
from mdlmiss.numerics._linalg import independent_columns, is_positive_definite, solve
from mdlmiss.numerics._resources import require_memory
from mdlmiss.numerics._types import Array, Mask, Matrix, Rows
from mdlmiss.numerics.repeated._patterns import Patterns
from mdlmiss.numerics.repeated._reml import Reml, fit_reml
from mdlmiss.numerics.repeated._structures import Structure

_SIMPLER = {
    "unstructured": "covariance='toeplitz', 'ar1' or 'exchangeable'",
    "toeplitz": "covariance='ar1' or 'exchangeable'",
    "ar1": "covariance='exchangeable'",
    "exchangeable": "method='gee' with correlation='independence'",
}
_MOST_PARAMETERS = 600


@dataclass(frozen=True)
class Trial:
    """`arms` numbers the subjects by which matrix they have, and `arm_names` label those."""

    spec: Spec
    panel: Panel
    structure: Structure
    arms: Rows
    arm_names: list[str]

    @property
    def seen(self) -> Mask:
        return self.panel.observed

    @cached_property
    def y(self) -> Matrix:
        """The outcome, with 0 where it was not seen."""
        return np.where(self.seen, self.spec.y[self.panel.rows], 0.0)

    @cached_property
    def x(self) -> Array:
        """The design, with 0 there too."""
        return np.where(self.seen[:, :, None], self.spec.design.matrix[self.panel.rows], 0.0)

    def everywhere(self, **instead: Array | float) -> Array:
        """Return the design at missed visits too, with some variables set to other values."""
        spec, panel = self.spec, self.panel
        values = {
            name: fill(panel.wide(spec.table[name].values), additive=True) for name in spec.design.formula.variables
        }
        values |= {name: np.full(self.seen.shape, value) for name, value in instead.items()}
        return design_at(spec, panel, values, np.ones(self.seen.shape, dtype=bool))

    def refusal(self, reason: str) -> MdlmissError:
        name = self.structure.name
        common = "One matrix for all arms may do; or else use" if self.structure.arms > 1 else "Use"
        return MdlmissError(f"The data cannot support covariance='{name}': {reason}. {common} {_SIMPLER[name]}.")

    def fit(self, data: Patterns) -> Reml:
        state, converged = fit_reml(data, self.structure, self.structure.start(self._variances()))
        if (
            not converged
            or not is_positive_definite(state.hessian)
            or not independent_columns(state.hessian, 1e-9).all()
        ):
            raise self.refusal("the likelihood has no clear maximum, as when subjects are too few for the visits")
        if not all(independent_columns(matrix, 1e-7).all() for matrix in state.matrices):
            raise self.refusal("its estimate is singular")
        return state

    def _variances(self) -> Matrix:
        """Return the mean square of the least-squares residuals in each arm at each visit."""
        x = self.x.reshape(self.y.size, -1)
        squares = (self.y - (x @ solve(x.T @ x, x.T @ self.y.ravel())).reshape(self.y.shape)) ** 2
        members = self.arms == np.arange(self.structure.arms)[:, None]
        counts = members @ self.seen.astype(float)
        variances = np.where(counts > 0, members @ squares / np.maximum(counts, 1), squares.sum() / self.seen.sum())
        if (exact := (variances <= 1e-16 * np.var(self.y[self.seen])).any(axis=0)).any():
            raise MdlmissError(
                f"The model fits every outcome at the visit {quoted(self.panel.visits[exact], 5)} exactly, so no "
                "variance can be estimated there. If that is a baseline visit, at which a change is 0 by definition, "
                "or one that hardly anyone attended, leave out its rows."
            )
        return variances

    def require_support(self) -> None:
        if self.structure.size > _MOST_PARAMETERS:
            raise self.refusal(f"it has {self.structure.size:,} parameters")
        entries = self.structure.entries
        for arm, name in enumerate(self.arm_names):
            own = self.seen[self.arms == arm].astype(float)
            if len(lacking := np.flatnonzero(np.bincount(entries.ravel(), (own.T @ own).ravel()) == 0)):
                visits = self.panel.visits[np.unique(np.argwhere(entries == lacking[0])[0])]
                raise self.refusal(
                    f"no subject{name and f' with {name}'} was seen at {'both ' * (len(visits) > 1)}{quoted(visits)}"
                )

    def describe(self, state: Reml, report: Report) -> pd.DataFrame:
        """Tell the report of the visits and the covariance, and return that."""
        spec, visits = self.spec, self.panel.visits
        assert spec.time is not None
        report.n_outcomes, report.n_incomplete = int(self.seen.sum()), int((~self.seen).sum())
        by = f", one for each level of '{options.COVARIANCE_BY.of(spec)}'" * (self.structure.arms > 1)
        report.facts["Covariance"] = (
            f"{self.structure.name}{by}; {counted(self.structure.size, 'parameter')}, by restricted maximum likelihood"
        )
        visits = visits.rename(spec.time.name)
        tables = {
            name: pd.DataFrame(one, visits, visits) for name, one in zip(self.arm_names, state.matrices, strict=True)
        }
        if len(visits) <= 8:
            report.tables |= {
                "Covariance of the visits" + (name and f" ({name})"): table for name, table in tables.items()
            }
        if not spec.time.unclear:
            report.attrition = self.panel.attrition(spec.time.name)
        if len(tables) == 1:
            return tables[self.arm_names[0]]
        return pd.concat(
            {name.partition("=")[2]: table for name, table in tables.items()}, names=[options.COVARIANCE_BY.of(spec)]
        )


def make_trial(spec: Spec, *, ordered: bool = False) -> Trial:
    assert spec.time is not None and spec.groups is not None
    name, by = options.STRUCTURE.of(spec), options.COVARIANCE_BY.of(spec)
    if not spec.scheduled:
        raise MdlmissError(
            f"The times in '{spec.time.name}' follow no shared schedule, as MMRM needs. {SCHEDULE_ADVICE}"
        )
    panel = make_panel(spec, ordered=ordered or name in ("toeplitz", "ar1"), complete=True)
    if len(panel.visits) < 2:
        raise MdlmissError("MMRM needs outcomes at two visits or more. For one, leave out groups=, time= and method=.")
    width = len(panel.visits) * (len(spec.design.names) + 1)
    require_memory(3.0 * width**2, f"{len(panel.visits):,} visits with so many coefficients", "Use method='gee'.")
    arms, names = np.zeros(len(panel.rows), dtype=np.intp), [""]
    if by is not None:
        arms, labels = of_subjects(spec, panel, by, "covariance_by=")
        names = [f"{by}={label}" for label in labels]
    trial = Trial(spec, panel, Structure(name, spec.time.labels.get_indexer(panel.visits), len(names)), arms, names)
    trial.require_support()
    return trial
