"""Gathers the streams' reports into station frames. It has no I/O and no clock of its own.

The rules:
- A synchronised report only ever goes into the frame with its own timestamp.
- A frame goes when every live stream is in or past it, or when its wait runs out.
- An unsynchronised stream keeps its own timestamps while they fit, else it is placed by arrival.
- Every entry ends up in exactly one call of `emit` or `drop`.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Generic, TypeVar

from protocols.c37118 import Pmu
from service.sinks.c37118.cadence import RESYNC_S, Cadence
from service.sinks.c37118.members import AGREE_S, Member, elect

Entry = TypeVar("Entry")

MAX_OPEN_FRAMES = 1024
MAX_HOLD_S = 5.0
"""How long a report that is ahead of the station's time is kept for its frame."""
_MAX_AHEAD = 2
"""How many frames a stream that is placed by arrival may run ahead before it is moved."""
_REVIEW_S = 0.1


@dataclass(slots=True)
class _Slot(Generic[Entry]):
    opened_at: float
    entries: dict[Member, Entry] = field(default_factory=dict)


class Aligner(Generic[Entry]):
    """Times called `now` are monotonic seconds."""

    def __init__(
        self,
        cadence: Cadence,
        *,
        wait_s: float,
        silence_s: float,
        unix_s: Callable[[], float],
        emit: Callable[[int, dict[Member, Entry]], None],
        drop: Callable[[Member, Entry, str], None],
    ) -> None:
        self._cadence = cadence
        self._wait_s = wait_s
        self._silence_s = silence_s + wait_s + 1 / cadence.rate_hz
        self._max_step = math.ceil(AGREE_S * cadence.rate_hz)
        self._unix_s = unix_s
        self._emit = emit
        self._drop = drop
        self._members: list[Member] = []
        self._live: set[Member] = set()
        self._slots: dict[int, _Slot[Entry]] = {}
        self._deadlines: dict[int, float] = {}
        # Runs only while there is input, so that a pause of all streams makes none look dead.
        self._input_s = 0.0
        self._input_at = -math.inf
        self._review_at = -math.inf

    @property
    def deadline(self) -> float:
        """When `expire` must be called next."""
        return min(self._deadlines.values(), default=math.inf)

    def arrange(self, pmus: Sequence[Pmu]) -> list[Member]:
        """A lane for each. An unchanged one keeps its state and the reports that are waiting."""
        old = {member.pmu.name: member for member in self._members}
        self._members = [
            old.pop(pmu.name)
            if pmu.name in old and old[pmu.name].pmu == pmu
            else Member(pmu, self._input_s)
            for pmu in pmus
        ]
        for member in old.values():
            self._withdraw(member)
        self._live = {member for member in self._members if self._is_live(member)}
        return self._members

    def put(self, rows: Sequence[tuple[Member, int, bool, Entry]], now: float) -> None:
        """Takes (lane, report number, synchronised, entry), and emits the frames they complete."""
        self._input_s += min(now - self._input_at, AGREE_S)
        self._input_at = now
        unsettled = False
        for member, number, synchronised, _ in rows:
            if (
                not 0 < number - member.number <= self._max_step
                or synchronised != member.synchronised
                or member not in self._live
            ):
                unsettled = True
            member.number, member.synchronised = number, synchronised
            member.heard_at, member.alive_at = now, self._input_s
        if unsettled:
            self._review(now, afresh=True)

        followers = []
        for row in rows:
            member, number, synchronised, entry = row
            if synchronised and member.shift:
                self._move(member, 0)
            if member.sets_pace:
                self._lead(member, number + member.shift, entry, now)
            else:
                followers.append(row)
        for member, number, synchronised, entry in followers:
            follow = self._follow if synchronised else self._follow_by_arrival
            follow(member, number, entry, now)
        self._release_complete()

    def expire(self, now: float) -> None:
        """Emits the frames whose wait has run out."""
        if due := [number for number, deadline in self._deadlines.items() if deadline <= now]:
            self._release(max(due))

    def tick(self, now: float) -> None:
        """Call it often: it notices silence, and keeps frames going through it."""
        if now >= self._review_at:
            self._review(now, afresh=False)
            self._release_complete()
            for number, slot in list(self._slots.items()):
                if now - slot.opened_at > MAX_HOLD_S and number not in self._deadlines:
                    self._discard(self._slots.pop(number).entries.items(), "early")
        if not self._deadlines and (last := self._cadence.overdue(now)) is not None:
            self._release(last)

    def close(self) -> None:
        """Emits the frames that are waiting, and drops what is ahead of them."""
        self.expire(math.inf)
        for member in self._members:
            self._withdraw(member)

    def _is_live(self, member: Member) -> bool:
        return self._input_s - member.alive_at <= self._silence_s

    def _review(self, now: float, *, afresh: bool) -> None:
        self._review_at = now + _REVIEW_S
        live = [member for member in self._members if self._is_live(member)]
        for member in self._live.difference(live):
            member.sets_pace = False
        self._live = set(live)
        elect(live, self._cadence.rate_hz, self._unix_s() - now, afresh=afresh)
        # A longer window makes a stream's reports later by design; that is not lateness.
        slowest_s = max((member.delay_s for member in live), default=0.0)
        for member in live:
            member.wait_s = self._wait_s + slowest_s - member.delay_s

    def _lead(self, member: Member, number: int, entry: Entry, now: float) -> None:
        if number not in self._deadlines and not self._open(number, now):
            self._drop(member, entry, "late")
            return
        self._store(member, number, entry, now)
        if now + member.wait_s < self._deadlines[number]:
            self._deadlines[number] = now + member.wait_s

    def _open(self, number: int, now: float) -> bool:
        if len(self._deadlines) >= MAX_OPEN_FRAMES:
            self._release(min(self._deadlines))
        steps_back = self._cadence.steps_back
        if not self._cadence.admit(number, now):
            return False
        if self._cadence.steps_back != steps_back:
            self._deadlines.clear()
            for member in self._members:
                member.in_step_at = -math.inf
        self._deadlines[number] = math.inf
        return True

    def _follow(self, member: Member, number: int, entry: Entry, now: float) -> None:
        if number < self._cadence.next:
            self._drop(member, entry, "late")
        elif number not in self._slots and len(self._slots) >= MAX_OPEN_FRAMES:
            self._drop(member, entry, "early")
        else:
            self._store(member, number, entry, now)

    def _follow_by_arrival(self, member: Member, number: int, entry: Entry, now: float) -> None:
        """Moves an unsynchronised stream whose reports miss their frames, or pile up ahead."""
        cadence = self._cadence
        coming = max(cadence.next, cadence.newest + 1)
        since_s = now - cadence.newest_at
        nearly_made_it = number == cadence.newest and since_s < member.wait_s / 2
        if member.shift > 0 and (nearly_made_it or cadence.next <= number <= coming):
            # Its own timestamps fit again, and from now on its frames wait for it.
            self._move(member, 0)
            if number < cadence.next:
                self._drop(member, entry, "moved")
                return
        place = number + member.shift
        furthest = coming + _MAX_AHEAD + since_s * cadence.rate_hz
        # Being ahead for a moment may be only a burst.
        if place < cadence.next or (place > furthest and now - member.in_step_at >= RESYNC_S):
            self._move(member, coming - number, keep_before=coming)
        if number + member.shift <= furthest:
            member.in_step_at = now
        self._follow(member, number + member.shift, entry, now)

    def _move(self, member: Member, shift: int, keep_before: int = -1) -> None:
        member.shift = shift
        self._withdraw(member, keep_before)

    def _withdraw(self, member: Member, keep_before: int = -1) -> None:
        for number, slot in list(self._slots.items()):
            if number >= keep_before and member in slot.entries:
                self._drop(member, slot.entries.pop(member), "moved")
                if not slot.entries:
                    del self._slots[number]

    def _store(self, member: Member, number: int, entry: Entry, now: float) -> None:
        slot = self._slots.get(number)
        if slot is None:
            slot = self._slots[number] = _Slot(now)
        elif member in slot.entries:
            self._drop(member, slot.entries[member], "moved")
        slot.entries[member] = entry

    def _release_complete(self) -> None:
        if not self._deadlines:
            return
        first, reached = min(self._deadlines), max(self._deadlines)
        for member in self._live:
            # A stream that is placed by arrival takes whichever frame is open: none waits for it.
            if member.sets_pace or not member.shift:
                place = member.number + member.shift
                if place < reached:
                    if place < first:
                        return
                    reached = place
        self._release(reached)

    def _release(self, last: int) -> None:
        """Emits every frame up to `last`."""
        for number in sorted({last, *(number for number in self._slots if number < last)}):
            slot = self._slots.pop(number, None)
            entries = slot.entries if slot else {}
            if number < self._cadence.next:
                self._discard(entries.items(), "late")
                continue
            for absent in self._cadence.advance(number):
                self._emit(absent, {})
            self._emit(number, entries)
        self._deadlines = {n: deadline for n, deadline in self._deadlines.items() if n > last}

    def _discard(self, entries: Iterable[tuple[Member, Entry]], why: str) -> None:
        for member, entry in entries:
            self._drop(member, entry, why)
