"""Compiled programs kept on disk between runs of the command line.

JAX's own cache finds a program by its traced text, and tracing is half the wait. This one finds it
by what was asked for, which is sound only while all the code is dynmkt's own.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import stat
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
from jax.experimental import serialize_executable

from dynmkt.systems import devices

_DIGEST = hashlib.sha256().digest_size
_active: "Cache | None" = None


class Cache(NamedTuple):
    """A folder of at most `limit` bytes. Whatever goes wrong with it, the program is compiled."""

    folder: Path
    limit: int

    def entry(self, request: str) -> Path | None:
        """Where a program belongs, unless its description holds an object's address."""
        settings = sorted((name, str(value)) for name, value in jax.config.values.items())
        described = repr((request, _installation(), settings, devices.local()))
        name = hashlib.sha256(described.encode()).hexdigest()
        return None if " at 0x" in request else self.folder / f"{name}.program"

    def read(self, entry: Path, used: list[Any]) -> tuple[Any, Any] | None:
        """A compiled program for the `used` devices, and what was stored beside it."""
        with contextlib.suppress(Exception):
            content = entry.read_bytes()
            if hashlib.sha256(content[_DIGEST:]).digest() == content[:_DIGEST]:
                parts, beside = pickle.loads(content[_DIGEST:])
                with contextlib.suppress(OSError):
                    entry.touch()
                load = serialize_executable.deserialize_and_load
                return load(*parts, backend=used[0].platform, execution_devices=used), beside
        return None

    def write(self, entry: Path, compiled: Any, beside: Any) -> None:
        with contextlib.suppress(Exception):
            content = pickle.dumps((serialize_executable.serialize(compiled), beside))
            handle, name = tempfile.mkstemp(".program", dir=self.folder)
            with open(handle, "wb") as file:
                file.write(hashlib.sha256(content).digest() + content)
            os.replace(name, entry)
        with contextlib.suppress(OSError):
            self._trim()

    def _trim(self) -> None:
        """Remove the programs that were used longest ago."""
        found, total = [(path.stat(), path) for path in self.folder.glob("*.program")], 0
        for facts, path in sorted(found, key=lambda pair: -pair[0].st_mtime):
            if (total := total + facts.st_size) > self.limit:
                path.unlink(missing_ok=True)


def active() -> Cache | None:
    return _active


@contextlib.contextmanager
def using(folder: Path, limit: int) -> Iterator[None]:
    """Keep programs in a folder, if it can be made and nobody else can write to it."""
    global _active
    before = _active
    with contextlib.suppress(OSError):
        if limit > 0:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            _active = Cache(folder, limit) if _private(folder) else None
    try:
        yield
    finally:
        _active = before


def _private(folder: Path) -> bool:
    """Loading a program runs it, so another user must not be able to plant one."""
    if not hasattr(os, "getuid"):
        return True
    facts = folder.stat()
    return facts.st_uid == os.getuid() and not facts.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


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
