"""A TPACKET_V2 receive ring, which the kernel fills and numpy empties.

TPACKET_V3 packs frames more tightly, but holds them back until a block fills or a timer of at
least a millisecond runs out.
"""

import socket

import numpy as np
from numpy.typing import NDArray

from protocols.ethernet import ETHERTYPE_AT, VLAN_ETHERTYPES, VLAN_TAG_BYTES
from protocols.frames import NS_PER_S, FrameBatch
from service.net.ethernet.packet import map_ring, take_counts

FRAME_AT = 66
"""Where a frame begins in its slot, behind the kernel's header and the link address."""

_PACKET_RX_RING = 5
_BLOCK_BYTES = 1 << 16
_STATUS_KERNEL, _STATUS_USER = 0, 1
_STATUS_VLAN_VALID, _STATUS_VLAN_TPID_VALID = 1 << 4, 1 << 6
_FIRST_LOOK_SLOTS = 64


class Ring:
    """`slots` slots of `slot_bytes` each; both are powers of two."""

    def __init__(
        self, sock: socket.socket, slot_bytes: int, slots: int, *, restore_vlan: bool = False
    ) -> None:
        self.socket = sock
        self._restore_vlan = restore_vlan
        self.too_long = 0
        """Counts frames that no slot could hold. The Receiver resets the count."""
        blocks = slot_bytes * slots // _BLOCK_BYTES
        self._memory = map_ring(sock, _PACKET_RX_RING, _BLOCK_BYTES, blocks, slot_bytes)
        self._header = np.dtype(
            {
                "names": [
                    *("status", "length", "captured", "frame_at", "seconds", "nanoseconds"),
                    *("vlan_tci", "vlan_tpid"),
                ],
                "formats": ["u4", "u4", "u4", "u2", "u4", "u4", "u2", "u2"],
                "offsets": [0, 4, 8, 12, 16, 20, 24, 26],
                "itemsize": slot_bytes,
            }
        )
        self._slots = np.frombuffer(self._memory, np.uint8).reshape(slots, slot_bytes)
        self._status = np.frombuffer(self._memory, self._header)["status"]
        self._next = self._offered = self._overflowed = 0

    def take(self, limit: int) -> FrameBatch | None:
        """A copy of the oldest frames, whose slots go back to the kernel. None if none wait."""
        start = self._next
        if not self._status.item(start) & _STATUS_USER:
            return None
        stop = self._end_of_run(start, min(start + limit, len(self._slots)))
        wrapped = 0
        if stop == len(self._slots):
            wrapped = self._end_of_run(0, min(limit - (stop - start), start))
        data = np.concatenate([self._slots[start:stop], self._slots[:wrapped]]).reshape(-1)
        self._status[start:stop] = _STATUS_KERNEL
        self._status[:wrapped] = _STATUS_KERNEL
        self._next = (stop + wrapped) % len(self._slots)

        headers = data.view(self._header)
        batch = FrameBatch(
            data,
            np.arange(0, len(data), self._header.itemsize, dtype=np.int64) + headers["frame_at"],
            headers["length"].astype(np.int64),
            headers["seconds"].astype(np.int64) * NS_PER_S + headers["nanoseconds"],
        )
        if self._restore_vlan:
            _restore_vlan_tags(batch, headers)
        cut = headers["captured"] != headers["length"]
        if count := int(np.count_nonzero(cut)):
            self.too_long += count
            return batch.select(~cut)
        return batch

    def offered(self) -> int:
        """All frames that have passed the filter, whether or not the ring had room."""
        counts = take_counts(self.socket)
        self._offered += counts.offered
        self._overflowed += counts.dropped
        return self._offered

    def overflowed(self) -> int:
        """Frames that found the ring full since the last call."""
        self.offered()
        count, self._overflowed = self._overflowed, 0
        return count

    def close(self) -> None:
        # The mapping cannot close while an array views it.
        del self._slots, self._status
        self._memory.close()

    def _end_of_run(self, start: int, limit: int) -> int:
        """The first slot from `start` that is still the kernel's, or `limit`."""
        # Every slot looked at is a cache miss, so look a little way first.
        step = _FIRST_LOOK_SLOTS
        while start < limit:
            ready = self._status[start : min(start + step, limit)] & _STATUS_USER
            first = int(ready.argmin())
            if not ready[first]:
                return start + first
            start += step
            step *= 4
        return limit


def _restore_vlan_tags(batch: FrameBatch, headers: NDArray[np.void]) -> None:
    """Puts back the outer tag that Linux moved from each frame to its slot's header.

    The two addresses move four bytes towards the header, over bytes that nothing reads.
    """
    tagged = np.flatnonzero(headers["status"] & _STATUS_VLAN_VALID)
    own = headers[tagged]
    tpid = np.where(own["status"] & _STATUS_VLAN_TPID_VALID, own["vlan_tpid"], VLAN_ETHERTYPES[0])
    tags = np.stack([tpid, own["vlan_tci"]], axis=1).astype(">u2").view(np.uint8)
    heads = np.hstack([batch.rows(tagged, ETHERTYPE_AT), tags])
    batch.offsets[tagged] -= VLAN_TAG_BYTES
    batch.lengths[tagged] += VLAN_TAG_BYTES
    batch.data[batch.offsets[tagged, None] + np.arange(heads.shape[1])] = heads
