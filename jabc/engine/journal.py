"""A checkpoint that only grows, so that a save costs as much as what is new.

docs/long-runs.md describes the format.
"""

import io
import json
import os
import struct
import time
import zlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jabc._util import files
from jabc._util.errors import JabcError
from jabc.engine.checkpoint import JOURNAL_SIGNATURE, Store

FORMAT = 1
# An entry's length and checksum, and then a checksum of those two.
_PREFIX, _CHECK = struct.Struct("<QI"), struct.Struct("<I")
_INTERVAL = 2.0


class Entry(NamedTuple):
    header: dict[str, Any]
    arrays: dict[str, np.ndarray]


def _encoded(entry: Entry) -> bytes:
    buffer = io.BytesIO()
    buffer.write(json.dumps(entry.header | {"arrays": list(entry.arrays)}).encode() + b"\n")
    for array in entry.arrays.values():
        np.lib.format.write_array(buffer, np.asarray(array), allow_pickle=False)
    prefix = _PREFIX.pack(buffer.tell(), zlib.crc32(buffer.getbuffer()))
    return prefix + _CHECK.pack(zlib.crc32(prefix)) + buffer.getvalue()


def _decoded(content: bytes) -> Entry:
    buffer = io.BytesIO(content)
    header = json.loads(buffer.readline())
    names = header.pop("arrays")
    return Entry(header, {n: np.lib.format.read_array(buffer, allow_pickle=False) for n in names})


class Journal(Store):
    def __init__(self, path: Path, is_writer: bool) -> None:
        super().__init__(path, is_writer)
        # How many of this call's entries the file holds, and where the last whole entry ends.
        self._written = 0, 0
        self._due = time.monotonic() + _INTERVAL

    def read(self) -> Iterator[Entry]:
        """The entries so far. A last one that a kill has cut short is left out."""
        if not self.path.exists() or not (size := self.path.stat().st_size):
            return
        with self.path.open("rb") as stream:
            start = stream.read(len(JOURNAL_SIGNATURE) + _CHECK.size)
            if start.startswith(b"PK"):
                raise self.refusal("another sampler")
            if (
                not start.startswith(JOURNAL_SIGNATURE)
                or len(start) < len(JOURNAL_SIGNATURE) + _CHECK.size
            ):
                raise self._damage("it does not start as one")
            if (number := _CHECK.unpack(start[len(JOURNAL_SIGNATURE) :])[0]) > FORMAT:
                raise JabcError(
                    f"The checkpoint {self.path} has format {number}, from a newer jabc than this"
                    f" one, which reads format {FORMAT}. Upgrade jabc."
                )
            while len(prefix := stream.read(_PREFIX.size + _CHECK.size)) > _PREFIX.size + 3:
                length, checksum = _PREFIX.unpack_from(prefix)
                if _CHECK.unpack_from(prefix, _PREFIX.size)[0] != zlib.crc32(
                    prefix[: _PREFIX.size]
                ):
                    # A loss of power can leave zeros where the last entry was to be.
                    if any(prefix) or any(stream.read()):
                        raise self._damage("an entry has lost its length")
                    break
                if stream.tell() + length > size:
                    break
                if zlib.crc32(content := stream.read(length)) != checksum:
                    if stream.tell() < size:
                        raise self._damage("an entry does not match its checksum")
                    break
                self._written = 0, stream.tell()
                yield _decoded(content)
        if not self._written[1]:
            raise self._damage("it ends within its first entry")

    def _damage(self, cause: str) -> JabcError:
        return JabcError(
            f"{self.path} is not a jabc checkpoint, or it is truncated or damaged ({cause})."
            " Restore it from a copy, or give another path to start afresh."
        )

    def is_due(self, is_ready: bool) -> bool:
        return is_ready or time.monotonic() >= self._due

    def save(self, contents: Sequence[Callable[[], Entry]]) -> None:
        """Append those of this call's entries that are new.

        A signal's handler may save in the midst of a save. Both then write the same bytes.
        """
        (count, end), total = self._written, len(contents)
        if self.is_writer and count < total:
            if not end:
                first = JOURNAL_SIGNATURE + _CHECK.pack(FORMAT) + _encoded(contents[0]())
                files.write_atomically(self.path, first)
                count, end = self._written = 1, len(first)
            with files.explaining(self.path), self.path.open("r+b") as stream:
                stream.truncate(end)
                stream.seek(end)
                for entry in contents[count:total]:
                    stream.write(_encoded(entry()))
                stream.flush()
                os.fsync(stream.fileno())
                self._written = total, stream.tell()
        self._due = time.monotonic() + _INTERVAL
