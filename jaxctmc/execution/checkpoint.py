"""Finished blocks on disk.

The file is a log of records, each a mark, a length, a CRC-32 and an `.npz` archive without
pickles. A record counts only if it is whole, so a write is atomic, and damage costs only the
records that it touches. Every record repeats the header: the versions, the request's digest and the seed.
"""

import io
import json
import os
import struct
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from ..estimators.histogram import Histogram
from ..estimators.moments import Moments, ScoreMoments
from ..kernels import streams
from ..network.errors import ModelError, warn
from ..network.files import PathLike, check_writable

FORMAT = 1
_MARK = b"\x89jaxctmc checkpoint\n"
_FRAME = struct.Struct("<QI")
SUMMARIES: dict[str, Any] = {kind.__name__: kind for kind in (Moments, ScoreMoments, Histogram)}


def _pack(summary: Any, arrays: list[np.ndarray]) -> Any:
    if isinstance(summary, tuple):
        return [type(summary).__name__, *(_pack(part, arrays) for part in summary)]
    arrays.append(np.asarray(summary))
    return len(arrays) - 1


def _unpack(shape: Any, arrays: Any) -> Any:
    if isinstance(shape, list):
        return SUMMARIES[shape[0]](*(_unpack(part, arrays) for part in shape[1:]))
    array = arrays[f"arr_{shape}"]
    return array if array.ndim else array.item()


class Checkpoint:
    def __init__(self, path: PathLike, request: str, seed: int | None, fresh_seed: int) -> None:
        self.path: Path = check_writable(path)
        self.blocks: dict[str, dict[int, tuple[int, int, Any]]] = {}  # Job, first path: count, jumps, summary.
        self.choices: dict[str, Any] = {}
        self.header: dict[str, Any] = {"format": FORMAT, "streams": streams.VERSION, "request": request, "seed": seed}
        try:
            data = self.path.read_bytes() if self.path.exists() else b""
        except OSError as error:
            raise ModelError(f"Cannot read the checkpoint '{path}': {error.strerror}.") from None
        found = self._read(data)
        if self.header["seed"] is None:
            self.header["seed"] = fresh_seed
        if not found:
            self._append({}, [])

    @property
    def seed(self) -> int:
        return self.header["seed"]

    def _read(self, data: bytes) -> bool:
        at, good, records = data.find(_MARK), 0, 0
        if at < 0 and not _MARK.startswith(data):
            raise ModelError(
                f"'{self.path}' is not a jaxctmc checkpoint, or is damaged beyond reading. It was left untouched."
            )
        while at >= 0:
            body = at + len(_MARK) + _FRAME.size
            length, crc = _FRAME.unpack_from(data, body - _FRAME.size) if body <= len(data) else (0, 1)
            payload = data[body : body + length]
            intact = length > 0 and len(payload) == length and zlib.crc32(payload) == crc
            if intact:
                self._accept(np.load(io.BytesIO(payload), allow_pickle=False))
                good, records = good + body + length - at, records + 1
            at = data.find(_MARK, body + length if intact else at + 1)
        if good < len(data):
            warn(
                f"The checkpoint '{self.path}' is damaged or cut off in {len(data) - good:,} bytes. Whole blocks are kept, and the rest are run again."
            )
        return records > 0

    def _accept(self, archive: Any) -> None:
        note = json.loads(str(archive["note"]))
        if self.header["seed"] is None:
            self.header["seed"] = note["seed"]
        causes = {
            "format": "is in a format of a newer jaxctmc", "streams": "was made with other random streams",
            "request": "belongs to another model or request", "seed": f"was made with the seed {note.get('seed')}",
        }  # fmt: skip
        for key, cause in causes.items():
            if note.get(key) != self.header[key]:
                raise ModelError(f"The checkpoint '{self.path}' {cause}. It was left untouched; name another file.")
        if "job" in note:
            self.blocks.setdefault(note["job"], {})[note["first"]] = (
                note["count"],
                note["jumps"],
                _unpack(note["shape"], archive),
            )
        self.choices |= note.get("choices", {})

    def _append(self, note: dict[str, Any], arrays: list[np.ndarray]) -> None:
        buffer = io.BytesIO()
        np.savez(buffer, *arrays, note=np.array(json.dumps(self.header | note)))
        payload = buffer.getvalue()
        try:
            with self.path.open("ab") as stream:
                stream.write(_MARK + _FRAME.pack(len(payload), zlib.crc32(payload)) + payload)
                stream.flush()
                os.fsync(stream.fileno())
        except OSError as error:
            raise OSError(
                error.errno, f"Cannot write the checkpoint '{self.path}': {error.strerror}. "
                "The blocks in it are safe; make room and repeat the call"
            ) from None  # fmt: skip

    def store(self, job: str, first: int, count: int, jumps: int, summary: Any) -> None:
        arrays: list[np.ndarray] = []
        self._append(
            {"job": job, "first": first, "count": count, "jumps": jumps, "shape": _pack(summary, arrays)}, arrays
        )

    def choose(self, name: str, value: Any) -> None:
        self.choices[name] = value
        self._append({"choices": {name: value}}, [])
