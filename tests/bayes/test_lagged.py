"""The lagged form with Student-t errors, against a sampler that shares no code with ours."""

import jax
import numpy as np
import pytest
from scipy import signal

from dynmkt import models as m
from dynmkt.bayes.diagnostics.convergence import measure
from dynmkt.bayes.mcmc import chains
from dynmkt.bayes.target import Target
from dynmkt.estimation.problem import Series
from tests.bayes import lagged


@pytest.mark.thorough
def test_the_posterior_is_that_of_an_independent_sampler(x64):
    """The series has two outliers, and the first is in the period whose error starts the state."""
    rng, periods = np.random.default_rng(0), 20
    columns = {name: rng.gamma(2, 1, (1, periods)) for name in ("tv", "price")}
    errors = rng.normal(size=periods) + 7 * np.isin(np.arange(periods), [0, 11])
    y = signal.lfilter([1], [1, -0.6], columns["tv"] - columns["tv"][0, 0] + errors)

    model = m.BSTS("sales", media="tv", controls="price", form="lagged", lag=0)
    target = Target(model, (), lagged.priors(model, True), lagged.INFORMATION, m.StudentT())
    series = Series(y[..., None], m.Inputs(np.arange(float(periods))[None], columns), {})
    chance, schedule = np.where(target.in_slab, 0.5, 1)[None], chains.Schedule(draws=2000)
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        draws = chains.run(target, series, 0 * series.y, chance, [[0]], schedule)
    ours = np.dstack([draws.params[0], draws.tail_shape[0]])

    copies = {name: x.repeat(32, axis=0) for name, x in columns.items()}
    by_name = lagged.sample(y.repeat(32, axis=0), copies, 1000, rng)
    theirs = np.dstack([by_name[name] for name in (*target.problem.names, "nu")])
    centre = theirs.mean(axis=(0, 1))
    for moment in (lambda x: x, lambda x: np.abs(x - centre)):
        first, second = moment(ours), moment(theirs)
        error = np.hypot(measure(first)["mcse"], measure(second)["mcse"])
        assert (np.abs(first.mean(axis=(0, 1)) - second.mean(axis=(0, 1))) < 4 * error).all()
