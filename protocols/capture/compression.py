"""Unpacks a gzip, xz or zstd stream while it is read, in bounded memory."""

import gzip
import io
import lzma
import re
import sys
import zlib
from collections.abc import Callable
from typing import BinaryIO

from protocols.errors import DecodeError

MAX_HISTORY_BYTES = 1 << 27
"""The most unpacked data that xz or zstd may refer back to. `xz -9` and `zstd --long` fit."""
_READ_BYTES = 1 << 16
# A zstd stream may begin with a skippable frame, as pzstd's does.
_MAGICS = {
    "gzip": rb"\x1f\x8b",
    "xz": rb"\xfd7zXZ\0",
    "zstd": rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18",
}

Read = Callable[[int], bytes]


def compression_of(head: bytes) -> str | None:
    return next((name for name, magic in _MAGICS.items() if re.match(magic, head)), None)


def unpacking_reader(compression: str, taken: bytes, rest: BinaryIO) -> Read:
    """Reads up to so many unpacked bytes. `taken` was already read from the stream `rest`.

    The reader raises EOFError if the stream is cut short, and DecodeError if it is damaged.
    """
    packed = _Rewound(taken, rest)
    read: Read
    errors: tuple[type[Exception], ...]
    # In a file that is cut short, `read` would lose the bytes that it had already unpacked.
    if compression == "gzip":
        read, errors = gzip.GzipFile(fileobj=packed).read1, (gzip.BadGzipFile, zlib.error)
    elif compression == "xz":
        read, errors = _XzReader(packed).read1, (lzma.LZMAError,)
    else:
        if sys.version_info >= (3, 14):
            from compression import zstd
        else:
            from backports import zstd
        limit: dict[int, int] = {
            zstd.DecompressionParameter.window_log_max: MAX_HISTORY_BYTES.bit_length() - 1
        }
        read, errors = zstd.ZstdFile(packed, options=limit).read1, (zstd.ZstdError,)

    def checked(count: int) -> bytes:
        try:
            return read(count)
        except errors as error:
            if "memory" in str(error).lower():
                raise DecodeError(
                    "limit",
                    f"the {compression} data needs more than the limit of "
                    f"{MAX_HISTORY_BYTES >> 20} MiB of memory: unpack it first",
                ) from error
            raise DecodeError(
                "format", f"the {compression} data is damaged ({error}): copy the file again"
            ) from error

    return checked


class _Rewound(io.BytesIO):
    """Bytes already taken from a stream that cannot seek, and then the rest of it."""

    def __init__(self, taken: bytes, rest: BinaryIO) -> None:
        super().__init__(taken)
        self._rest = rest

    def read(self, size: int | None = -1, /) -> bytes:
        return super().read(size) or self._rest.read(-1 if size is None else size)


class _XzReader:
    """Stands in for `lzma.LZMAFile`, which takes no limit on its memory."""

    def __init__(self, packed: BinaryIO) -> None:
        self._packed = packed
        self._xz = lzma.LZMADecompressor(lzma.FORMAT_XZ, MAX_HISTORY_BYTES)

    def read1(self, count: int = -1, /) -> bytes:
        while True:
            data = b""
            if self._xz.eof:
                # Another xz stream may follow, after zeros of padding.
                data = self._xz.unused_data.lstrip(b"\0")
                while not data:
                    if not (data := self._packed.read(_READ_BYTES)):
                        return b""
                    data = data.lstrip(b"\0")
                self._xz = lzma.LZMADecompressor(lzma.FORMAT_XZ, MAX_HISTORY_BYTES)
            elif self._xz.needs_input and not (data := self._packed.read(_READ_BYTES)):
                raise EOFError
            if unpacked := self._xz.decompress(data, count):
                return unpacked
