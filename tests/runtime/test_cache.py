"""The disk cache of compiled programs, when it is damaged, shared, or beside JAX's own."""

import os
import shutil
import subprocess
import sys

import jax
import numpy as np
import pytest
from jax.experimental import serialize_executable
from jax.experimental.compilation_cache.compilation_cache import reset_cache

from dynmkt.forecasting.prediction import regressors
from dynmkt.models import Inputs, NerloveArrow
from dynmkt.runtime import cache, compiling, programs
from dynmkt.runtime.batch_map import batch_map
from dynmkt.runtime.tricks import FallbackWarning, Trick

pytestmark = [pytest.mark.core, pytest.mark.usefixtures("own_programs")]
MEGABYTE = 2**20


def scaled(factor, x):
    return {"scaled": factor * x}


def check(factor=2):
    """Run a program as a new process would, and check its result."""
    programs.forget()
    x = np.arange(5, dtype=np.float32)
    np.testing.assert_array_equal(batch_map(scaled, factor, x, size=2)["scaled"], factor * x)


@pytest.fixture
def entry(tmp_path):
    """The file of the one program in a cache that is in use."""
    with cache.using(tmp_path / "cache", MEGABYTE):
        check()
        (path,) = (tmp_path / "cache").iterdir()
        yield path


def test_a_stored_program_is_found_by_its_request(entry, compilations):
    check()
    assert not compilations
    check(3)
    assert len(compilations) == 1


def test_a_switched_off_trick_is_part_of_the_request(entry, monkeypatch):
    monkeypatch.setenv("DYNMKT_DISABLE", "vector_log")
    check()
    assert len(list(entry.parent.iterdir())) == 2


@pytest.mark.parametrize(
    "damage",
    [lambda b: b"", lambda b: b[:-9], lambda b: b[:500] + bytes([b[500] ^ 1]) + b[501:]],
    ids=["empty", "cut short", "one bit"],
)
def test_a_damaged_program_is_replaced(entry, damage, compilations):
    entry.write_bytes(damage(entry.read_bytes()))
    with pytest.warns(FallbackWarning, match="is damaged .its checksum is wrong"):
        check()
    check()
    assert len(compilations) == 1


def test_a_program_under_the_name_of_another_is_replaced(entry):
    check(3)
    (other,) = set(entry.parent.iterdir()) - {entry}
    shutil.copy(other, entry)
    with pytest.warns(FallbackWarning, match="holds another program"):
        check()


def fail(*arguments, **options):
    raise jax.errors.JaxRuntimeError("NOT_FOUND: Function not found")


@pytest.mark.parametrize("load", [fail, lambda *a, **k: fail], ids=["loading", "running"])
def test_a_program_that_fails_is_compiled_once_and_replaced(entry, load, compilations, monkeypatch):
    before = entry.stat().st_ino
    with monkeypatch.context() as patch, pytest.warns(FallbackWarning, match="NOT_FOUND"):
        patch.setattr(serialize_executable, "deserialize_and_load", load)
        check()
    assert entry.stat().st_ino != before
    check()
    assert len(compilations) == 1


@pytest.fixture
def jax_cache(tmp_path):
    """The folder of JAX's own cache, which keeps every program."""
    compiling.xla_options(Trick.LEGACY_CODEGEN)  # Its trial program is not one of those counted.
    settings = {
        "jax_compilation_cache_dir": str(tmp_path / "jax"),
        "jax_persistent_cache_min_compile_time_secs": 0,
    }
    before = {name: jax.config.values[name] for name in settings}

    def update(values):
        for name, value in values.items():
            jax.config.update(name, value)
        reset_cache()

    update(settings)
    yield tmp_path / "jax"
    update(before)


def test_a_program_in_the_cache_of_jax_does_not_spoil_this_one(jax_cache, tmp_path, compilations):
    check()
    stored = set(jax_cache.iterdir())
    assert stored
    for expected in (1, 0):
        compilations.clear()
        with cache.using(tmp_path / "cache", MEGABYTE):
            check()
        assert len(compilations) == expected
    check(3)
    assert set(jax_cache.iterdir()) > stored


def test_the_cache_is_bounded_and_removes_only_its_own_files(entry):
    folder, size = entry.parent, entry.stat().st_size
    others = [folder / name for name in ("a.txt", "tv.program", "a.partial", "0" * 64 + ".program")]
    abandoned, unfinished = (folder / f"{entry.name}.{digit * 32}.partial" for digit in "01")
    for path in (*others, abandoned):
        path.write_bytes(b"x" * MEGABYTE)
        os.utime(path, (0, 0))
    unfinished.touch()
    with cache.using(folder, int(2.5 * size)):
        for factor in range(3, 7):
            check(factor)
    left = set(folder.iterdir())
    assert left > {*others, unfinished}
    assert len(left - {*others, unfinished}) == 2
    assert not left & {entry, abandoned}


SHARING = """
import sys, warnings
from pathlib import Path
from tests.runtime.test_cache import FallbackWarning, cache, check

warnings.simplefilter("error", FallbackWarning)
with cache.using(Path(sys.argv[1]), int(sys.argv[2])):
    print(flush=True)
    sys.stdin.read()
    for factor in [2, 3, 2, 4, 2, 5] * 3:
        check(factor)
"""


