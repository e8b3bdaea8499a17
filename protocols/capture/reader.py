"""Tells what kind of capture a stream holds, and reads it."""

from collections.abc import Callable, Iterator
from typing import BinaryIO

from protocols.capture import pcap, pcapng
from protocols.capture.window import GZIP_MAGIC, Window, gunzip_head
from protocols.errors import DecodeError
from protocols.frames import FrameBatch

_MAGIC_BYTES = 4
_OTHER_COMPRESSORS = {
    b"\x28\xb5\x2f\xfd": "zstd",
    b"\x04\x22\x4d\x18": "lz4",
    b"\xfd7zX": "xz",
    b"BZh9": "bzip2",
    b"PK\x03\x04": "zip",
}


def looks_like_capture(head: bytes) -> bool:
    """Whether a file that starts with `head` (4 bytes or more) should go to `read_capture`."""
    if head.startswith(GZIP_MAGIC):
        head = gunzip_head(head, _MAGIC_BYTES)
        if len(head) < _MAGIC_BYTES:
            return True
    return head[:_MAGIC_BYTES] in (*pcap.VARIANTS, pcapng.MAGIC, *_OTHER_COMPRESSORS)


def read_capture(stream: BinaryIO, warn: Callable[[str], None]) -> Iterator[FrameBatch]:
    """All frames of a pcap or pcapng capture, plain or gzipped, as Ethernet frames.

    The stream need not be seekable. No batch is empty, and each warning is given once. Damage
    raises DecodeError, after the frames that came before it.
    """
    window = Window(stream)
    magic = window.data[:_MAGIC_BYTES].tobytes()
    if magic in pcap.VARIANTS:
        batches = pcap.read(window, _once(warn))
    elif magic == pcapng.MAGIC:
        batches = pcapng.read(window, _once(warn))
    elif magic in _OTHER_COMPRESSORS:
        raise DecodeError(
            "format", f"the file is compressed with {_OTHER_COMPRESSORS[magic]}: unpack it first"
        )
    else:
        cause = "is not a pcap or pcapng capture" if magic else "is empty"
        raise DecodeError("format", f"the file {cause}: save it from Wireshark or tcpdump -w")
    yield from filter(len, batches)
    if len(window.data) or window.cut_short:
        warn(f"the capture is cut short after byte {window.position}; the whole frames are used")


def _once(warn: Callable[[str], None]) -> Callable[[str], None]:
    said: set[str] = set()

    def warn_once(message: str) -> None:
        if message not in said:
            said.add(message)
            warn(message)

    return warn_once
