"""Finished blocks on disk.

The file is a log of records, each a mark, a length, a CRC-32 and an `.npz` archive without
pickles. A record counts only if it is whole, so a write is atomic, and damage costs only the
records that it touches. Every record repeats the header: the versions, the request's digest and
the seed.

A `Migration` reads the records of earlier formats. Such a file goes on with those of this one.
"""

from __future__ import annotations

import errno
import io
import json
import os
import struct
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple, Protocol, TypeAlias

import numpy as np

from jaxctmc.errors import ModelError, warn
from jaxctmc.io.files import PathLike, check_writable
from jaxctmc.run.summaries import STORED_KINDS
from jaxctmc.run.workers import Done, Worker
from jaxctmc.ssa import streams

FORMAT = 3
_MARK = b"\x89jaxctmc checkpoint\n"
_FRAME = struct.Struct("<QI")

Json: TypeAlias = Any
Storable: TypeAlias = Any  # An array, or a `Summary`.
Archive: TypeAlias = Mapping[str, np.ndarray]
Block: TypeAlias = Callable[[int, int, Worker], Done]  # From its first path and its count of paths.


class StoredBlock(NamedTuple):
    paths: int
    jumps: int
    summary: Storable


class Migration(Protocol):
    """How one request reads the records of earlier formats."""

    def objection(self, note: Json) -> str | None:
        """Why a record's header rules the file out, if it does. It completes "The checkpoint"."""

    def read(self, checkpoint: Checkpoint, note: Json, arrays: Archive) -> None:
        """Hand a record's block to `checkpoint.keep` in this format, if it can count."""

    def resumed(self, checkpoint: Checkpoint, job: str, block: Block, here: Worker) -> Block:
        """Before a job runs, refuse a file that has proved wrong. Gives the way to go on."""


class Identity(NamedTuple):
    """What tells a request from all others."""

    digest: str
    migration: Migration


def _pack(summary: Storable, arrays: list[np.ndarray]) -> Json:
    """Add a summary's arrays to a list, and give its shape: their places, nested as it is."""
    if summary is None:
        return None
    if isinstance(summary, tuple):
        names = {kind: name for name, kind in STORED_KINDS.items()}
        return [names[type(summary)], *(_pack(part, arrays) for part in summary)]
    arrays.append(np.asarray(summary))
    return len(arrays) - 1


def unpack(shape: Json, arrays: Archive, kinds: Mapping[str, Callable] = STORED_KINDS) -> Storable:
    if shape is None:
        return None
    if isinstance(shape, list):
        name, *parts = shape
        return kinds[name](*(unpack(part, arrays, kinds) for part in parts))
    array = arrays[f"arr_{shape}"]
    return array if array.ndim else array.item()


def _open_locked(path: Path) -> BinaryIO:
    """Open and lock the file. The operating system holds the lock, so it ends with the process,
    however that ends.
    """
    try:
        read_only = path.exists() and not os.access(path, os.W_OK)
        stream = path.open("rb" if read_only else "a+b", buffering=0)
    except OSError as error:
        raise ModelError(f"Cannot open the checkpoint '{path}': {error.strerror}.") from None
    import portalocker

    try:
        portalocker.lock(stream, portalocker.LOCK_EX | portalocker.LOCK_NB)
    except portalocker.AlreadyLocked:
        stream.close()
        raise ModelError(
            f"The checkpoint '{path}' is in use by another run. Wait for it, or name another file."
        ) from None
    except portalocker.LockException:  # Some file systems of clusters have no locks.
        pass
    return stream


