"""Many Ethernet frames in one buffer, so that numpy can process them without a Python loop."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

Octets = NDArray[np.uint8]
Ints = NDArray[np.int64]

NS_PER_S = 1_000_000_000


@dataclass(frozen=True, slots=True)
class FrameBatch:
    """Frame i is `data[offsets[i] : offsets[i] + lengths[i]]`, from its destination address on.

    Frames are in order of arrival. `arrival_ns` is Unix time by the receiver's clock.
    """

    data: Octets
    offsets: Ints
    lengths: Ints
    arrival_ns: Ints

    @classmethod
    def of(cls, frames: Sequence[bytes], arrival_ns: ArrayLike = 0) -> Self:
        """Packs separate frames. `arrival_ns` is one time for all, or one for each."""
        lengths = np.fromiter(map(len, frames), np.int64, len(frames))
        data = np.frombuffer(b"".join(frames), np.uint8)
        return cls(data, np.cumsum(lengths) - lengths, lengths, _each(arrival_ns, len(frames)))

    @classmethod
    def of_rows(cls, rows: Octets, arrival_ns: ArrayLike = 0) -> Self:
        """Takes frames of one length, shaped (frames, bytes)."""
        count, length = rows.shape
        offsets = np.arange(count, dtype=np.int64) * length
        return cls(rows.reshape(-1), offsets, _each(length, count), _each(arrival_ns, count))

    @classmethod
    def join(cls, batches: Sequence[Self]) -> Self:
        """One batch of the frames of several (at least one), in the order given."""
        if len(batches) == 1:
            return batches[0]
        starts = np.cumsum([0, *(len(batch.data) for batch in batches[:-1])])
        return cls(
            np.concatenate([batch.data for batch in batches]),
            np.concatenate([b.offsets + start for b, start in zip(batches, starts, strict=True)]),
            np.concatenate([batch.lengths for batch in batches]),
            np.concatenate([batch.arrival_ns for batch in batches]),
        )

    def __len__(self) -> int:
        return len(self.offsets)

    def __iter__(self) -> Iterator[bytes]:
        return map(self.frame, range(len(self)))

    def frame(self, position: int) -> bytes:
        start = self.offsets[position]
        return self.data[start : start + self.lengths[position]].tobytes()

    def select(self, which: slice | Ints | NDArray[np.bool_]) -> Self:
        """Some of the frames, sharing this batch's buffer."""
        return type(self)(
            self.data, self.offsets[which], self.lengths[which], self.arrival_ns[which]
        )

    def rows(self, positions: Ints, length: int) -> Octets:
        """Copies the first `length` bytes of the frames at `positions`, shaped (frames, length).

        The caller must ensure that each of these frames is at least that long.
        """
        # One item of `length` bytes begins at every byte, so each row is copied in one step.
        items = np.ndarray(len(self.data) - length + 1, f"V{length}", self.data, strides=(1,))
        return items[self.offsets[positions]].view(np.uint8).reshape(len(positions), length)


def _each(value: ArrayLike, count: int) -> Ints:
    spread = np.empty(count, np.int64)
    spread[:] = value
    return spread
