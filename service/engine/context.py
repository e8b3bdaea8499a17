"""What all of an engine's streams share: the banks, the counts and the output."""

from collections import Counter, deque
from collections.abc import Callable
from typing import Any

from service.engine.phasors.group import Bank
from service.engine.phasors.pipeline import Recipe
from service.engine.streams.channels import PlanError
from service.engine.streams.definitions import Catalog
from service.engine.timing.timebase import Timing
from service.model import Event, Reports, StreamInfo

MAX_EVENTS = 4096
MAX_TAPE_BYTES = 1 << 30

Warn = Callable[[str, str], None]
"""Takes a kind from a fixed set, and a message."""

_REJECT_WARNINGS = {
    "late": "a sample came after its hole was closed; raise reorder_ms if the network reorders",
    "out_of_sequence": "a sample's counter or time does not fit its stream",
}


class Workshop:
    def __init__(self, catalog: Catalog, warn: Warn, *, live: bool) -> None:
        self.catalog, self.warn, self.live = catalog, warn, live
        self.listing = {info.id: info for info in catalog.listed_infos()} if live else {}
        self.expected: dict[str, Timing] = {}
        """By svID, what a look ahead at the input has found."""
        self.watcher: Callable[[Any], None] | None = None
        self.banks: dict[Recipe, Bank] = {}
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

    def bank_for(self, recipe: Recipe) -> Bank:
        bank = self.banks.get(recipe) or Bank(
            recipe, self.catalog.settings.reorder_ms, self.output, self.reject
        )
        used = sum(other.slot_bytes * len(other.members) for other in self.banks.values())
        if used + bank.slot_bytes > MAX_TAPE_BYTES:
            raise PlanError(
                f"the streams' samples would pass {MAX_TAPE_BYTES >> 20} MB: use shards"
            )
        return bank

    def check_against_listing(self, info: StreamInfo) -> None:
        """PDCs have been told what a listed stream holds."""
        listed = self.listing.get(info.id)
        if listed and _shape(listed) != _shape(info):
            raise PlanError(
                f"it is listed with the channels {', '.join(c.name for c in listed.channels)}, but "
                f"has {', '.join(c.name for c in info.channels)}: give its layout in config"
            )

    def leave(self, bank: Bank, slot: int) -> None:
        bank.remove(slot)
        self.rerouted = True
        if not bank.members:
            self.shed_before += self.banks.pop(bank.recipe).pace.shed


def _shape(info: StreamInfo) -> list[tuple[str, str]]:
    return [(channel.name, channel.kind) for channel in info.channels]
