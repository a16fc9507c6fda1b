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

from cases import CASES, PeerAbsent, cel_aipw, simulated
from tabulate import tabulate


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


def measure(name):
    warnings.simplefilter("ignore")
    case = CASES[name]
    data = case.data()
    if data is not None:
        for function in (case.ours, case.peer) if "R " not in case.peer_name else (case.ours,):
            function(data.iloc[:20_000])
    ours = timed(case.ours, data)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)
    try:
        return {"ours": ours, "peak": peak, "peer": timed(case.peer, data)}
    except PeerAbsent:
        return {"ours": ours, "peak": peak, "peer": None}


def first_call():
    data = simulated("han-2.1", 800)()
    start = time.perf_counter()
    cel_aipw(data)
    return time.perf_counter() - start


def in_child(name, **environment):
    command = [sys.executable, __file__, "--child", name]
    done = subprocess.run(command, env=os.environ | environment, stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout)


def row(name):
    case, found = CASES[name], in_child(name)
    ratio = found["peer"] and found["ours"] / found["peer"]
    target = "" if case.target is None else f"{case.target:g}" + (" (missed)" if ratio and ratio > case.target else "")
    peak = "" if "workers" in name or name == "import" else f"{found['peak']:.2f}"
    return [
        name,
        f"{found['ours']:.3g}",
        case.peer_name,
        f"{ratio:.2g}" if ratio else "peer absent",
        target,
        peak,
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("words", nargs="*")
    parser.add_argument("--output", type=Path, help="also write the results here, as reStructuredText")
    parser.add_argument("--child", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.child:
        print(json.dumps(first_call() if arguments.child == "first call" else measure(arguments.child)))
        return
    rows = []
    for name in CASES:
        if not arguments.words or any(word in name for word in arguments.words):
            rows.append(row(name))
            print(*rows[-1], sep=" | ", file=sys.stderr)
    header = ["Case", "Seconds", "Peer", "Ratio", "Target", "Peak GB"]
    text = tabulate(rows, header, tablefmt="rst", disable_numparse=True)
    if not arguments.words:
        with tempfile.TemporaryDirectory() as cache:
            cold, warm = (in_child("first call", NUMBA_CACHE_DIR=cache) for _ in range(2))
        text += f"\n\nFirst CEL fit: {cold:.1f} s with compilation (target: 20 s); {warm:.1f} s in a later process."
    print(text)
    if arguments.output:
        arguments.output.write_text(text + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
