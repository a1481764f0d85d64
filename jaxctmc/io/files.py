"""Text from files as people save them."""

import gzip
import os
import zlib
from pathlib import Path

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
        hint = str(
            unknown("file", file.name, os.listdir(file.parent) if file.parent.is_dir() else [])
        )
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
