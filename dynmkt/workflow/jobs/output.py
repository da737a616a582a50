"""Writing files so that a failure leaves what was there before."""

import os
import secrets
from collections.abc import Iterable, Mapping
from pathlib import Path

from dynmkt.errors import InputError

_LONGEST_NAME = 255  # bytes, on the usual file systems


def expanded(path: str | os.PathLike[str]) -> Path:
    """A user's path with ~ spelt out. One that no file could have is refused."""
    if "\0" in str(path):
        raise InputError(f"The path {path!r} holds a null character.")
    path = Path(os.path.expanduser(path))
    if (longest := max(map(len, map(os.fsencode, path.parts)), default=0)) > _LONGEST_NAME:
        raise InputError(
            f"The path {path} is too long: one name in it has {longest} bytes, and the limit is "
            f"{_LONGEST_NAME}. Shorten it."
        )
    return path


def check_folder(folder: str | os.PathLike[str]) -> None:
    """Refuse a folder that cannot be written, before the work that would fill it."""
    folder = expanded(folder).absolute()
    try:
        existing = next(path for path in (folder, *folder.parents) if path.exists())
    except OSError as error:
        raise InputError(f"Cannot write to {folder}: {error.strerror or error}.") from None
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise InputError(f"{folder} is not a folder that can be written to. Choose another.")


def write(
    folder: str | os.PathLike[str], files: Mapping[str, bytes], remove: Iterable[str] = ()
) -> None:
    """Write all of some files and delete others, or change nothing. Other files are not touched.

    The files are staged in the folder itself, so that they inherit its access rights. On Windows,
    those from a temporary folder would stay readable by their owner alone.
    """
    folder, token = expanded(folder), secrets.token_hex(6)
    names = list(dict.fromkeys((*files, *remove)))
    new, old = (
        {name: folder / f".dynmkt-{token}-{i}.{age}" for i, name in enumerate(names)}
        for age in ("new", "old")
    )
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if blocked := [name for name in files if (folder / name).is_dir()]:
            raise InputError(f"{folder / blocked[0]} is a folder. Name a file.")
        try:
            for name, content in files.items():
                with open(new[name], "xb") as file:
                    file.write(content)
                    file.flush()
                    os.fsync(file.fileno())
            # One rename is atomic. Several are not, so the old files are kept until all are done.
            replaced = [name for name in names if len(names) > 1 and (folder / name).is_file()]
            moves = [(folder / name, old[name]) for name in replaced]
            _move([*moves, *((new[name], folder / name) for name in files)])
        finally:
            for path in new.values():
                path.unlink(missing_ok=True)
        for name in replaced:
            old[name].unlink()
    except OSError as error:
        raise InputError(f"Cannot write to {folder}: {error.strerror or error}.") from None


def create(path: Path, content: bytes) -> bool:
    """Write a file unless it exists. Of several processes that try at once, one gets True."""
    staged = path.with_name(f".dynmkt-{secrets.token_hex(6)}.new")
    write(path.parent, {staged.name: content})
    try:
        try:
            os.link(staged, path)  # no reader can then see the file half written
        except OSError:  # it exists, or the file system has no links
            with open(path, "xb") as file:
                file.write(content)
    except FileExistsError:
        return False
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from None
    finally:
        staged.unlink(missing_ok=True)
    return True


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
