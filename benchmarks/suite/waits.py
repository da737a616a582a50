"""Commands that people wait for, each run in a new process, here and in the last release.

For each command `plan`, the sides are `plan`, `plan_again`, `plan_released` and
`plan_again_released`. Those with `again` keep one cache, and the others start with an empty one.
"""

import json
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from benchmarks.jobs import SHARED, retailer

ROOT, RELEASE = Path(__file__).resolve().parents[2], "54af2f1"
WEAROUT = """
import sys, dynmkt as dm
from tests import themes
market = themes.market(int(sys.argv[1]))
row = dm.sample(themes.model(), market, fixed={"potency": 1}).series.iloc[0]
print([float(row["divergences"]), float(row["ess"])])
"""


def _python(checkout, cache, *arguments):
    env = os.environ | {"DYNMKT_CACHE_DIR": str(cache), "DYNMKT_CACHE_MB": "", "PYTHONPATH": ""}
    command = [sys.executable, *map(str, arguments)]
    return subprocess.check_output(command, cwd=checkout, env=env, stderr=subprocess.DEVNULL)


def _released(folder):
    (checkout := folder / "release").mkdir()
    archive = subprocess.check_output(["git", "archive", RELEASE, "dynmkt", "tests"], cwd=ROOT)
    subprocess.run(["tar", "x"], input=archive, cwd=checkout, check=True)
    subprocess.run([sys.executable, "-m", "compileall", "-q", checkout], check=True)
    return checkout


def _mix_flags():
    job = retailer()
    media, controls = ",".join(job["media"]), ",".join(job["controls"])
    return job["path"], "--y=sales", f"--media={media}", f"--controls={controls}", "--quick"


def quick_mix(folder):
    command = "-m", "dynmkt", "mix", *_mix_flags(), "--money=mdsp_*", "--out", folder / "mix"
    return lambda _: len(_python(ROOT, folder / "cache", *command))


def _plan(python, folder):
    """The same budget for the next 13 weeks, from a quick mix that each side has saved."""
    script = (
        "import dynmkt as dm; from benchmarks.jobs import retailer; job = retailer(); "
        "model = dm.models.MarketingMix('sales', media=job['media'], controls=job['controls'], "
        "money=True); dm.sample(model, job['path'], method='laplace').save(sys.argv[1])"
    )
    saved = folder / "mix.dynmkt"
    python("-c", f"import sys; sys.path.append({str(ROOT)!r}); {script}", saved)
    return lambda _: len(python("-m", "dynmkt", "plan", saved, "--reallocate", "--periods=13"))


def _diffusion(python, folder):
    flags = "--y=units_millions", "--json", "--out", folder / "diffusion"
    command = "-m", "dynmkt", "diffusion", SHARED / "data" / "iphone_quarterly.csv", *flags
    return lambda _: [json.loads(python(*command))["series"][0]["loglik"]]


def _wearout(python, _):
    return lambda repeat: json.loads(python("-c", WEAROUT, repeat))


def _side(command, again, released, folder):
    checkout, own = _released(folder) if released else ROOT, Path(tempfile.mkdtemp(dir=folder))

    def python(*arguments):
        cache = own / "cache" if again else tempfile.mkdtemp(dir=own)
        return _python(checkout, cache, *arguments)

    return command(python, own)


def __getattr__(name):
    commands = {"plan": _plan, "diffusion": _diffusion, "wearout": _wearout}
    if (command := commands.get(name.partition("_")[0])) is None:
        raise AttributeError(name)
    return partial(_side, command, "_again" in name, name.endswith("_released"))
