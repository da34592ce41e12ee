"""Random streams, keyed so that no draw depends on where or when it is made."""

from __future__ import annotations

import zlib
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Stream:
    """A node in the tree of independent streams under a job's seed."""

    seed: int
    key: tuple[int, ...] = ()

    def at(self, *parts: str | int) -> Stream:
        """The stream for a purpose, sub-posterior or batch under this one."""
        words = (zlib.crc32(part.encode()) if isinstance(part, str) else part for part in parts)
        return Stream(self.seed, (*self.key, *words))

    def generator(self) -> np.random.Generator:
        sequence = np.random.SeedSequence(self.seed, spawn_key=self.key)
        return np.random.Generator(np.random.SFC64(sequence))
