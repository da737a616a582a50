"""Reading and fitting ten times the orange-juice file: python -m benchmarks.file_scale

Each size runs in a new process: once with compiling, and then again.
"""

import json
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import pandas as pd

from benchmarks.jobs import JOBS, load


def measure(path):
    import dynmkt as dm

    warnings.simplefilter("ignore", dm.DataWarning)
    seconds = []
    for _ in range(4):
        start = time.perf_counter()
        series = len(JOBS["orange_juice"].fit(dm.read(path)).series)
        seconds.append(time.perf_counter() - start)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024
    return {"series": series, "first": seconds[0], "again": sorted(seconds[1:])[1], "MB": peak}


def main():
    data, found = load("orange_juice"), []
    with tempfile.TemporaryDirectory() as folder:
        for copies in (1, 10):
            path = Path(folder, "panel.csv")
            parts = (data.assign(store=data["store"] + 1000 * k) for k in range(copies))
            pd.concat(parts).to_csv(path, index=False)
            command = [sys.executable, "-m", "benchmarks.file_scale", str(path)]
            found.append(
                json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
            )
    table = pd.DataFrame(found, ["once", "ten times"], dtype=float)
    table.loc["ratio"] = table.iloc[1] / table.iloc[0]
    print(table.round(2))


if __name__ == "__main__":
    print(json.dumps(measure(sys.argv[1]))) if sys.argv[1:] else main()
