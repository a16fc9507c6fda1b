"""List, describe and load the data sets."""

from __future__ import annotations

import textwrap
from importlib import resources
from typing import TYPE_CHECKING

from mdlmiss._wording import suggestion
from mdlmiss.datasets._catalog import CATALOG, Entry
from mdlmiss.datasets._originals import locate
from mdlmiss.errors import MdlmissError

if TYPE_CHECKING:
    import pandas as pd


def names() -> list[str]:
    """Return the names that `load` and `describe` accept.

    Returns
    -------
    list of str
        The real studies, then the simulated stand-ins, whose names end in ``-sim``.
    """
    return list(CATALOG)


def describe(name: str) -> str:
    """Return a data set's description, credit, licence and columns, without loading it.

    Parameters
    ----------
    name : str
        One of `names`.

    Returns
    -------
    str
        Text to print.
    """
    entry = _entry(name)
    access = "Bundled with mdlmiss."
    if entry.kind == "original":
        access = f"Not bundled: load('{name}', download=True) fetches it. Simulated stand-in: '{name}-sim'."
    paragraphs = [entry.note, access, f"Credit: {entry.credit}", f"Licence: {entry.licence}"]
    width = max(map(len, entry.columns))
    columns = [f"  {column:<{width}}  {meaning}" for column, meaning in entry.columns.items()]
    wrapped = [textwrap.fill(text, 100, break_on_hyphens=False) for text in paragraphs]
    return "\n".join([f"{name}: {entry.title}", "", *wrapped, "", "Columns:", *columns])


def load(name: str, *, download: bool = False) -> pd.DataFrame:
    """Return a data set as a new table.

    Parameters
    ----------
    name : str
        One of `names`.
    download : bool, default False
        The files of ``bsi``, ``gallstone``, ``kenya`` and ``nhanes`` are not bundled. They are sought in the
        folder that the environment variable ``MDLMISS_DATA`` names, then in the cache. If True, a file found
        in neither is downloaded to the cache. No other data set uses the network.

    Returns
    -------
    pandas.DataFrame
        Gaps are NaN. ``attrs`` holds ``"name"``, ``"credit"``, ``"licence"`` and ``"simulated"``.

    Raises
    ------
    MdlmissError
        If the name is unknown, or a file is absent, fails its checksum or cannot be downloaded.

    Examples
    --------
    >>> from mdlmiss import datasets
    >>> bsi = datasets.load("bsi-sim")
    >>> bsi.shape, bsi.attrs["simulated"]
    ((420, 8), True)
    """
    import pandas as pd

    from mdlmiss.datasets._prepare import prepare

    entry = _entry(name)
    if entry.kind == "original":
        frame = prepare(name, locate(name, download))
    else:
        with (resources.files("mdlmiss.datasets") / "data" / f"{name}.csv").open("rb") as file:
            frame = pd.read_csv(file)
    frame.attrs.update(name=name, credit=entry.credit, licence=entry.licence, simulated=entry.kind == "simulated")
    return frame


def _entry(name: str) -> Entry:
    if isinstance(name, str) and name in CATALOG:
        return CATALOG[name]
    if stand_in := CATALOG.get(f"{name}-sim"):
        raise MdlmissError(
            f"mdlmiss has no real '{name}' data. Use the simulated stand-in '{name}-sim'. {stand_in.note}"
        )
    hint = suggestion(name, CATALOG)
    raise MdlmissError(f"There is no data set {name!r}.{hint} The data sets are {', '.join(CATALOG)}.")
