"""Gathers the streams' reports into station frames. It has no I/O and no clock of its own.

The rules:
- A synchronised report only ever goes into the frame with its own timestamp.
- Synchronised streams set the pace: their reports start a frame's wait. If there is none, one
  unsynchronised stream does.
- A frame goes when every live stream is in it or past it, or when its wait runs out.
- The wait for a stream that is on time never ends before that stream's usual arrival plus the
  wait. So no stream can make another late by being early.
- A stream whose clock is ahead (`clocks.py`) is left out, and no frame waits for it.
- An unsynchronised stream keeps its own timestamps while they fit, else it is placed by arrival.
- Every entry ends up in exactly one call of `emit` or `drop`.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Generic, Literal, TypeVar

from protocols.c37118 import Pmu
from service.sinks.c37118.cadence import RESYNC_S, Cadence
from service.sinks.c37118.clocks import host_bears_out, judge_clocks
from service.sinks.c37118.held import HeldReports
from service.sinks.c37118.members import AGREE_S, Member

Entry = TypeVar("Entry")
Cause = Literal["late", "ahead", "moved"]
"""Why a report is dropped. "moved": it was waiting for a frame when its stream was placed anew."""

MAX_OPEN_FRAMES = 1024
MAX_HOLD_S = 5.0
"""How long an unsynchronised report that is ahead of the station's time is kept for its frame."""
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
        drop: Callable[[Member, Entry, Cause], None],
    ) -> None:
        self._cadence = cadence
        self._wait_s = wait_s
        self._silence_s = silence_s + wait_s + 1 / cadence.rate_hz
        self._unix_s = unix_s
        self._emit = emit
        self._drop = drop
        self._members: list[Member] = []
        self._live: set[Member] = set()
        self._slots: dict[int, _Slot[Entry]] = {}
        self._deadlines: dict[int, float] = {}
        self._held = HeldReports[Entry](lambda member, entry: drop(member, entry, "ahead"))
        self._hold_s = min(wait_s, AGREE_S)
        # Frame n waits at least until n / rate_hz plus this, for the slowest on-time stream.
        self._due_s = -math.inf
        self._reference: Member | None = None
        # Runs only while there is input, so that a pause of all streams makes none look dead.
        self._input_s = 0.0
        self._input_at = -math.inf
        self._review_at = -math.inf

    @property
    def deadline(self) -> float:
        """When `expire` must be called next."""
        return min(self._deadlines.values(), default=math.inf)

    def arrange(self, pmus: Sequence[Pmu]) -> list[Member]:
        """A member for each PMU. An unchanged one keeps its state and its waiting reports."""
        old = {member.pmu.name: member for member in self._members}
        self._members = [
            old.pop(pmu.name)
            if pmu.name in old and old[pmu.name].pmu == pmu
            else Member(pmu, self._input_s)
            for pmu in pmus
        ]
        for member in old.values():
            self._withdraw(member)
            self._held.drop_before(member, math.inf)
        self._live = {member for member in self._members if self.is_live(member)}
        self._review_at = -math.inf
        return self._members

    def put(self, rows: Sequence[tuple[Member, int, bool, bool, Entry]], now: float) -> None:
        """Takes reports, and emits the frames that they complete.

        A row is (member, report number, is synchronised, has no valid phasor, entry).
        """
        self._input_s += min(now - self._input_at, AGREE_S)
        self._input_at = now
        changed = now >= self._review_at
        latest: dict[Member, bool] = {}
        for member, number, synchronised, blank, _ in rows:
            if synchronised != member.synchronised or member.number < 0 or member not in self._live:
                changed = True
                if synchronised and not member.synchronised:
                    self._move(member, 0, keep_before=-1 if member.shift else number)
            member.hear(number, synchronised, blank)
            member.alive_at, latest[member] = self._input_s, blank
        for member, blank in latest.items():
            if member.synchronised:
                changed |= member.measure(self._cadence.rate_hz, now, blank=blank)
        if changed:
            self._review(now)

        followers = []
        for member, number, synchronised, _, entry in rows:
            if synchronised != member.synchronised:
                # The stream gained or lost its lock later in these rows.
                self._place_if_open(member, number, entry, now)
            elif member.ahead_s:
                self._held.add(member, number, entry, now)
            elif member.sets_pace:
                self._lead(member, number, entry, now)
            else:
                followers.append((member, number, entry))
        for member, number, entry in followers:
            self._follow_by_arrival(member, number, entry, now)
        self._release_complete()

    def behind_s(self, member: Member) -> float:
        """How much later a synchronised stream's reports come than those of the reference."""
        if self._reference is None or not member.synchronised:
            return 0.0
        return self._reference.best_offset_s - member.offset_s

    def is_live(self, member: Member) -> bool:
        """Whether the stream has been heard within the silence time, as far as input has run."""
        return self._input_s - member.alive_at <= self._silence_s

    def expire(self, now: float) -> None:
        """Emits the frames whose wait has run out."""
        if due := [number for number, deadline in self._deadlines.items() if deadline <= now]:
            self._release(max(due))

    def tick(self, now: float) -> None:
        """Call it often: it notices silence, and keeps frames going through it."""
        if now >= self._review_at:
            self._review(now)
            self._release_complete()
            for number, slot in list(self._slots.items()):
                if now - slot.opened_at > MAX_HOLD_S and number not in self._deadlines:
                    self._discard(self._slots.pop(number).entries.items(), "moved")
        if not self._deadlines and (last := self._cadence.overdue(now)) is not None:
            self._release(last)

    def close(self) -> None:
        """Emits the frames that are waiting, and drops what is ahead of them."""
        self.expire(math.inf)
        for member in self._members:
            self._withdraw(member)
            self._held.drop_before(member, math.inf)

    def _review(self, now: float) -> None:
        """Decides which streams are live, which set the pace, and how long frames wait."""
        self._review_at = now + _REVIEW_S
        live = [member for member in self._members if self.is_live(member)]
        for member in self._live.difference(live):
            member.sets_pace = member.on_time = False
        self._live = set(live)
        heard = [member for member in live if member.number >= 0]
        pacing = [member for member in heard if member.sets_pace]
        synchronised = [member for member in heard if member.synchronised]
        host_offset_s = self._unix_s() - now
        self._reference = judge_clocks(synchronised, host_offset_s, self._wait_s)
        leader = None if synchronised else next(iter(pacing or heard), None)
        for member in heard:
            if not member.synchronised:
                member.ahead_s, member.on_time = 0.0, False
            member.sets_pace = member is leader or (member.synchronised and not member.ahead_s)
        if demoted := [member for member in pacing if not member.sets_pace]:
            self._undo_pace(demoted)

        # A longer window makes a stream's reports later by design; that is not lateness.
        slowest_s = max((member.delay_s for member in live), default=0.0)
        for member in live:
            member.wait_s = self._wait_s + slowest_s - member.delay_s
        waited_for = [m for m in synchronised if self._is_waited_for(m, host_offset_s)]
        self._due_s = self._wait_s + max(
            (m.delay_s - m.best_offset_s for m in waited_for), default=-math.inf
        )
        self._settle_held(now)

    def _settle_held(self, now: float) -> None:
        """Drops held reports that are too old, and places those of streams that agree again."""
        for member in self._held.members:
            self._held.drop_before(
                member, now - self._hold_s if member.sets_pace else now - AGREE_S
            )
            if member.sets_pace:
                for number, entry in self._held.take(member):
                    if member.synchronised and number <= member.number:
                        self._lead(member, number, entry, now)
                    else:
                        self._drop(member, entry, "ahead")

    def _is_waited_for(self, member: Member, host_offset_s: float) -> bool:
        # A stream that has just caught up, as after its acquisition, still looks fast for a second.
        is_fast = member.faster_than_real_time and not host_bears_out(member, host_offset_s)
        return (
            member.on_time
            and not (member.fell_behind or is_fast)
            and self.behind_s(member) < 2 * AGREE_S + self._wait_s
        )

    def _undo_pace(self, demoted: Sequence[Member]) -> None:
        """Takes back what streams that no longer set the pace did to the station's time."""
        wrong = [member for member in demoted if member.ahead_s]
        if wrong and not any(member.on_time for member in self._live):
            self._cadence.distrust()
        for number in list(self._deadlines):
            slot = self._slots.get(number)
            if not (slot and any(member.sets_pace for member in slot.entries)):
                del self._deadlines[number]
        self._cadence.newest = max(self._deadlines, default=self._cadence.next - 1)
        for member in wrong:
            self._withdraw(member)

    def _lead(self, member: Member, number: int, entry: Entry, now: float) -> None:
        number += member.shift
        if number not in self._deadlines and not self._open(member, number, now):
            member.on_time = False
            self._drop(member, entry, "late")
            return
        self._store(member, number, entry, now)
        if (deadline := now + member.wait_s) < self._deadlines[number]:
            deadline = max(deadline, number / self._cadence.rate_hz + self._due_s)
            self._deadlines[number] = min(deadline, self._deadlines[number])

    def _open(self, member: Member, number: int, now: float) -> bool:
        """Starts a frame's wait. Returns False if the frame has gone."""
        if number < self._cadence.next and any(m.on_time and m is not member for m in self._live):
            return False  # One late stream must not take the others back in time.
        if len(self._deadlines) >= MAX_OPEN_FRAMES:
            self._release(min(self._deadlines))
        steps_back = self._cadence.steps_back
        if not self._cadence.admit(number, now, synchronised=member.synchronised):
            return False
        if self._cadence.steps_back != steps_back:
            self._deadlines.clear()
            for other in self._members:
                other.in_step_at = -math.inf
        self._deadlines[number] = math.inf
        return True

    def _place_if_open(self, member: Member, number: int, entry: Entry, now: float) -> None:
        if member.ahead_s or member.shift or number > member.number:
            self._drop(member, entry, "moved")
        else:
            self._follow(member, number, entry, now)

    def _follow(self, member: Member, number: int, entry: Entry, now: float) -> None:
        if number < self._cadence.next:
            self._drop(member, entry, "late")
        elif number not in self._slots and len(self._slots) >= MAX_OPEN_FRAMES:
            self._drop(member, entry, "moved")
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
            if member.sets_pace or not (member.shift or member.ahead_s):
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
            for member in entries:
                if not member.on_time and member.synchronised and member.sets_pace:
                    member.on_time, self._review_at = True, -math.inf
            self._emit(number, entries)
        self._deadlines = {n: deadline for n, deadline in self._deadlines.items() if n > last}

    def _discard(self, entries: Iterable[tuple[Member, Entry]], why: Cause) -> None:
        for member, entry in entries:
            self._drop(member, entry, why)
