"""One side of a comparison, in a process of its own: python -m benchmarks.suite.side NAME FOLDER

A side is a function of a scratch folder. It returns another, which does the work once, given the
number of the repeat, and returns the answers. Each line of input asks for one timed repeat.
"""

import importlib
import json
import os
import resource
import sys
import time
import warnings
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

LIBRARIES = [
    "dynmkt",
    "jax",
    "statsmodels",
    "dynamax",
    "filterpy",
    "pybuc",
    "particles",
    "pymc_marketing",
    "scipy",
]


class Scaled(NamedTuple):
    """Answers from work whose time is to be multiplied by a factor, such as one over its fits."""

    answers: Any
    factor: float = 1


def jitted(function, *arrays):
    """A side that runs one compiled JAX function in double precision."""
    import jax

    jax.config.update("jax_enable_x64", True)
    program, arrays = jax.jit(function), jax.device_put(arrays)
    return lambda _: np.asarray(program(*arrays))


def serve(name, folder):
    replies = os.fdopen(os.dup(1), "w", buffering=1)
    os.dup2(2, 1)  # a peer may print
    module, function = name.split(".")
    run = getattr(importlib.import_module(f"benchmarks.suite.{module}"), function)(Path(folder))
    warnings.simplefilter("ignore")
    print("ready", file=replies)
    for line in sys.stdin:
        start = time.perf_counter()
        found = run(int(line))
        wall = time.perf_counter() - start
        answers, factor = found if hasattr(found, "factor") else Scaled(found)
        own, children = map(resource.getrusage, (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
        peak = (children if module in ("commands", "waits") else own).ru_maxrss / 1024
        reply = {"seconds": wall * factor, "wall": wall, "megabytes": peak}
        reply["versions"] = {n: metadata.version(n) for n in LIBRARIES if n in sys.modules}
        print(json.dumps(reply | {"answers": np.ravel(answers).tolist()}), file=replies)


if __name__ == "__main__":
    serve(*sys.argv[1:])
