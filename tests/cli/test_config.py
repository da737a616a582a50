"""Every flag survives its trip through a config.toml. Nothing here fits a model."""

import shlex

import pytest

import dynmkt as dm
from dynmkt.cli import config, main
from dynmkt.cli.flags import parser

COMMANDS = [
    "demo mix --seed 3",
    "check in.csv --y sales --media 'a*' --cost-columns '*_views=*_spend' --labels 'a=Ü \"x\" \\'",
    "fit in.csv --y sales --media a,b --kappa 0.5 --bounds a=0: --fixed carryover=0.5 --log",
    "bsts in.csv --y sales --event 2024-01-01 --without a=0 --inclusion b=0.5",
    "diffusion in.csv --y units --market-size 1e6 --guess q=0.3 --periods 5",
    "mix in.csv --y s --media a,b --synergy a:b --roi a=1:4 --saturation log --quick --xlsx",
    "wearout in.csv --y s --media a,b --no-interaction --variant 3",
    "forecast saved --periods 4 --spend last_year",
    "returns saved --every quarter --start 2024 --groups 'a*=Digital'",
    "explain saved --period 2024-Q1 --against 2023-01-01:2023-03-31",
    "plan saved --budget 1e5 --change '*=-30%:+30%' --totals a@2026-01=:5 --no-keep-pattern",
    "refresh saved in.csv --sheet 2024",
]


@pytest.mark.parametrize("command", COMMANDS, ids=lambda command: command.split()[0])
def test_a_written_config_gives_back_the_flags(command, tmp_path):
    paths = {name: str(tmp_path / name) for name in ("in.csv", "saved", "out")}
    args = parser().parse_args([paths.get(w, w) for w in shlex.split(f"{command} --out out")])
    config.write(args, "fit")
    again = vars(config.read(paths["out"], []))
    assert again.pop("source") == tmp_path / "out/config.toml"
    assert again == vars(args)


BASE = 'command = "fit"\nfile = "in.csv"\ny = "sales"\nmedia = "tv"\n'


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('y = "sales"', "names no command"),
        (BASE + "holdot = 8", "Did you mean 'holdout'"),
        (BASE + "holdout = 8.5", "give a whole number"),
        (BASE + 'log = "no"', "give true or false"),
        (BASE + 'gaps = "none"', "choose from"),
        (BASE + "y = 3", "not valid TOML"),
        (BASE.replace('y = "sales"', ""), "required: --y"),
        (BASE + "[model]\nlag = 1", "'model' is no option of fit"),
    ],
)
def test_a_faulty_config_is_refused_by_its_key(text, words, tmp_path, capsys):
    (tmp_path / "run.toml").write_text(text)
    assert main(["run", str(tmp_path / "run.toml")]) == 2
    assert words in capsys.readouterr().err


def test_a_changed_file_is_named_and_an_edited_config_is_kept(tmp_path, capsys):
    dm.demo_mix_data().to_csv(file := tmp_path / "in.csv", index=False)
    assert (
        main(["check", str(file), "--y", "sales", "--media", "*_spend", "--out", str(tmp_path)])
        == 0
    )
    (path := tmp_path / "config.toml").write_text(edited := "# Mine\n" + path.read_text())
    dm.demo_mix_data(1).to_csv(file, index=False)
    assert main(["run", str(path)]) == 0
    assert "has changed since" in capsys.readouterr().err
    assert main(["run", str(path), "--holdout", "5"]) == 0
    assert path.read_text() == edited
    assert "holdout = 5" in (tmp_path / "config-2.toml").read_text()
