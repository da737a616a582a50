"""Compiled programs kept on disk between processes.

JAX's own cache finds a program by its traced text, and tracing is half the wait. This one finds it
by what was asked for if all the code is dynmkt's own, and by its text otherwise.

Several processes may share a folder. An entry is written under a temporary name and then renamed,
and it begins with a checksum of its content.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import re
import stat
import sys
import time
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax

from dynmkt.errors import InputError
from dynmkt.runtime import devices, tricks
from dynmkt.runtime.tricks import Trick

_DIGEST = hashlib.sha256().digest_size
_ENTRY = re.compile(r"[0-9a-f]{64}\.program")
_UNFINISHED = re.compile(_ENTRY.pattern + r"\.[0-9a-f]{32}\.partial")
_ABANDONED = 3600  # Seconds after which an unfinished entry's writer is taken to have died.
_MEGABYTES = 512
_IMPORTED = time.time()
_NO_HOME = (
    "There is no home folder in which to cache compiled programs. Set DYNMKT_CACHE_DIR to "
    "another folder."
)
_chosen: "list[Cache | None]" = []  # by `using`, with the innermost last


class Cache(NamedTuple):
    """A folder of at most `limit` bytes. Whatever goes wrong with it, the program is compiled.

    One that is `quiet` gives no warning when it cannot be written.
    """

    folder: Path
    limit: int
    quiet: bool = False

    def entry(self, request: str) -> Path:
        """Where the program with this description belongs."""
        options = sorted((name, str(value)) for name, value in jax.config.values.items())
        described = repr((request, _installation(), options, tricks.disabled(), devices.local()))
        name = hashlib.sha256(described.encode()).hexdigest()
        return self.folder / f"{name}.program"

    def read(self, entry: Path, used: list[Any]) -> tuple[Any, Any] | None:
        """Load a program for the `used` devices, with its metadata, or return None."""
        try:
            from jax.experimental.serialize_executable import deserialize_and_load

            if (content := _verified(entry)) is None:
                raise ValueError("its checksum is wrong")
            name, parts, metadata = pickle.loads(content)
            if name != entry.name:
                raise ValueError("it holds another program")
            loaded = deserialize_and_load(*parts, backend=used[0].platform, execution_devices=used)
        except FileNotFoundError:
            return None
        except Exception as error:
            self.reject(error)
            return None
        with contextlib.suppress(OSError):
            os.utime(entry)  # Unlike `touch`, this cannot re-create an entry that was just removed.
        return loaded, metadata

    def reject(self, error: Exception) -> None:
        """Warn that a stored program failed. The caller compiles it again and replaces it."""
        Trick.DISK_CACHE.warn(
            f"A compiled program in {self.folder} is damaged ({error}), so it is compiled again."
        )

    def write(self, entry: Path, compiled: Any, metadata: Any) -> None:
        """Store a compiled program, and keep the folder within its limit."""
        if active() != self:  # A late compilation may have come from JAX's cache: see `using`.
            return
        unfinished = entry.with_name(f"{entry.name}.{uuid.uuid4().hex}.partial")
        try:
            from jax.experimental.serialize_executable import serialize

            content = pickle.dumps((entry.name, serialize(compiled), metadata))
            unfinished.touch(mode=0o600, exist_ok=False)
            unfinished.write_bytes(hashlib.sha256(content).digest() + content)
            os.replace(unfinished, entry)
            self._trim()
        except Exception as error:
            with contextlib.suppress(OSError):
                unfinished.unlink()
            cause = getattr(error, "strerror", None) or error
            if not self.quiet:
                Trick.DISK_CACHE.warn(
                    f"A compiled program could not be stored in {self.folder} ({cause})."
                )

    def _trim(self) -> None:
        """Remove abandoned writes, and the programs that were used longest ago.

        A file counts as a program only if both its name and its checksum are those of an entry.
        Another process may remove any file at any moment.
        """
        entries, total = [], 0
        for path in self.folder.iterdir():
            with contextlib.suppress(OSError):
                info = path.stat()
                if _ENTRY.fullmatch(path.name):
                    entries.append((info.st_mtime, info.st_size, path))
                elif _UNFINISHED.fullmatch(path.name) and time.time() - info.st_mtime > _ABANDONED:
                    path.unlink()
        for _, size, path in sorted(entries, reverse=True):
            with contextlib.suppress(OSError):
                if total + size <= self.limit:
                    total += size
                elif _verified(path) is not None:
                    path.unlink()


def _verified(entry: Path) -> bytes | None:
    """An entry's content, or None if it does not match the checksum before it."""
    stored = entry.read_bytes()
    checksum, content = stored[:_DIGEST], stored[_DIGEST:]
    return content if hashlib.sha256(content).digest() == checksum else None


