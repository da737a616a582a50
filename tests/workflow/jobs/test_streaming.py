"""`dm.fit_parquet` against `dm.fit` on the whole table."""

import pickle
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import dynmkt as dm
from dynmkt.data.formats import parquet
from dynmkt.workflow.calls import streaming
from tests.markets import markets

MODEL = dm.models.NerloveArrow("sales", media=["tv", "radio"], controls="price")
WHERE = {"date": "week", "by": "region"}
pytestmark = pytest.mark.filterwarnings("ignore::dynmkt.DataWarning")


@pytest.fixture
def data(monkeypatch):
    """Six series, which are read in two blocks and in batches that end within a series."""
    data = markets(6).sort_values(["region", "week"], ignore_index=True)
    monkeypatch.setattr(streaming, "_ROWS", len(data) // 2)
    monkeypatch.setattr(parquet, "_BATCH", 100)
    return data


def run(data, folder, **options):
    data.to_parquet(folder / "in.parquet")
    files = dm.fit_parquet(MODEL, folder / "in.parquet", folder / "out", **WHERE | options)
    return {name: pd.read_parquet(path) for name, path in files.items()}


@pytest.mark.core
def test_the_tables_are_those_of_one_fit(data, tmp_path):
    whole = dm.fit(MODEL, data, **WHERE, holdout=10)
    with ThreadPoolExecutor(1) as executor:
        options = {"holdout": 10, "executor": executor, "checkpoint": tmp_path / "kept"}
        written = run(data, tmp_path, tables=streaming._TABLES, **options)
    assert len(list((tmp_path / "kept").iterdir())) == 2
    for name, table in written.items():
        expected = getattr(whole, name).reset_index()
        assert list(table) == list(expected)
        numbers = list(expected.select_dtypes("number"))
        pd.testing.assert_frame_equal(table[numbers], expected[numbers], False, rtol=1e-5)
        assert table["region"].tolist() == expected["region"].tolist()


def test_a_block_with_nothing_to_fit_spoils_no_other(data, tmp_path):
    data.loc[: len(data) // 2 - 1, "sales"] = 5.0
    with pytest.warns(dm.DataWarning, match="3 fits failed"):
        series = run(data, tmp_path)["series"]
    assert series["status"].tolist() == ["constant"] * 3 + ["ok"] * 3
    assert series["loglik"].notna().tolist() == [False] * 3 + [True] * 3
    assert "never varies" in series["reason"][0]


def test_a_fault_is_named_by_its_row_and_changes_no_file(data, tmp_path):
    before = run(data, tmp_path)["params"]
    data.loc[len(data) - 1, "tv"] = -1
    with pytest.raises(dm.InputError, match=rf"in\.parquet, column 'tv', row {len(data)}"):
        run(data, tmp_path)
    assert len(list((tmp_path / "out").iterdir())) == 3
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "out" / "params.parquet"), before)


def test_what_cannot_be_streamed_is_refused(data, tmp_path):
    with pytest.raises(dm.InputError, match="row 7 returns to an earlier series"):
        run(data.sort_values(["week", "region"]), tmp_path)
    with pytest.raises(dm.InputError, match="Did you mean 'region'"):
        run(data, tmp_path, by="regoin")
    with pytest.raises(dm.InputError, match="cannot share or pool"):
        run(data, tmp_path, shared="carryover")
    with pytest.raises(dm.InputError, match="cannot be read as a Parquet file"):
        dm.fit_parquet(MODEL, tmp_path / "absent", tmp_path / "out", **WHERE)
    (tmp_path / "out").mkdir()
    data.to_parquet(tmp_path / "out" / "series.parquet")
    with pytest.raises(dm.InputError, match="dynmkt did not write it"):
        run(data, tmp_path)


def test_inputs_that_reach_a_worker_are_freed_after_use():
    sent = dm.models.Inputs(np.arange(3), {"tv": np.ones(3)}, {"tv": 2.0}, {"tv": 1.0}, {"a": 4})
    received = pickle.loads(pickle.dumps(sent))
    np.testing.assert_equal(vars(received), vars(sent))
    column = weakref.ref(received.columns["tv"])
    del received
    assert column() is None
