"""Messages that wait for the broker."""

import asyncio
import time
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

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

    def done(self, sent: bool) -> None:
        if self.on_done:
            self.on_done(sent)


class Outbox:
    """Two bounded queues: reports, which expire, and lasting messages. Each drops its oldest."""

    def __init__(self) -> None:
        self._fresh: deque[tuple[float, Message]] = deque()
        self._bytes = 0
        self._lasting: deque[Message] = deque(maxlen=MAX_LASTING_MESSAGES)
        self.filled = asyncio.Event()

    def __len__(self) -> int:
        return len(self._fresh) + len(self._lasting)

    def put_fresh(self, message: Message) -> None:
        """For a message that is worthless when late. It is dropped after MAX_AGE_S."""
        self._fresh.append((time.monotonic(), message))
        self._bytes += len(message.payload)
        while len(self._fresh) > MAX_FRESH_MESSAGES or self._bytes > MAX_FRESH_BYTES:
            self._pop().done(False)
        self.filled.set()

    def put_lasting(self, message: Message) -> None:
        """For a message that is worth sending after an outage. Such messages are sent first."""
        self._lasting.append(message)
        self.filled.set()

    def withdraw(self, topic: str) -> None:
        """Drops every message that waits for one topic."""
        for _ in range(len(self._fresh)):
            if self._fresh[0][1].topic == topic:
                self._pop().done(False)
            else:
                self._fresh.rotate(-1)
        kept = [message for message in self._lasting if message.topic != topic]
        self._lasting = deque(kept, maxlen=MAX_LASTING_MESSAGES)

    def expire(self, max_age_s: float = MAX_AGE_S) -> None:
        oldest = time.monotonic() - max_age_s
        while self._fresh and self._fresh[0][0] <= oldest:
            self._pop().done(False)

    def take(self, most: int) -> list[Message]:
        self.expire()
        taken = [self._lasting.popleft() for _ in range(min(most, len(self._lasting)))]
        taken += [self._pop() for _ in range(min(most - len(taken), len(self._fresh)))]
        if not self:
            self.filled.clear()
        return taken

    def _pop(self) -> Message:
        _, message = self._fresh.popleft()
        self._bytes -= len(message.payload)
        return message