def settings() -> tuple[Path | None, int]:
    """The user's folder, or None if there is no home folder, and its limit in bytes."""
    size = os.environ.get("DYNMKT_CACHE_MB") or str(_MEGABYTES)
    if not size.isdecimal():
        raise InputError(
            f"DYNMKT_CACHE_MB is '{size}'; give a whole number of megabytes, or 0 for no cache."
        )
    try:
        folder = Path(os.environ.get("DYNMKT_CACHE_DIR") or _usual_folder()).expanduser()
    except RuntimeError:
        folder = None
    return folder, int(size) * 2**20


def _usual_folder() -> Path:
    base = os.environ.get("LOCALAPPDATA" if os.name == "nt" else "XDG_CACHE_HOME")
    return Path(base or ("~/Library/Caches" if sys.platform == "darwin" else "~/.cache"), "dynmkt")


def active() -> Cache | None:
    """The cache that `using` has opened, or else the user's.

    A Python call changes no setting of JAX, and so stands aside where JAX's own cache is on. It
    warns of an obstacle only if the user has named the folder.
    """
    if _chosen:
        return _chosen[-1]
    folder, limit = settings()
    if not (folder and limit and Trick.DISK_CACHE.enabled) or _jax_cache_is_on():
        return None
    quiet, reason = not os.environ.get("DYNMKT_CACHE_DIR"), obstacle(folder)
    if reason and not quiet:
        Trick.DISK_CACHE.warn(reason)
    return None if reason else Cache(folder, limit, quiet)


@contextlib.contextmanager
def using(folder: Path | None, limit: int) -> Iterator[None]:
    """Keep programs in a folder, or warn of the `obstacle` to that.

    JAX's own disk cache is paused meanwhile. A program that JAX has loaded from there can be
    serialised without an error, but the copy lacks its machine code and fails when it is run.
    """
    usable = limit > 0 and Trick.DISK_CACHE.enabled
    if usable and (reason := obstacle(folder)):
        Trick.DISK_CACHE.warn(reason)
        usable = False
    with _jax_cache_paused() if usable else contextlib.nullcontext():
        _chosen.append(Cache(folder, limit) if folder and usable else None)
        try:
            yield
        finally:
            _chosen.pop()


def obstacle(folder: Path | None) -> str | None:
    """Make the folder, and return a sentence that says why it cannot be the cache, or None."""
    if folder is None:
        return _NO_HOME
    advice = "Set DYNMKT_CACHE_DIR to a folder of your own."
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        private = _private(folder)
    except OSError as error:
        return f"The folder {folder} cannot be made ({error.strerror}). {advice}"
    if not private:
        return f"Other users may be able to put programs in {folder}. {advice}"
    return None


def _private(folder: Path) -> bool:
    """Loading a program runs it, so another user must not be able to plant one.

    Windows keeps its rights in access lists, which `stat` does not show. There the folder must be
    inside the user's profile, which Windows closes to other users.
    """
    if not hasattr(os, "getuid"):
        profile = filter(None, map(os.environ.get, ("USERPROFILE", "LOCALAPPDATA")))
        return any(folder.resolve().is_relative_to(Path(root).resolve()) for root in profile)
    info = folder.stat()
    return info.st_uid == os.getuid() and not info.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _jax_cache_is_on() -> bool:
    values = jax.config.values
    return bool(values["jax_compilation_cache_dir"] and values["jax_enable_compilation_cache"])


@contextlib.contextmanager
def _jax_cache_paused() -> Iterator[None]:
    if not _jax_cache_is_on():
        yield
        return
    from jax.experimental.compilation_cache.compilation_cache import reset_cache

    def switch(on: bool) -> None:
        jax.config.update("jax_enable_compilation_cache", on)
        reset_cache()  # JAX otherwise reads the setting only once.

    switch(False)
    try:
        yield
    finally:
        switch(True)


@functools.cache
def _installation() -> str:
    """All that a program depends on besides its request: the code, the libraries and the CPU."""
    from importlib.metadata import version

    source = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        source.update(path.read_bytes())
        if _IMPORTED < path.stat().st_mtime < time.time():  # This process may hold the older code.
            source.update(uuid.uuid4().bytes)
    processor = platform.node()
    with contextlib.suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        processor = next(line for line in lines if line.startswith(("flags", "Features")))
    libraries = [version(name) for name in ("jax", "jaxlib", "equinox", "numpyro", "optax")]
    runtime = platform.python_version(), devices.local()[0].device_kind, os.getenv("XLA_FLAGS")
    return repr((source.hexdigest(), libraries, processor, runtime))
