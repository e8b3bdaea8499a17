"""Divides the streams among instances by a hash of the svID, with no coordination between them.

The hash must never change: instances of two releases run side by side during an upgrade. It uses
only operations that classic BPF has, because `service.net.ethernet.filter` computes the same hash
in the kernel.
"""

import re
from dataclasses import dataclass
from typing import Self

MAX_SHARDS = 4096
HASH_MULTIPLIER = 0x9E3779B1
HASH_SHIFT = 8


def shard_of(sv_id: str, count: int) -> int:
    """The index of the shard, one of `count`, that owns a stream."""
    return hash_of(sv_id) % count


def hash_of(sv_id: str) -> int:
    state = 0
    # NULs are skipped, since the parser strips them as padding but the kernel sees them.
    for byte in sv_id.encode(errors="backslashreplace").replace(b"\0", b""):
        # The last byte is added without mixing, so that MU01, MU02... go to consecutive shards.
        state = ((state * HASH_MULTIPLIER & 0xFFFFFFFF) >> HASH_SHIFT) + byte
    return state


@dataclass(frozen=True, slots=True)
class Shard:
    """One of `count` shares of the streams. `index` counts from 0."""

    index: int
    count: int

    def __post_init__(self) -> None:
        if not 1 <= self.count <= MAX_SHARDS:
            raise ValueError(f"shard {self}: the number of shards must be 1 to {MAX_SHARDS}")
        if not 0 <= self.index < self.count:
            raise ValueError(
                f"shard {self}: shards count from 0, so the last is {self.count - 1}/{self.count}"
            )

    @classmethod
    def parse(cls, text: str) -> Self:
        """Reads "I/N", or raises ValueError."""
        match = re.fullmatch(r"\s*([0-9]{1,9})\s*/\s*([0-9]{1,9})\s*", text)
        if match is None:
            raise ValueError(f"{text!r} is not a shard: write I/N, as in 0/2 for the first of two")
        return cls(int(match[1]), int(match[2]))

    def __str__(self) -> str:
        return f"{self.index}/{self.count}"

    def owns(self, sv_id: str) -> bool:
        return shard_of(sv_id, self.count) == self.index
