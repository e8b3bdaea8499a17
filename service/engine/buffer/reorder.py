"""Puts one stream's samples in their place, whatever their order.

Each rule looks only at the samples that came before, so no cut into batches changes the outcome.

- A sample up to `reorder` past the head is taken. The hole that it leaves stays open until the head
  is that far past it. A hole of up to MOST_FILLED is then bridged, and a longer one is missing.
- A sample that the tape already holds is a duplicate. One for a closed hole is late.
- Any other is a stray: a jump, other values at an index already taken, the first after an outage.
  Strays are held. `confirm` of them in a row move the stream to them; a sample in order rejects
  them. So one wild frame costs only itself.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from estimators.base import Flags, Floats
from protocols.frames import NS_PER_S
from protocols.sv.model import STANDARD_RATES_HZ
from service.engine.buffer.cursors import Depths, Lanes, signed
from service.engine.buffer.ring import Tape
from service.engine.buffer.samples import Burst
from service.engine.timing import timebase
from service.engine.timing.acquisition import TOO_FEW_SAMPLES
from service.engine.timing.timebase import FREE_RUNNING_MODULUS, STATED_TOLERANCE_S, Jump, Timing
from service.model import SMP_SYNCH_GLOBAL, SMP_SYNCH_NONE, Mark

MOST_FILLED = 2


class Host(Protocol):
    """The bank, as a sequencer sees it."""

    lanes: Lanes
    tape: Tape
    depths: Depths

    def report(self) -> None: ...
    def begin(self, slot: int, index: int, floor: int | None) -> None: ...
    def flush(self, slot: int, *, seam: bool) -> None: ...


class Sequencer:
    def __init__(
        self,
        bank: Host,
        slot: int,
        timing: Timing,
        *,
        trusts_stated: bool,
        reject: Callable[[str, int], None],
        on_jump: Callable[[int, int], None],
    ) -> None:
        self._bank, self._slot, self._timing = bank, slot, timing
        self._lanes, self._tape, self._depths = bank.lanes, bank.tape, bank.depths
        self._trusts_stated = trusts_stated
        self._reject, self._on_jump = reject, on_jump
        self._strays: list[Burst] = []
        self._held = 0
        self._unreported = 0
        self._replaying = False
        self.stated_stands_still = False
        """The sender does not keep its refrTm up, so it is ignored."""

    def start(self, first: Burst, floor: int | None) -> None:
        """Chooses the second from the first sample, which is then still to be fed."""
        self.stated_stands_still |= bool(first.stated_s[0] % 1) and _stands_still(first.stated_s)
        time_s = (
            self._stated_s(first)[0] if self._has_stated(first) else first.arrival_ns[0] / NS_PER_S
        )
        self._begin(self._timing.index_near(int(first.counter[0]), time_s), first, floor)
        self._trust(True, first)

    def feed(self, burst: Burst) -> Burst | None:
        """Returns the samples from which the stream must be locked on to anew, if it must."""
        breaks = np.diff(burst.counter) != 1
        breaks |= burst.counter[1:] == self._lanes.modulus[self._slot]
        breaks |= np.abs(np.diff(burst.arrival_ns)) > timebase.OUTAGE_S * NS_PER_S / 2
        at = 0
        for end in [*(np.flatnonzero(breaks) + 1).tolist(), len(burst)]:
            while at < end:
                at += self._take(burst[at : min(end, at + self._depths.chunk)])
                if self._held >= self._depths.confirm and (strays := self._follow_strays()):
                    return Burst.join([strays, burst[at:]])
        self._note_order()
        return None

    def settle(self, *, waiting: bool = False) -> None:
        """Closes the open holes: all, or while `waiting` those that are far enough behind."""
        lanes, slot = self._lanes, self._slot
        head, start = int(lanes.head[slot]), int(lanes.settled[slot]) + 1
        present = self._tape.present(slot, start - 1, head + 1)
        present[0] = True
        edges = (np.flatnonzero(present[1:] != present[:-1]) + start).tolist()
        lanes.settled[slot] = head
        for hole, stop in zip(edges[::2], edges[1::2], strict=True):
            if waiting and head - stop < self._depths.reorder:
                lanes.settled[slot] = hole - 1
                break
            lanes.missing[slot] += stop - hole
            if stop - hole <= MOST_FILLED:
                turn = 2 * np.pi * self._timing.nominal_hz / self._timing.sample_rate_hz
                self._tape.fill(slot, hole, stop, turn)
                lanes.filled[slot] += stop - hole
        self._note_order()

    def drop_strays(self) -> None:
        if self._strays:
            self._reject("out_of_sequence", sum(stray.frames for stray in self._strays))
        self._strays, self._held = [], 0
        self._note_order()

    def _note_order(self) -> None:
        lanes, slot = self._lanes, self._slot
        lanes.orderly[slot] = not self._strays and lanes.settled[slot] == lanes.head[slot]

    def _take(self, run: Burst) -> int:
        """Deals with the first of some consecutive samples, and those like it; says how many."""
        lanes, slot, depths = self._lanes, self._slot, self._depths
        counter, last = int(run.counter[0]), int(lanes.counter[slot])
        if (last, counter) == (FREE_RUNNING_MODULUS - 2, 0) and not self._timing.tells_time:
            lanes.modulus[slot] = FREE_RUNNING_MODULUS - 1  # As libiec61850 counts.
        modulus = int(lanes.modulus[slot])
        ahead = signed(counter - last, modulus)
        indices = lanes.head[slot] + ahead + np.arange(len(run))
        if counter >= modulus or ahead > depths.reorder:
            alike = min(modulus // 2 - ahead, modulus - counter) if ahead > 0 else 1
            return self._hold(run[: max(1, alike)])
        if (too_old := -ahead - min(depths.chunk, modulus // 4)) > 0:
            return self._hold(run[:too_old])
        if lanes.stated[slot]:
            error_s = np.abs(self._stated_s(run) - indices / self._timing.sample_rate_hz)
            if error_s[0] > STATED_TOLERANCE_S:
                return self._hold(run[:1])
            run = run[: _leading(error_s <= STATED_TOLERANCE_S)]
        elif run.arrival_ns[0] - lanes.arrival_ns[slot] > lanes.outage_ns[slot]:
            return self._hold(run)
        if ahead > 0:
            return self._take_fresh(run, int(indices[0]))
        return self._take_old(run[: 1 - ahead], int(indices[0]))

    def _take_fresh(self, run: Burst, index: int) -> int:
        lanes, slot = self._lanes, self._slot
        head = int(lanes.head[slot])
        self._make_room(index + len(run) - 1 - head)
        if index > head + 1:
            self._tape.blank(slot, head + 1, index, run.synch[0], run.received_ns[0])
        self._tape.write(slot, np.arange(index, index + len(run)), run)
        if self._strays:
            # The counter went back a little and has now caught up: the waveform has a seam here.
            if abs(self._past_strays(run)) <= self._depths.reorder:
                self._tape.mark(slot, index, Mark.INVALID)
            self.drop_strays()
        lanes.head[slot] = index + len(run) - 1
        lanes.counter[slot] = run.counter[-1]
        lanes.arrival_ns[slot] = run.arrival_ns[-1]
        lanes.received_ns[slot] = run.received_ns[-1]
        lanes.samples[slot] += len(run)
        self.settle(waiting=True)
        return len(run)

    def _take_old(self, run: Burst, index: int) -> int:
        lanes, slot = self._lanes, self._slot
        indices = np.arange(index, index + len(run))
        if count := _leading(self._tape.holds(slot, indices, run)):
            self._reject("duplicate", run[:count].frames)
            return count
        is_open = index > lanes.settled[slot]
        if self._tape.present(slot, index, index + 1)[0]:
            if is_open:
                self._tape.mark(slot, index, Mark.INVALID)
            return self._hold(run[:1])
        if is_open:
            self._tape.write(slot, indices[:1], run[:1])
            lanes.samples[slot] += 1
            self.settle(waiting=True)
        else:
            self._reject("late", run[:1].frames)
        return 1

    def _hold(self, run: Burst) -> int:
        """Takes samples that are all strays, as far as are needed to confirm them."""
        if self._replaying:
            self._reject("out_of_sequence", run[:1].frames)
            return 1
        if self._strays:
            pause_ns = run.arrival_ns[0] - self._strays[-1].arrival_ns[-1]
            apart = abs(self._past_strays(run)) > self._depths.reorder
            if apart or pause_ns > timebase.SILENT_S * NS_PER_S:
                self.drop_strays()
        held = run[: self._depths.confirm - self._held].copy()
        self._strays.append(held)
        self._held += len(held)
        return len(held)

    def _past_strays(self, run: Burst) -> int:
        difference = int(run.counter[0] - self._strays[-1].counter[-1])
        return int(signed(difference, int(self._lanes.modulus[self._slot])))

    def _follow_strays(self) -> Burst | None:
        strays = Burst.join(self._strays)
        self._strays, self._held = [], 0
        self.settle()
        jump = self._jump_to(strays)
        timing, rate_hz = self._timing, self._timing.sample_rate_hz
        wrapped_at = jump.counter - jump.steps + 1
        other_rate = jump.counter == 0 and wrapped_at in set(STANDARD_RATES_HZ) - {timing.modulus}
        if not self._trusts_stated and (
            jump.pause_s > timebase.SILENT_S or strays.counter.max() >= timing.modulus or other_rate
        ):
            return strays

        index, trusted = timebase.likely_index(timing, jump), True
        if (
            jump.stated_s is not None
            and index <= jump.head
            and not self._trusts_stated
            and _stands_still(strays.stated_s)
        ):
            self.stated_stands_still = True
            return strays
        if index <= jump.head - rate_hz and not self._trusts_stated:
            index, trusted = timebase.counted_index(timing, jump), False
        if index > jump.head:
            self._lanes.missing[self._slot] += index - jump.head - 1
        if trusted and 0 < index - jump.head <= timebase.SILENT_S * rate_hz:
            self._skip_to(index, strays)
        else:
            self._bank.flush(self._slot, seam=True)
            self._begin(index, strays, int(self._lanes.next_report[self._slot]))
            self._trust(trusted, strays)
        if index != jump.head + 1:
            self._on_jump(jump.head, index)
        self._replaying = True
        self.feed(strays)
        self._replaying = False
        return None

    def _jump_to(self, strays: Burst) -> Jump:
        lanes, slot = self._lanes, self._slot
        head, counter = int(lanes.head[slot]), int(strays.counter[0])
        stated = self._trusts_stated or (lanes.stated[slot] and strays.stated_s[0])
        return Jump(
            head=head,
            steps=counter - int(lanes.counter[slot]),
            counter=counter,
            arrival_s=strays.arrival_ns[0] / NS_PER_S,
            pause_s=(strays.arrival_ns[0] - lanes.arrival_ns[slot]) / NS_PER_S,
            stated_s=float(self._stated_s(strays)[0]) if stated else None,
            lag_s=lanes.arrival_ns[slot] / NS_PER_S - head / self._timing.sample_rate_hz,
            first_lag_s=lanes.first_lag_s[slot],
            queued=not np.isnan(lanes.usual_lag_s[slot]),
            resynchronised=strays.synch[-1] > self._tape.synch(slot, head),
        )

    def _skip_to(self, index: int, strays: Burst) -> None:
        """The reports across a gap are made, as invalid ones."""
        lanes, slot = self._lanes, self._slot
        lanes.arrival_ns[slot] = strays.arrival_ns[0]
        while (start := int(lanes.head[slot]) + 1) < index:
            stop = min(index, start + self._depths.chunk)
            self._make_room(stop - start)
            self._tape.blank(slot, start, stop, strays.synch[0], strays.received_ns[0])
            lanes.head[slot] = lanes.settled[slot] = stop - 1
        self._stand_before(strays)

    def _begin(self, index: int, first: Burst, floor: int | None) -> None:
        self._bank.begin(self._slot, index, floor)
        self._tape.blank(self._slot, 0, self._tape.capacity, first.synch[0], first.received_ns[0])
        lag_s = first.arrival_ns[0] / NS_PER_S - index / self._timing.sample_rate_hz
        self._lanes.first_lag_s[self._slot] = lag_s
        self._stand_before(first)

    def _stand_before(self, first: Burst) -> None:
        lanes, slot = self._lanes, self._slot
        lanes.counter[slot] = (first.counter[0] - 1) % lanes.modulus[slot]
        lanes.arrival_ns[slot], lanes.received_ns[slot] = first.arrival_ns[0], first.received_ns[0]
        self._note_order()

    def _trust(self, trusted: bool, first: Burst) -> None:
        """A time that we only counted to, or took from the arrival, is not synchronised."""
        lanes, slot = self._lanes, self._slot
        lanes.stated[slot] = trusted and self._has_stated(first)
        synchronised = trusted and self._timing.tells_time
        lanes.most_synch[slot] = SMP_SYNCH_GLOBAL if synchronised else SMP_SYNCH_NONE

    def _has_stated(self, burst: Burst) -> bool:
        return self._trusts_stated or (bool(burst.stated_s[0]) and not self.stated_stands_still)

    def _stated_s(self, burst: Burst) -> Floats:
        return timebase.stated_times_s(burst.stated_s, burst.counter, self._timing.sample_rate_hz)

    def _make_room(self, samples: int) -> None:
        self._unreported += samples
        if self._unreported > self._depths.chunk:
            self._bank.report()
            self._unreported = samples


def _stands_still(stated_s: Floats) -> bool:
    return len(stated_s) >= TOO_FEW_SAMPLES and bool((stated_s == stated_s[0]).all())


def _leading(flags: Flags) -> int:
    return len(flags) if flags.all() else int(flags.argmin())
