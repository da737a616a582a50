import gc
import os

import jax
import pytest
from hypothesis import settings

from dynmkt.systems import programs

# The tests' time goes on compiling, which these flags cut by three quarters. Tests that start a
# process of their own drop them, and `make examples` sets none, since they slow long runs.
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=0 "
    "--xla_llvm_disable_expensive_passes=true --xla_cpu_parallel_codegen_split_count=1",
)
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(100_000, 50, 100)  # tracing makes many objects, and little waste

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture
def x64():
    """Double precision, with JAX's strict rules on types and ranks."""
    with (
        jax.enable_x64(True),
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
    ):
        yield


@pytest.fixture
def compilations():
    """A list that grows by one with every program that XLA compiles."""
    events = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            events.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture(autouse=True)
def forget_programs(request):
    """A process can map only so many compiled programs, and the slow tests share none."""
    yield
    if any(map(request.node.get_closest_marker, ("slow", "examples"))):
        programs.forget()
        jax.clear_caches()


@pytest.fixture(autouse=True)
def no_cache(monkeypatch):
    """Commands leave the user's cache of programs alone."""
    monkeypatch.setenv("DYNMKT_CACHE_MB", "0")
