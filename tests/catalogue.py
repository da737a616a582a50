"""Every model of the catalogue with true parameters, and simulated data from each."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from dynmkt import models as m

STAGES = {"cognition": ["aware", "recall"], "affect": ["liking"], "experience": ["bought"]}


class Case(NamedTuple):
    """`first` is the first state, where the model's start is diffuse."""

    model: Any
    truth: dict
    first: Any = None


def structural(*blocks, **options):
    return m.Structural(y="sales", blocks=blocks, **options)


def hierarchy(form, order="ECA"):
    model = m.Hierarchy(y="sales", media="tv", form=form, order=order, **STAGES)

    def value(name):
        kind, _, rest = name.partition("[")
        a, _, b = rest.rstrip("]").partition(",")
        link = 0.3 if a == b else 0.15 if b == "sales" else 0.25 if form[0] == "v" else 0.6
        known = {"intercept": 5, "effect": 0.3, "shock_var": 1, "obs_var": 0.3, "offset": 2}
        return (known | {"ar1": link, "loading": 0.8 * (b == "cognition")})[kind]

    return Case(model, {p.name: value(p.name) for p in model.parameters()}, [12] * 4)


_NOISE = {"obs_var": 4, "state_var": 2}
_VAR = {"intercept[sales]": 10, "intercept[visits]": 5, "effect[sales,tv]": 0.5}
_VAR |= {"effect[visits,tv]": 1, "ar1[sales,sales]": 0.5, "ar1[sales,visits]": 0.3}
_VAR |= {"ar1[visits,sales]": -0.1, "ar1[visits,visits]": 0.6}
_SHOCKS = {"shock_var[sales]": 4, "shock_var[visits]": 2, "shock[visits,sales]": 0.4}
_MA = {"ma1[sales,sales]": 0.4, "ma1[sales,visits]": 0, "ma1[visits,sales]": 0.2}
_MA |= {"ma1[visits,visits]": 0.3}
_PAIR = {"y": ["sales", "visits"], "media": "tv"}

