import functools
import gc
import os
import subprocess
import sys
from pathlib import Path

import jax
import psutil
import pytest
from hypothesis import settings

from dynmkt.runtime import programs

# The tests' time goes on compiling, which these flags cut by three quarters. Tests that start a
# process of their own drop them, and `make examples` sets none, since they slow long runs.
# XLA aborts the process on a flag that it does not know, so another process picks out the rest.
KNOWN_FLAGS = """
import contextlib, jax
for name, value in {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 0,
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_parallel_codegen_split_count": 1,
}.items():
    with contextlib.suppress(jax.errors.JaxRuntimeError):
        jax.jit(lambda: 0).lower().compile({name: value})
        print(f"--{name}={value}".lower(), end=" ")
"""
if "XLA_FLAGS" not in os.environ:
    os.environ["XLA_FLAGS"] = subprocess.check_output(
        [sys.executable, "-c", KNOWN_FLAGS], text=True
    )
jax.config.update("jax_traceback_in_locations_limit", 0)
os.environ["DYNMKT_CACHE_MB"] = "0"  # The tests leave the user's cache of programs alone.
gc.set_threshold(100_000, 50, 100)  # tracing makes many objects, and little waste

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


def pytest_configure(config):
    """A speed trick that falls back fails the test, unless the test expects it."""
    config.addinivalue_line("filterwarnings", "error::dynmkt.runtime.tricks.FallbackWarning")


@pytest.fixture
def x64():
    """Double precision, with JAX's strict rules on types and ranks."""
    with (
        jax.enable_x64(True),
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
    ):
        yield


@pytest.fixture(scope="session")
def compilation_log():
    """One listener serves every test, since JAX 0.8.0 has no public way to remove one."""
    events = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            events.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    return events


@pytest.fixture
def compilations(compilation_log):
    """A list that grows by one with every program that XLA compiles."""
    compilation_log.clear()
    return compilation_log


@pytest.fixture
def own_programs(monkeypatch):
    """The test may forget its programs, and spares those that other tests share."""
    monkeypatch.setattr(programs, "_compile", functools.lru_cache(programs._compile.__wrapped__))


@pytest.fixture
def shared_programs(monkeypatch, tmp_path_factory):
    """The demos and most pages fit the same two models, so all workers share one disk cache."""
    folder = tmp_path_factory.getbasetemp()
    folder = folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder
    monkeypatch.setenv("DYNMKT_CACHE_DIR", str(folder / "programs"))
    monkeypatch.setenv("DYNMKT_CACHE_MB", "2000")


@pytest.fixture(autouse=True)
def bounded_programs(request):
    """Linux gives a process 65,530 memory maps, and each compiled program takes many. The costly
    tests share their programs until half of those maps, or 5 GB, are in use.
    """
    yield
    if any(map(request.node.get_closest_marker, ("thorough", "slow", "examples"))):
        maps = Path("/proc/self/maps")
        crowded = maps.exists() and maps.read_bytes().count(b"\n") > 32_000
        if crowded or psutil.Process().memory_info().rss > 5e9:
            programs.forget()
            jax.clear_caches()
