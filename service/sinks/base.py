"""What every sink offers the service, and what the service offers it."""

from collections.abc import Sequence
from typing import Protocol

from service.model import Reports, StreamInfo


class Meter(Protocol):
    """Accounts for every report that one sink is offered."""

    def sent(self, reports: Reports, rows: Sequence[int]) -> None:
        """These rows of `reports` were handed to a socket just now."""

    def dropped(self, count: int = 1) -> None:
        """The sink gave up on this many reports."""


class Sink(Protocol):
    """Its methods return at once: a slow sink loses its oldest reports and delays nobody."""

    def configure(self, streams: Sequence[StreamInfo]) -> None:
        """The whole set of streams, whenever it changes, before any report of a new one."""

    def offer(self, reports: Reports) -> None: ...
