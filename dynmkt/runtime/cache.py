"""Compiled programs kept on disk between runs of the command line.

JAX's own cache finds a program by its traced text, and tracing is half the wait. This one finds it
by what was asked for, which is sound only while all the code is dynmkt's own.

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
import time
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax

from dynmkt.runtime import devices, tricks
from dynmkt.runtime.tricks import Trick

_DIGEST = hashlib.sha256().digest_size
_ENTRY = re.compile(r"[0-9a-f]{64}\.program")
_UNFINISHED = re.compile(_ENTRY.pattern + r"\.[0-9a-f]{32}\.partial")
_ABANDONED = 3600  # Seconds after which an unfinished entry's writer is taken to have died.
_active: "Cache | None" = None


class Cache(NamedTuple):
    """A folder of at most `limit` bytes. Whatever goes wrong with it, the program is compiled."""

    folder: Path
    limit: int

    def entry(self, request: str) -> Path | None:
        """Where a program belongs, unless its description holds an object's address."""
        settings = sorted((name, str(value)) for name, value in jax.config.values.items())
        described = repr((request, _installation(), settings, tricks.disabled(), devices.local()))
        name = hashlib.sha256(described.encode()).hexdigest()
        return None if " at 0x" in request else self.folder / f"{name}.program"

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
            f"A program in {self.folder} is damaged ({error}), so it is compiled again."
        )

    def write(self, entry: Path, compiled: Any, metadata: Any) -> None:
        """Store a compiled program, and keep the folder within its limit."""
        if _active != self:  # A late compilation may have come from JAX's cache: see `using`.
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
            Trick.DISK_CACHE.warn(f"A program could not be stored in {self.folder} ({cause}).")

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


def active() -> Cache | None:
    return _active


@contextlib.contextmanager
def using(folder: Path, limit: int) -> Iterator[None]:
    """Keep programs in a folder, or warn of the `obstacle` to that.

    JAX's own disk cache is paused meanwhile. A program that JAX has loaded from there can be
    serialised without an error, but the copy lacks its machine code and fails when it is run.
    """
    global _active
    if limit <= 0 or not Trick.DISK_CACHE.enabled:
        yield
    elif reason := obstacle(folder):
        Trick.DISK_CACHE.warn(reason)
        yield
    else:
        with _jax_cache_paused():
            before, _active = _active, Cache(folder, limit)
            try:
                yield
            finally:
                _active = before


def obstacle(folder: Path) -> str | None:
    """Make the folder, and return a sentence that says why it cannot be the cache, or None."""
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


@contextlib.contextmanager
def _jax_cache_paused() -> Iterator[None]:
    settings = jax.config.values
    if not (settings["jax_compilation_cache_dir"] and settings["jax_enable_compilation_cache"]):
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
    processor = platform.node()
    with contextlib.suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        processor = next(line for line in lines if line.startswith(("flags", "Features")))
    libraries = [version(name) for name in ("jax", "jaxlib", "equinox", "numpyro", "optax")]
    runtime = platform.python_version(), devices.local()[0].device_kind, os.getenv("XLA_FLAGS")
    return repr((source.hexdigest(), libraries, processor, runtime))
