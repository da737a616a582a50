"""Writing files so that a failure leaves what was there before."""

import os
import tempfile
from collections.abc import Iterable, Mapping
from pathlib import Path

from dynmkt.errors import InputError


def check_folder(folder: str | os.PathLike[str]) -> None:
    """Refuse a folder that cannot be written, before the work that would fill it."""
    folder = Path(folder).expanduser().absolute()
    existing = next(path for path in (folder, *folder.parents) if path.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise InputError(f"{folder} is not a folder that can be written to. Choose another.")


def write(
    folder: str | os.PathLike[str], files: Mapping[str, bytes], remove: Iterable[str] = ()
) -> None:
    """Write all of some files and delete others, or change nothing. Other files are not touched."""
    folder = Path(folder).expanduser()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if blocked := [name for name in files if (folder / name).is_dir()]:
            raise InputError(f"{folder / blocked[0]} is a folder. Name a file.")
        with tempfile.TemporaryDirectory(prefix=".dynmkt-", dir=folder) as name:
            new, old = Path(name, "new"), Path(name, "old")
            new.mkdir()
            old.mkdir()
            for name, content in files.items():
                with open(new / name, "wb") as file:
                    file.write(content)
                    file.flush()
                    os.fsync(file.fileno())
            # One rename is atomic. Several are not, so the old files are kept until all are done.
            doomed = [name for name in (*files, *remove) if (folder / name).is_file()]
            moves = [
                (folder / name, old / name) for name in dict.fromkeys(doomed) if len(files) > 1
            ]
            _move([*moves, *((new / name, folder / name) for name in files)])
    except OSError as error:
        raise InputError(f"Cannot write to {folder}: {error.strerror or error}.") from None


def _move(moves: list[tuple[Path, Path]]) -> None:
    done = []
    try:
        for source, target in moves:
            os.replace(source, target)
            done.append((source, target))
    except BaseException:
        for source, target in reversed(done):
            os.replace(target, source)
        raise
