"""Frames out of a network interface, a batch to each system call."""

import ctypes
import errno
import logging
import os
import socket
import struct
from typing import Self

import numpy as np

from protocols.frames import FrameBatch
from service.errors import UserError
from service.link import packet

_FRAMES_PER_CALL = 1024
"""The kernel's limit for sendmmsg."""
_STALL_LIMIT_S = 1

_VECTOR = np.dtype([("base", np.uintp), ("length", np.uintp)])
_MESSAGE_HEADER = np.dtype(
    [
        ("name", np.uintp),
        ("name_length", np.uint32),
        ("vectors", np.uintp),
        ("vector_count", np.uintp),
        ("control", np.uintp),
        ("control_length", np.uintp),
        ("flags", np.int32),
    ],
    align=True,
)
_MESSAGE = np.dtype([("header", _MESSAGE_HEADER), ("sent", np.uint32)], align=True)

_FRAME_REFUSED = {
    errno.EMSGSIZE: "a frame is longer than its MTU allows",
    errno.EINVAL: "a frame is shorter than an Ethernet header",
    errno.ENOBUFS: "its queue is full, or it has no link",
}
_INTERFACE_STOPPED = {
    errno.ENETDOWN: "it is down",
    errno.ENXIO: "it was removed",
    errno.EAGAIN: f"it took nothing for {_STALL_LIMIT_S} s",
}

log = logging.getLogger(__name__)


class Sender:
    """Sends frames as they are, at once and in order. Pacing is the caller's."""

    def __init__(self, interface: str) -> None:
        self.interface = interface
        self._socket = packet.open_socket(interface)
        if not packet.is_up(self._socket, interface):
            self._socket.close()
            raise UserError(f"interface {interface} is down: run `ip link set {interface} up`")
        timeout = struct.pack("ll", _STALL_LIMIT_S, 0)
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_SNDTIMEO, timeout)
        self._sendmmsg = ctypes.CDLL(None, use_errno=True).sendmmsg
        self._sendmmsg.argtypes = [ctypes.c_int, ctypes.c_void_p, ctypes.c_uint, ctypes.c_int]
        self._vectors = np.zeros(_FRAMES_PER_CALL, _VECTOR)
        self._messages = np.zeros(_FRAMES_PER_CALL, _MESSAGE)
        headers = self._messages["header"]
        headers["vectors"] = self._vectors.ctypes.data + np.arange(len(headers)) * _VECTOR.itemsize
        headers["vector_count"] = 1
        self._messages_at = self._messages.ctypes.data
        self._warned: set[int] = set()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._socket.close()

    def send(self, batch: FrameBatch) -> int:
        """Returns how many frames the kernel took. The others are lost, and the cause logged."""
        data = np.ascontiguousarray(batch.data)
        # The kernel reads by address, and would send whatever lies beside the buffer.
        ends = batch.offsets + batch.lengths
        if len(batch) and (batch.offsets.min() < 0 or ends.max() > len(data)):
            raise ValueError("a frame lies outside its batch's buffer")
        sent = 0
        for first in range(0, len(batch), _FRAMES_PER_CALL):
            part = slice(first, first + _FRAMES_PER_CALL)
            count = len(batch.offsets[part])
            self._vectors["base"][:count] = batch.offsets[part] + data.ctypes.data
            self._vectors["length"][:count] = batch.lengths[part]
            taken, stopped = self._flush(count)
            sent += taken
            if stopped:
                break
        return sent

    def _flush(self, count: int) -> tuple[int, bool]:
        """How many of the prepared frames were taken, and whether the interface has stopped."""
        position = sent = 0
        while position < count:
            messages_at = self._messages_at + position * _MESSAGE.itemsize
            taken: int = self._sendmmsg(self._socket.fileno(), messages_at, count - position, 0)
            if taken > 0:
                position += taken
                sent += taken
                continue
            code = ctypes.get_errno()
            if code in _FRAME_REFUSED:
                self._warn(code, _FRAME_REFUSED[code])
                position += 1
            elif code in _INTERFACE_STOPPED:
                if code == errno.ENXIO and packet.bind(
                    self._socket, self.interface, packet.NO_PROTOCOL
                ):
                    continue
                self._warn(code, _INTERFACE_STOPPED[code])
                return sent, True
            elif code != errno.EINTR:
                raise OSError(code, os.strerror(code), self.interface)
        return sent, False

    def _warn(self, code: int, cause: str) -> None:
        if code not in self._warned:
            self._warned.add(code)
            log.warning("interface %s is losing frames: %s", self.interface, cause)
