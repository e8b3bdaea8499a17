"""What a source hands its input to."""

from typing import Protocol

from protocols.frames import FrameBatch, Ints
from service.model import SampleBlock
from service.truth import Truth


class Intake(Protocol):
    """No method raises or waits."""

    def now_ns(self) -> int: ...

    def frames(
        self, batch: FrameBatch, received_ns: Ints | None = None, *, stamped: bool = True
    ) -> None: ...

    def block(self, block: SampleBlock) -> None: ...

    def truth(self, truth: Truth) -> None: ...

    def lost(self, reason: str, frames: int, message: str) -> None:
        """Input that did not get as far as the engine. `reason` is from a fixed set."""


class Source(Protocol):
    async def run(self) -> None:
        """Until its input ends, or it is cancelled."""
