import io
import json
import os
import subprocess
import sys
from unittest.mock import Mock

import pytest

import dynmkt as dm
from dynmkt import cli
from dynmkt.cli import about, commands, main, output
from dynmkt.cli.flags import parser
from tests import shared, stored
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


@pytest.mark.core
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
    assert len(capsys.readouterr().out.splitlines()) <= 24
    assert main(["fit", file, *FLAGS, "--verbose"]) == 0
    out = capsys.readouterr().out
    assert "7 of 7 series fitted" in out
    assert "Across series" in out
    assert "Sandwich SE" not in out


@pytest.mark.core
def test_bad_input_exits_with_2_and_names_the_place(tmp_path, capsys):
    data = market().astype({"tv": object})
    data.loc[3, "tv"] = "tbc"
    data.to_csv(tmp_path / "sales.csv", index=False)
    assert main(["fit", str(tmp_path / "sales.csv"), *FLAGS]) == 2
    out, err = capsys.readouterr()
    assert not out
    assert err.startswith("dynmkt: error: In sales.csv, column 'tv', row 5: 'tbc' is not a number.")
    assert main(["fit", str(tmp_path / "absent.csv"), *FLAGS]) == 2


@pytest.mark.parametrize(("flag", "code"), [("--help", 0), ("--holdout=x", 2), ("--robustt", 2)])
def test_help_and_a_mistake_in_the_flags_load_no_jax(flag, code):
    done = process("-X", "importtime", "-m", "dynmkt", "fit", "absent.csv", *FLAGS, flag)
    assert done.returncode == code
    assert "usage: dynmkt" in done.stdout + done.stderr
    assert "jax" not in done.stderr


@pytest.mark.thorough
def test_a_second_run_compiles_nothing_and_prints_the_same(tmp_path, monkeypatch):
    monkeypatch.setenv("DYNMKT_CACHE_MB", "64")
    monkeypatch.setenv("DYNMKT_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setenv("JAX_LOG_COMPILES", "1")
    market().to_csv(tmp_path / "sales.csv", index=False)
    first, second = (process("-m", "dynmkt", "fit", tmp_path / "sales.csv", *FLAGS) for _ in "12")
    assert (second.returncode, second.stdout) == (0, first.stdout)
    assert "Finished XLA compilation" in first.stderr
    assert "Finished XLA compilation" not in second.stderr


@pytest.mark.slow
def test_the_demo_in_a_new_process(tmp_path):
    done = process("-m", "dynmkt", "demo", "--progress", cwd=tmp_path)
    assert done.returncode == 0
    assert done.stdout.startswith("These data are simulated")
    assert "5 of 5 series fitted" in done.stdout and "minimax filter" in done.stdout
    assert "Fitting" in done.stderr
    assert (tmp_path / done.stdout.split()[-1]).read_text("utf-8").count("simulated") > 0


@pytest.mark.thorough
def test_a_saved_fit_forecasts_in_a_new_process_and_a_failed_run_spares_it(file, tmp_path, capsys):
    out = tmp_path / "out"
    assert main(["fit", file, *FLAGS, "--out", str(out)]) == 0
    before = {path.name: path.read_bytes() for path in out.iterdir()}
    assert main(["fit", file, *FLAGS, "--holdout", "500", "--out", str(out)]) == 2
    assert {path.name: path.read_bytes() for path in out.iterdir()} == before
    os.remove(file)

    done = process("-m", "dynmkt", "forecast", str(out / "fit.dynmkt"), "--periods", "2", "--json")
    first = json.loads(done.stdout)["series"][0]
    expected = fit(markets(7).drop(index=20)).forecast(periods=2).loc["R0"]
    assert [point["date"] for point in first["forecast"]] == ["2024-01-29", "2024-02-05"]
    assert [point["upper"] for point in first["forecast"]] == pytest.approx(
        expected["upper"].tolist()
    )

    plan = markets(7, weeks=110).groupby("region").tail(2).assign(scenario="plan")
    plan.to_csv(tmp_path / "plan.csv", sep=";", decimal=",", date_format="%d/%m/%Y")
    capsys.readouterr()
    assert main(["forecast", str(out), "--future", str(tmp_path / "plan.csv")]) == 0
    assert capsys.readouterr().out.count("2024-02-05") == 7


@pytest.mark.parametrize(
    ("name", "y", "media", "rows"),
    [
        ("ab_campaign_semicolon_dayfirst.csv", "# of Purchase", "Spend [USD]", 29),
        ("shenzhen_tv_daily.xlsx", "SALES ($)", "Advertising Expenses*", 2613),
        ("mktmix_no_dates.csv", "NewVolSales", "TV,Radio", 100),
    ],
)
@pytest.mark.thorough
def test_files_as_their_authors_saved_them(name, y, media, rows, capsys):
    assert (
        main(
            ["fit", str(shared.path(f"data/as_saved/{name}")), "--y", y, "--media", media, "--json"]
        )
        == 0
    )
    (series,) = json.loads(capsys.readouterr().out)["series"]
    assert (series["status"], series["in_sample"]["periods"]) == ("ok", rows - 1)


@pytest.mark.core
def test_about_names_the_versions_and_checks_both_precisions(capsys):
    assert main(["about"]) == 0
    printed = capsys.readouterr().out
    assert "jaxlib" in printed and "float64: ok" in printed and "float32: ok" in printed


def test_a_closed_pipe_does_not_lose_the_output_folder(file, tmp_path, monkeypatch):
    def closed(*texts, **options):
        raise BrokenPipeError

    monkeypatch.setattr(output, "print", closed, raising=False)
    saved = tmp_path / "fit.dynmkt"
    monkeypatch.setattr(dm.Fit, "write", lambda self, folder: self.save(saved) or saved)
    args = parser().parse_args(["fit", file, *FLAGS, "--out", str(tmp_path)])
    args.executor = None
    with pytest.raises(BrokenPipeError), pytest.warns(dm.DataWarning):
        commands.fit(args)
    assert saved.exists()


def test_output_is_utf8_whatever_the_code_page(tmp_path, monkeypatch):
    markets(1).assign(region="Łódź").to_csv(tmp_path / "sales.csv", index=False)
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "cp1252"))
    assert main(["fit", str(tmp_path / "sales.csv"), *FLAGS]) == 0
    assert "Łódź".encode() in sys.stdout.buffer.getvalue()


@pytest.mark.parametrize(
    ("error", "code", "words"),
    [
        (MemoryError(), 2, "ran out of memory"),
        (RuntimeError("RESOURCE_EXHAUSTED: 9 TB"), 3, "ran out of memory"),
        (OSError(28, "No space left on device"), 3, "No space left"),
        (KeyError("x"), 3, "set DYNMKT_DEBUG=1"),
    ],
)
def test_no_failure_ends_in_a_traceback(error, code, words, monkeypatch, capsys):
    def fail(args):
        raise error

    monkeypatch.setattr(about, "about", fail)
    monkeypatch.setattr(sys, "argv", ["dynmkt", "about"])
    monkeypatch.setattr(cli, "gc", Mock())
    monkeypatch.setenv("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
    with pytest.raises(SystemExit, match=str(code)):
        cli.run()
    assert words in capsys.readouterr().err


def test_a_flag_for_a_file_that_was_not_given_is_named(capsys):
    saved = str(stored.SAVED / "version-1.dynmkt")
    assert main(["forecast", saved, "--periods", "1", "--sheet", "Plan"]) == 0
    assert "sheet (--sheet) has no effect" in capsys.readouterr().err
