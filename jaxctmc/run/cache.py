"""Compiled code on disk, so that a later process neither traces nor compiles it.

An entry is native code in a pickle. It is read only from a folder and a file that belong to the
user and that no one else may write. Whatever goes wrong here costs a compilation, and no more.
"""

import contextlib
import functools
import hashlib
import itertools
import os
import pickle
import platform
import stat
import sys
import tempfile
import warnings
from pathlib import Path
from typing import NamedTuple

import jax
import jaxlib
from jax.experimental import serialize_executable

from jaxctmc.symbolic.fingerprint import fingerprint

CACHE_VARIABLE = "JAXCTMC_CACHE"  # Names the folder. If it is empty, nothing is kept.
MOST_BYTES = 2**30  # About a thousand kernels. Past it, the least recently used go.
KERNEL_SUFFIX = ".kernel"
DIGEST_BYTES = hashlib.sha256().digest_size
PROCESSOR_FIELDS = ("model name", "flags", "Features", "CPU part")  # On x86, and on ARM.


def _is_private(status: os.stat_result) -> bool:
    if not hasattr(os, "getuid"):
        return True  # Windows guards a user's own folders by other means.
    return status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


@functools.cache
def _warn_once(message: str) -> None:
    warnings.warn(message, stacklevel=1)


def folder() -> Path | None:
    """None if the cache is off, or cannot be trusted."""
    home = os.environ.get(CACHE_VARIABLE)
    if home is None:
        import platformdirs

        home = platformdirs.user_cache_dir("jaxctmc", appauthor=False)
    if not home:
        return None
    try:
        kernels = Path(home).expanduser() / "kernels"
        kernels.mkdir(mode=0o700, parents=True, exist_ok=True)
        if _is_private(kernels.stat()):
            return kernels
    except (OSError, RuntimeError):  # A read-only disk, or no home.
        return None
    _warn_once(
        f"Compiled kernels are not kept, because others can write to '{kernels}'. "
        f"Delete that folder, or set {CACHE_VARIABLE} to another."
    )
    return None


def _processor() -> list[str]:
    """A description of the CPU. Where the system gives none, the computer's name stands in."""
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        first_core = itertools.takewhile(str.strip, lines)
        described = [line for line in first_core if line.startswith(PROCESSOR_FIELDS)]
        if described:
            return [platform.machine(), *described]
    return [platform.machine(), platform.node()]


def _source() -> str:
    """A digest of the package's own code, which may change while its version does not."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()


@functools.cache
def _surroundings(device: jax.Device) -> str:
    """All that compiled code depends on, besides the function."""
    versions = sys.version, sys.platform, jax.__version__, jaxlib.__version__
    target = device.platform, device.device_kind, device.id, device.client.platform_version
    return fingerprint(versions, target, _processor(), os.environ.get("XLA_FLAGS"), _source())


def _prune(kernels: Path) -> None:
    """Delete the least recently used files beyond the size limit. Half-written files count too, so
    a killed process's go in the end.
    """
    files = []
    for path in kernels.glob(f"*{KERNEL_SUFFIX}*"):
        with contextlib.suppress(OSError):  # Another process may be at the same work.
            files.append((path.stat(), path))
    kept = 0
    for status, path in sorted(files, key=lambda file: -file[0].st_mtime):
        kept += status.st_size
        if kept > MOST_BYTES:
            path.unlink(missing_ok=True)


class CacheEntry(NamedTuple):
    path: Path
    device: jax.Device

    def exists(self) -> bool:
        return os.path.exists(self.path)

    def _digest(self, content: bytes) -> bytes:
        """A checksum of the content and the name, so that one entry cannot pass for another."""
        return hashlib.sha256(self.path.name.encode() + content).digest()

    def load(self) -> jax.stages.Compiled | None:
        try:
            with open(self.path, "rb") as file:
                if not _is_private(os.fstat(file.fileno())):
                    return None
                digest, content = file.read(DIGEST_BYTES), file.read()
            if digest != self._digest(content):
                return None
            code, arguments, results = pickle.loads(content)
            compiled = serialize_executable.deserialize_and_load(
                code, arguments, results, self.device.client, [self.device]
            )
        except Exception:
            return None
        with contextlib.suppress(OSError):
            os.utime(self.path)
        return compiled

    def store(self, compiled: jax.stages.Compiled) -> None:
        """Write the entry atomically, unless its code cannot be used by another process."""
        if "custom-call" in (compiled.as_text() or ""):
            return  # It calls into this process: a user's callback, or a library that JAX set up.
        with contextlib.suppress(Exception):
            content = pickle.dumps(serialize_executable.serialize(compiled))
            descriptor, scratch = tempfile.mkstemp(prefix=self.path.name, dir=self.path.parent)
            try:
                with open(descriptor, "wb") as file:
                    file.write(self._digest(content) + content)
                os.replace(scratch, self.path)
            finally:
                Path(scratch).unlink(missing_ok=True)
            _prune(self.path.parent)


def entry(name: str, device: jax.Device) -> CacheEntry | None:
    """The place of a function's code for a device. None if the cache is off."""
    kernels = folder()
    if kernels is None:
        return None
    key = fingerprint(name, _surroundings(device))
    return CacheEntry(kernels / f"{key}{KERNEL_SUFFIX}", device)
