import warnings

import numpy as np
import pandas as pd
import pytest

from mdlmiss import MdlmissWarning
from mdlmiss.files._read import read_table


@pytest.fixture(autouse=True)
def unexpected_warnings_fail():
    with warnings.catch_warnings():
        warnings.simplefilter("error", MdlmissWarning)
        yield


@pytest.fixture
def clean():
    """The table that every saved form must give."""
    return pd.DataFrame(
        {
            "id": [1, 2, 3, 4],
            "sbp": [120.5, np.nan, -4.25, 1350.0],
            "site": ["Zürich", "Malmö", "São Paulo", "Zürich"],
            "therapy": ["None", "Drug A", np.nan, "None"],
        }
    )


@pytest.fixture
def read(tmp_path):
    """Save text or bytes, and read the file."""

    def read(content, name="table.csv", **options):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, **options)

    return read
