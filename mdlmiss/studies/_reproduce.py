"""Running a published analysis, and setting our figures beside the published ones."""

import pandas as pd

from mdlmiss import datasets
from mdlmiss._warn import quietly
from mdlmiss._wording import quoted, suggestion
from mdlmiss.api import fit
from mdlmiss.datasets._originals import OriginalNotFound
from mdlmiss.errors import MdlmissError
from mdlmiss.results._compare import with_error
from mdlmiss.results._document import Section, Summary
from mdlmiss.studies._published import ANALYSES, Published

_COLUMNS = 4


def require_analysis(name: str) -> Published:
    if name not in ANALYSES:
        raise MdlmissError(
            f"There is no analysis '{name}'.{suggestion(name, ANALYSES)} The analyses are {quoted(ANALYSES)}."
        )
    return ANALYSES[name]


def reproduce(name: str, *, download: bool = False) -> Summary:
    """Run an analysis on its real data if they are at hand, and otherwise on the simulated stand-in."""
    study, advice = require_analysis(name), ""
    try:
        data = datasets.load(name, download=download) if name in datasets.names() else datasets.load(f"{name}-sim")
    except OriginalNotFound:
        data, advice = (
            datasets.load(f"{name}-sim"),
            f" For the real data, run: mdlmiss reproduce {name} --download",
        )
    simulated = data.attrs["simulated"]
    title = f"{study.title}: {study.source}" + (" [SIMULATED stand-in]" if simulated else "")
    opening = [f"Model: {study.common['formula']}. Estimates, with standard errors in brackets."]
    if simulated:
        opening.append(
            f"These are simulated data, so no match with the published figures is expected or claimed.{advice}"
        )
    prepared, groups, remarks = study.prepare(data), [], []
    for label, (arguments, figures) in study.fits.items():
        with quietly():
            results = fit(data=prepared, **study.common | arguments)
        remarks += [f"Warning ({label}): {text}" for text in results.warnings]
        shown = results.working_models["missing"] if label == "missingness model" else results
        group = {label: list(map(with_error, shown.params, shown.bse))}
        if figures:
            group["published"] = [f"{pair.split()[0]} ({pair.split()[1]})" for pair in figures.split(",")]
        groups.append(pd.DataFrame(group, index=[term.removesuffix("_full") for term in shown.params.index]))
    tables = _packed(groups)
    notes = [*study.notes, *([] if simulated else study.findings), *remarks]
    return Summary(title, [Section(paragraphs=opening), *(Section(table=t) for t in tables), Section(paragraphs=notes)])


def _packed(groups: list[pd.DataFrame]) -> list[pd.DataFrame]:
    """Join neighbouring groups of columns that have the same rows, as far as the page allows."""
    tables = groups[:1]
    for group in groups[1:]:
        if group.index.equals(tables[-1].index) and tables[-1].shape[1] + group.shape[1] <= _COLUMNS:
            tables[-1] = pd.concat([tables[-1], group], axis=1)
        else:
            tables.append(group)
    return tables
