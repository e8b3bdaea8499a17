"""The MQTT input topics."""

import asyncio
import time
from itertools import groupby

from protocols.errors import DecodeError
from protocols.frames import NS_PER_S, FrameBatch
from protocols.framing import unpack_even, unpack_frames
from service.engine.truth import Truth
from service.net.mqtt.topics import Topics
from service.sources.base import Intake
from service.sources.json_block import parse_block
from service.system.text import from_topic_level

MAX_MESSAGE_BYTES = 8 << 20
_GATHER_NS = NS_PER_S // 50
_GATHER_BYTES = 4 << 20
_TIMER_LATER_NS = 2_500_000
"""The message that completes a report should end the hold, and not the timer just before it."""


class MqttSource:
    """Gathers messages, so that the engine runs once for them all.

    Messages are held until a report may be due. Then those that still wait in the socket are added.
    The client reads some in each turn of the event loop, so a turn without any means that the
    socket is empty.
    """

    def __init__(self, topics: Topics, intake: Intake) -> None:
        self._topics, self._intake = topics, intake
        self._waiting: list[tuple[str, bytes, int]] = []
        self._bytes = 0
        self._timer: asyncio.TimerHandle | None = None
        """Set while messages are held. It ends the hold if no further message does."""
        self._released_ns = 0
        self._emptied_ns: int | None = None
        """Monotonic time at which the socket was last empty. None while it still is."""

    def on_message(self, topic: str, payload: bytes, retained: bool) -> None:
        kind, name = self._topics.split_input(topic)
        try:
            # Retained samples may be of any age, and would be reported as the present. A truth
            # gives its own start time and changes no phasor, so a retained one is used.
            if retained and kind != "truth":
                raise DecodeError(
                    "retained",
                    "the broker had retained it, so its age is unknown; publish samples without "
                    "the retain flag, and clear the topic with an empty retained message",
                )
            if len(payload) > MAX_MESSAGE_BYTES:
                raise DecodeError("too_large", f"a message may have {MAX_MESSAGE_BYTES >> 20} MB")
            if kind in ("frame", "batch"):
                self._gather(kind, payload)
            elif kind == "json":
                stream = from_topic_level(name)
                self._intake.block(parse_block(stream, payload, self._intake.now_ns()))
            elif kind == "truth":
                self._intake.truth(Truth.parse(payload))
            else:
                raise DecodeError("unknown_topic", "the inputs are frame, batch, json and truth")
        except DecodeError as error:
            self._intake.lost(error.reason, 1, f"a message on {topic[:300]} is rejected: {error}")

    def _gather(self, kind: str, payload: bytes) -> None:
        now_ns = time.monotonic_ns()
        is_first = not self._waiting
        self._waiting.append((kind, payload, now_ns))
        self._bytes += len(payload)
        if is_first or self._timer:
            hold_ns = self._intake.hold_until_ns - now_ns
            if hold_ns <= 0 or self._bytes >= _GATHER_BYTES:
                self._release()
            elif is_first:
                delay_s = (hold_ns + _TIMER_LATER_NS) / NS_PER_S
                self._timer = asyncio.get_running_loop().call_later(delay_s, self._release)

    def _release(self) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer, self._released_ns = None, time.monotonic_ns()
        self._emptied_ns = self._emptied_ns or self._released_ns
        asyncio.get_running_loop().call_soon(self._hand_over, len(self._waiting) - 1)

    def _hand_over(self, seen: int) -> None:
        waiting, loop, now_ns = self._waiting, asyncio.get_running_loop(), time.monotonic_ns()
        more, recent = len(waiting) > seen, now_ns - self._released_ns < _GATHER_NS
        if self._bytes < _GATHER_BYTES and ((more and recent) or self._intake.is_sinks_turn()):
            loop.call_soon(self._hand_over, len(waiting))
            return
        self._waiting, self._bytes = [], 0
        self._intake.queued(now_ns - (self._emptied_ns or now_ns))
        if not more:
            self._emptied_ns = now_ns
        loop.call_soon(loop.call_soon, self._note_if_idle)
        # Arrivals are kept in monotonic time, because the service's clock may step meanwhile.
        offset_ns = self._intake.now_ns() - time.monotonic_ns()
        batches = []
        for kind, run in groupby(waiting, key=lambda message: message[0]):
            _, payloads, moments_ns = zip(*run, strict=True)
            arrivals_ns = [moment_ns + offset_ns for moment_ns in moments_ns]
            if kind == "frame":
                batches.append(FrameBatch.of(payloads, arrivals_ns))
            elif batch := unpack_even(payloads, arrivals_ns):
                batches.append(batch)
            else:
                batches += map(self._unpack, payloads, arrivals_ns)
        self._intake.frames(FrameBatch.join(batches), wire_timestamps=False)

    def _note_if_idle(self) -> None:
        if not self._waiting:
            self._emptied_ns = None
            self._intake.queued(0)

    def _unpack(self, payload: bytes, arrival_ns: int) -> FrameBatch:
        batch, error = unpack_frames(payload, arrival_ns)
        if error or not payload:
            self._intake.lost("truncated", 1, str(error or "a batch is empty"))
        return batch
