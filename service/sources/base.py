"""What a source hands its input to."""

from typing import Protocol

from protocols.frames import FrameBatch, Ints
from service.engine.truth import Truth
from service.model import SampleBlock


class Intake(Protocol):
    """No method raises or waits."""

    def now_ns(self) -> int: ...

    def frames(
        self, batch: FrameBatch, received_ns: Ints | None = None, *, wire_timestamps: bool = True
    ) -> None: ...

    def waited(self, waited_ns: int) -> None:
        """The oldest of the frames that come next has waited this long in the kernel."""

    def queued(self, at_most_ns: int) -> None:
        """Likewise at the broker, where only a bound is known."""

    def is_sinks_turn(self) -> bool:
        """Whether to hold frames back for a moment, as the last ones took long."""

    def block(self, block: SampleBlock) -> None: ...

    def truth(self, truth: Truth) -> None: ...

    def lost(self, reason: str, frames: int, message: str) -> None:
        """Input that did not get as far as the engine. `reason` is from a fixed set."""


class Source(Protocol):
    async def run(self) -> None:
        """Until its input ends, or it is cancelled."""
