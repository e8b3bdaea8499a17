"""The latest reports of streams whose clocks are ahead.

When all clocks step together, the first stream to show the step is ahead only until the others
arrive. Its reports are held that long, so that it loses none.
"""

from collections import deque
from collections.abc import Callable
from typing import Generic, TypeVar

from service.sinks.c37118.members import Member

Entry = TypeVar("Entry")

MAX_HELD_REPORTS = 1024
"""For each stream."""


class HeldReports(Generic[Entry]):
    def __init__(self, drop: Callable[[Member, Entry], None]) -> None:
        self._drop = drop
        self._held: dict[Member, deque[tuple[float, int, Entry]]] = {}

    @property
    def members(self) -> list[Member]:
        return list(self._held)

    def add(self, member: Member, number: int, entry: Entry, now: float) -> None:
        held = self._held.setdefault(member, deque())
        held.append((now, number, entry))
        if len(held) > MAX_HELD_REPORTS:
            self._drop(member, held.popleft()[2])

    def drop_before(self, member: Member, moment: float) -> None:
        held = self._held.get(member)
        while held and held[0][0] < moment:
            self._drop(member, held.popleft()[2])
        if not held:
            self._held.pop(member, None)

    def take(self, member: Member) -> list[tuple[int, Entry]]:
        """Removes the member's reports, and returns them with their numbers."""
        return [(number, entry) for _, number, entry in self._held.pop(member, ())]
