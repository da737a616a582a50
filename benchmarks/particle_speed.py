"""The particle likelihood of the simulated reference market, against the `particles` package.

python -m benchmarks.particle_speed PYTHON

PYTHON has that package, which needs NumPy 1. Both sides run the fully adapted filter, and resample
systematically below 80% of the particles.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np

import dynmkt as dm
from tests import themes

REPEATS = 400


def problem(periods):
    table = themes.market(0, periods=periods)
    system = themes.model().system(themes.TRUTH, themes.inputs(table))
    return system, table["calls"].to_numpy()


def compiled(count, system, y):
    start = time.perf_counter()
    keys = list(jax.random.split(jax.random.key(0), REPEATS))
    program = jax.jit(dm.filters.Particles(count).loglik).lower(system, y, keys[0]).compile()
    compiling = time.perf_counter() - start

    def run(i):
        start = time.perf_counter()
        return float(program(system, y, keys[i])), time.perf_counter() - start

    return run, compiling


def main(python):
    jax.config.update("jax_enable_x64", True)
    system, y = problem(114)
    ours, compiling = compiled(1000, system, y)
    given = system.inputs["week"]._asdict() | {"y": y, "mean": system.initial_mean}
    given |= {"Q": np.diag(system.state_cov), "H": system.obs_cov[0, 0]}
    given["deviation"] = np.diag(system.initial_cov) ** 0.5
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := Path(folder, "given.npz"), **given)
        command = [python, Path(__file__).with_name("particle_peer.py"), path]
        with subprocess.Popen(command, stdin=-1, stdout=-1, text=True, bufsize=1) as peer:

            def theirs(_):
                print(1000, file=peer.stdin)
                return tuple(map(float, peer.stdout.readline().split()))

            theirs(0)
            found = np.array([[ours(i), theirs(i)] for i in range(REPEATS)])  # in turns
    print(f"dynmkt compiles in {compiling:.1f} s")
    for name, (values, times) in zip(
        ("dynmkt", "particles"), found.transpose(1, 2, 0), strict=True
    ):
        print(
            f"{name}: {1e3 * np.median(times):.1f} ms, ln mean estimate "
            f"{np.log(np.exp(values).mean()):.3f}, deviation of its log {values.std():.3f}"
        )
    ratio = np.divide(*np.median(found[..., 1], axis=0)[::-1])
    print(
        f"ratio {ratio:.2f}; at equal variance {ratio * np.divide(*found[..., 0].var(0)[::-1]):.2f}"
    )

    for count, periods in ((1000, 114), (4000, 114), (16000, 114), (1000, 456), (1000, 1824)):
        run = compiled(count, *problem(periods))[0]
        taken = np.median([run(i)[1] for i in range(11)])
        print(f"{count} by {periods}: {1e9 * taken / count / periods:.0f} ns a particle a period")


if __name__ == "__main__":
    main(sys.argv[1])
