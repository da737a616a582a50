"""Cost against batch size, length and states, on simulated data: python -m benchmarks.scaling

It draws docs/images/scaling.png. With `large`, it instead fits 10,000 and 100,000 series in new
processes.
"""

import json
import os
import resource
import subprocess
import sys
import time
import warnings
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import dynmkt as dm
from benchmarks.jobs import JOBS, seasonal, simulate
from dynmkt.runtime import programs


def timed(run, repeats=3):
    """The first call's seconds, and the median of the later ones."""
    programs.forget()
    jax.clear_caches()
    times = []
    for _ in range(1 + repeats):
        start = time.perf_counter()
        assert run().params["estimate"].notna().any()
        times.append(time.perf_counter() - start)
    return times[0], np.median(times[1:])


def carry_over(count=256, weeks=156):
    return timed(partial(JOBS["simulated"].fit, simulate(count, 0, weeks)[0]))


def structural(states):
    blocks = [dm.models.Level()] + ([dm.models.Season(states)] if states > 1 else [])
    model, data = dm.models.Structural("y", blocks=blocks), seasonal(32, 208, max(states, 2))
    return timed(partial(dm.fit, model, data, date="period", by="series", progress=False), 1)


def draw():
    import matplotlib.pyplot as plt

    panels = {
        "Series, of 156 weeks": (lambda n: carry_over(count=n), [1, 16, 64, 256, 1024, 4096]),
        "Weeks, for 256 series": (lambda n: carry_over(weeks=n), [52, 156, 520, 1560]),
        "States, for 32 series of 208 periods": (structural, [1, 4, 7, 12, 26, 52]),
    }
    figure, axes = plt.subplots(1, 3, figsize=(10, 3.2), sharey=True, layout="constrained")
    for ax, (label, (measure, sizes)) in zip(axes, panels.items(), strict=True):
        first, later = np.transpose([measure(size) for size in sizes])
        print(label, sizes, first.round(2), later.round(3), flush=True)
        ax.loglog(sizes, later, "o-", label="Compiled")
        ax.loglog(sizes, first, "s--", color="0.55", label="First call")
        ax.set_xticks(sizes, [f"{size:,}" for size in sizes])
        ax.minorticks_off()
        ax.set_xlabel(label)
        ax.grid(alpha=0.3)
    axes[0].set_ylabel("Seconds for dm.fit")
    axes[0].yaxis.set_major_formatter("{x:g}")
    axes[2].legend(frameon=False)
    figure.savefig(Path(__file__).parents[1] / "docs" / "images" / "scaling.png", dpi=110)


def one_batch(count):
    """The peak counts the whole process, with the caller's frame of 64-bit columns."""
    count, example = int(count), simulate(1000, 0)[0]
    JOBS["simulated"].fit(example)  # compiling is left out of both times
    columns = {name: np.empty(count * 156, dtype) for name, dtype in example.dtypes.items()}
    for first in range(0, count, 1000):
        for name, values in simulate(1000, first)[0].items():
            columns[name][first * 156 : (first + 1000) * 156] = values + first * (name == "series")
    data, start = pd.DataFrame(columns, copy=False), time.perf_counter()
    fit = JOBS["simulated"].fit(data)
    found = {"fitted": int((fit.series["status"] == "ok").sum()), "rows": len(fit.params)}
    found |= {"seconds": time.perf_counter() - start, "frame MB": data.memory_usage().sum() / 1e6}
    print(json.dumps(found | {"peak MB": resource.getrusage(0).ru_maxrss * 1024 / 1e6}))


def large():
    command, counts = [sys.executable, "-m", "benchmarks.scaling", "one_batch"], ("10000", "100000")
    runs = [json.loads(subprocess.check_output([*command, count])) for count in counts]
    print(
        pd.DataFrame(runs, counts).round(1),
        f"\nratio {runs[1]['seconds'] / runs[0]['seconds']:.1f}",
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", dm.DataWarning)
    os.environ["DYNMKT_CACHE_MB"] = "0"  # so that a first call compiles
    globals()[sys.argv[1]](*sys.argv[2:]) if sys.argv[1:] else draw()
