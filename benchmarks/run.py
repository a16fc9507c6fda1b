"""Time whole fits, with standard errors, beside a peer in the same run.

    python benchmarks/run.py [WORD ...] [--output FILE]

Each case runs in a process of its own, so that its peak memory is known. Words select cases by name.
"""

import argparse
import json
import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

from cases import CASES, FILES, READERS, READING_TARGETS, PeerAbsent, imputing, missing_outcome, simulated
from tabulate import tabulate

FIRST = ("CEL", "imputation")


def timed(function, data):
    """Return the median time of warm runs: up to 15, but only one if that takes over five seconds."""
    times = []
    while len(times) < 15 and sum(times) < 5:
        start = time.perf_counter()
        result = function(data)
        if isinstance(result, float):
            return result
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def peak_memory():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)


def measure_reading(step, path):
    """Write the file, or find what one reader adds to the peak memory, or take both readers' CPU times in turn."""
    if step in FILES:
        return FILES[step](path)
    if step in READERS:
        before = peak_memory()
        READERS[step](path)
        return peak_memory() - before
    times = {name: [] for name in READERS}
    for name in [*READERS] * 7:
        start = time.process_time()
        READERS[name](path)
        times[name].append(time.process_time() - start)
    return [statistics.median(found) for found in times.values()]


def measure(name):
    warnings.simplefilter("ignore")
    case = CASES[name]
    data = case.data()
    if data is None and case.peer_name == "R nlme::gls":
        return {"ours": float("nan"), "peak": 0.0, "peer": None}
    if data is not None:
        for function in (case.ours, case.peer) if "R " not in case.peer_name else (case.ours,):
            function(data.iloc[:20_000])
    ours = timed(case.ours, data)
    peak = peak_memory()
    try:
        return {"ours": ours, "peak": peak, "peer": timed(case.peer, data)}
    except PeerAbsent:
        return {"ours": ours, "peak": peak, "peer": None}


def first_call(kind):
    """The imputation uses every kernel: matching, classes and a compatible draw."""
    data = simulated("han-2.1", 800)()
    gappy = data.assign(x1=data.x1.mask(data.index % 5 == 0), x2=data.x2.mask(data.index % 7 == 0))
    start = time.perf_counter()
    missing_outcome(data) if kind == "CEL" else imputing("y ~ x1 + I(x1**2) + x2", 5)(gappy)
    return time.perf_counter() - start


def in_child(name, *more, **environment):
    command = [sys.executable, __file__, "--child", name, *more]
    done = subprocess.run(command, env=os.environ | environment, stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout)


def row(name):
    case, found = CASES[name], in_child(name)
    ratio = found["peer"] and found["ours"] / found["peer"]
    target = "" if case.target is None else f"{case.target:g}" + (" (missed)" if ratio and ratio > case.target else "")
    peak = "" if "workers" in name or name.startswith(("import", "the command")) else f"{found['peak']:.2f}"
    return [
        name,
        f"{found['ours']:.3g}",
        case.peer_name,
        f"{ratio:.2g}" if ratio else "peer absent",
        target,
        peak,
    ]


def reading_rows(name):
    with tempfile.TemporaryDirectory() as folder:
        file = ("--file", str(Path(folder) / "table.csv"))
        in_child(name, *file)
        times, peaks = in_child("times", *file), [in_child(reader, *file) for reader in READERS]
    rows = [[name, f"{times[0]:.3g}"], [f"{name}: memory", ""]]
    for cells, (ours, peer), target, peak in zip(
        rows, (times, peaks), READING_TARGETS, ("", f"{peaks[0]:.2f}"), strict=True
    ):
        cells += ["pandas.read_csv", f"{ours / peer:.2g}", f"{target}" + " (missed)" * (ours > target * peer), peak]
    return rows


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("words", nargs="*")
    parser.add_argument("--output", type=Path, help="also write the results here, as reStructuredText")
    parser.add_argument("--child", help=argparse.SUPPRESS)
    parser.add_argument("--file", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.file:
        print(json.dumps(measure_reading(arguments.child, arguments.file)))
        return
    if arguments.child:
        print(json.dumps(first_call(arguments.child) if arguments.child in FIRST else measure(arguments.child)))
        return
    rows = []
    for name in [*CASES, *FILES]:
        if not arguments.words or any(word in name for word in arguments.words):
            for cells in reading_rows(name) if name in FILES else [row(name)]:
                rows.append(cells)
                print(*cells, sep=" | ", file=sys.stderr)
    header = ["Case", "Seconds", "Peer", "Ratio", "Target", "Peak GB"]
    text = tabulate(rows, header, tablefmt="rst", disable_numparse=True)
    for kind in FIRST if not arguments.words or "first" in arguments.words else ():
        with tempfile.TemporaryDirectory() as cache:
            cold, warm = (in_child(kind, NUMBA_CACHE_DIR=cache) for _ in range(2))
        text += f"\n\nFirst {kind} fit: {cold:.1f} s with compilation (target: 20 s); {warm:.1f} s in a later process."
    print(text)
    if arguments.output:
        arguments.output.write_text(text + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
