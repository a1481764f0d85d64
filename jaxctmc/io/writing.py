"""Writing that loses nothing: a file appears whole or not at all, and never over an input."""

import contextlib
import hashlib
import os
import secrets
import shutil
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import BinaryIO

from jaxctmc.errors import ModelError
from jaxctmc.io.files import PathLike


def check_writable(path: PathLike) -> Path:
    file = Path(path).expanduser()
    if file.is_dir():
        raise ModelError(f"Cannot write '{path}': it is a folder.")
    if not file.parent.is_dir():
        raise ModelError(f"Cannot write '{path}': the folder '{file.parent}' does not exist.")
    return file


def _is_same(first: PathLike, second: PathLike) -> bool:
    """Through links too. A file that does not exist yet has only its path."""
    one, other = (os.path.realpath(os.path.expanduser(path)) for path in (first, second))
    both_exist = os.path.exists(one) and os.path.exists(other)
    return os.path.samefile(one, other) if both_exist else one == other


def check_apart(output: PathLike, what: str, others: Mapping[str, PathLike]) -> None:
    """Refuse an output that would replace one of some files, given by what each is."""
    for role, other in others.items():
        if _is_same(output, other):
            raise ModelError(f"{what} would replace '{other}', which is {role}. Name another file.")


def _copy_permissions(source: Path, target: Path) -> None:
    # Windows has no groups, and a user may be outside this one.
    with contextlib.suppress(OSError, AttributeError):
        os.chown(target, -1, source.stat().st_gid)
    with contextlib.suppress(OSError):  # Some file systems have no modes.
        shutil.copymode(source, target)


def _locks(stream: BinaryIO) -> bool:
    """The system holds the lock, so it ends with the process, however that ends."""
    import portalocker

    try:
        portalocker.lock(stream, portalocker.LOCK_EX | portalocker.LOCK_NB)
    except portalocker.LockException:  # Some file systems of clusters have no locks.
        return False
    return True


def _remove_abandoned(folder: Path, prefix: str) -> None:
    for scratch in folder.glob(f"{prefix}*"):
        with contextlib.suppress(OSError):
            with scratch.open("rb+") as stream:
                is_abandoned = _locks(stream)
            if is_abandoned:
                scratch.unlink()


@contextlib.contextmanager
def atomic(path: PathLike) -> Iterator[BinaryIO]:
    """Yield a scratch file that replaces `path` once complete, and takes over its permissions."""
    file = check_writable(path).resolve()
    prefix = f".jaxctmc-{hashlib.sha256(os.fsencode(file.name)).hexdigest()[:8]}-"
    scratch = file.with_name(prefix + secrets.token_hex(6))
    _remove_abandoned(file.parent, prefix)
    try:
        # What was private is never open to others, even while it is written.
        scratch.touch(0o600 if file.exists() else 0o666)
        with scratch.open("wb") as stream:
            _locks(stream)
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if file.exists():
            _copy_permissions(file, scratch)
        scratch.replace(file)
    except OSError as error:
        cause = error.strerror or error
        raise OSError(error.errno, f"Cannot write '{path}': {cause}. It is as it was") from None
    finally:
        scratch.unlink(missing_ok=True)
