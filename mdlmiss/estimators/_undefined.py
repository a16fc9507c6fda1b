"""Rows in which a term has no value although its variables do."""

from dataclasses import replace

import numpy as np

from mdlmiss._records import Report
from mdlmiss._wording import counted
from mdlmiss.errors import MdlmissError
from mdlmiss.estimators._catalogue import PROBLEMS
from mdlmiss.estimators._method import Method
from mdlmiss.formula._derive import Derived
from mdlmiss.formula._spec import Spec


def _in_model(spec: Spec) -> dict[str, Derived]:
    return {name: spec.derived[name] for name in spec.incomplete if name in spec.derived}


def without_rows_outside(spec: Spec, method: str | None) -> Spec:
    """Ask for complete rows if the only gaps are rows beyond a term's bins, or with no earlier row to lag."""
    outside = [term.outside for term in _in_model(spec).values()]
    if not np.any(outside) or spec.drop:
        return spec
    modelled = spec.missing is not None or spec.mechanism in ("mar", "mnar") or spec.selection is not None
    left_out = np.any(outside, axis=0) | (~spec.observed if spec.time is not None else False)
    leaves_out = any(one.complete_rows for p in PROBLEMS for name, one in p.methods.items() if name == method)
    if not modelled and (leaves_out or (method is None and (spec.complete | left_out).all())):
        return replace(spec, drop=True)
    return spec


def require_values_to_model(spec: Spec, method: Method, name: str) -> None:
    for label, term in () if method.complete_rows else _in_model(spec).items():
        if term.outside.any():
            raise MdlmissError(
                f"{label} has no value in {spec.table.describe_rows(term.outside)}, which are outside its bins or have "
                f"no earlier row. Nothing is missing there that method='{name}' could impute or weight for. Pass "
                "missing='drop'; or make the term a column, as in data['lag_x'] = data.groupby('id')['x'].shift(), "
                "and leave those rows out of the table."
            )


def remark_on_undefined_terms(spec: Spec, report: Report, method: Method) -> None:
    for label, term in _in_model(spec).items():
        if count := int(term.undefined.sum()):
            text = f"{label} has no value in {counted(count, 'row')} where its variables are present."
            if method.complete_rows:
                report.notes.append(f"{text} Those are left out.")
            else:
                report.warn(
                    f"{text} Those are treated as gaps, and the estimate covers them too. If they do not belong in the "
                    "analysis, leave them out, or pass missing='drop'."
                )
