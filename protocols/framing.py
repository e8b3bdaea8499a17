"""The MQTT batch format: several frames in one message, each after a two-byte big-endian length."""

from collections.abc import Sequence

import numpy as np

from protocols.errors import DecodeError, EncodeError
from protocols.frames import FrameBatch

__all__ = ["pack_frames", "unpack_even", "unpack_frames"]

PREFIX_BYTES = 2


def unpack_frames(message: bytes, arrival_ns: int = 0) -> tuple[FrameBatch, DecodeError | None]:
    """The message's complete frames, and an error if the message ends inside a frame."""
    data = np.frombuffer(message, np.uint8)
    # Most messages hold frames of one length. Check that for all frames in one step, then read one
    # by one from the first frame that differs.
    stride = int.from_bytes(message[:PREFIX_BYTES]) + PREFIX_BYTES
    count = len(message) // stride
    same = np.ndarray(count, ">u2", message, strides=(stride,)) == stride - PREFIX_BYTES
    count = count if same.all() else int(same.argmin())
    starts = np.arange(count + 1, dtype=np.int64) * stride

    at, more = count * stride, []
    while at + PREFIX_BYTES <= len(message):
        end = at + PREFIX_BYTES + (message[at] << 8 | message[at + 1])
        if end > len(message):
            break
        more.append(at := end)
    if more:
        starts = np.concatenate([starts, more])

    offsets = starts[:-1] + PREFIX_BYTES
    batch = FrameBatch(data, offsets, starts[1:] - offsets, np.full(len(offsets), arrival_ns))
    if at == len(message):
        return batch, None
    return batch, DecodeError("truncated", f"a batch ends inside its frame {len(batch) + 1}")


def unpack_even(messages: Sequence[bytes], arrivals_ns: Sequence[int]) -> FrameBatch | None:
    """Several messages in one step, if each holds whole frames and all frames have one length."""
    length = int.from_bytes(messages[0][:PREFIX_BYTES])
    stride, sizes = length + PREFIX_BYTES, [len(message) for message in messages]
    if any(size % stride or not size for size in sizes):
        return None
    data, count = b"".join(messages), sum(sizes) // stride
    if np.count_nonzero(np.ndarray(count, ">u2", data, strides=(stride,)) != length):
        return None
    return FrameBatch(
        np.frombuffer(data, np.uint8),
        np.arange(PREFIX_BYTES, PREFIX_BYTES + len(data), stride, dtype=np.int64),
        np.full(count, length, np.int64),
        np.array(arrivals_ns, np.int64).repeat([size // stride for size in sizes]),
    )


def pack_frames(batch: FrameBatch) -> bytes:
    if not len(batch):
        return b""
    length = int(batch.lengths.max())
    if length >> 8 * PREFIX_BYTES:
        raise EncodeError(f"a frame of {length} bytes does not fit a batch")
    if (batch.lengths != length).any():
        return b"".join(len(frame).to_bytes(PREFIX_BYTES) + frame for frame in batch)
    rows = np.empty((len(batch), PREFIX_BYTES + length), np.uint8)
    rows[:, :PREFIX_BYTES] = divmod(length, 256)
    rows[:, PREFIX_BYTES:] = batch.rows(np.arange(len(batch)), length)
    return rows.tobytes()
