"""Counts the frames that a filter keeps out of the receive rings.

A classic BPF filter cannot count. So one more socket, which is never read, is offered every frame
that the rings would get without that filter. The kernel counts what each socket is offered, and the
difference is what was kept out.
"""

import socket
import time
from collections.abc import Sequence

from service.net.ethernet import bpf, packet
from service.net.ethernet.ring import Ring

_LONGEST_WAIT_S = 0.005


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
        self._counted = self._exact_difference()

    def take(self) -> int:
        """The frames kept out since the last call. Some may count only at the next."""
        return self._count_up_to(self._difference())

    def close(self) -> int:
        """Returns the frames that were kept out and not yet taken."""
        with self.socket:
            return self._count_up_to(self._exact_difference())

    def _count_up_to(self, difference: int) -> int:
        new = max(0, difference - self._counted)
        self._counted += new
        return new

    def _difference(self) -> int:
        """Too low by any frames that reach the rings while their counts are read."""
        self._offered += packet.take_counts(self.socket).offered
        return self._offered - sum(ring.offered() for ring in self._rings)

    def _exact_difference(self) -> int:
        """Reads the counts until no frame has arrived during two readings, or time is up."""
        end_s, last = time.monotonic() + _LONGEST_WAIT_S, None
        while True:
            reading = self._difference(), self._offered
            if reading == last or time.monotonic() > end_s:
                return reading[0]
            last = reading
