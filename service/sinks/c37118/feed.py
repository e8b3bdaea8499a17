"""One IDCODE: its configuration, its frames, and the clients that take them."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import accumulate
from typing import Protocol

from protocols.c37118 import Configuration, Frame, FrameType, Pmu, encode_config, stat
from protocols.c37118.data import absent_block
from protocols.c37118.frame import TIME_BASE, report_time
from protocols.frames import NS_PER_S

_SOC_RANGE = 1 << 32


class Client(Protocol):
    def send(self, frame: bytes) -> None: ...

    def outdated(self, feed: "Feed") -> None:
        """What this client knows of the feed's layout no longer holds."""


class Feed:
    def __init__(self, idcode: int, title: str, now_ns: Callable[[], int]) -> None:
        self.idcode = idcode
        self.pmus: tuple[Pmu, ...] = ()
        self.rate_hz = 0
        self.listeners: set[Client] = set()
        """Those that have data on."""
        self.informed: set[Client] = set()
        """Those that rely on the present layout."""
        self.absent_body = b""
        self.offsets: list[int] = []
        """Where each PMU's block starts in a data frame's body."""
        self._title = title
        self._now_ns = now_ns
        self._change_count = -1
        self._bodies: dict[FrameType, bytes] = {}

    def describe(self, pmus: Sequence[Pmu], rate_hz: int) -> bool:
        """Sets the layout. Returns whether that changed it."""
        if (tuple(pmus), rate_hz) == (self.pmus, self.rate_hz):
            return False
        self.pmus, self.rate_hz = tuple(pmus), rate_hz
        self._change_count += bool(pmus)
        self._bodies.clear()
        blocks = [absent_block(pmu) for pmu in pmus]
        self.absent_body = b"".join(blocks)
        self.offsets = list(accumulate(map(len, blocks), initial=0))[:-1]
        for client in list(self.informed):
            client.outdated(self)
        return True

    def reply(self, kind: FrameType) -> bytes:
        """A header or configuration frame."""
        if kind not in self._bodies:
            self._bodies[kind] = self._header() if kind is FrameType.HEADER else self._config(kind)
        soc, rest_ns = divmod(self._now_ns(), NS_PER_S)
        fracsec = rest_ns * TIME_BASE // NS_PER_S
        # These carry the host's time, and nothing tells us that its clock is locked.
        quality = stat.CLOCK_UNRELIABLE
        return Frame(
            kind, self.idcode, soc % _SOC_RANGE, fracsec, quality, self._bodies[kind]
        ).encode()

    def publish(self, number: int, body: bytes, *, locked: bool) -> bytes:
        """Sends a data frame to all who listen, and returns it."""
        soc, fracsec = report_time(number, self.rate_hz)
        quality = stat.CLOCK_LOCKED if locked else stat.CLOCK_UNRELIABLE
        frame = Frame(
            FrameType.DATA, self.idcode, soc % _SOC_RANGE, fracsec, quality, body
        ).encode()
        for client in list(self.listeners):
            client.send(frame)
        return frame

    def forget(self, client: Client) -> None:
        self.listeners.discard(client)
        self.informed.discard(client)

    def _config(self, kind: FrameType) -> bytes:
        pmus = tuple(replace(pmu, change_count=self._change_count) for pmu in self.pmus)
        return encode_config(Configuration(pmus, self.rate_hz), kind)

    def _header(self) -> bytes:
        streams = ", ".join(f"{pmu.name} (IDCODE {pmu.idcode})" for pmu in self.pmus)
        text = f"{self._title}. Streams: {streams or 'none yet'}."
        return "".join(c if " " <= c <= "~" else "?" for c in text).encode()
