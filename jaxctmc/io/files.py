"""Reading text in the encodings that people save, and writing files safely.

A file that is written appears whole or not at all, and never replaces an input.
"""

import contextlib
import gzip
import hashlib
import os
import secrets
import shutil
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import BinaryIO

import charset_normalizer

from jaxctmc import limits
from jaxctmc.errors import ModelError, unknown

PathLike = str | os.PathLike[str]
ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252"]  # Among more, short files are misread.


def check_path(path: PathLike) -> Path:
    if not isinstance(path, (str, os.PathLike)):
        raise ModelError(f"Expected the path of a file, not a {type(path).__name__}.")
    return Path(path).expanduser()


def read_bytes(path: PathLike, most: int = limits.FILE_BYTES) -> bytes:
    """A file's bytes, unpacked if it is gzipped."""
    file = check_path(path)
    try:
        with file.open("rb") as stream:
            packed = stream.peek(2)[:2] == b"\x1f\x8b"
            data = (gzip.GzipFile(fileobj=stream) if packed else stream).read(most + 1)
    except FileNotFoundError:
        beside = os.listdir(file.parent) if file.parent.is_dir() else []
        hint = str(unknown("file", file.name, beside))
        near = hint[hint.index(" Did you mean") :] if " Did you mean" in hint else ""
        raise ModelError(f"The file '{path}' does not exist.{near}") from None
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise ModelError(f"The gzip file '{path}' is cut off or damaged.") from None
    except (OSError, ValueError) as error:
        raise ModelError(
            f"Cannot read '{path}': {getattr(error, 'strerror', None) or error}."
        ) from None
    if len(data) > most:
        raise ModelError(f"The file '{path}' is larger than the limit of {most // 2**20} MiB.")
    return data


def decode(data: bytes, path: PathLike) -> str:
    """A file's text, with every line ended by a line feed."""
    match = charset_normalizer.from_bytes(data, cp_isolation=ENCODINGS).best()
    if match is None or "\0" in (text := str(match).rstrip("\x1a\0")):
        advice = "Unpack this zip archive." if data.startswith(b"PK") else "Save it as UTF-8."
        raise ModelError(f"The file '{path}' is not a text file, or is cut off. {advice}")
    if not text or text.isspace():
        raise ModelError(f"The file '{path}' is empty.")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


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