CASES = {
    "level": Case(
        structural(m.Level(), controls="price"), {"level_var": 1, "obs_var": 4, "price": -3}, [100]
    ),
    "damped_trend": Case(
        structural(m.Trend(damped=True)),
        {"level_var": 1, "slope_var": 0.5, "damping": 0.8, "obs_var": 2},
        [100, 0],
    ),
    "dummy_season": Case(
        structural(m.Level(), m.Season(4)),
        {"level_var": 1, "season_var": 0.5, "obs_var": 2},
        [100, 5, -3, 1],
    ),
    "two_seasons": Case(
        structural(m.Level(), m.Season(52.18, 1), m.Season(4, 1)),
        {"level_var": 0.2, "season_var[52.18]": 0.3, "season_var[4]": 0.2, "obs_var": 2},
        [100, 5, 3, 2, -2],
    ),
    "cycle": Case(
        structural(m.Cycle((5, 40))),
        {"intercept": 50, "cycle_var": 20, "cycle_damping": 0.93, "cycle_period": 14, "obs_var": 2},
    ),
    "arma": Case(
        structural(m.ARIMA(1, 0, 1), m.Regression("tv"), media="tv"),
        {"intercept": 50, "ar1": 0.6, "ma1": 0.3, "error_var": 4, "tv": 1},
    ),
    "seasonal_arima": Case(
        structural(m.ARIMA(1, 1, 0, seasonal=(0, 0, 1, 4))),
        {"ar1": 0.4, "sma1": -0.5, "error_var": 4},
        [0, 0, 0, 0, 0, 200],
    ),
    "goodwill_by_channel": Case(
        structural(m.Level(), m.Goodwill(["tv", "radio"], shared=False)),
        {"level_var": 0.3, "obs_var": 4, "tv": 1, "radio": 1.5, "start[tv]": 20, "start[radio]": 5}
        | {"carryover[tv]": 0.8, "carryover[radio]": 0.3},
        [100, 20, 5],
    ),
    "random_walk_effect": Case(
        structural(m.Goodwill("tv", varying="random_walk")),
        {"intercept": 50, "drift_var[tv]": 0.002, "carryover": 0.6, "start": 15, "obs_var": 4},
        [15, 2],
    ),
    "spline_effect": Case(
        structural(m.Regression("tv", varying="spline"), media="tv"),
        {"intercept": 100, "drift_var[tv]": 1e-5, "obs_var": 4},
        [2, 2],
    ),
    "cyclic_effect": Case(
        structural(m.Regression("tv", varying="cycle", period=(5, 40)), media="tv"),
        {"intercept": 50, "tv": 2, "obs_var": 2, "cycle_var[tv]": 0.4}
        | {"cycle_damping[tv]": 0.95, "cycle_period[tv]": 14},
    ),
    "driven_effect": Case(
        structural(m.Goodwill("tv", driver="price")),
        {"intercept": 50, "tv": 2, "driver[tv]": -0.8, "carryover": 0.6, "start": 15}
        | {"price": -3, "obs_var": 4},
    ),
    "awareness": Case(
        m.Awareness(y="sales", media="tv"), {"tv": 0.1, "carryover": 0.8} | _NOISE, [30]
    ),
    "synergy": Case(
        m.Synergy(y="sales", media=["tv", "radio"]),
        {"intercept": 10, "tv": 0.5, "radio": 0.3, "synergy[tv,radio]": 0.05, "carryover": 0.7}
        | _NOISE,
        [60],
    ),
    "delayed_forgetting": Case(
        m.DelayedForgetting(y="sales", media="tv", delay=2),
        {"intercept": 10, "tv": 1, "decay": 0.25} | _NOISE,
        [60, 0, 0],
    ),
    "continuous": Case(
        m.ContinuousGoodwill(y="sales", media="tv"),
        {"intercept": 10, "tv": 1, "decay": 0.3} | _NOISE,
        [50],
    ),
    "varx": Case(m.VARMAX(**_PAIR), _VAR | _SHOCKS, [36, 18]),
    "varmax": Case(m.VARMAX(**_PAIR, q=1), _VAR | _MA | _SHOCKS, [36, 18, 0, 0]),
    "drifting_var": Case(
        m.DriftingVAR(y="sales", media="tv"),
        {"shock_var[sales]": 2, "level_var[sales]": 0.1, "ar_var[sales]": 1e-5}
        | {"drift_var[sales,tv]": 0.003},
        [55, 50, 0.4, 1],
    ),
    "factor": Case(
        m.DynamicFactor(y=["sales", "visits", "searches"], media="tv"),
        {"intercept[factor1]": 10, "effect[factor1,tv]": 0.5, "ar1[factor1,factor1]": 0.7}
        | {"shock_var[factor1]": 2, "loading[visits,factor1]": 2, "loading[searches,factor1]": 0.5}
        | {"offset[visits]": 5, "offset[searches]": 20}
        | {"obs_var[sales]": 2, "obs_var[visits]": 5, "obs_var[searches]": 1},
        [43],
    ),
    **{form: hierarchy(form) for form in ("classical", "vakratsas_ambler", "integrated")},
    "regimes": Case(
        m.MarkovSwitching(y="sales", media="tv"),
        {"offset[1]": -4, "carryover[1]": 0.3, "effect[1,tv]": 0.2, "obs_var": 2}
        | {"offset[2]": -2, "carryover[2]": 0.6, "effect[2,tv]": 1.0}
        | {"switch[1,2]": 0.08, "switch[2,1]": 0.12},
        [50],
    ),
}


@functools.cache
def _simulator(model, periods):
    def one(truth, first, key, columns):
        means = {name: values.mean() for name, values in columns.items()}
        inputs = m.Inputs(np.arange(float(periods)), columns, means=means | {"sales": 50.0})
        return model.engine.simulate(model.system(truth, inputs), key, periods, first).observations

    return jax.jit(one)


def simulate(case, seed=0, periods=108):
    """One series from the model's own simulator."""
    rng = np.random.default_rng(seed)
    columns = {
        "tv": rng.gamma(4, 25, periods) * (rng.random(periods) < 0.6),
        "radio": rng.gamma(2, 40, periods),
        "price": rng.normal(5, 0.5, periods),
        "gap": rng.gamma(3, 1 / 3, periods),
    }
    truth = {name: float(value) for name, value in case.truth.items()}
    first = None if case.first is None else np.array(case.first, float)
    with jax.enable_x64(True):
        y = _simulator(case.model, periods)(truth, first, jax.random.key(seed), columns)
    week = pd.date_range("2022-01-03", periods=periods, freq="7D")
    outcomes = dict(zip(case.model.outcomes, np.asarray(y).T, strict=True))
    return pd.DataFrame({"region": f"R{seed}", "week": week, **outcomes, **columns})


def panel(case, count, periods=108):
    return pd.concat([simulate(case, seed, periods) for seed in range(count)], ignore_index=True)
