"""Checkpoints that jobs share, and files with a flipped bit."""

import json
import shutil
from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import numpy as np
import pytest
from pandas.testing import assert_frame_equal

import dynmkt as dm
from dynmkt.workflow.jobs import running, storage
from tests import stored
from tests.markets import fit, markets

OURS, THEIRS = markets(4), markets(4, tv=8)
pytestmark = pytest.mark.filterwarnings("ignore::dynmkt.DataWarning")


@pytest.fixture(scope="module")
def expected():
    return fit(OURS, chunk_size=2).params


def kept(folder, data=OURS, **options):
    return fit(data, chunk_size=2, checkpoint=folder, **options).params


def test_a_second_job_is_refused_before_the_first_has_finished_a_chunk(
    tmp_path, expected, monkeypatch
):
    work, refusals = running.work, []

    def interleaved(task, *more):
        monkeypatch.setattr(running, "work", work)
        with pytest.raises(dm.InputError, match=r"another job, which is running.*the data differ"):
            kept(tmp_path, THEIRS)
        refusals.append(task.name)
        return work(task, *more)

    monkeypatch.setattr(running, "work", interleaved)
    assert_frame_equal(kept(tmp_path), expected)
    assert refusals == ["0-0"]


@pytest.mark.parametrize("second", [OURS, THEIRS], ids=["the same job", "another job"])
def test_jobs_that_start_together_never_swap_estimates(tmp_path, expected, second):
    start = Barrier(2)

    def run(data):
        start.wait()
        try:
            return kept(tmp_path, data)["estimate"].equals(
                fit(data, chunk_size=2).params["estimate"]
            )
        except dm.InputError:
            return "refused"

    with ThreadPoolExecutor(2) as pool:
        outcomes = set(pool.map(run, [OURS, second]))
    assert outcomes == ({True} if second is OURS else {True, "refused"})


def test_a_chunk_of_another_job_or_place_is_redone(tmp_path, expected):
    kept(tmp_path / "theirs", THEIRS)
    kept(tmp_path)
    shutil.copy(tmp_path / "chunk-0-0.npz", tmp_path / "chunk-0-1.npz")
    shutil.copy(tmp_path / "theirs" / "chunk-0-0.npz", tmp_path)
    assert_frame_equal(kept(tmp_path), expected)


@pytest.mark.parametrize(
    "damage", [b"", b'{\n "format": "dynm', b'{"format": "dynmkt-checkpoint"}']
)
def test_a_damaged_record_of_the_job_is_written_again(tmp_path, expected, damage, monkeypatch):
    kept(tmp_path)
    (tmp_path / "job.json").write_bytes(damage)
    with pytest.raises(dm.InputError, match=r"no job\.json that can be read"):
        kept(tmp_path, THEIRS)
    monkeypatch.setattr(running, "work", pytest.fail)
    assert_frame_equal(kept(tmp_path), expected)
    assert json.loads((tmp_path / "job.json").read_text())["chunk_size"] == 2


def test_a_users_own_job_file_is_not_replaced(tmp_path):
    (tmp_path / "job.json").write_text('{"queue": "nightly"}')
    with pytest.raises(dm.InputError, match="is not dynmkt's"):
        kept(tmp_path)
    assert (tmp_path / "job.json").read_text() == '{"queue": "nightly"}'


def test_an_option_that_the_first_format_lacked_makes_another_job(tmp_path):
    folder = shutil.copytree(stored.SAVED / "checkpoint-1", tmp_path / "kept")
    with pytest.raises(dm.InputError, match="repeats was"):
        fit(dm.read(folder / "data.csv"), checkpoint=folder, repeats="sum")


def flipped(content, count):
    """Copies of a zip archive, each with one bit flipped in its directory."""
    start = content.index(b"PK\x01\x02")
    for place in np.random.default_rng(0).choice(8 * (len(content) - start), count, replace=False):
        damaged = bytearray(content)
        damaged[start + place // 8] ^= 1 << (place % 8)
        yield bytes(damaged)


def test_a_flipped_bit_in_a_chunk_changes_no_estimate(tmp_path, expected):
    kept(tmp_path)
    path = tmp_path / "chunk-0-1.npz"
    for damaged in flipped(path.read_bytes(), 40):
        path.write_bytes(damaged)
        assert_frame_equal(kept(tmp_path), expected)


@pytest.mark.parametrize("version", range(1, storage.VERSION + 1))
def test_a_flipped_bit_in_a_saved_fit_is_named_or_harmless(tmp_path, version):
    source, refused = stored.SAVED / f"version-{version}.dynmkt", 0
    whole = storage.unzipped(source)[1]
    for damaged in flipped(source.read_bytes(), 600):
        (tmp_path / "fit").write_bytes(damaged)
        try:
            np.testing.assert_equal(storage.unzipped(tmp_path / "fit")[1], whole)
        except dm.InputError:
            refused += 1
    assert refused > 100
