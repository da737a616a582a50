"""A run as a config.toml: its keys are the command's flags. docs/reference/cli.md describes it."""

import argparse
import os
from argparse import Namespace
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NoReturn

import tomlkit

from dynmkt.cli import values
from dynmkt.cli.flags import commands, parser
from dynmkt.data.formats import toml
from dynmkt.errors import InputError, listing, suggestion, warn
from dynmkt.version import __version__
from dynmkt.workflow.jobs import manifest

NAME = "config.toml"
_INPUTS = ("file", "saved", "spend_file", "lifts", "future", "scenarios", "fit")
_PATHS = (*_INPUTS, "out", "xlsx", "checkpoint")
# These say how one run is shown or where it is computed, and change no result.
_UNSAVED = ("json", "verbose", "progress", "scheduler", "checkpoint")


def _commands() -> dict[str, argparse.ArgumentParser]:
    return {name: c for name, c in commands(parser()).items() if name not in ("run", "about")}


def _flags(command: argparse.ArgumentParser) -> dict[str, argparse.Action]:
    return {flag.dest: flag for flag in command._actions if flag.dest != "help"}


def write(args: Namespace, owner: str) -> None:
    """Write the run's config in its output folder, unless it was run from that very file.

    If another kind of result has its config there, this one is named as in plan-config.toml.
    """
    folder, owner = Path(os.path.expanduser(args.out)).resolve(), f"{owner} config"
    is_free = manifest.owner_of(folder, NAME) in (None, owner)
    name = NAME if is_free else f"{args.command.replace(' ', '-')}-{NAME}"
    if getattr(args, "source", None) != folder / name:
        manifest.publish(folder, {name: _text(args, folder).encode(errors="replace")}, owner)


def _text(args: Namespace, folder: Path) -> str:
    lines = [
        f"# Written by dynmkt {__version__}. To repeat the run: dynmkt run {NAME}",
        "# Each key is a flag of the command. A relative path starts from this file's folder.",
        f'command = "{args.command}"',
    ]
    unused, sums = [], {}
    for key, flag in _flags(_commands()[args.command]).items():
        value, about = getattr(args, key), (flag.help or "").replace("%%", "%")
        if key in _UNSAVED:
            continue
        if key in _PATHS and isinstance(value, str):
            path = Path(os.path.expanduser(value)).resolve()
            if key in _INPUTS and path.is_file():
                sums[key] = manifest.checksum(path)
            value = (
                path.relative_to(folder).as_posix() if path.is_relative_to(folder) else str(path)
            )
        if value != flag.default or not flag.option_strings:
            lines += ["", *[f"# {about}"] * bool(about), _line(key, _plain(flag, value))]
        elif value in (None, "", {}, ()):
            example = (
                "true" if flag.nargs == 0 else f'"{flag.metavar or "|".join(flag.choices or ())}"'
            )
            unused.append(f"# {key} = {example}  # {about}".removesuffix("  # "))
        else:
            unused.append(f"# {_line(key, value)}  # {about}".removesuffix("  # "))
    if sums:
        lines += [
            "",
            "# The inputs' checksums. A run says so if a file has changed.",
            _line("sha256", sums),
        ]
    return "\n".join([*lines, "", "# These are at their defaults.", *unused, ""])


def _line(key: str, value: Any) -> str:
    return f"{key} = {_item(value).as_string()}"


def _item(value: Any) -> Any:
    if not isinstance(value, Mapping):
        return tomlkit.item(value)
    table = tomlkit.inline_table()
    table.update({name: _item(entry) for name, entry in value.items()})
    return table


def _plain(flag: argparse.Action, value: Any) -> Any:
    """A flag's value in the types that TOML has."""
    if flag.type is values.ranges:
        return {
            name: ":".join("" if e is None else repr(e) for e in ends)
            for name, ends in value.items()
        }
    return [":".join(pair) for pair in value] if flag.type is values.couples else value


