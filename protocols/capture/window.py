"""A bounded view that slides over a stream, and the search for records in it."""

from bisect import bisect_left
from collections.abc import Callable
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from protocols.capture.compression import compression_of, unpacking_reader
from protocols.errors import DecodeError
from protocols.frames import Ints, Octets

CHUNK_BYTES = 1 << 20
MAX_FRAME_BYTES = 262_144
"""The largest snap length of libpcap and Wireshark."""


class Window:
    """`data` holds the bytes from `position` on that have been read and not yet consumed.

    Each refill makes a new array, so batches that share an old one stay as they are.
    """

    def __init__(self, stream: BinaryIO) -> None:
        self.data: Octets = np.empty(0, np.uint8)
        self.position = 0
        self.cut_short = False
        """The compressed stream ended early."""
        self._read: Callable[[int], bytes] = stream.read
        self.refill()
        self.compression = compression_of(self.data[:8].tobytes())
        if self.compression:
            self._read = unpacking_reader(self.compression, self.data.tobytes(), stream)
            self.data = self.data[:0]
            self.refill()

    def consume(self, count: int) -> None:
        self.data = self.data[count:]
        self.position += count

    def refill(self) -> bool:
        """Reads one chunk more. False at the end of the stream."""
        parts = [self.data]
        wanted = CHUNK_BYTES
        while wanted > 0 and (part := self._read_some(wanted)):
            parts.append(np.frombuffer(part, np.uint8))
            wanted -= len(part)
        self.data = np.concatenate(parts)
        return len(parts) > 1

    def damaged(self, cause: str) -> DecodeError:
        return DecodeError(
            "format",
            f"the capture is damaged at byte {self.position}: {cause}. "
            "Copy it again in binary mode, or repair it with pcapfix",
        )

    def _read_some(self, count: int) -> bytes:
        if self.cut_short:
            return b""
        try:
            return self._read(count)
        except EOFError:
            self.cut_short = True
            return b""


def at_every_byte(data: Octets, dtype: str) -> NDArray[Any]:
    """A view whose item i is the `dtype` that starts at byte i."""
    count = max(len(data) - np.dtype(dtype).itemsize + 1, 0)
    return np.ndarray(count, dtype, data, strides=(1,))


def put_rows(data: Octets, offsets: Ints, rows: Octets) -> None:
    """Writes each row of (rows, bytes) into `data` at its offset."""
    whole_row = f"V{rows.shape[1]}"
    at_every_byte(data, whole_row)[offsets] = rows.view(whole_row)[:, 0]


def words_at(data: Octets, offsets: Ints, order: str, count: int) -> Ints:
    """The `count` unsigned 32-bit numbers that start at each offset, shaped (count, offsets)."""
    words = at_every_byte(data, f"V{4 * count}")[offsets].view(f"{order}u4")
    return words.reshape(-1, count).T.astype(np.int64, order="C")


def follow(starts: Ints, ends: Ints, end_of: Callable[[int], int | None]) -> tuple[Ints, int]:
    """The starts of the chain of records that begins at byte 0, and where the chain stops.

    `end_of(start)` reads one record's end, or gives None to stop before it. `starts` and `ends`
    are sorted guesses that agree with `end_of`. They only save time: a guess counts once the
    chain reaches it, and then so does the run of guesses that follow it end to start.
    """
    run_lasts = np.flatnonzero(np.append(ends[:-1] != starts[1:], True)).tolist()
    pieces: list[Ints | list[int]] = []
    position = 0
    while True:
        guess = int(starts.searchsorted(position))
        next_guess = int(starts[guess]) if guess < len(starts) else np.inf
        if next_guess == position:
            last = run_lasts[bisect_left(run_lasts, guess)]
            pieces.append(starts[guess : last + 1])
            position = int(ends[last])
            continue
        unguessed: list[int] = []
        pieces.append(unguessed)
        while position < next_guess:
            end = end_of(position)
            if end is None:
                return np.concatenate([np.asarray(p, np.int64) for p in pieces]), position
            unguessed.append(position)
            position = end
