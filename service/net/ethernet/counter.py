"""Counts the frames that a filter keeps out of the receive rings.

A classic BPF filter cannot count. So one more socket, which is never read, is offered every frame
that the rings would get without that filter. The kernel counts what each socket is offered, and the
difference is what was kept out.
"""

import socket
from collections.abc import Sequence

from service.net.ethernet import bpf, packet
from service.net.ethernet.ring import Ring

_MOST_TRIES = 100


class FilteredCounter:
    """Make it before the rings' filter keeps any frame out, and close it after that has ended."""

    def __init__(self, interface: str, rings: Sequence[Ring], whole_filter: bytes) -> None:
        self._rings, self._offered = rings, 0
        self.socket = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, packet.NO_PROTOCOL)
        try:
            self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 0)
            bpf.attach(self.socket, whole_filter)
            self.socket.bind((interface, packet.EVERY_PROTOCOL))
        except OSError:
            self.socket.close()
            raise
        self._counted = self._difference()

    def take(self) -> int:
        """The frames that were kept out since the last call."""
        new = max(0, self._difference() - self._counted)
        self._counted += new
        return new

    def _difference(self) -> int:
        """Exact if no frame arrives while the counts are read, so that is tried a few times."""
        for _ in range(_MOST_TRIES):
            self._offered += packet.take_counts(self.socket).offered
            difference = self._offered - sum(ring.offered() for ring in self._rings)
            self._offered += (meanwhile := packet.take_counts(self.socket).offered)
            if not meanwhile:
                break
        return difference
