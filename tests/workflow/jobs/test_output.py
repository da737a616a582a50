"""dynmkt replaces or removes only files that it wrote."""

import json
import warnings

import pytest

import dynmkt as dm
from dynmkt.cli import main
from dynmkt.workflow.jobs import manifest
from tests.markets import fit, market

TABLE, LATER = (f"\ufeffweek,mean\n1,{value}\n".encode() for value in (5, 6))


@pytest.fixture(scope="module")
def result():
    return fit(market())


def contents(folder):
    return {p.name: p.read_bytes() for p in folder.iterdir() if p.name != manifest.NAME}


def test_a_users_files_outlast_any_number_of_runs(result, tmp_path):
    mine = {name: b"my own" for name in ("validation.csv", "params.csv", "report.html")}
    for name, content in mine.items():
        (tmp_path / name).write_bytes(content)
    for _ in range(2):
        with pytest.warns(
            dm.DataWarning, match="was not written by dynmkt or has been edited, so it is kept"
        ):
            assert result.write(tmp_path) == tmp_path / "report-2.html"
        assert mine.items() <= contents(tmp_path).items()
    assert {path.name for path in tmp_path.glob("params*")} == {"params.csv", "params-2.csv"}

    before = contents(tmp_path)
    assert main(["forecast", str(tmp_path), "--periods", "2", "--out", str(tmp_path)]) == 0
    after = contents(tmp_path)
    assert len(after.pop("forecast-2.csv").splitlines()) == 3
    assert b'command = "forecast"' in after.pop("config.toml")
    assert after == before


def test_an_earlier_runs_tables_go_unless_they_were_edited(tmp_path):
    manifest.publish(tmp_path, dict.fromkeys(("a.csv", "b.csv", "c.csv", "d.csv"), TABLE), "fit")
    manifest.publish(tmp_path, {"plan.csv": TABLE}, "plan")
    for name in ("b.csv", "d.csv"):
        (tmp_path / name).write_bytes(edited := TABLE + b"2,7\n")
    with pytest.warns(dm.DataWarning, match="b.csv was not written by dynmkt or has been edited"):
        manifest.publish(tmp_path, {"a.csv": LATER, "b.csv": LATER}, "fit")
    kept = {"b.csv": edited, "d.csv": edited, "plan.csv": TABLE}
    assert contents(tmp_path) == kept | {"a.csv": LATER, "b-2.csv": LATER}


@pytest.mark.parametrize("damage", [None, b"{", b'{"files": []}'])
def test_results_with_no_manifest_are_replaced_and_kept(tmp_path, damage):
    """A folder from a release that wrote no manifest must still get its results by name."""
    (tmp_path / "a.csv").write_bytes(TABLE)
    (tmp_path / "b.csv").write_bytes(TABLE)
    if damage:
        (tmp_path / manifest.NAME).write_bytes(damage)
    with pytest.warns(dm.DataWarning, match="kept as 'earlier-a.csv'"):
        manifest.publish(tmp_path, {"a.csv": LATER}, "fit")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        manifest.publish(tmp_path, {"a.csv": LATER}, "fit")
    assert contents(tmp_path) == {"a.csv": LATER, "earlier-a.csv": TABLE, "b.csv": TABLE}


def test_a_manifest_cannot_vouch_for_a_file_outside_its_folder(tmp_path):
    manifest.publish(out := tmp_path / "out", {"a.csv": TABLE}, "fit")
    (tmp_path / "mine.csv").write_bytes(TABLE)
    listed = json.loads((out / manifest.NAME).read_text())
    listed["files"]["../mine.csv"] = listed["files"]["a.csv"]
    (out / manifest.NAME).write_text(json.dumps(listed))
    manifest.publish(out, {"a.csv": LATER}, "fit")
    assert (tmp_path / "mine.csv").exists()


@pytest.mark.parametrize("call", ["save", "report"])
def test_a_named_file_replaces_only_its_own_kind(result, tmp_path, call):
    (path := tmp_path / "file").write_text("week,sales\n")
    with pytest.raises(dm.InputError, match="is not a dynmkt"):
        getattr(result, call)(path)
    assert path.read_text() == "week,sales\n"
    path.write_text("")
    for _ in range(2):
        getattr(result, call)(path)
    assert path.stat().st_size > 1000


def test_results_get_the_rights_of_any_new_file(tmp_path):
    manifest.publish(tmp_path, {"a.csv": TABLE}, "fit")
    (tmp_path / "plain").write_bytes(b"")
    assert (tmp_path / "a.csv").stat().st_mode == (tmp_path / "plain").stat().st_mode


def test_an_input_is_never_overwritten(tmp_path, capsys):
    manifest.publish(tmp_path, {"plan.csv": TABLE}, "plan")
    flags = ["--margin", "1", "--future", str(tmp_path / "plan.csv"), "--out", str(tmp_path)]
    assert main(["plan", str(tmp_path), *flags]) == 2
    assert "would overwrite the input plan.csv" in capsys.readouterr().err


def test_a_path_that_is_too_long_is_named(result, tmp_path):
    long = tmp_path / ("x" * 300)
    for call in (dm.load, dm.read, result.save, lambda path: fit(market(), checkpoint=path)):
        with pytest.raises(dm.InputError, match="too long"):
            call(long)


def test_a_fit_that_was_saved_by_hand_makes_way_and_is_kept(result, tmp_path):
    result.save(tmp_path / "fit.dynmkt")
    mine = (tmp_path / "fit.dynmkt").read_bytes()
    with pytest.warns(dm.DataWarning, match=r"kept as 'earlier-fit\.dynmkt'"):
        manifest.publish(tmp_path, {"fit.dynmkt": b"new"}, "fit")
    assert contents(tmp_path) == {"fit.dynmkt": b"new", "earlier-fit.dynmkt": mine}
