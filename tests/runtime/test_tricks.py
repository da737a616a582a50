"""Each speed trick works on this JAX, agrees with its fallback, and never falls back in silence."""

import functools
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from dynmkt import InputError, LinearGaussian, filters
from dynmkt.cli import main, speed
from dynmkt.runtime import compiling, last_axis, programs, tricks
from dynmkt.runtime.batch_map import batch_map
from dynmkt.runtime.compiling import Style
from dynmkt.runtime.tricks import FallbackWarning, Trick
from dynmkt.systems import Sparse

pytestmark = [pytest.mark.core, pytest.mark.usefixtures("own_programs")]
EVERY = Style(fused=True, last_axis=True, fast_compile=True)
one_kernel = pytest.mark.skipif(
    Trick.ONE_KERNEL.needless, reason="This JAX does not use the trick."
)


def trend(_, variance, y):
    """A level and a season of seven periods, which are enough states for the sparse steps."""
    eye, T = jnp.eye(7), np.eye(7, k=-1)
    T[0, 0], T[1, 0], T[1, 1:] = 1, 0, -1
    transition = Sparse(jnp.asarray(T, float), T != 0)
    design = eye[:1] + eye[1:2]
    system = LinearGaussian(transition=transition, design=design, state_cov=eye, obs_cov=variance)
    return filters.loglik(system, y)


def logliks():
    """The second series stays diffuse long after the others, so they differ on what to skip."""
    y = np.sin(np.arange(3 * 40.0)).reshape(3, 40)
    y[1, 1:30] = np.nan
    programs.forget()
    with jax.enable_x64(True):
        return batch_map(trend, None, np.array([0.5, 1, 2]), y, size=3, style=EVERY)


def doubled(_, x):
    return jax.lax.scan(lambda total, term: (total + 2 * term, None), x[0] * 0, x)[0]


def check_doubled():
    programs.forget()
    x = np.arange(6, dtype=np.float32).reshape(2, 3)
    assert batch_map(doubled, None, x, size=2, style=EVERY).tolist() == [6, 24]


def about():
    lines = (line.strip().partition(": ") for line in speed.describe())
    return {name: status for name, _, status in lines}


@pytest.fixture
def new_trials(monkeypatch):
    """XLA is asked again what it can do, and the answers are forgotten after the test."""
    for name in ("obstacle", "xla_options"):
        monkeypatch.setattr(compiling, name, functools.cache(getattr(compiling, name).__wrapped__))


def test_the_tricks_agree_with_their_fallbacks_and_can_be_switched_off(monkeypatch):
    lowered, lower = [], programs.lower
    monkeypatch.setattr(programs, "lower", lambda *a: lowered.append(lower(*a)) or lowered[-1])
    fast = logliks()
    monkeypatch.setenv("DYNMKT_DISABLE", "all")
    monkeypatch.setattr(last_axis, "_Walk", None)
    np.testing.assert_allclose(logliks(), fast, rtol=1e-12)
    assert np.isfinite(fast).all()
    on, off = lowered
    assert on.options and not off.options
    assert on.fused != Trick.ONE_KERNEL.needless and not off.fused
    with_tricks, without = (program.lowered.as_text() for program in lowered)
    assert with_tricks.count("stablehlo.case") > without.count("stablehlo.case")
    assert ("bitcast_convert" in with_tricks) != Trick.VECTOR_LOG.needless
    assert "bitcast_convert" not in without


def test_about_finds_every_trick_active_that_this_xla_offers(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("DYNMKT_CACHE_MB", "1")
    monkeypatch.setenv("DYNMKT_CACHE_DIR", str(tmp_path / "cache"))
    assert main(["about"]) == 0
    printed = capsys.readouterr().out
    for trick in set(Trick) - {Trick.LEGACY_CODEGEN}:
        assert f"{trick}: {'off. JAX' if trick.needless else 'active.'}" in printed
    legacy = "active." if compiling.xla_options(Trick.LEGACY_CODEGEN) else "off. The XLA of JAX"
    assert f"legacy_codegen: {legacy}" in printed
    assert str(tmp_path / "cache") in printed


def test_about_says_who_switched_a_trick_off(monkeypatch):
    monkeypatch.setenv("DYNMKT_DISABLE", "batch_skip, vmap_last_axis")
    statuses = about()
    assert statuses["batch_skip"] == "off. DYNMKT_DISABLE switches it off."
    assert statuses["vmap_last_axis"] == statuses["batch_skip"]
    assert statuses["disk_cache"] == "off. DYNMKT_CACHE_MB is 0."
    assert statuses["fast_compile"].startswith("active")


def test_a_trick_is_off_from_the_release_that_makes_it_needless(monkeypatch):
    major, minor, *_ = jax.__version_info__
    monkeypatch.setitem(tricks.NEEDLESS_FROM, Trick.BATCH_SKIP, (major, minor + 1))
    assert Trick.BATCH_SKIP.enabled
    monkeypatch.setitem(tricks.NEEDLESS_FROM, Trick.BATCH_SKIP, (major, minor))
    assert not Trick.BATCH_SKIP.enabled
    assert about()["batch_skip"] == f"off. JAX {jax.__version__} is as fast without it."


def test_an_unknown_trick_is_refused_by_name(monkeypatch):
    monkeypatch.setenv("DYNMKT_DISABLE", "one_kernal")
    with pytest.raises(InputError, match="Did you mean 'one_kernel'"):
        tricks.disabled()
    assert main(["about"]) == 2


def test_a_scan_that_jax_describes_anew_falls_back_openly(monkeypatch):
    monkeypatch.setattr(last_axis, "_carried", lambda eqn: eqn.params["renamed"])
    with pytest.warns(FallbackWarning, match="vmap_last_axis.*KeyError..renamed"):
        check_doubled()
    assert about()["vmap_last_axis"].startswith("off. It failed on JAX")


@pytest.mark.usefixtures("new_trials")
@pytest.mark.parametrize(
    "trick", [Trick.FAST_COMPILE, pytest.param(Trick.ONE_KERNEL, marks=one_kernel)]
)
def test_an_option_that_xla_has_dropped_falls_back_openly(trick, monkeypatch):
    monkeypatch.setitem(compiling._OPTIONS, trick, [("xla_dropped", 0)])
    with pytest.warns(FallbackWarning, match=f"{trick}.*no option xla_dropped"):
        check_doubled()


@one_kernel
@pytest.mark.usefixtures("new_trials")
def test_a_request_for_one_kernel_that_xla_ignores_falls_back_openly(monkeypatch):
    monkeypatch.setattr("jax.experimental.xla_metadata.set_xla_metadata", lambda x, **_: x)
    with pytest.warns(FallbackWarning, match="ignores the request for one kernel"):
        check_doubled()


@one_kernel
def test_a_program_that_cannot_be_one_kernel_falls_back_openly(monkeypatch):
    def refusing(*arguments):
        program = compiling.lower(*arguments)
        return program._replace(options={"xla_refused": 0}) if program.fused else program

    monkeypatch.setattr(programs, "lower", refusing)
    with pytest.warns(FallbackWarning, match="could not compile doubled"):
        check_doubled()


def test_without_the_internals_of_equinox_a_filter_falls_back_openly(monkeypatch):
    monkeypatch.setitem(sys.modules, "equinox.internal", None)
    with pytest.warns(FallbackWarning, match="batch_skip.*Equinox"):
        jax.eval_shape(functools.partial(trend, None), 1.0, np.ones(5, np.float32))
    assert about()["batch_skip"].startswith("off. This release of Equinox")
