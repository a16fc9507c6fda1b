import hashlib
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from mdlmiss import MdlmissError, datasets
from mdlmiss.datasets import _originals
from mdlmiss.datasets._originals import OriginalNotFound, Source

STUDIES = ["bsi", "gallstone", "kenya", "nhanes"]

# Two invented patients in the layout of the gallstone file. The second misses a visit and returns.
INVENTED = b"""group id cholest1 cholest2 cholest3 cholest4 cholest5
highdose 1 100 101 102 103 104
placebo 2 200 201 . 203 204
"""


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.delenv("MDLMISS_DATA", raising=False)
    monkeypatch.setenv("MDLMISS_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def server(cache, monkeypatch):
    """A loopback server that stands in for the gallstone file's host."""
    state = SimpleNamespace(status=200, body=INVENTED, requests=[])

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            state.requests.append(self.path)
            self.send_response(state.status)
            self.end_headers()
            self.wfile.write(state.body)

        def log_message(self, *args):
            """Keep the test output quiet."""

    source = Source("owner/project", "abc", "data/ncgs.txt", hashlib.sha256(INVENTED).hexdigest())
    with HTTPServer(("127.0.0.1", 0), Handler) as httpd:
        threading.Thread(target=httpd.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setattr(_originals, "HOST", f"http://127.0.0.1:{httpd.server_port}")
        monkeypatch.setitem(_originals.SOURCES, "gallstone", (source,))
        yield state
        httpd.shutdown()


@pytest.mark.parametrize("name", STUDIES)
def test_equals_the_prepared_table(name, originals):
    prepared = originals.parent / "prepared" / f"{name}.csv"
    if not prepared.exists():
        pytest.skip("no prepared tables beside MDLMISS_DATA")
    pd.testing.assert_frame_equal(datasets.load(name), pd.read_csv(prepared), rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize("name", STUDIES)
def test_stand_in_has_the_same_columns_and_types(name, originals):
    real = datasets.load(name)
    assert (real.attrs["name"], real.attrs["simulated"]) == (name, False)
    pd.testing.assert_series_equal(real.dtypes, datasets.load(f"{name}-sim").dtypes)


@pytest.mark.parametrize(
    ("name", "formula", "published"),
    [
        ("bsi", "gsi ~ age + girl + int", [-5.231, 0.139, 0.634, 0.200]),
        (
            "nhanes",
            "sbp ~ np.log1p(extra_drinks) + bmi + age + I(age**2)",
            [-1.929, 1.267, 0.414, 3.943, 0.265],
        ),
    ],
)
def test_complete_cases_match_the_paper(name, formula, published, originals):
    np.testing.assert_allclose(smf.ols(formula, datasets.load(name)).fit().params, published, atol=1e-3)


@pytest.mark.parametrize("name", STUDIES)
def test_absent_file_says_how_to_get_it(name, cache):
    with pytest.raises(OriginalNotFound, match=f"download=True.*MDLMISS_DATA.*stand-in '{name}-sim'"):
        datasets.load(name)


def test_nothing_is_fetched_unasked(server):
    with pytest.raises(OriginalNotFound):
        datasets.load("gallstone")
    assert server.requests == []


def test_download_happens_once(server):
    first = datasets.load("gallstone", download=True)
    np.testing.assert_array_equal(first["chol"], [101, 102, 103, 104, 201, np.nan, np.nan, np.nan])
    assert datasets.load("gallstone").equals(first)
    assert datasets.load("gallstone", download=True).equals(first)
    assert server.requests == ["/owner/project/abc/data/ncgs.txt"]


@pytest.mark.parametrize(("status", "body", "message"), [(200, b"<html>Sign in</html>", "checksum"), (404, b"", "404")])
def test_failed_download_leaves_nothing(server, cache, status, body, message):
    server.status, server.body = status, body
    with pytest.raises(MdlmissError, match=f"{message}.*gallstone-sim"):
        datasets.load("gallstone", download=True)
    assert list(cache.iterdir()) == []


def test_damaged_cache_is_refused_then_replaced(server, cache):
    cache.mkdir()
    (cache / "ncgs.txt").write_bytes(INVENTED[:-4])
    with pytest.raises(MdlmissError, match=r"checksum.*download=True"):
        datasets.load("gallstone")
    assert len(datasets.load("gallstone", download=True)) == 8


def test_data_folder_comes_first_and_is_verified(server, tmp_path, monkeypatch):
    monkeypatch.setenv("MDLMISS_DATA", str(tmp_path))
    (tmp_path / "ncgs.txt").write_bytes(INVENTED)
    assert len(datasets.load("gallstone", download=True)) == 8
    (tmp_path / "ncgs.txt").write_bytes(INVENTED.replace(b"104", b"105"))
    with pytest.raises(MdlmissError, match="checksum") as caught:
        datasets.load("gallstone", download=True)
    assert not isinstance(caught.value, OriginalNotFound)
    assert server.requests == []
