"""What the web pages and routes read of the running service."""

from collections import deque
from collections.abc import Callable, Mapping
from typing import Protocol

from service.config import Settings
from service.engine import Engine
from service.engine.tve import TveMonitor
from service.model import Event, StreamInfo
from service.sinks.latency import SinkMeter
from service.sinks.newest import NewestReports


class ServiceState(Protocol):
    """`live.hub.Hub` is the one implementation."""

    settings: Settings
    engine: Engine
    tve: TveMonitor
    newest: NewestReports
    meters: dict[str, SinkMeter]
    events: deque[Event]
    figures: dict[str, Mapping[str, object]]
    now_ns: Callable[[], int]

    absence: Callable[[str], str | None]
    """Why a stream is left out of the station frame, if it is."""

    def budget_s(self, info: StreamInfo) -> float:
        """The budget for the stream's reporting latency."""
