import json
import os
import subprocess
import sys

import pytest

from dynmkt.cli import main
from tests.markets import fit, market, markets

FLAGS = [
    "--date",
    "week",
    "--by",
    "region",
    "--y",
    "sales",
    "--media",
    "tv,rad*",
    "--controls",
    "price",
]


def process(*args, cwd=None):
    env = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    return subprocess.run([sys.executable, *args], capture_output=True, text=True, env=env, cwd=cwd)


@pytest.fixture
def file(tmp_path):
    markets(7).drop(index=20).to_csv(tmp_path / "sales.csv", index=False)
    return str(tmp_path / "sales.csv")


def test_json_is_strict_and_equals_the_library(file, capsys):
    assert main(["fit", file, *FLAGS, "--holdout", "8", "--json"]) == 0
    out, err = capsys.readouterr()
    printed = json.loads(out, parse_constant=pytest.fail)
    expected = fit(markets(7).drop(index=20), holdout=8).to_dict()
    assert printed["schema_version"] == 1
    for ours, theirs in zip(printed["series"], expected["series"], strict=True):
        assert (ours["key"], ours["notes"]) == (theirs["key"], theirs["notes"])
        assert ours["params"]["tv"] == pytest.approx(theirs["params"]["tv"])
        assert ours["holdout"]["from_origin"] == pytest.approx(theirs["holdout"]["from_origin"])
    assert err.startswith("dynmkt: warning: For region R0: No row for 1 week (2022-05-23)")


def test_many_series_get_a_digest(file, capsys):
    assert main(["fit", file, *FLAGS]) == 0
    out = capsys.readouterr().out
    assert "7 of 7 series fitted" in out
    assert "Across series" in out
    assert "Sandwich SE" not in out


def test_bad_input_exits_with_2_and_names_the_place(tmp_path, capsys):
    data = market().astype({"tv": object})
    data.loc[3, "tv"] = "tbc"
    data.to_csv(tmp_path / "sales.csv", index=False)
    assert main(["fit", str(tmp_path / "sales.csv"), *FLAGS]) == 2
    out, err = capsys.readouterr()
    assert not out
    assert err.startswith("dynmkt: error: In sales.csv, column 'tv', row 5: 'tbc' is not a number.")
    assert main(["fit", str(tmp_path / "absent.csv"), *FLAGS]) == 2


def test_help_loads_no_jax():
    done = process("-X", "importtime", "-m", "dynmkt", "fit", "--help")
    assert "--robust" in done.stdout
    assert "jax" not in done.stderr


def test_the_demo_in_a_new_process(tmp_path):
    done = process("-m", "dynmkt", "demo", "--progress", cwd=tmp_path)
    assert done.returncode == 0
    assert done.stdout.startswith("These data are simulated")
    assert done.stdout.count("Use panel") == 5
    assert "Fitting" in done.stderr
