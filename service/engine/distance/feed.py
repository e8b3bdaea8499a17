"""Feeds a stream's distance element from its bank."""

from collections.abc import Callable

from service.config.line import LineSettings
from service.engine.distance.monitor import Relay
from service.engine.phasors.group import Bank
from service.engine.phasors.pipeline import Recipe
from service.engine.streams.channels import PlanError
from service.model import Event

_FEEDS_PER_CYCLE = 8


def relay_channels(recipe: Recipe) -> list[int]:
    """The places of the first three-phase currents, then of the first three-phase voltages."""
    first = {recipe.kinds[places[0]]: places for places in reversed(recipe.sets)}
    if first.keys() != {"current", "voltage"}:
        raise PlanError("its line settings need three phases of current and three of voltage")
    return [*first["current"], *first["voltage"]]


class RelayTap:
    def __init__(self, stream_id: str, line: LineSettings, recipe: Recipe) -> None:
        self._places = relay_channels(recipe)
        self._relay = Relay(stream_id, line, recipe.sampling)
        self._least = recipe.sampling.samples_per_cycle // _FEEDS_PER_CYCLE
        self._run = self._next = 0

    def catch_up(self, bank: Bank, slot: int, announce: Callable[[Event], None]) -> None:
        first, stop = int(bank.lanes.first[slot]), int(bank.lanes.settled[slot]) + 1
        if first != self._run:
            self._run = self._next = first
        if stop - self._next >= self._least:
            for event in self._relay.feed(
                self._next, bank.read(slot, self._next, stop)[self._places]
            ):
                announce(event)
            self._next = stop
