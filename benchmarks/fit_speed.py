"""Batches of fits against a statsmodels loop: python -m benchmarks.fit_speed [--patient] [JOB ...]

Each side runs in a new process with no compilation cache. "New process" counts everything from its
launch to the first results. "Compiled" is the median of later calls, on new data if simulated.
With its default settings the peer stops short of most optima; --patient lets it go on.
"""

import json
import resource
import subprocess
import sys
import time
import warnings

import numpy as np

from benchmarks.jobs import JOBS, load


def dynmkt(name):
    def timed(data):
        start = time.perf_counter()
        result = JOBS[name].fit(data)
        assert result.params[["se", "se_sandwich"]].notna().any(axis=None)
        return time.perf_counter() - start, result

    first, result = timed(load(name))
    finished = time.time()
    later = [timed(load(name, seed))[0] for seed in range(1, 8)]
    return {
        "first": first,
        "finished": finished,
        "later": later,
        "loglik": result.series["loglik"].tolist(),
    }


def statsmodels(name, **options):
    from benchmarks.peers import CarryOver

    warnings.simplefilter("ignore")  # again, as statsmodels turns its own back on

    job, data, loglik = JOBS[name], load(name), []
    start = time.perf_counter()
    for _, rows in data.groupby(job.by):
        rows = rows.set_index(job.date)
        rows = rows.reindex(range(rows.index.min(), rows.index.max() + 1))
        media, controls = rows[job.media] ** 0.5, rows[job.controls]
        peer = CarryOver(rows[job.y], media.fillna(media.mean()), controls.fillna(0))
        result = peer.fit(disp=0, cov_type="robust_approx", **options)
        assert len(result.bse)
        loglik.append(result.llf)
    return {"first": time.perf_counter() - start, "finished": time.time(), "loglik": loglik}


def patient(name):
    return statsmodels(name, maxiter=1000, factr=1e3, pgtol=1e-8)


def launch(side, name):
    launched = time.time()
    command = [sys.executable, "-m", "benchmarks.fit_speed", "--side", side, name]
    found = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
    return found | {"process": found["finished"] - launched}


def compare(name, peer):
    ours, peer = launch("dynmkt", name), launch(peer, name)
    compiled, lead = np.median(ours["later"]), np.subtract(ours["loglik"], peer["loglik"])
    print(f"{name}: {len(lead)} series")
    print(f"  statsmodels  loop {peer['first']:.1f} s, new process {peer['process']:.1f} s")
    print(
        f"  dynmkt       compiled {compiled:.3f} s ({min(ours['later']):.3f} to "
        f"{max(ours['later']):.3f}), "
        f"compiling {ours['first'] - compiled:.1f} s, new process {ours['process']:.1f} s, "
        f"peak {ours['megabytes']} MB"
    )
    print(
        f"  ratio        compiled {peer['first'] / compiled:.0f}, new process "
        f"{peer['process'] / ours['process']:.1f}"
    )
    print(
        f"  log-likelihood within 0.001 of the peer's in {(abs(lead) <= 1e-3).sum()}, "
        f"higher in {(lead > 1e-3).sum()}, lower in {(lead < -1e-3).sum()}"
    )


if __name__ == "__main__":
    if sys.argv[1:2] == ["--side"]:
        warnings.simplefilter("ignore")
        found = {"dynmkt": dynmkt, "statsmodels": statsmodels, "patient": patient}[sys.argv[2]](
            sys.argv[3]
        )
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024
        print(json.dumps(found | {"megabytes": peak}))
    else:
        jobs = [job for job in sys.argv[1:] if job != "--patient"]
        for job in jobs or ["simulated", "orange_juice"]:
            compare(job, "patient" if "--patient" in sys.argv else "statsmodels")
