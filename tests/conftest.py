import os
from pathlib import Path

import pandas as pd
import pytest
from threadpoolctl import threadpool_limits

import mdlmiss as mm


@pytest.fixture(scope="session", autouse=True)
def one_blas_thread():
    """The test workers fill the cores already, and idle BLAS threads spin."""
    with threadpool_limits(1):
        yield


@pytest.fixture(scope="session")
def originals():
    """The folder of original study files. Tests that need it skip without it, except in CI."""
    folder = os.environ.get("MDLMISS_DATA")
    if folder and Path(folder).is_dir():
        return Path(folder)
    reason = "the original study files are not redistributed; set MDLMISS_DATA to their folder"
    if os.environ.get("MDLMISS_REQUIRE_DATA"):
        pytest.fail(reason)
    pytest.skip(reason)


@pytest.fixture(scope="session")
def study(originals):
    """Load one of the real study tables by name."""
    return mm.datasets.load


@pytest.fixture(scope="session")
def real(originals):
    """Read one of the incomplete textbook tables that lie beside the study files."""
    return lambda name: pd.read_csv(originals.parent / "real" / f"{name}.csv")
