"""What each speed trick saves on the installed JAX: `python -m benchmarks.tricks [TRICK ...]`.

Every job gets a new process with all the tricks on, and another for each trick that is off. The
first call compiles. The processes then take turns at later calls, so that they meet the same load.
The figures are CPU seconds, which other work on the machine disturbs less than it does the clock.
"""

import functools
import os
import statistics
import subprocess
import sys
import time

import jax

import dynmkt as dm
from tests.markets import fit, markets

STRUCTURAL = dm.models.Structural("sales", blocks=[dm.models.Trend(), dm.models.Season(12)])
BSTS = dm.models.BSTS("sales", media=["tv", "radio"], controls=["price"])


def posterior(data):
    return dm.sample(BSTS, data, date="week", by="region")


# By name: the call, the number of simulated series that it is given, and the tricks that it uses.
JOBS = {
    "1,000 carry-over fits": (
        fit,
        1000,
        ["legacy_codegen", "one_kernel", "vmap_last_axis", "vector_log"],
    ),
    "1 carry-over fit": (fit, 1, ["legacy_codegen", "fast_compile"]),
    "1 BSTS posterior": (posterior, 1, ["one_kernel", "batch_skip"]),
    "32 fits of 13 states": (functools.partial(fit, model=STRUCTURAL), 32, ["batch_skip"]),
}
ROUNDS = 11


def serve(job):
    """Run the job once for each line of input, and print its CPU seconds."""
    call, count, _ = JOBS[job]
    data = markets(count)
    for _ in sys.stdin:
        start = time.process_time()
        call(data)
        print(time.process_time() - start, flush=True)


def start(job, disabled):
    command = [sys.executable, "-c", f"from benchmarks.tricks import serve; serve({job!r})"]
    env = os.environ | {"DYNMKT_DISABLE": disabled}
    return subprocess.Popen(command, env=env, stdin=subprocess.PIPE, stdout=subprocess.PIPE)


def seconds(worker):
    worker.stdin.write(b"\n")
    worker.stdin.flush()
    return float(worker.stdout.readline())


def compare(job, tricks):
    workers = [start(job, disabled) for disabled in ("", *tricks)]
    rounds = [list(map(seconds, workers)) for _ in range(1 + ROUNDS)]
    for worker in workers:
        worker.communicate()
    (first, *later), *others = zip(*rounds, strict=True)
    print(f"{job}: first call {first:.2f} s, later calls {statistics.median(later):.3f} s")
    for trick, (first_off, *later_off) in zip(tricks, others, strict=True):
        ratios = [off / on for off, on in zip(later_off, later, strict=True)]
        low, middle, high = statistics.quantiles(ratios)
        print(
            f"  without {trick}: first call {first_off / first:.2f} times as long, "
            f"later calls {middle:.2f} (quartiles {low:.2f} and {high:.2f})",
            flush=True,
        )


def main(wanted):
    print(f"JAX {jax.__version__}")
    for job, (*_, tricks) in JOBS.items():
        if tricks := [trick for trick in tricks if trick in wanted or not wanted]:
            compare(job, tricks)


if __name__ == "__main__":
    main(sys.argv[1:])
