"""What all of an engine's streams share: the banks, the counts and the output."""

from collections import Counter, deque
from collections.abc import Callable
from typing import Any

from service.engine.phasors.group import StreamGroup
from service.engine.phasors.pipeline import EstimationSpec
from service.engine.streams.channels import UnusableStreamError
from service.engine.streams.definitions import StreamDefinitions
from service.engine.timing.timebase import Timing
from service.model import Event, Reports, StreamInfo

MAX_EVENTS = 4096
MAX_BUFFER_BYTES = 1 << 30

Warn = Callable[[str, str], None]
"""Takes a kind from a fixed set, and a message."""

_REJECT_WARNINGS = {
    "late": "a sample came after its hole was closed; raise reorder_ms if the network reorders",
    "out_of_sequence": "a sample's counter or time does not fit its stream",
}


class EngineContext:
    def __init__(self, definitions: StreamDefinitions, warn: Warn, *, live: bool) -> None:
        self.definitions, self.warn, self.live = definitions, warn, live
        self.listing = {info.id: info for info in definitions.listed_infos()} if live else {}
        self.expected: dict[str, Timing] = {}
        """By svID, what a look ahead at the input has found."""
        self.watcher: Callable[[Any], None] | None = None
        self.groups: dict[EstimationSpec, StreamGroup] = {}
        self.output: list[Reports] = []
        self.events: deque[Event] = deque(maxlen=MAX_EVENTS)
        self.rejected: Counter[str] = Counter()
        self.shed_before = 0
        """Reports shed by banks that are gone."""
        self.revision = 0
        """Rises whenever a stream comes, goes or changes."""
        self.arrivals_doubtful = False
        self.rerouted = False
        """A stream has left its slot."""

    def reject(self, reason: str, frames: int) -> None:
        if frames:
            self.rejected[reason] += frames
            if reason in _REJECT_WARNINGS:
                self.warn(reason, _REJECT_WARNINGS[reason])

    def group_for(self, estimation: EstimationSpec) -> StreamGroup:
        group = self.groups.get(estimation) or StreamGroup(
            estimation, self.definitions.settings.reorder_ms, self.output, self.reject
        )
        used = sum(other.slot_bytes * len(other.streams) for other in self.groups.values())
        if used + group.slot_bytes > MAX_BUFFER_BYTES:
            raise UnusableStreamError(
                f"the streams' samples would pass {MAX_BUFFER_BYTES >> 20} MB: use shards"
            )
        return group

    def check_against_listing(self, info: StreamInfo) -> None:
        """PDCs have been told what a listed stream holds."""
        listed = self.listing.get(info.id)
        if listed and _shape(listed) != _shape(info):
            raise UnusableStreamError(
                f"it is listed with the channels {', '.join(c.name for c in listed.channels)}, but "
                f"has {', '.join(c.name for c in info.channels)}: give its layout in config"
            )

    def leave(self, group: StreamGroup, slot: int) -> None:
        group.remove(slot)
        self.rerouted = True
        if not group.streams:
            self.shed_before += self.groups.pop(group.estimation).delay.shed


def _shape(info: StreamInfo) -> list[tuple[str, str]]:
    return [(channel.name, channel.kind) for channel in info.channels]
