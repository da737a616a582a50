"""What each speed trick saves on the installed JAX: `python -m benchmarks.tricks [TRICK ...]`.

Every job gets a new process with all the tricks on, and another for each trick that is off. The
first call compiles. The processes then take turns at later calls, so that they meet the same load.
The figures are CPU seconds, which other work on the machine disturbs less than it does the clock.
"""

import os
import statistics
import subprocess
import sys
import time
from functools import partial

import jax
import numpy as np

import dynmkt as dm
from dynmkt.runtime.tricks import NEEDLESS_FROM
from dynmkt.systems import Sparse
from tests import mixes
from tests.markets import fit, markets

STRUCTURAL = dm.models.Structural("sales", blocks=[dm.models.Trend(), dm.models.Season(12)])
BSTS = dm.models.BSTS("sales", media=["tv", "radio"], controls=["price"])
MIX = dm.models.MarketingMix("sales", media=list(mixes.MEDIA), controls=["price"])


def likelihoods(states, count):
    """The filter alone, on series of 156 periods. The states are a level and a season."""
    jax.config.update("jax_enable_x64", True)
    eye, T = np.eye(states), np.eye(states, k=-1)
    T[0, 0], T[1:2, 0], T[1:2, 1:] = 1, 0, -1

    def loglik(variance, y):
        terms = {"design": eye[:2].sum(axis=0)[None], "state_cov": eye, "obs_cov": variance}
        return dm.filters.loglik(dm.LinearGaussian(transition=Sparse(T, T != 0), **terms), y)

    rng, batch = np.random.default_rng(0), jax.jit(jax.vmap(loglik))
    given = jax.device_put((rng.uniform(1, 2, count), rng.normal(size=(count, 156))))
    return lambda: [batch(*given).block_until_ready() for _ in range(10)]


# By name: a function that simulates the data and returns the call, and the tricks that it uses.
JOBS = {
    "1,000 carry-over fits": (
        lambda: partial(fit, markets(1000)),
        ["legacy_codegen", "one_kernel", "vmap_last_axis", "vector_log"],
    ),
    "1 carry-over fit": (lambda: partial(fit, markets(1)), ["legacy_codegen", "fast_compile"]),
    "1 BSTS posterior": (
        lambda: partial(dm.sample, BSTS, markets(1), date="week"),
        ["legacy_codegen", "batch_skip"],
    ),
    "1 quick marketing mix": (lambda: partial(dm.fit, MIX, mixes.market()), ["one_kernel"]),
    "32 fits of 13 states": (lambda: partial(fit, markets(32), STRUCTURAL), ["differencing"]),
    "2,048 likelihoods of 1 state": (partial(likelihoods, 1, 2048), ["vector_log"]),
    "64 likelihoods of 13 states": (partial(likelihoods, 13, 64), ["batch_skip"]),
}
ROUNDS = 11


def serve(job):
    """Run the job once for each line of input, and print its CPU seconds."""
    NEEDLESS_FROM.clear()  # These are timed too, since a later JAX may need them again.
    call = JOBS[job][0]()
    for _ in sys.stdin:
        start = time.process_time()
        call()
        print(time.process_time() - start, flush=True)


def start(job, disabled):
    command = [sys.executable, "-c", f"from benchmarks.tricks import serve; serve({job!r})"]
    env = os.environ | {"DYNMKT_DISABLE": disabled, "DYNMKT_CACHE_MB": "0"}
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
    for job, (_, tricks) in JOBS.items():
        if tricks := [trick for trick in tricks if trick in wanted or not wanted]:
            compare(job, tricks)


if __name__ == "__main__":
    main(sys.argv[1:])
