import json
import os
import zipfile
from functools import partial

import numpy as np
import pandas as pd
import pytest

import dynmkt as dm
from dynmkt.workflow.jobs import output, recipes, storage
from tests import stored
from tests.markets import fit, market
from tests.workflow.models.test_own_models import LocalLevel


@pytest.fixture(scope="module")
def result():
    """Simulated monthly data with blanks, a failed series and names beyond ASCII."""
    months = pd.date_range("2015-01-31", periods=60, freq="ME")
    data = pd.concat(
        market(i, 60, name).assign(week=months) for i, name in enumerate(["Zürich", "東京", "flat"])
    )
    data.loc[data["region"] == "flat", "sales"] = 1.0
    data.loc[7, ["sales", "tv"]] = np.nan
    model = dm.models.NerloveArrow(
        y="sales", media=["tv", "radio"], lag=1, log=True, season=12, harmonics=1
    )
    return fit(data, model, robust=True, holdout=6, path_points=2, money="tv")


@pytest.mark.filterwarnings("ignore::dynmkt.DataWarning")
@pytest.mark.core
def test_a_loaded_fit_gives_identical_numbers(result, tmp_path):
    result.save(tmp_path / "fit.dynmkt")
    loaded = dm.load(tmp_path / "fit.dynmkt")
    assert loaded.model == result.model
    assert loaded.to_dict() == result.to_dict()
    for table in (
        lambda f: f.forecast(periods=3, parameter_uncertainty=True),
        lambda f: f.contributions,
        dm.Fit.returns,
    ):
        pd.testing.assert_frame_equal(table(loaded), table(result), check_exact=True)
    assert (tmp_path / "fit.dynmkt").stat().st_size < 50_000


@pytest.mark.filterwarnings("ignore::dynmkt.DataWarning")
@pytest.mark.parametrize("version", range(1, storage.VERSION + 1))
@pytest.mark.core
def test_a_file_of_every_format_version_gives_its_stored_forecast(version):
    stored.check(f"version-{version}")


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::dynmkt.DataWarning")
@pytest.mark.parametrize("kind", ["counts", "counts-posterior", "auto", "pooled", "bootstrap"])
def test_a_file_of_every_kind_of_result_gives_its_stored_forecast(kind):
    stored.check(f"version-2-{kind}")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dynmkt.DataWarning")
@pytest.mark.parametrize("call", [dm.fit, partial(dm.sample, method="laplace", draws=200)])
def test_a_file_stays_small_with_many_states_and_any_names(call, tmp_path):
    """Fourteen states over 240 months have 376 kB of covariances, which a forecast can redo."""
    names = {"sales": "売上", "tv": "télé", "price": "Preis (€)"}
    months = pd.date_range("2004-01-01", periods=240, freq="MS")
    data = market(weeks=240).assign(week=months).rename(columns=names)
    data.loc[[7, 100, 101], "売上"] = np.nan
    m = dm.models
    blocks = [m.Level(), m.Season(12), m.Goodwill("télé", varying="random_walk")]
    result = call(m.Structural("売上", blocks=blocks, controls="Preis (€)"), data)
    result.save(tmp_path / "予測.dynmkt")
    assert (tmp_path / "予測.dynmkt").stat().st_size < 30_000
    loaded = dm.load(tmp_path / "予測.dynmkt")
    for table in (lambda f: f.params, lambda f: f.states, lambda f: f.forecast(periods=3)):
        pd.testing.assert_frame_equal(table(loaded), table(result), check_exact=True)


def test_the_second_format_keeps_its_calendar_bounds_and_wild_cells():
    loaded = dm.load(stored.SAVED / "version-2.dynmkt")
    assert loaded.to_dict()["period"] == "trading day"
    assert loaded._analysis.options.bounds == {"tv": (0, None)}
    assert "(row 0 of the data)" in loaded.notes.loc[("R0", "outlier"), "text"]


def test_a_saved_model_may_lack_a_field_that_was_added_later():
    model = dm.models.Structural("sales", blocks=[dm.models.Season(12)])
    saved = recipes.describe(model)
    del saved["fields"]["noise"], saved["fields"]["blocks"][0]["fields"]["drift"]
    assert recipes.rebuild(saved, None) == model
    with pytest.raises(dm.InputError, match="differs from the saved one"):
        recipes.rebuild(saved, dm.models.Structural("sales", blocks=[dm.models.Season(4)]))


def test_damaged_and_newer_files_are_refused(tmp_path):
    whole = (stored.SAVED / "version-1.dynmkt").read_bytes()
    for content in (
        whole[: len(whole) // 2],
        whole[:2000] + bytes(50) + whole[2050:],
        b"",
        b"a,b\n1,2",
    ):
        (tmp_path / "bad").write_bytes(content)
        with pytest.raises(dm.InputError, match="truncated or damaged"):
            dm.load(tmp_path / "bad")
    with zipfile.ZipFile(tmp_path / "new", "w") as archive:
        archive.writestr("manifest.json", json.dumps({"format": "dynmkt-fit", "version": 99}))
    with pytest.raises(dm.InputError, match="version 99, from a newer dynmkt"):
        dm.load(tmp_path / "new")


def test_your_own_model_is_saved_and_reported(tmp_path):
    result = fit(market().drop(columns="week"), LocalLevel("sales"), date=None, by=None)
    result.write(tmp_path)
    assert dm.load(tmp_path / "fit.dynmkt").forecast(periods=2).index.tolist() == [109, 110]
    with pytest.raises(dm.InputError, match="differs from the saved one"):
        dm.load(tmp_path / "fit.dynmkt", dm.models.NerloveArrow(y="sales"))

    class Edited(LocalLevel):
        def system(self, params, inputs):
            return super().system(params | {"level": 9 * params["level"]}, inputs)

    Edited.__module__, Edited.__qualname__ = LocalLevel.__module__, "LocalLevel"
    with pytest.raises(dm.InputError, match="equations have changed"):
        dm.load(tmp_path, Edited("sales"))
    Edited.__qualname__ = "Edited"


@pytest.mark.parametrize("fails_at", range(5))
def test_a_failed_write_leaves_the_folder_as_it_was(tmp_path, monkeypatch, fails_at):
    before = {"a": b"old", "b": b"old", "stale": b"old", "mine": b"keep"}
    output.write(tmp_path, before)
    real, calls = os.replace, iter(range(99))

    def replace(source, target):
        if next(calls) == fails_at:
            raise OSError(28, "No space left on device")
        real(source, target)

    monkeypatch.setattr(os, "replace", replace)
    with pytest.raises(dm.InputError, match="No space left"):
        output.write(tmp_path, {"a": b"new", "b": b"new"}, remove=["stale"])
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == before
    output.write(tmp_path, {"a": b"new", "b": b"new"}, remove=["stale"])
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a", "b", "mine"]
