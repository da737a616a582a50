"""Simulated series of 156 weeks from Parquet to Parquet: python -m benchmarks.streaming [COUNT ...]

Each count is fitted in a new process, first by itself and then through a Dask worker, which is
another process on this machine. A million series take about 3 GB of temporary disk.
"""

import contextlib
import json
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import pandas as pd
import pyarrow
import pyarrow.parquet

from benchmarks.jobs import JOBS, simulate

STEP = 5000


def write(path, count):
    schema = pyarrow.Schema.from_pandas(simulate(1, 0)[0])
    with pyarrow.parquet.ParquetWriter(path, schema, use_dictionary=["series", "week"]) as file:
        for first in range(0, count, STEP):
            data = simulate(min(STEP, count - first), first)[0]
            file.write_table(pyarrow.table(data.assign(series=data["series"] + first), schema))


def peak():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def measure(path, route):
    import dynmkt as dm

    warnings.simplefilter("ignore", dm.DataWarning)
    job, client, out = JOBS["simulated"], None, Path(path).with_name("out")
    model = dm.models.NerloveArrow(y=job.y, media=job.media)
    with contextlib.ExitStack() as stack:
        if route == "dask":
            from distributed import Client, LocalCluster

            local = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
            cluster = stack.enter_context(LocalCluster(n_workers=1, **local))
            client = stack.enter_context(Client(cluster))
        job.fit(simulate(1000, 0)[0], executor=client)  # compiling is left out of the time
        start = time.perf_counter()
        files = dm.fit_parquet(model, path, out, by=job.by, date=job.date, executor=client)
        found = {"seconds": time.perf_counter() - start, "peak GB": peak()}
        found["worker's peak GB"] = client and client.submit(peak).result()
    statuses = pd.read_parquet(files["series"], columns=["status"])["status"]
    print(json.dumps(found | {"fitted": int((statuses == "ok").sum())}))


def main(counts):
    for count in counts:
        with tempfile.TemporaryDirectory() as folder:
            write(path := Path(folder, "in.parquet"), count)
            for route in ("alone", "dask"):
                command = [sys.executable, "-m", "benchmarks.streaming", "measure", path, route]
                print(count, route, subprocess.check_output(command, text=True), end="", flush=True)


if __name__ == "__main__":
    if sys.argv[1:2] == ["measure"]:
        measure(*sys.argv[2:])
    else:
        main(list(map(int, sys.argv[1:])) or [100_000, 1_000_000])
