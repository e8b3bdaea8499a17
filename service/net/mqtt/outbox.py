"""Messages that wait for the broker."""

import asyncio
import time
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from protocols.mqtt import publish_packet

MAX_FRESH_MESSAGES = 8192
MAX_FRESH_BYTES = 32 << 20
MAX_AGE_S = 0.5
MAX_LASTING_MESSAGES = 1024


class Message(NamedTuple):
    topic: str
    payload: bytes
    on_done: Callable[[bool], None] | None = None
    """Called once: with True when the socket has taken the message, with False if it is dropped."""
    retain: bool = False

    def packets(self) -> "Packets":
        data = publish_packet(self.topic, self.payload, retain=self.retain)
        return Packets(data, 1, self.on_done, self.topic)


class Packets(NamedTuple):
    """Encoded messages that are sent or dropped together."""

    data: bytes
    messages: int
    on_done: Callable[[bool], None] | None = None
    """As a Message's."""
    topic: str | None = None
    """The topic of a single message."""

    def done(self, sent: bool) -> None:
        if self.on_done:
            self.on_done(sent)


class Outbox:
    """Two bounded queues: reports, which expire, and lasting messages. Each drops its oldest."""

    def __init__(self) -> None:
        self._fresh: deque[tuple[float, Packets]] = deque()
        self._messages = self._bytes = 0
        self._lasting: deque[Packets] = deque(maxlen=MAX_LASTING_MESSAGES)
        self.filled = asyncio.Event()

    def __len__(self) -> int:
        return self._messages + len(self._lasting)

    def put_fresh(self, item: Message | Packets) -> None:
        """For what is worthless when late. It is dropped after MAX_AGE_S."""
        packets = item.packets() if isinstance(item, Message) else item
        self._fresh.append((time.monotonic(), packets))
        self._messages += packets.messages
        self._bytes += len(packets.data)
        while self._messages > MAX_FRESH_MESSAGES or self._bytes > MAX_FRESH_BYTES:
            self._pop().done(False)
        self.filled.set()

    def put_lasting(self, message: Message) -> None:
        """For a message that is worth sending after an outage. Such messages are sent first."""
        self._lasting.append(message.packets())
        self.filled.set()

    def withdraw(self, topic: str) -> None:
        """Drops every single message that waits for one topic."""
        for _ in range(len(self._fresh)):
            if self._fresh[0][1].topic == topic:
                self._pop().done(False)
            else:
                self._fresh.rotate(-1)
        kept = [packets for packets in self._lasting if packets.topic != topic]
        self._lasting = deque(kept, maxlen=MAX_LASTING_MESSAGES)

    def expire(self, max_age_s: float = MAX_AGE_S) -> None:
        oldest = time.monotonic() - max_age_s
        while self._fresh and self._fresh[0][0] <= oldest:
            self._pop().done(False)

    def take(self, enough: int) -> list[Packets]:
        """Takes the oldest, until there are `enough` messages or no more."""
        self.expire()
        taken = [self._lasting.popleft() for _ in range(min(enough, len(self._lasting)))]
        left = max(0, self._messages - (enough - len(taken)))
        while self._messages > left:
            taken.append(self._pop())
        if not self:
            self.filled.clear()
        return taken

    def _pop(self) -> Packets:
        _, packets = self._fresh.popleft()
        self._messages -= packets.messages
        self._bytes -= len(packets.data)
        return packets
