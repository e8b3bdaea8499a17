"""The classic pcap format: a file header, then a header before each frame."""

import struct
from collections.abc import Callable, Iterator
from typing import BinaryIO, NamedTuple

import numpy as np

from protocols.capture import link
from protocols.capture.window import MAX_FRAME_BYTES, Window, follow, put_rows, words_at
from protocols.errors import DecodeError, EncodeError
from protocols.frames import NS_PER_S, FrameBatch, Ints, Octets

RECORD_BYTES = 16
_FILE_HEADER = "IHHiIII"
_FILE_HEADER_BYTES = 24
_NANOSECOND_MAGIC = 0xA1B23C4D
_LENGTH_AT = 8


class _Variant(NamedTuple):
    order: str
    ns_per_tick: int
    record_bytes: int


VARIANTS = {
    struct.pack(f"{order}I", magic): _Variant(order, ns_per_tick, record_bytes)
    for order in "<>"
    for magic, ns_per_tick, record_bytes in (
        (0xA1B2C3D4, 1000, RECORD_BYTES),
        (_NANOSECOND_MAGIC, 1, RECORD_BYTES),
        (0xA1B2CD34, 1000, RECORD_BYTES + 8),  # "Modified" pcap, from some embedded devices.
    )
}


def read(window: Window, warn: Callable[[str], None]) -> Iterator[FrameBatch]:
    """Yields the whole frames, and leaves in the window what follows them."""
    if len(window.data) < _FILE_HEADER_BYTES:
        raise window.damaged("it ends inside its header")
    variant = VARIANTS[window.data[:4].tobytes()]
    # The upper bits of the field tell of an FCS, which the frame's decoder ignores anyway.
    link_type = struct.unpack_from(variant.order + _FILE_HEADER, window.data.data)[-1] & 0xFFFF
    if link_type not in link.SUPPORTED:
        raise DecodeError("format", f"the capture's {link.unsupported(link_type)}")
    window.consume(_FILE_HEADER_BYTES)
    while True:
        starts, headers, stop = _even_records(window.data, variant) or _find_records(
            window.data, variant
        )
        seconds, ticks, captured, original = headers
        link.check_snap_length(captured, original, warn)
        arrival_ns = seconds * NS_PER_S + ticks * variant.ns_per_tick
        batch = FrameBatch(window.data, starts + variant.record_bytes, captured, arrival_ns)
        link.to_ethernet(batch, link_type)
        yield batch
        window.consume(stop)
        if len(window.data) >= RECORD_BYTES:
            if not window.data.any():
                return
            header = struct.unpack_from(f"{variant.order}4I", window.data.data)
            if header[2] > MAX_FRAME_BYTES:
                raise window.damaged(
                    f"a frame declares {header[2]} bytes, and the limit is {MAX_FRAME_BYTES}"
                )
            if not any(header):
                raise window.damaged("a frame's header is all zeros")
        if not window.refill():
            return


class _Records(NamedTuple):
    starts: Ints
    headers: Ints
    """Shaped (4, records)."""
    stop: int


def _even_records(data: Octets, variant: _Variant) -> _Records | None:
    """The usual case on a process bus: all frames have one length."""
    if len(data) < variant.record_bytes:
        return None
    (length,) = struct.unpack_from(f"{variant.order}I", data.data, _LENGTH_AT)
    step = variant.record_bytes + length
    count = len(data) // step
    if not (count and 0 < length <= MAX_FRAME_BYTES):
        return None
    words = np.ndarray((4, count), f"{variant.order}u4", data, strides=(4, step))
    headers, stop = words.astype(np.int64, order="C"), count * step
    rest = data[stop + _LENGTH_AT :][:4]
    # A shorter last frame could be whole.
    if (headers[2] != length).any() or (len(rest) == 4 and (rest != data[_LENGTH_AT:][:4]).any()):
        return None
    return _Records(np.arange(0, stop, step, dtype=np.int64), headers, stop)


def _find_records(data: Octets, variant: _Variant) -> _Records:
    unpack_header = struct.Struct(f"{variant.order}4I").unpack_from
    view, size = data.data, len(data)

    def end_of(start: int) -> int | None:
        if start + variant.record_bytes > size:
            return None
        header = unpack_header(view, start)
        end: int = start + variant.record_bytes + header[2]
        return end if end <= size and header[2] <= MAX_FRAME_BYTES and any(header) else None

    starts = _guess_starts(data, variant)
    captured, original = words_at(data, starts + _LENGTH_AT, variant.order, 2)
    ends = starts + variant.record_bytes + captured
    likely = (captured > 0) & (captured <= original) & (original <= MAX_FRAME_BYTES)
    likely &= ends <= size
    starts, stop = follow(starts[likely], ends[likely], end_of)
    return _Records(starts, words_at(data, starts, variant.order, 4), stop)


def _guess_starts(data: Octets, variant: _Variant) -> Ints:
    """Likely starts of records, which `follow` checks.

    A record is likely to start wherever the upper two bytes of the first record's seconds recur:
    they change only once in 18 hours.
    """
    places = len(data) - variant.record_bytes
    if places <= 0:
        return np.empty(0, np.int64)
    # The two upper bytes of the seconds, and the lowest byte of the length.
    upper, lowest = (2, _LENGTH_AT) if variant.order == "<" else (0, _LENGTH_AT + 3)
    alike = data[upper : upper + places] == data[upper]
    alike &= data[upper + 1 : upper + 1 + places] == data[upper + 1]
    if not data[upper : upper + 2].any():
        # A clock that starts at zero matches every run of zeros.
        alike &= data[lowest : lowest + places] != 0
        alike &= data[lowest : lowest + places] == data[lowest + 4 : lowest + 4 + places]
    return np.flatnonzero(alike)


class PcapWriter:
    """Writes Ethernet frames as a pcap with nanosecond times. The caller closes the stream."""

    def __init__(self, stream: BinaryIO) -> None:
        self._stream = stream
        header = (_NANOSECOND_MAGIC, 2, 4, 0, 0, MAX_FRAME_BYTES, link.ETHERNET)
        stream.write(struct.pack(f"<{_FILE_HEADER}", *header))

    def write(self, batch: FrameBatch) -> None:
        if not len(batch):
            return
        seconds, nanoseconds = np.divmod(batch.arrival_ns, NS_PER_S)
        if seconds.min() < 0 or seconds.max() >= 1 << 32:
            raise EncodeError("a pcap holds only times from 1970 to 2106")
        if batch.lengths.max() > MAX_FRAME_BYTES:
            raise EncodeError(f"a pcap holds only frames of up to {MAX_FRAME_BYTES} bytes")
        sizes = batch.lengths + RECORD_BYTES
        starts = np.cumsum(sizes) - sizes
        records = np.empty(sizes.sum(), np.uint8)
        headers = np.stack([seconds, nanoseconds, batch.lengths, batch.lengths], axis=1)
        put_rows(records, starts, headers.astype("<u4").view(np.uint8))
        for length in np.flatnonzero(np.bincount(batch.lengths)).tolist():
            if length:
                which = np.flatnonzero(batch.lengths == length)
                put_rows(records, starts[which] + RECORD_BYTES, batch.rows(which, length))
        self._stream.write(records.data)
