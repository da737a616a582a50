"""Whole commands, each run a new process. Also the peer's script, when run as a module."""

import json
import os
import re
import subprocess
import sys

from benchmarks.jobs import JOBS, SHARED, simulate

JUICE = SHARED / "data" / "orange_juice_panel.csv"


def _output(*command, **env):
    command, env = [sys.executable, "-m", *map(str, command)], os.environ | env
    return subprocess.run(command, env=env, capture_output=True, text=True, check=True).stdout


def _fit(name, path, cache, *more):
    job = JOBS[name]
    flags = {"date": [job.date], "y": [job.y], "by": job.by, "media": job.media}
    flags = [f"--{k}={','.join(v)}" for k, v in (flags | {"controls": job.controls}).items()]
    return _output(
        "dynmkt", "fit", path, *flags, *more, DYNMKT_CACHE_DIR=str(cache), DYNMKT_CACHE_MB=""
    )


def _one(folder):
    simulate(1, 0)[0].to_csv(folder / "one.csv", index=False)
    return folder / "one.csv"


def _loglik(summary):
    return [float(re.search(r"(?i)log.likelihood\W+?(-[\d,]+\.\d+)", summary)[1].replace(",", ""))]


def orange_juice(folder):
    JUICE.stat()

    def run(repeat):
        printed = _fit("orange_juice", JUICE, folder / str(repeat), "--json")
        return [series["loglik"] for series in json.loads(printed)["series"]]

    return run


def orange_juice_statsmodels(_):
    return lambda _: [s["loglik"] for s in json.loads(_output(__name__, "orange_juice", JUICE))]


def first_run(folder):
    path = _one(folder)
    return lambda repeat: _loglik(_fit("simulated", path, folder / str(repeat), "--verbose"))


def second_run(folder):
    path = _one(folder)
    return lambda _: _loglik(_fit("simulated", path, folder / "cache", "--verbose"))


def one_statsmodels(folder):
    return lambda _: _loglik(_output(__name__, "simulated", folder / "one.csv"))


def script(name, path):
    import pandas as pd

    from benchmarks.peers import carry_over

    job = JOBS[name]
    fits = (carry_over(job, rows) for _, rows in pd.read_csv(path).groupby(job.by))
    if name == "simulated":
        print(next(fits).summary())
    else:
        found = [{"loglik": f.llf, "params": list(f.params), "se": list(f.bse)} for f in fits]
        print(json.dumps(found))


if __name__ == "__main__":
    script(*sys.argv[1:])