class Checkpoint:
    def __init__(
        self, path: PathLike, identity: Identity, seed: int | None, fresh_seed: int
    ) -> None:
        self.path: Path = check_writable(path)
        self.blocks: dict[str, dict[int, StoredBlock]] = {}  # By job and first path.
        self.choices: dict[str, Json] = {}
        self.added_blocks = 0  # By this run. `blocks` has only those that it found.
        self._identity = identity
        self._seed = seed
        self._formats: set[int] = set()
        self._unwritten: dict[str, Json] = {}
        self._stream = _open_locked(self.path)
        try:
            self._stream.seek(0)
            self._read(self._stream.read())
            self.seed = fresh_seed if self._seed is None else self._seed
            if not self._formats:
                self._append({}, [])
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._stream.close()

    def refusal(self, cause: str) -> ModelError:
        return ModelError(
            f"The checkpoint '{self.path}' {cause}. It was left untouched; name another file."
        )

    def resumed(self, job: str, block: Block, here: Worker) -> Block:
        """The way to run a job's further blocks, so that they fit the stored ones."""
        if self._formats == {FORMAT}:
            return block
        return self._identity.migration.resumed(self, job, block, here)

    def keep(self, job: str, note: Json, summary: Storable) -> None:
        block = StoredBlock(note["count"], note["jumps"], summary)
        self.blocks.setdefault(job, {})[note["first"]] = block

    def _read(self, data: bytes) -> None:
        at, good = data.find(_MARK), 0
        if at < 0 and not _MARK.startswith(data):
            raise ModelError(
                f"'{self.path}' is not a jaxctmc checkpoint, or is damaged beyond reading. It was "
                "left untouched."
            )
        while at >= 0:
            body = at + len(_MARK) + _FRAME.size
            has_frame = body <= len(data)
            length, crc = _FRAME.unpack_from(data, body - _FRAME.size) if has_frame else (0, 1)
            payload = data[body : body + length]
            intact = length > 0 and len(payload) == length and zlib.crc32(payload) == crc
            if intact:
                self._accept(np.load(io.BytesIO(payload), allow_pickle=False))
                good += body + length - at
            at = data.find(_MARK, body + length if intact else at + 1)
        if good < len(data):
            warn(
                f"The checkpoint '{self.path}' is damaged or cut off in {len(data) - good:,} "
                "bytes. Whole blocks are kept, and the rest are run again."
            )

    def _accept(self, archive: Archive) -> None:
        note = json.loads(str(archive["note"]))
        version, migration = note.get("format"), self._identity.migration
        if version not in range(1, FORMAT + 1):
            raise self.refusal("was made by a newer version of jaxctmc")
        if note["streams"] != streams.VERSION:
            raise self.refusal("was made with other random streams")
        if version == FORMAT and note["request"] != self._identity.digest:
            raise self.refusal("belongs to another model or request")
        if version < FORMAT and (objection := migration.objection(note)):
            raise self.refusal(objection)
        if self._seed not in (None, note["seed"]):
            raise self.refusal(f"was made with the seed {note['seed']}")
        self._seed = note["seed"]
        self._formats.add(version)
        try:
            if "job" in note and version == FORMAT:
                self.keep(note["job"], note, unpack(note["shape"], archive))
            elif "job" in note:
                migration.read(self, note, archive)
        except KeyError:
            raise self.refusal("was made by a newer version of jaxctmc") from None
        self.choices |= note.get("choices", {})

    def _append(self, note: dict[str, Json], arrays: list[np.ndarray]) -> None:
        header = {
            "format": FORMAT,
            "streams": streams.VERSION,
            "request": self._identity.digest,
            "seed": self.seed,
        }
        buffer = io.BytesIO()
        text = json.dumps(header | note | {"choices": self._unwritten})
        np.savez(buffer, *arrays, note=np.array(text))
        payload = buffer.getvalue()
        record = memoryview(_MARK + _FRAME.pack(len(payload), zlib.crc32(payload)) + payload)
        try:
            if not self._stream.writable():
                raise OSError(errno.EACCES, os.strerror(errno.EACCES))
            while record:
                record = record[self._stream.write(record) :]
            os.fsync(self._stream.fileno())
        except OSError as error:
            raise OSError(
                error.errno,
                f"Cannot write the checkpoint '{self.path}': {error.strerror}. "
                "The blocks in it are safe; make room and repeat the call",
            ) from None
        self._unwritten = {}
        self._formats.add(FORMAT)

    def store(self, job: str, first: int, count: int, jumps: int, summary: Storable) -> None:
        arrays: list[np.ndarray] = []
        note = {"job": job, "first": first, "count": count, "jumps": jumps}
        self._append(note | {"shape": _pack(summary, arrays)}, arrays)
        self.added_blocks += 1

    @property
    def kept_blocks(self) -> int:
        return sum(map(len, self.blocks.values())) + self.added_blocks

    def choose(self, name: str, value: Json) -> None:
        self.choices[name] = self._unwritten[name] = value
        # A file of an earlier format may yet be refused, so there the choice waits for a block.
        if FORMAT in self._formats:
            self._append({}, [])
