"""What each speed trick saves on the installed JAX: `python -m benchmarks.tricks [TRICK ...]`.

Every job runs in a new process with all the tricks on, and in another with one of them off. The
figures are CPU seconds, which other work on the machine disturbs less than it does the clock.
"""

import functools
import json
import os
import subprocess
import sys
import time

import jax

import dynmkt as dm
from tests.markets import fit, markets

STRUCTURAL = dm.models.Structural("sales", blocks=[dm.models.Trend(), dm.models.Season(4)])
BSTS = dm.models.BSTS("sales", media=["tv", "radio"], controls=["price"])


def posterior(data):
    return dm.sample(BSTS, data, date="week", by="region")


# By name: the call, and the number of series that it is given.
JOBS = {
    "1 carry-over fit": (fit, 1),
    "1,000 carry-over fits": (fit, 1000),
    "200 structural fits": (functools.partial(fit, model=STRUCTURAL), 200),
    "1 BSTS posterior": (posterior, 1),
}
ONE, MANY, STRUCTURES, POSTERIOR = JOBS
TRIALS = {
    "legacy_codegen": [ONE, MANY],
    "fast_compile": [ONE],
    "one_kernel": [MANY, POSTERIOR],
    "vmap_last_axis": [MANY, STRUCTURES],
    "batch_skip": [STRUCTURES],
    "vector_log": [MANY],
}


def measure(job):
    """The CPU seconds of a first call, which compiles, and the least of two further calls."""
    call, count = JOBS[job]
    data, seconds = markets(count), []
    for _ in range(3):
        start = time.process_time()
        call(data)
        seconds.append(time.process_time() - start)
    return seconds[0], min(seconds[1:])


@functools.cache
def in_new_process(job, disabled):
    script = f"from benchmarks.tricks import *; print(json.dumps(measure({job!r})))"
    env = os.environ | {"DYNMKT_DISABLE": disabled}
    return json.loads(subprocess.check_output([sys.executable, "-c", script], env=env))


def main(tricks):
    print(f"JAX {jax.__version__}: CPU seconds without the trick / with it")
    for trick in tricks or TRIALS:
        for job in TRIALS[trick]:
            pairs = zip(in_new_process(job, trick), in_new_process(job, ""), strict=True)
            first, later = (f"{off:.2f} / {on:.2f} = {off / on:.2f}" for off, on in pairs)
            print(f"{trick}, {job}: first call {first}; later calls {later}", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