def test_processes_share_a_cache_that_is_too_small_for_them(entry, request):
    limit = int(2.5 * entry.stat().st_size)
    command = [sys.executable, "-c", SHARING, entry.parent, str(limit)]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    workers = [subprocess.Popen(command, cwd=request.config.rootpath, **pipes) for _ in range(2)]
    for worker in workers:  # They start work together, once both have loaded JAX.
        worker.stdout.readline()
    for worker in workers:
        worker.stdin.close()
    assert [worker.wait(300) for worker in workers] == [0, 0]
    assert {path.suffix for path in entry.parent.iterdir()} == {".program"}
    assert sum(path.stat().st_size for path in entry.parent.iterdir()) <= limit


PRIORS = """
import pathlib, sys
import numpy as np
from numpyro.distributions import Gamma
from dynmkt.runtime import cache
from dynmkt.runtime.batch_map import call

def doubled(_, prior):
    return prior.mean, Gamma(2 * prior.concentration, prior.rate, validate_args=False)

doubled.__module__ = "dynmkt"  # so that it is found by its request, and is not traced

with cache.using(pathlib.Path(sys.argv[1]), 2**20):
    mean, prior = call(doubled, None, Gamma(np.float32(6), np.float32(2), validate_args=False))
fields = [f for f in Gamma.gather_pytree_data_fields() if f in ("concentration", "rate")]
print(fields[0], float(mean), float(prior.concentration), float(prior.rate))
"""


def test_a_stored_program_reads_a_prior_whatever_order_numpyro_lists_its_fields_in(tmp_path):
    """That order follows the process's hash seed, so seeds are tried until both orders are met."""
    firsts = set()
    for seed in range(6):
        command = [sys.executable, "-c", PRIORS, tmp_path / "cache"]
        printed = subprocess.check_output(command, env=os.environ | {"PYTHONHASHSEED": str(seed)})
        first, *figures = printed.split()
        assert list(map(float, figures)) == [3, 12, 2]
        if len(firsts := firsts | {first}) == 2:
            break
    assert len(list((tmp_path / "cache").iterdir())) == 1


def test_a_folder_that_cannot_serve_is_named_and_not_used(tmp_path):
    (tmp_path / "file").touch()
    (tmp_path / "open").mkdir()
    (tmp_path / "open").chmod(0o777)
    for name, message in (("file/cache", "cannot be made"), ("open", "Other users")):
        with pytest.warns(FallbackWarning, match=message), cache.using(tmp_path / name, MEGABYTE):
            check()
    with pytest.warns(FallbackWarning, match="could not be stored"):
        with cache.using(tmp_path / "gone", MEGABYTE):
            (tmp_path / "gone").rmdir()
            check()
        assert cache.active() is None
    assert not list(tmp_path.rglob("*.program*"))


def test_without_user_ids_only_a_folder_in_the_profile_is_trusted(tmp_path, monkeypatch):
    """Windows has no `os.getuid`."""
    monkeypatch.delattr(os, "getuid", raising=False)
    monkeypatch.delenv("LOCALAPPDATA", raising=False)
    monkeypatch.setenv("USERPROFILE", str(tmp_path / "ann"))
    assert cache.obstacle(tmp_path / "ann" / "cache") is None
    for outside in ("public", "anne", "ann/../public"):
        assert "Other users" in cache.obstacle(tmp_path / outside)


@pytest.fixture
def users_folder(tmp_path, monkeypatch):
    """The cache is on, as it is for a user who calls dynmkt from Python."""
    compiling.xla_options(Trick.LEGACY_CODEGEN)  # Its trial program is not one of those counted.
    monkeypatch.delenv("DYNMKT_CACHE_MB")
    monkeypatch.setenv("DYNMKT_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


def test_a_python_call_neither_traces_nor_compiles_a_stored_program(users_folder, monkeypatch):
    model, settings = NerloveArrow("sales", media="tv"), dict(jax.config.values)
    inputs = Inputs(np.zeros((1, 3), np.float32), {"tv": np.float32([[1, 4, 9]])})
    for _ in range(2):
        programs.forget()
        assert batch_map(regressors, model, inputs, size=1).ravel().tolist() == [1, 2, 3]
        monkeypatch.setattr(programs, "_trace", fail)
    assert len(list(users_folder.iterdir())) == 1
    assert dict(jax.config.values) == settings


def test_a_users_edited_model_never_gets_the_stored_program(users_folder, compilations):
    inputs = Inputs(np.zeros((1, 3), np.float32), {"tv": np.float32([[1, 4, 9]])})
    for factor, compiled in ((2, 1), (3, 2), (2, 2)):

        class Mine(NerloveArrow):
            def regressors(self, inputs, factor=factor):
                return {"tv": factor * inputs["tv"]}

        programs.forget()
        assert batch_map(regressors, Mine("sales", media="tv"), inputs, size=1).max() == 9 * factor
        assert len(compilations) == compiled


@pytest.mark.parametrize("switch", [("DYNMKT_CACHE_MB", "0"), ("DYNMKT_DISABLE", "disk_cache")])
def test_a_python_call_can_do_without_the_cache(users_folder, monkeypatch, switch):
    monkeypatch.setenv(*switch)
    check()
    assert not users_folder.exists()


def test_a_python_call_stands_aside_for_the_cache_of_jax(users_folder, jax_cache):
    check()
    assert list(jax_cache.iterdir())
    assert not users_folder.exists()


def test_a_python_call_warns_only_of_a_folder_that_the_user_named(users_folder, monkeypatch):
    users_folder.touch()
    with pytest.warns(FallbackWarning, match="cannot be made"):
        check()
    monkeypatch.delenv("DYNMKT_CACHE_DIR")
    monkeypatch.setattr(cache, "_usual_folder", lambda: users_folder)
    check()
