"""Chunks, checkpoints and a real Dask cluster on the loopback interface."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from threading import Timer
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from distributed import Client, KilledWorker, LocalCluster
from numpyro import distributions as dist
from pandas.testing import assert_frame_equal

import dynmkt as dm
from dynmkt import version
from dynmkt.bayes.mcmc.chains import Draws
from dynmkt.cli import main
from dynmkt.data import panel, spill
from dynmkt.workflow.inference import procedure, study, tasks
from dynmkt.workflow.inference.results import Results
from dynmkt.workflow.jobs import checkpoint, running
from dynmkt.workflow.jobs.job import describe
from dynmkt.workflow.review import reviewer
from dynmkt.workflow.spec.options import Options
from dynmkt.workflow.spec.sampling_options import Sampling
from dynmkt.workflow.spec.specify import specify
from tests import stored
from tests.markets import MODEL, fit, market, markets

DATA = pd.concat([markets(9).drop(index=[30, 400]), market(region="R4flat").assign(sales=1.0)])
LAYOUT = {"date": "week", "by": "region"}
FLAGS = ["--date", "week", "--by", "region", "--y", "sales", "--media", "tv,radio"]
FLAGS += ["--controls", "price", "--json", "--chunk-size", "3"]
pytestmark = pytest.mark.filterwarnings("ignore::dynmkt.DataWarning")


def assert_same(found, expected, rtol=1e-6):
    for table in ("series", "params", "predictions", "notes"):
        assert_frame_equal(getattr(found, table), getattr(expected, table), rtol=rtol, atol=0)


@pytest.fixture(scope="module")
def local():
    return fit(DATA, holdout=8)


@pytest.fixture(scope="module")
def client():
    where = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_port": 0}
    where["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **where) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def worked(monkeypatch):
    """The names of the chunks that this process works on."""
    names, work = [], running.work
    monkeypatch.setattr(running, "work", lambda task, *a: names.append(task.name) or work(task, *a))
    return names


def test_results_do_not_depend_on_blocks_files_or_threads(local, monkeypatch):
    monkeypatch.setattr(panel, "_ROWS", 250)
    monkeypatch.setattr(spill, "_RESIDENT", 100)
    with ThreadPoolExecutor(2) as pool:
        found = fit(DATA.sample(frac=1, random_state=0), holdout=8, chunk_size=4, executor=pool)
    assert_same(found, local)
    assert_frame_equal(found.forecast(periods=2), local.forecast(periods=2))


def test_a_fit_is_safe_from_later_changes_to_its_frame(tmp_path):
    data = markets(3)
    found = fit(data)
    data.iloc[5, data.columns.get_loc("sales")] = 0.0
    found.save(tmp_path / "fit.dynmkt")
    assert_same(dm.load(tmp_path / "fit.dynmkt"), found)


@pytest.mark.parametrize("size", [3, None])
@pytest.mark.thorough
def test_a_cluster_agrees_however_the_work_is_split(client, local, size):
    assert_same(fit(DATA, holdout=8, executor=client, chunk_size=size), local)


@pytest.mark.thorough
def test_killing_a_worker_loses_nothing(client, local, monkeypatch):
    pids, get_executor, killed = client.run(os.getpid), client.get_executor, []

    def executor(**options):
        pool = get_executor(**options)
        submit = pool.submit

        def submit_and_kill(*task):
            future = submit(*task)
            for _ in range(0 if killed else 5000):
                if busy := [worker for worker, tasks in client.processing().items() if tasks]:
                    os.kill(pids[busy[0]], signal.SIGKILL)
                    killed.append(busy[0])
                    break
            return future

        pool.submit = submit_and_kill
        return pool

    monkeypatch.setattr(client, "get_executor", executor)
    assert_same(fit(DATA, holdout=8, executor=client, chunk_size=3), local)
    assert killed and killed[0] not in client.nthreads()


@pytest.mark.thorough
def test_a_backtest_and_the_command_line_use_a_cluster(client, tmp_path, capsys, monkeypatch):
    options = LAYOUT | {"origins": 3, "horizons": [2]}
    expected = dm.backtest(MODEL, DATA, **options)
    DATA.to_csv(file := tmp_path / "sales.csv", index=False)
    assert main(["fit", str(file), *FLAGS]) == 0
    alone = json.loads(capsys.readouterr().out)["series"]

    monkeypatch.setattr(procedure, "run", pytest.fail)  # here, but not in the workers
    found = dm.backtest(MODEL, DATA, executor=client, chunk_size=5, **options)
    assert_frame_equal(found.forecasts, expected.forecasts, rtol=1e-6)
    assert main(["fit", str(file), *FLAGS, "--scheduler", client.scheduler.address]) == 0
    remote = json.loads(capsys.readouterr().out)["series"]
    found = (np.array([s["loglik"] for s in each], float) for each in (remote, alone))
    np.testing.assert_allclose(*found, rtol=1e-9)


@pytest.mark.thorough
def test_draws_are_identical_on_a_cluster_and_from_a_checkpoint(client, tmp_path):
    options = LAYOUT | {"chains": 2, "warmup": 50, "draws": 50, "chunk_size": 2, "holdout": 4}
    here = dm.sample(MODEL, markets(2), **options)
    there = dm.sample(MODEL, markets(2), executor=client, checkpoint=tmp_path, **options)
    with ThreadPoolExecutor() as closed:
        pass
    again = dm.sample(MODEL, markets(2), executor=closed, checkpoint=tmp_path, **options)
    for other in (there, again):
        assert_frame_equal(other.draws("R1"), here.draws("R1"), check_exact=True)
        assert_frame_equal(other.predictions, here.predictions, check_exact=True)


@pytest.mark.thorough
def test_an_interrupted_batch_resumes_with_the_same_result(tmp_path, worked, monkeypatch):
    options, work = {"holdout": 8, "robust": True, "path_points": 2}, running.work
    expected = fit(DATA, chunk_size=3, **options)
    worked.clear()

    def interrupted(task, *more):
        if len(worked) == 2:
            raise KeyboardInterrupt
        return work(task, *more)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(running, "work", interrupted)
        fit(DATA, chunk_size=3, checkpoint=tmp_path, **options)
    damaged = tmp_path / "chunk-0-1.npz"
    damaged.write_bytes(damaged.read_bytes()[:-40])
    worked.clear()
    assert fit(DATA, checkpoint=tmp_path, **options).to_dict() == expected.to_dict()
    assert worked == ["0-1", "0-2"]


@pytest.mark.thorough
def test_a_killed_command_resumes(tmp_path, capsys, worked):
    markets(90).to_csv(file := tmp_path / "sales.csv", index=False)
    command = ["fit", str(file), *FLAGS, "--checkpoint", str(tmp_path / "kept")]
    with subprocess.Popen([sys.executable, "-m", "dynmkt", *command], stdout=-3) as process:
        deadline = time.monotonic() + 200
        while not any(tmp_path.glob("kept/chunk-*")) and time.monotonic() < deadline:
            time.sleep(0.005)
        process.kill()
    assert main(command) == 0
    resumed = capsys.readouterr().out
    assert 0 < len(worked) < 30
    assert main(command[:-2]) == 0
    assert resumed == capsys.readouterr().out


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"data": DATA.assign(tv=DATA["tv"] + (np.arange(len(DATA)) == 9))}, "the data differ"),
        ({"data": DATA.replace("R8", "R9")}, "the data differ"),
        ({"holdout": 4}, "holdout was 0 and is now 4"),
        ({"fixed": {"carryover": 0.5}}, "fixed was"),
        ({"model": replace(MODEL, lag=1)}, "another job"),
        ({"chunk_size": 4}, "chunk_size was 5"),
    ],
)
def test_a_checkpoint_refuses_another_job_and_stays_as_it_was(change, message, tmp_path):
    job = {"data": DATA, "chunk_size": 5, "checkpoint": tmp_path}
    fit(**job)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(dm.InputError, match=message):
        fit(**job | change)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_backtest_resumes_and_is_not_taken_for_a_fit(tmp_path, worked):
    options = LAYOUT | {"origins": 2, "horizons": [1], "checkpoint": tmp_path}
    first, again = (dm.backtest(MODEL, DATA, **options) for _ in range(2))
    assert worked == ["0-0", "1-0"]
    assert_frame_equal(first.forecasts, again.forecasts, check_exact=True)
    for call in (
        lambda: fit(DATA, checkpoint=tmp_path),
        lambda: dm.backtest(MODEL, DATA, **options | {"step": 2}),
    ):
        with pytest.raises(dm.InputError, match="another job"):
            call()


def test_bad_options_are_refused_by_name(tmp_path):
    with pytest.raises(dm.InputError, match="No series"):
        fit(DATA, holdout=500, checkpoint=tmp_path)
    fit(DATA, checkpoint=tmp_path, chunk_size=np.int64(20))  # a failed call claims no folder
    (tmp_path / "job.json").write_text("{")
    for options, message in [
        ({"executor": "tcp://127.0.0.1:1"}, "give a Dask Client"),
        ({"chunk_size": 0}, "chunk_size is 0"),
        ({"checkpoint": tmp_path}, "no job.json that can be read"),
        ({"checkpoint": Path(tmp_path, "job.json", "inner")}, "not a folder"),
    ]:
        with pytest.raises(dm.InputError, match=message):
            fit(DATA, **options)


def test_a_job_is_known_by_the_code_of_your_model_and_the_family_of_your_prior():
    records, _, options = specify(MODEL, DATA, None, Options.of(**LAYOUT))

    def code(power=2, prior=None):
        scope = {"dm": dm, "__name__": "__main__"}  # as in a notebook, with no source on disk
        exec(f"class Mine(dm.models.NerloveArrow):\n def knee(self, x): return x**{power}", scope)
        sampled = replace(options, sampling=prior and Sampling({"tv": prior(0.0, 1.0, low=0.0)}))
        return describe(scope["Mine"]("sales"), records, sampled)["code"]

    assert code() == code() != code(3)
    normal, cauchy = dist.TruncatedNormal, dist.TruncatedCauchy
    assert code(prior=normal) == code(prior=normal) != code(prior=cauchy)


def test_a_job_is_known_by_the_code_of_your_family_of_errors():
    records, _, options = specify(MODEL, DATA, None, Options.of(**LAYOUT))

    def code(offset):
        scope = {"dm": dm, "__name__": "__main__"}
        source = f"class Mine(dm.models.StudentT):\n def precision(self, nu): return nu + {offset}"
        exec(source, scope)
        sampled = replace(options, sampling=Sampling(errors=scope["Mine"]()))
        return describe(MODEL, records, sampled)["code"]

    assert code(1) == code(1) != code(2)


def test_a_chunk_that_particles_did_not_correct_is_sampled_again(tmp_path, monkeypatch):
    """dynmkt 0.1 left the posterior of a drifting wear-out model uncorrected."""
    monkeypatch.setattr(tasks, "replay", lambda model, panel, options, known: known.draws)
    model = dm.models.drifting(dm.models.Wearout("calls", media="call"), "potency")
    plain = Draws(np.ones((1, 1, 2, 3)), np.ones((1, 1, 2, 3), bool), np.zeros((1, 1, 2), bool))
    with checkpoint.Checkpoint(tmp_path, {}, 1, chosen=False) as kept:
        kept.write("0-0", Results(None, draws=plain))
        kept.write("0-1", Results(None, draws=plain._replace(particles=np.array([256.0]))))
        found = [kept.read(n, model, None, Options(sampling=Sampling())) for n in ("0-0", "0-1")]
    assert found[0] is None and found[1].particles == 256


@pytest.mark.parametrize("version", range(1, checkpoint.VERSION + 1))
def test_a_checkpoint_of_every_format_is_resumed(tmp_path, version):
    folder = shutil.copytree(stored.SAVED / f"checkpoint-{version}", tmp_path / "kept")
    data, before = pd.read_csv(folder / "data.csv"), (folder / "chunk-0-0.npz").stat().st_mtime_ns
    resumed = fit(data, checkpoint=folder)
    assert (folder / "chunk-0-0.npz").stat().st_mtime_ns == before
    assert len(list(folder.glob("chunk-*"))) == 2
    np.testing.assert_allclose(resumed.params["estimate"], fit(data).params["estimate"], rtol=1e-6)


def test_workers_with_another_release_are_refused(client, monkeypatch):
    monkeypatch.setattr(version, "__version__", "9.9")
    with pytest.raises(dm.InputError, match=r"dynmkt 9\.9, but 'tcp:.*Install the same release"):
        fit(DATA, executor=client)


@pytest.mark.parametrize(
    ("failure", "cause"),
    [
        (KilledWorker("chunk", SimpleNamespace(address="worker"), 3), "for want of memory"),
        (BrokenExecutor(), "for want of memory"),
        (MemoryError(), "ran out of memory"),
    ],
)
def test_a_lost_worker_names_the_cause_and_the_job_resumes(
    failure, cause, tmp_path, local, monkeypatch
):
    work, options = running.work, {"holdout": 8, "chunk_size": 3, "checkpoint": tmp_path}

    def dying(task):
        if task.name == "0-2":
            raise failure
        return work(task)

    with monkeypatch.context() as patch, ThreadPoolExecutor(1) as pool:
        patch.setattr(running, "work", dying)
        with pytest.raises(dm.InputError, match=f"{cause}.*Run the same command to resume"):
            fit(DATA, executor=pool, **options)
    assert len(list(tmp_path.glob("chunk-*"))) == 2
    assert_same(fit(DATA, **options), local)


def test_a_stopped_scheduler_is_named(tmp_path):
    where = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_port": 0}
    where["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=0, **where) as cluster,
        Client(cluster.scheduler_address, timeout=2, set_as_default=False) as client,
    ):
        Timer(1, cluster.close).start()
        with pytest.raises(dm.InputError, match=r"scheduler stopped.*give a folder with --check"):
            fit(DATA, executor=client)


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::dynmkt.DataWarning")
def test_a_large_fits_tables_and_page_are_those_of_the_whole(monkeypatch, tmp_path):
    """In parts, no table by date is built for a series that the page does not plot."""
    data = markets(14)
    data.loc[data["region"] == "R3", "sales"] = 1.0
    whole = fit(data)
    monkeypatch.setattr(study, "_PART", 7)
    monkeypatch.setattr(reviewer, "MOST_SERIES", 7)
    large = fit(data)
    large.report(tmp_path / "report.html")
    assert not {"predictions", "states"} & vars(large).keys()
    assert not {"course", "paths"} & vars(large._analysis).keys()
    assert (tmp_path / "report.html").read_text("utf-8").count("data:image/svg") > 20
    for table in (lambda r: r.derived, lambda r: r.returns(), lambda r: r._default_returns[1]):
        pd.testing.assert_frame_equal(table(large), table(whole), rtol=1e-9)
