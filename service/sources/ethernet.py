"""Sampled Values from network interfaces: one, or both LANs of a PRP pair."""

import asyncio
from collections.abc import Callable, Sequence

import numpy as np

from protocols.frames import NS_PER_S, FrameBatch
from service.clock import STEP_NS, Clock
from service.link import Receiver
from service.sources.base import Intake

STALE_NS = NS_PER_S // 2
_POLL_S = 0.001
_IDLE_POLL_S = 0.005
_COUNT_DROPS_NS = NS_PER_S // 4


class EthernetSource:
    """Reads on a timer: waking for each frame would cost more than the frames do."""

    def __init__(
        self,
        receivers: Sequence[Receiver],
        intake: Intake,
        clock: Clock,
        on_wait: Callable[[int], None],
    ) -> None:
        """`on_wait` is told how long the oldest frame of each batch has waited."""
        self._receivers, self._intake, self._clock = receivers, intake, clock
        self._on_wait = on_wait
        self._host_ahead_ns = clock.host_ahead_ns()

    async def run(self) -> None:
        counted_ns = heard_ns = 0
        while True:
            started_ns = self._clock.now_ns()
            if batches := [batch for receiver in self._receivers if (batch := receiver.read())]:
                heard_ns = started_ns
                self._hand_over(batches)
            if abs(started_ns - counted_ns) > _COUNT_DROPS_NS:
                counted_ns = started_ns
                if dropped := sum(receiver.dropped() for receiver in self._receivers):
                    self._intake.lost(
                        "kernel_drop", dropped, "the kernel's ring has dropped frames"
                    )
            # Even when behind, leave the sinks a millisecond of the event loop.
            await asyncio.sleep(_POLL_S if abs(started_ns - heard_ns) < NS_PER_S else _IDLE_POLL_S)

    def _hand_over(self, batches: list[FrameBatch]) -> None:
        batch = FrameBatch.join(batches)
        if len(batches) > 1:
            batch = batch.select(batch.arrival_ns.argsort(kind="stable"))
        # The kernel stamps frames by the host's clock. Across a step, which side is unknown.
        now_ns, ahead_ns = self._clock.now_ns(), self._clock.host_ahead_ns()
        arrival_ns = np.minimum(batch.arrival_ns - ahead_ns, now_ns)
        if abs(ahead_ns - self._host_ahead_ns) > STEP_NS:
            arrival_ns[:] = now_ns
        self._host_ahead_ns = ahead_ns
        batch = FrameBatch(batch.data, batch.offsets, batch.lengths, arrival_ns)

        waited_ns = now_ns - int(arrival_ns[0])
        self._on_wait(waited_ns)
        if waited_ns > STALE_NS:
            fresh = batch.select(arrival_ns >= now_ns - STALE_NS)
            self._intake.lost("stale", len(batch) - len(fresh), "frames have waited too long")
            batch = fresh
        self._intake.frames(batch)
