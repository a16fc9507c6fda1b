"""Threads, and machines on which nothing can be written."""

import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest

import mdlmiss as mm
from tests.problems import EXAMPLES


@pytest.fixture
def busy_threads():
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    with ThreadPoolExecutor(4) as pool:
        yield pool
    sys.setswitchinterval(interval)


def test_an_unseen_level_is_refused_in_every_thread(busy_threads):
    results = mm.fit("sbp ~ age + C(exercise)", mm.datasets.load("nhefs"), method="cc")

    def refuses(_):
        with pytest.raises(mm.MdlmissError, match="level 7"):
            results.predict({"age": [50], "exercise": [7]})
        return True

    assert all(busy_threads.map(refuses, range(200)))


@pytest.mark.filterwarnings("ignore::mdlmiss.MdlmissWarning")
def test_fits_in_threads_agree_and_leave_the_warning_filters_alone(busy_threads):
    tables = {name: example.data() for name, example in EXAMPLES.items()}
    tables["outcome"]["g"] = ["a", "b", "b", "a", "a"] * (len(tables["outcome"]) // 5)

    def run(name):  # the test's own use of pandas stays out of the threads
        example, data = EXAMPLES[name], tables[name]
        more = {"formula": example.arguments["formula"] + " + g"} if name == "outcome" else {}
        results = example.fit(data, **more)
        return results, results.predict(data), results.bootstrap(2)

    def figures(results, predicted, resampled):
        return [*results.params, *predicted.dropna()[:3], *resampled.bse]

    expected, before = [run(name) for name in EXAMPLES], list(warnings.filters)
    for found, serial in zip(list(busy_threads.map(run, [*EXAMPLES] * 3)), expected * 3, strict=True):
        assert figures(*found) == pytest.approx(figures(*serial), rel=1e-6)
    assert warnings.filters == before


def test_kernels_compile_in_memory_where_no_folder_can_be_written():
    code = """
import tempfile
def denied(*args, **options):
    raise PermissionError("read-only file system")
tempfile.TemporaryFile = denied  # how numba tries a folder
import numpy as np
from mdlmiss.numerics._compiled import exp_negative
assert exp_negative.stats.cache_path is None
print(np.isclose(exp_negative(-1.0), np.exp(-1)))
import mdlmiss.numerics.cel._kernels, mdlmiss.numerics.smoothing._sums
"""
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout.strip() == b"True"
