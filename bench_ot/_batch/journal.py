"""The finished blocks of a matrix, in a file that only grows, so that a killed command resumes.

A record is the block's number, its values, its statuses, and a checksum of those and of the work.
"""

import os
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import numpy as np

from bench_ot._batch.matrix import Block, Work
from bench_ot._batch.pairs import OUT_OF_TIME
from bench_ot._support.files import lock

WORD = struct.Struct("<I")


class Journal:
    def __init__(self, path: Path, file: IO[bytes], work: Work, fingerprint: str) -> None:
        self.path, self._file, self._work = path, file, work
        self._salt = zlib.crc32(fingerprint.encode())
        self.resumed = 0  # pairs

    def _read(self) -> Block | None:
        if len(head := self._file.read(WORD.size)) < WORD.size:
            return None
        [number] = WORD.unpack(head)
        size = len(self._work.span(number))
        body, checksum = self._file.read(9 * size), self._file.read(WORD.size)
        if not size or checksum != WORD.pack(zlib.crc32(head + body, self._salt)):
            return None
        return Block(
            number, np.frombuffer(body, "<f8", size), np.frombuffer(body[-size:], np.uint8)
        )

    def blocks(self) -> Iterator[Block]:
        """Those before the first damaged record, which is cut off with all that follows."""
        intact = self._file.seek(0)
        while block := self._read():
            intact, self.resumed = self._file.tell(), self.resumed + len(block.values)
            yield block
        self._file.truncate(intact)

    def write(self, block: Block) -> None:
        if (block.statuses == OUT_OF_TIME).any():
            return
        record = WORD.pack(block.number) + block.values.astype("<f8").tobytes()
        record += block.statuses.tobytes()
        self._file.write(record + WORD.pack(zlib.crc32(record, self._salt)))
        self._file.flush()
        os.fsync(self._file.fileno())


@contextmanager
def beside(output: Path, work: Work) -> Iterator[Journal]:
    """Its name holds the work's fingerprint, so other inputs or settings never meet it."""
    fingerprint = work.fingerprint()
    path = output.with_name(f"{output.name}.{fingerprint[:16]}.journal")
    path.parent.mkdir(parents=True, exist_ok=True)
    path.touch(output.stat().st_mode & 0o666 | 0o600 if output.exists() else 0o666)  # as private
    with path.open("a+b") as file:
        lock(file, output)
        try:
            yield Journal(path, file, work, fingerprint)
        finally:
            if not os.fstat(file.fileno()).st_size:
                path.unlink(missing_ok=True)
