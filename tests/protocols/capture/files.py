"""Captures built byte by byte, in the forms that editcap cannot write."""

import io
import struct
import sys
from importlib import import_module

from protocols.capture import read_capture

zstd = import_module("compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd")
START_NS = 1_700_000_000 * 10**9


def pcap(packets, order="<", ns_per_tick=1000, link_type=1):
    """`packets` are pairs of a time in nanoseconds and a frame."""
    magic = 0xA1B2C3D4 if ns_per_tick == 1000 else 0xA1B23C4D
    return struct.pack(f"{order}IHHiIII", magic, 2, 4, 0, 0, 65535, link_type) + b"".join(
        struct.pack(f"{order}4I", ns // 10**9, ns % 10**9 // ns_per_tick, len(data), len(data))
        + data
        for ns, data in packets
    )


def block(kind, body, order="<"):
    body += bytes(-len(body) % 4)
    length = struct.pack(f"{order}I", len(body) + 12)
    return struct.pack(f"{order}I", kind) + length + body + length


def section(order="<"):
    return block(0x0A0D0D0A, struct.pack(f"{order}IHHq", 0x1A2B3C4D, 1, 0, -1), order)


def interface(order="<", link_type=1, resolution=9, offset_s=0):
    options = struct.pack(f"{order}HHB3xHHqI", 9, 1, resolution, 14, 8, offset_s, 0)
    return block(1, struct.pack(f"{order}HHI", link_type, 0, 0) + options, order)


def packet(ticks, data, order="<", source=0):
    header = struct.pack(f"{order}5I", source, *divmod(ticks, 1 << 32), len(data), len(data))
    return block(6, header + data, order)


def pcapng(packets, order="<"):
    return section(order) + interface(order) + b"".join(packet(*p, order) for p in packets)


def read(data):
    """The packets of a capture in bytes or a stream, and its warnings."""
    warnings = []
    stream = io.BytesIO(data) if isinstance(data, bytes) else data
    batches = list(read_capture(stream, warnings.append))
    assert all(map(len, batches))
    return [pair for b in batches for pair in zip(b.arrival_ns.tolist(), b, strict=True)], warnings
