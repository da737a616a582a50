"""Knowing which files dynmkt wrote, so that it replaces or removes no others.

An output folder has a manifest, which lists each file with its checksum and the kind of result that
it belongs to. docs/reference/saved-format.md describes it.
"""

import codecs
import hashlib
import itertools
import json
import os
import re
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import NamedTuple

from dynmkt.errors import InputError, listing, warn
from dynmkt.report import workbook
from dynmkt.workflow.jobs import output

NAME, FORMAT = ".dynmkt-manifest.json", "dynmkt-output"
REPORT, FIT = "report.html", "fit.dynmkt"
_HEAD = 4096  # the bytes of a file that tell what kind it is
_REPORT_HEAD = re.compile(rb"img-src data:; [^>]*>\s*<title>(What drives|The diffusion of|A geo) ")


class _Entry(NamedTuple):
    owner: str
    sha256: str


def publish(
    folder: str | os.PathLike[str], files: Mapping[str, bytes], owner: str
) -> dict[str, Path]:
    """Write a result's files in place of those of the last result of its kind, such as "plan".

    A file whose name is taken gets a number, as in forecast-2.csv. Returns each file's path.
    """
    folder = output.expanded(folder)
    listed = _read(folder)
    intact = {n: entry for n, entry in listed.items() if checksum(folder / n) == entry.sha256}
    # A plan's report is its fit's with one more section, so either may replace the other.
    ours = {
        name
        for name, entry in intact.items()
        if entry.owner == owner or (name == REPORT and {entry.owner, owner} == {"fit", "plan"})
    }
    written, copies, names = {}, {}, {}

    def is_free(name: str) -> bool:
        return name in ours or not os.path.lexists(folder / name)

    for name, content in files.items():
        head = b"" if is_free(name) else _head(folder / name)
        # `dm.load` looks for a folder's fit by name, so another fit there must make way.
        if (name == FIT and _is_fit(head)) or (name not in listed and _resembles(head, content)):
            copies[_numbered(f"earlier-{name}", is_free)] = (folder / name).read_bytes()
            names[name] = name
        else:
            names[name] = _numbered(name, is_free)
        written[names[name]] = content

    stale = [name for name in ours if name not in written and intact[name].owner == owner]
    index = {n: entry for n, entry in listed.items() if n not in stale and (folder / n).exists()}
    index |= {name: _Entry(owner, hashlib.sha256(c).hexdigest()) for name, c in written.items()}
    output.write(folder, copies | written | {NAME: _encoded(index)}, stale)

    for name in (name for name in names if names[name] != name):
        whose = (
            f"belongs to a {intact[name].owner}"
            if name in intact
            else "was not written by dynmkt or has been edited"
        )
        warn(f"{folder / name} {whose}, so it is kept, and the new one is {names[name]}.")
    if copies:
        warn(
            f"{folder} held results that its manifest does not list, such as those of an older "
            f"dynmkt. They are replaced, and kept as {listing(copies, 3)}."
        )
    return {name: folder / actual for name, actual in names.items()}


def protect(folder: str | os.PathLike[str], owner: str, inputs: Iterable[str]) -> None:
    """Refuse to start work whose results would replace one of its own input files."""
    folder = output.expanded(folder).resolve()
    for path in (output.expanded(name).resolve() for name in inputs):
        if path.parent == folder and _read(folder).get(path.name) == (owner, checksum(path)):
            raise InputError(f"--out would overwrite the input {path.name}. Choose another folder.")


def write_report(path: str | os.PathLike[str], page: bytes) -> None:
    """Write a report under the name that the user gave. It replaces only another report."""
    _write_named(output.expanded(path), page, _is_report, "report")


def write_fit(path: str | os.PathLike[str], content: bytes) -> None:
    """Save a fit under the name that the user gave. It replaces only another saved fit."""
    _write_named(output.expanded(path), content, _is_fit, "saved fit")


def write_workbook(path: str | os.PathLike[str], content: bytes) -> None:
    """Write a workbook under the name that the user gave."""
    path = check_workbook(path)
    output.write(path.parent, {path.name: content})


def check_workbook(path: str | os.PathLike[str]) -> Path:
    """Refuse a name that is not a workbook's, or that would replace one of the user's."""
    path = output.expanded(path)
    if path.suffix.lower() != ".xlsx":
        raise InputError(f"The name of a workbook must end in .xlsx, and {path} does not.")
    if _head(path) and not workbook.is_untouched(path):
        raise InputError(
            f"{path} exists and is not a workbook as dynmkt wrote it, so it is not replaced. "
            "Remove it, or choose another name."
        )
    output.check_folder(path.parent)
    return path


def owner_of(folder: str | os.PathLike[str], name: str) -> str | None:
    """The kind of result that wrote a folder's file, if one did."""
    entry = _read(output.expanded(folder)).get(name)
    return entry and entry.owner


def _write_named(path: Path, content: bytes, is_same: Callable[[bytes], bool], kind: str) -> None:
    if (head := _head(path)) and not is_same(head):
        raise InputError(
            f"{path} exists and is not a dynmkt {kind}, so it is not replaced. Remove it, or "
            "choose another name."
        )
    files = {path.name: content}
    if path.name == REPORT and REPORT in (listed := _read(path.parent)):
        listed[path.name] = listed[path.name]._replace(sha256=hashlib.sha256(content).hexdigest())
        files[NAME] = _encoded(listed)
    output.write(path.parent, files)


def _read(folder: Path) -> dict[str, _Entry]:
    """A folder's manifest. One that is absent or damaged vouches for nothing."""
    try:
        files = json.loads((folder / NAME).read_bytes())["files"]
        return {name: _Entry(**entry) for name, entry in files.items() if Path(name).name == name}
    except (OSError, ValueError, LookupError, TypeError, AttributeError):
        return {}


def _encoded(listed: Mapping[str, _Entry]) -> bytes:
    entries = {name: entry._asdict() for name, entry in sorted(listed.items())}
    return json.dumps({"format": FORMAT, "version": 1, "files": entries}, indent=1).encode()


def checksum(path: Path) -> str | None:
    try:
        with open(path, "rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        return None


def _head(path: Path) -> bytes:
    try:
        with open(path, "rb") as file:
            return file.read(_HEAD)
    except FileNotFoundError:
        return b""
    except IsADirectoryError:
        raise InputError(f"{path} is a folder, where a file is to be written. Move it.") from None
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from None


def _numbered(name: str, is_free: Callable[[str], bool]) -> str:
    stem, suffix = os.path.splitext(name)
    others = (f"{stem}-{number}{suffix}" for number in itertools.count(2))
    return next(filter(is_free, itertools.chain([name], others)))


def _is_fit(head: bytes) -> bool:
    return head.startswith(b"PK") and head[30:43] == b"manifest.json"


def _is_report(head: bytes) -> bool:
    return bool(_REPORT_HEAD.search(head))


def _resembles(head: bytes, content: bytes) -> bool:
    """Whether a file that no manifest lists looks like an earlier version of this report or table.

    A scheduled job reads its results by name, so these must be replaced and not written around.
    """
    if not (head.startswith(codecs.BOM_UTF8) and content.startswith(codecs.BOM_UTF8)):
        return _is_report(head) and _is_report(content[:_HEAD])
    old, new = (set(text[3:_HEAD].splitlines()[0].split(b",")) for text in (head + b"\n", content))
    return 2 * len(old & new) > len(old)
