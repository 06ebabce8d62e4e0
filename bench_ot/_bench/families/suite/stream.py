"""Random numbers that no library's release can change: they are SHAKE-256's (FIPS 202)."""

import hashlib
import math

import numpy as np
from numpy.typing import NDArray

Integers = NDArray[np.int64]
BELL_DEVIATION = 1024


class Stream:
    """Draw number i is the digest of "key#i", read as little-endian 64-bit words."""

    def __init__(self, key: str) -> None:
        self._key, self._draws = key, 0

    def _words(self, count: int) -> NDArray[np.uint64]:
        digest = hashlib.shake_256(f"{self._key}#{self._draws}".encode()).digest(8 * count)
        self._draws += 1
        return np.frombuffer(digest, "<u8")

    def below(self, bound: int, *shape: int) -> Integers:
        return (self._words(math.prod(shape)) % np.uint64(bound)).astype(np.int64).reshape(shape)

    def chosen(self, count: int, among: int) -> Integers:
        """Draws distinct numbers below `among`, in a random order."""
        return np.argsort(self._words(among), kind="stable")[:count].astype(np.int64)

    def weighted(self, count: int, weights: Integers) -> Integers:
        ends = np.cumsum(weights)
        return np.searchsorted(ends, self.below(int(ends[-1]), count), "right").astype(np.int64)

    def bell(self, *shape: int) -> Integers:
        """Draws nearly normal sums of 12 uniforms, since exp and log differ between machines."""
        return self.below(BELL_DEVIATION + 1, 12, *shape).sum(axis=0) - 6 * BELL_DEVIATION