def read(given: str, overrides: list[str]) -> Namespace:
    """The flags that a config gives, with any from the command line on top."""
    path = Path(os.path.expanduser(given))
    path = path / NAME if os.path.isdir(path) else path
    settings, known = toml.read(path), _commands()
    name, sums = settings.pop("command", None), settings.pop("sha256", {})
    if not (isinstance(name, str) and name in known):
        found = "names no command" if name is None else f"has the command {name!r}"
        raise InputError(
            f'{path} {found}. Add a line such as command = "mix", from {listing(known)}.'
        )
    command = known[name]
    flags, args = _flags(command), Namespace(command=name)
    for written, value in settings.items():
        if (key := written.replace("-", "_")) not in flags:
            raise InputError(
                f"In {path}, '{written}' is no option of {name}.{suggestion(key, flags)}"
            )
        if key in args:
            raise InputError(f"In {path}, '{key}' is given twice. Remove one.")
        try:
            setattr(args, key, _value(flags[key], value, path.parent))
        except (argparse.ArgumentTypeError, ValueError) as error:
            raise InputError(
                f"In {path}, {written} is {value!r}: {error}.".replace("..", ".")
            ) from None
        flags[key].required = False

    def refuse(message: str) -> NoReturn:
        raise InputError(f"With {path}, {message}.")

    # argparse gives a default only to what the namespace lacks, and lets a flag overrule the rest.
    positional = [key for key, flag in flags.items() if not flag.option_strings and key in args]
    command._actions[:] = [flag for flag in command._actions if flag.dest not in positional]
    command.error = refuse
    configured = dict(vars(args))
    args = command.parse_args(overrides, args)
    for key, old in sums.items() if isinstance(sums, dict) else ():
        if isinstance(file := getattr(args, key, None), str) and manifest.checksum(
            Path(file)
        ) not in (None, old):
            text = f"{file} has changed since {path} was written, so the results may differ."
            warn(text)
    changed = [
        k for k, flag in flags.items() if getattr(args, k) != configured.get(k, flag.default)
    ]
    args.source = path.resolve() if set(changed) <= {"out", *_UNSAVED} else None
    return args


def _value(flag: argparse.Action, value: Any, folder: Path) -> Any:
    """A config's value as its flag would give it."""
    if flag.nargs == 0 or (flag.const is True and isinstance(value, bool)):
        if not isinstance(value, bool):
            raise ValueError("give true or false, without quotes")
        return value
    if isinstance(value, dict):
        return _table(flag, value)
    if isinstance(value, bool) and flag.const is not None:  # as the flag alone, or left out
        return flag.const if value else flag.default
    if isinstance(value, bool):
        raise ValueError(f"give {flag.metavar or listing(flag.choices or ())}")
    text = _joined(value, ":" if flag.dest in ("period", "against") else ",")
    if flag.dest in _PATHS:
        return str(folder / os.path.expanduser(text))
    try:
        value = flag.type(text) if callable(flag.type) else text
    except ValueError:
        raise ValueError(f"give a {'whole ' * (flag.type is int)}number") from None
    if flag.choices is not None and value not in flag.choices:
        raise ValueError(f"choose from {listing(flag.choices)}")
    return value


def _table(flag: argparse.Action, entries: dict[str, Any]) -> dict[str, Any]:
    if flag.dest in ("groups", "scenarios", "change"):  # these take lists, or tables within
        return entries
    if flag.type is values.texts:
        return {name: str(value) for name, value in entries.items()}
    if flag.type not in (values.assignments, values.ranges):
        raise ValueError("give one value, and not a table")
    parse: Any = flag.type
    return {name: parse(f"x={_joined(value, ':')}")["x"] for name, value in entries.items()}


def _joined(value: Any, mark: str) -> str:
    if not isinstance(value, list):
        return str(value)
    return mark.join(_joined(item, ":") for item in value)
