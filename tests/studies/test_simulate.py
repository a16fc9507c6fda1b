import os
import signal
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest
from joblib import parallel_config
from numpy.testing import assert_allclose
from threadpoolctl import threadpool_info

import mdlmiss as mm
from mdlmiss.numerics._replicates import run_replicates
from mdlmiss.numerics._resources import thread_count

SMALL = {"reps": 24, "fits": ["cel-aipw both", "aipw both"], "seed": 3}


def normal_mean(rng, n):
    return pd.DataFrame({"y": rng.normal(1, 2, n)})


def test_measures_and_their_errors_for_a_normal_mean():
    design = mm.SimulationDesign(normal_mean, {"Intercept": 0.9}, {"mean": {"formula": "y ~ 1", "method": "cc"}}, 100)
    study = mm.simulate(design, reps=1000)
    row = study.table.loc["mean", "Intercept"]
    for name, truth in {
        "bias": 0.1,
        "sd": 0.2,
        "rmse": np.hypot(0.1, 0.2),
        "mean_se": 0.1985,
        "coverage": 0.916,
    }.items():
        assert abs(row[name] - truth) < 4 * row[f"{name}_mcse"]
    assert_allclose([row.bias_mcse, row.sd_mcse], [0.2 / np.sqrt(1000), 0.2 / np.sqrt(2000)], rtol=0.15)
    assert row.bias == pytest.approx(study.estimates["mean", "Intercept"].mean() - 0.9)


def test_failures_are_counted_by_cause():
    def flaky(data):
        if data.y.iloc[0] > 2:
            raise ZeroDivisionError("unlucky")
        return mm.fit("y ~ 1", data, method="cc")

    study = mm.simulate(mm.SimulationDesign(normal_mean, {"Intercept": 1}, {"flaky": flaky}, 20), reps=30)
    failed = study.estimates.isna().to_numpy().sum()
    assert failed > 0 and study.failures == {"flaky": {"ZeroDivisionError: unlucky": failed}}
    assert study.table.failed.item() == failed and f"{failed} failed" in str(study)


@pytest.mark.parametrize("name", mm.simulation_designs())
def test_every_design_runs_and_its_published_figures_belong_to_its_fits(name):
    design = mm.simulation_designs()[name]
    assert {label for _, label in design.published} <= set(design.fits)
    table = mm.simulate(name, reps=2, fits=list(design.fits)[:1]).table
    assert (table.used == 2).all() and (table.bias.abs() < 8 * table.mean_se).all()


def test_published_figures_are_shown_at_their_own_sample_size():
    at_200, at_300 = (mm.simulate("han-2.1", reps=2, n=n, fits=["aipw both"]).table for n in (200, 300))
    assert_allclose(at_200.published_sd, [0.41, 0.26, 0.67])
    assert at_300.published_sd.isna().all()


def test_workers_and_backends_change_nothing():
    expected = mm.simulate("han-2.1", **SMALL)
    assert mm.simulate("han-2.1", n_jobs=2, **SMALL).table.equals(expected.table)
    with parallel_config(backend="threading"):
        assert mm.simulate("han-2.1", n_jobs=2, **SMALL).table.equals(expected.table)


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_each_replicate_keeps_to_one_thread(n_jobs):
    before = threadpool_info()
    found = run_replicates(
        lambda _: max(thread_count(), *(pool["num_threads"] for pool in threadpool_info())), 4, 0, n_jobs
    )
    assert found.results == [1] * 4 and threadpool_info() == before


def test_a_dask_cluster_gives_the_same_results_even_if_a_worker_dies(tmp_path):
    from distributed import LocalCluster

    han, marker = mm.simulation_designs()["han-2.1"], tmp_path / "killed"
    expected = mm.simulate("han-2.1", **SMALL)
    doomed = han.generate(np.random.default_rng(np.random.SeedSequence(3).spawn(24)[12]), han.n).x1[0]

    def deadly(rng, n):
        data = han.generate(rng, n)
        if data.x1[0] == doomed and not marker.exists():
            marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return data

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, scheduler_kwargs={"dashboard": False}, **local) as cluster:
        calm = mm.simulate("han-2.1", scheduler=cluster.scheduler_address, **SMALL)
        design = mm.SimulationDesign(deadly, han.truth, han.fits, han.n)
        stormy = mm.simulate(design, scheduler=cluster.scheduler_address, **SMALL)
    assert marker.exists()
    assert calm.estimates.equals(expected.estimates) and stormy.estimates.equals(expected.estimates)


SLOW = """
import os, pathlib, time, mdlmiss as mm
def generate(rng, n):
    pathlib.Path(f"{os.getpid()}.pid").touch()
    time.sleep(0.5)
design = mm.SimulationDesign(generate, {"x": 0}, {"fit": {}}, 5)
"""
# On a busy machine the thread that feeds the workers can end last. This makes it so, and reports if exit overtakes it.
LATE_FEEDER = """
import atexit, sys, threading
from joblib.externals.loky.backend.queues import Queue
feed, feeders = Queue._feed, []
def late(*arguments):
    feeders.append(threading.current_thread())
    feed(*arguments)
    time.sleep(0.2)
Queue._feed = staticmethod(late)
@atexit.register
def report():
    if [thread.is_alive() for thread in feeders] != [False]:
        print("feeders at exit:", feeders, file=sys.stderr)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
@pytest.mark.parametrize("module", [SLOW, SLOW + LATE_FEEDER], ids=["as it comes", "late feeder"])
def test_an_interrupt_stops_the_run_and_its_workers(tmp_path, module):
    (tmp_path / "slow.py").write_text(module)
    command = [sys.executable, "-m", "mdlmiss", "simulate", "slow:design", "--n-jobs", "2"]

    def restore():
        signal.signal(signal.SIGINT, signal.default_int_handler)

    with subprocess.Popen(
        command, cwd=tmp_path, stderr=subprocess.PIPE, text=True, start_new_session=True, preexec_fn=restore
    ) as run:
        while len(list(tmp_path.glob("*.pid"))) < 2 and run.poll() is None:
            time.sleep(0.1)
        os.killpg(run.pid, signal.SIGINT)
        errors = run.communicate(timeout=120)[1]
    assert (run.returncode, errors) == (130, "mdlmiss: interrupted\n")
    for path in tmp_path.glob("*.pid"):
        with pytest.raises(ProcessLookupError):
            os.kill(int(path.stem), 0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [({"design": "han2.1"}, "Did you mean 'han-2.1'"), ({"fits": ["x"]}, "no fit 'x'"), ({"n": 0}, "n=0")],
)
def test_bad_requests(arguments, message):
    with pytest.raises(mm.MdlmissError, match=message):
        mm.simulate(**{"design": "han-2.1"} | arguments)
