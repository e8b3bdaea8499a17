"""Frames out of a network interface, through a TPACKET_V2 transmit ring."""

import errno
import logging
import mmap
import socket
import struct
from contextlib import ExitStack, suppress
from typing import Self

import numpy as np

from protocols.ethernet import ETHERTYPE_AT, MAX_FRAME_BYTES, VLAN_TAG_BYTES
from protocols.frames import FrameBatch, Ints, Octets
from service.errors import UserError
from service.net.ethernet import packet
from service.system.logs import LimitedLog

_SLOTS = 512
_STALL_LIMIT_S = 1
_ETHERNET_HEADER_BYTES = ETHERTYPE_AT + 2

_PACKET_TX_RING, _PACKET_LOSS, _PACKET_VNET_HDR = 13, 14, 15
_STATUS_FREE, _STATUS_REQUESTED = 0, 1
# A slot holds the kernel's header, a virtio header and the frame. Left to itself the kernel lends
# the ring's pages to the driver, and a veth then copies them to a new page. A virtio header that
# calls the whole frame "header" has it copied at once, which is about a fifth cheaper than that or
# sendmmsg.
_VIRTIO_AT, _VIRTIO_BYTES = 32, 10
_FRAME_AT = _VIRTIO_AT + _VIRTIO_BYTES
_SLOT_ALIGNMENT = 64

_STALLED = f"it has taken nothing for {_STALL_LIMIT_S} s"
_CAUSES = {
    errno.ENOBUFS: "its queue is full, or it has no link",
    errno.ENETDOWN: "it is down",
    errno.ENXIO: "it was removed",
    errno.EAGAIN: _STALLED,
    errno.ETIMEDOUT: _STALLED,
}


class Sender:
    """Sends frames as they are, at once and in order. Pacing is the caller's."""

    def __init__(self, interface: str) -> None:
        self.interface = interface
        self._log = LimitedLog(logging.getLogger(__name__))
        self._next = 0
        with ExitStack() as resources:
            self._socket = resources.enter_context(packet.open_socket(interface))
            if not packet.is_up(self._socket, interface):
                raise UserError(f"interface {interface} is down: run `ip link set {interface} up`")
            # With a virtio header, the kernel leaves this check to us.
            allowed = packet.mtu(self._socket, interface) + _ETHERNET_HEADER_BYTES + VLAN_TAG_BYTES
            self._longest = min(allowed, MAX_FRAME_BYTES)
            self._map_ring()
            resources.callback(self._unmap_ring)
            self._resources = resources.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._resources.close()

    def send(self, batch: FrameBatch) -> int:
        """Returns how many frames the kernel took. The others are lost, and the cause logged.

        Waits for an interface that is slower than the caller, and gives up on the rest of the
        batch when the interface refuses a frame or stalls.
        """
        if not len(batch):
            return 0
        shortest, longest = int(batch.lengths.min()), int(batch.lengths.max())
        if shortest < _ETHERNET_HEADER_BYTES or longest > self._longest:
            return self.send(self._within_mtu(batch))
        # Every row is as long as the longest frame, so the last may need bytes behind the buffer.
        data = np.ascontiguousarray(batch.data)
        if shortest < longest and batch.offsets.max() + longest > len(data):
            data = np.concatenate([data, np.zeros(longest, np.uint8)])
        row_at = np.ndarray((len(data) - longest + 1, longest), np.uint8, data, strides=(1, 1))
        sent = 0
        while sent < len(batch):
            part = slice(sent, min(sent + len(self._slots) - self._next, len(batch)))
            sent += self._send_run(row_at[batch.offsets[part]], batch.lengths[part])
            if sent < part.stop:
                break
        return sent

    def _within_mtu(self, batch: FrameBatch) -> FrameBatch:
        fits = (batch.lengths >= _ETHERNET_HEADER_BYTES) & (batch.lengths <= self._longest)
        self._warn(
            "length",
            f"it carries {_ETHERNET_HEADER_BYTES} to {self._longest} bytes, not "
            f"{batch.lengths[~fits][0]}; check its MTU",
        )
        return batch.select(fits)

    def _send_run(self, rows: Octets, lengths: Ints) -> int:
        """Sends frames that fit before the end of the ring."""
        run = slice(self._next, self._next + len(rows))
        headers = self._headers[run]
        status = headers["status"]
        if np.count_nonzero(status):
            self._warn("refused", _STALLED)
            return 0
        self._slots[run, _FRAME_AT : _FRAME_AT + rows.shape[1]] = rows
        headers["length"] = lengths + _VIRTIO_BYTES
        headers["copied"] = lengths
        status[:] = _STATUS_REQUESTED
        # A stall after some frames have gone ends the call with no error.
        cause = _STALLED
        try:
            self._transmit()
        except OSError as error:
            if error.errno not in _CAUSES:
                raise
            cause = _CAUSES[error.errno]
        finally:
            # The kernel stops at the frame that it could not send. Stale frames must not follow.
            left = status == _STATUS_REQUESTED
            status[left] = _STATUS_FREE
            taken = len(rows) - int(np.count_nonzero(left))
            self._next = (self._next + taken) % len(self._slots)
        if taken < len(rows):
            self._warn("refused", cause)
        return taken

    def _transmit(self) -> None:
        try:
            self._socket.send(b"")
        except OSError:
            removed = packet.is_unbound(self._socket)
            if not (removed and packet.bind(self._socket, self.interface, packet.NO_PROTOCOL)):
                raise
            self._socket.send(b"")

    def _warn(self, kind: str, cause: str) -> None:
        self._log.warn(f"interface {self.interface} is losing frames: {cause}", kind=kind)

    def _map_ring(self) -> None:
        slot_bytes = _round_up(_FRAME_AT + self._longest, _SLOT_ALIGNMENT)
        size = _round_up(slot_bytes * _SLOTS, mmap.PAGESIZE)
        slots = size // slot_bytes
        sock = self._socket
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_SNDTIMEO, struct.pack("ll", _STALL_LIMIT_S, 0))
        sock.setsockopt(packet.SOL_PACKET, _PACKET_VNET_HDR, 1)
        # Without this option, a frame that the kernel finds malformed blocks the ring for ever.
        sock.setsockopt(packet.SOL_PACKET, _PACKET_LOSS, 1)
        self._memory = packet.map_ring(sock, _PACKET_TX_RING, size, 1, slot_bytes)
        header = np.dtype(
            {
                "names": ["status", "length", "copied"],
                "formats": ["u4", "u4", "u2"],
                "offsets": [0, 4, _VIRTIO_AT + 2],
                "itemsize": slot_bytes,
            }
        )
        self._headers = np.frombuffer(self._memory, header, slots)
        self._slots = self._headers.view(np.uint8).reshape(slots, slot_bytes)

    def _unmap_ring(self) -> None:
        del self._headers, self._slots
        # A traceback may still hold a view. The mapping then goes when that does.
        with suppress(BufferError):
            self._memory.close()


def _round_up(value: int, step: int) -> int:
    return -(-value // step) * step
