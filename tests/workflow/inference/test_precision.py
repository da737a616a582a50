"""Sales near 5e8 with noise of 10, which float32 holds in steps of 32. Data are simulated."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dynmkt as dm
from tests.markets import fit, market

pytestmark = pytest.mark.filterwarnings("ignore::dynmkt.DataWarning")
LEVEL = 5e8
NUMBERS = ["sales", "tv", "radio", "price"]


def answers(dtype, level=LEVEL, **options):
    """The estimates, forecast and plan for a table of this type, with its level taken off."""
    data = market()
    data = data.assign(sales=data["sales"] + LEVEL).astype(dict.fromkeys(NUMBERS, dtype))
    if level != LEVEL:
        data["sales"] = data["sales"].astype(float) - (LEVEL - level)
    result = fit(data, **options)
    plan = dm.plan(result, budget=800, periods=4)
    return [
        *result.params[["estimate", "se"]][1:].to_numpy().ravel(),  # the intercept has the level
        *(result.forecast(periods=2).to_numpy().ravel() - level),
        *plan.spend.to_numpy().ravel(),
        plan.totals["outcome"] - 4 * level,
        plan.totals["gain"],
    ]


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_fit_its_forecast_and_its_plan_equal_those_at_a_low_level(dtype):
    assert_allclose(answers(dtype), answers(dtype, level=0), rtol=1e-4)


@pytest.mark.parametrize("level", [0, 5e6, 5e7, 5e8, 5e9, 5e10])
def test_the_risk_of_a_plan_is_right_or_is_said_to_be_spoilt_by_rounding(level):
    data = market()
    low, high = (
        dm.plan(fit(data.assign(sales=data["sales"] + shift)), budget=800, periods=4)
        for shift in (0, level)
    )
    is_noted = "Subtract a constant from the outcome" in " ".join(high.notes)
    assert is_noted == (level >= LEVEL)
    assert is_noted or high.totals["sd"] == pytest.approx(low.totals["sd"], rel=1e-4)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_single_precision_refuses_and_says_what_to_do(dtype):
    with pytest.raises(dm.InputError, match="use float64"):
        answers(dtype, precision="float32")


@pytest.mark.slow
@pytest.mark.parametrize(
    "imports", ["import jax; jax.numpy.ones(1); import dynmkt", "import dynmkt; import jax"]
)
def test_a_new_process_with_jax_defaults_agrees_and_keeps_them(imports):
    code = f"""{imports}
import json
from tests.workflow.inference.test_precision import answers
print(json.dumps([answers("float64"), answers("float32")]))
assert not jax.config.jax_enable_x64 and jax.numpy.ones(1).dtype == "float32"
"""
    env = {k: v for k, v in os.environ.items() if not k.startswith(("XLA_", "JAX_"))}
    root = Path(__file__).parents[3]
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, env=env, cwd=root)
    assert done.returncode == 0, done.stderr.decode()
    expected = [answers(dtype, level=0) for dtype in (np.float64, np.float32)]
    assert_allclose(json.loads(done.stdout), expected, rtol=1e-4)
