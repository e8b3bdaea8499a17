"""Streams that share a recipe: one tape, one pipeline, and reports made for all in one call."""

from collections.abc import Callable
from dataclasses import replace
from typing import Protocol

import numpy as np

from estimators.base import Floats
from protocols.frames import NS_PER_S, Ints
from service.engine.buffer.cursors import Depths, Lanes
from service.engine.buffer.in_order import take_orderly
from service.engine.buffer.ring import Tape, Windows, grown
from service.engine.buffer.samples import Burst, unpack_marks
from service.engine.phasors.pipeline import Pipeline, Recipe, Results
from service.engine.timing.delay import Pace
from service.engine.timing.smp_cnt import backdated_ns
from service.engine.timing.timebase import OUTAGE_S, SILENT_S
from service.model import Mark, Reports, StreamInfo

HISTORY_S = 0.5
"""At least this much of each stream stays readable."""
_ROUND_BYTES = 2 << 20
"""The windows of one round of reports fit the processor's cache."""


class Member(Protocol):
    """A stream, as its bank sees it."""

    def feed(self, burst: Burst) -> None: ...
    def on_foreign_signal(self) -> None: ...
    def close_holes(self) -> None: ...
    def divert(self, *bursts: Burst, hasty: bool) -> None: ...


class Bank:
    def __init__(
        self,
        recipe: Recipe,
        reorder_ms: float,
        output: list[Reports],
        reject: Callable[[str, int], None],
    ) -> None:
        self.recipe = recipe
        self.pipeline = Pipeline(recipe)
        self.rate_hz = rate_hz = recipe.sampling.sample_rate_hz
        self.step = rate_hz // recipe.sampling.reporting_rate_hz
        window = self.pipeline.window_samples
        self._before, self._after = window // 2, (window - 1) // 2
        self.depths = Depths(
            reorder=max(4, round(reorder_ms * rate_hz / 1000)),
            confirm=recipe.sampling.samples_per_cycle,
            chunk=rate_hz // 4,
        )
        self.history = max(
            round(HISTORY_S * rate_hz), 2 * self.pipeline.longest_samples + window + self.step
        )
        # Room for a chunk that is not yet reported and one being written, each with its holes.
        capacity = self.history + 2 * self.depths.chunk + 4 * self.depths.reorder
        self.tape = Tape(len(recipe.kinds), capacity, window)
        self.slot_bytes = Tape.slot_bytes(len(recipe.kinds), capacity, window)
        self.lanes = Lanes()
        self.pace = Pace(self.lanes, rate_hz)
        self.members: dict[int, Member] = {}
        self._watchers: list[tuple[int, Callable[[], None]]] = []
        self._infos: dict[int, StreamInfo] = {}
        self._gauges: Floats = np.zeros((0, 3, len(recipe.kinds)))
        """For each slot: the channels' scales, biases and floors."""
        self._round = max(1, _ROUND_BYTES // (8 * len(recipe.kinds) * window))
        self._output, self._reject = output, reject

    def add(self, member: Member, info: StreamInfo, least_counts: float) -> int:
        """Gives a stream a slot. A signal of no more than `least_counts` is noise."""
        slots = len(self._gauges)
        slot = next(slot for slot in range(slots + 1) if slot not in self.members)
        if slot == slots:
            slots = max(1, 2 * slots)
            self._gauges = grown(self._gauges, slots)
            for part in (self.tape, self.lanes, self.pace):
                part.grow(slots)
        measured = info.channels[: len(self.recipe.kinds)]
        gauges = [(c.scale, c.bias, least_counts * abs(c.scale)) for c in measured]
        self._gauges[slot] = np.transpose(gauges)
        self.members[slot], self._infos[slot] = member, info
        return slot

    def watch(self, slot: int, watcher: Callable[[], None]) -> None:
        """`watcher` is called before the slot's settled samples can be overwritten."""
        self._watchers.append((slot, watcher))

    def remove(self, slot: int) -> None:
        del self.members[slot], self._infos[slot]
        self._watchers = [entry for entry in self._watchers if entry[0] != slot]
        self.lanes.clear(slot)

    def begin(self, slot: int, index: int, floor: int | None) -> None:
        """Starts a run. Unless time has gone back a long way, reports go on from `floor`."""
        lanes = self.lanes
        first = -(-(index + self.pipeline.shortest_samples // 2) // self.step)
        if floor is not None and (floor - first) * self.step < SILENT_S * self.rate_hz:
            first = max(first, floor)
        lanes.next_report[slot] = first
        lanes.first[slot] = index
        lanes.head[slot] = lanes.settled[slot] = index - 1
        lanes.outage_ns[slot] = OUTAGE_S * NS_PER_S
        lanes.active[slot] = True
        self.pace.reset(slot)

    def ingest(self, slots: Ints, burst: Burst) -> None:
        chunk = self.depths.chunk
        if len(burst) > chunk and (most := int(np.bincount(slots).max())) > chunk:
            burst = self.backdated(slots, burst)
            size = len(burst) // (most // chunk + 1) + 1
            for start in range(0, len(burst), size):
                self.ingest(slots[start : start + size], burst[start : start + size])
            return
        refused, duplicates = take_orderly(
            self.lanes, self.tape, self.depths, self.rate_hz, slots, burst
        )
        if duplicates:
            self._reject("duplicate", duplicates)
        for slot in refused.tolist():
            self.members[slot].feed(burst[np.flatnonzero(slots == slot)])
        self.report()

    def backdated(self, slots: Ints, burst: Burst) -> Burst:
        """A long message from a broker tells only when its last sample arrived."""
        lanes, counts = self.lanes, np.bincount(slots)
        for slot in np.flatnonzero((counts > self.depths.chunk) & ~lanes.stamped[: len(counts)]):
            own, arrival_ns = slots == slot, burst.arrival_ns.copy()
            arrival_ns[own] = backdated_ns(
                burst.counter[own], arrival_ns[own], lanes.modulus[slot], self.rate_hz
            )
            burst = replace(burst, arrival_ns=arrival_ns)
        return burst

    def report(self) -> None:
        """Makes every report whose samples have all settled."""
        lanes = self.lanes
        counts = (lanes.settled - self._after) // self.step + 1 - lanes.next_report
        due = np.flatnonzero((counts > 0) & lanes.active)
        if len(due):
            self._emit(due, counts[due])
        for _, watcher in self._watchers:
            watcher()

    def flush(self, slot: int, *, seam: bool) -> None:
        """Makes the reports that wait for samples which may never come.

        At a seam, those with a window cut short are made too, as invalid ones.
        """
        self.report()
        lanes, head = self.lanes, int(self.lanes.head[slot])
        shortest = self.pipeline.shortest_samples
        last = head + shortest // 2 if seam else head - (shortest - 1) // 2
        count = last // self.step + 1 - lanes.next_report[slot]
        if count > 0:
            synch, received_ns = self.tape.synch(slot, head), lanes.received_ns[slot]
            self.tape.blank(slot, head + 1, last + 1 + self._after, synch, received_ns)
            self._emit(np.array([slot]), np.array([count]))

    def latest(self, slots: Ints) -> Reports | None:
        """The newest report of each of these streams that has one, made again."""
        numbers = (self.lanes.settled[slots] - self._after) // self.step
        whole = numbers * self.step - self._before >= self.lanes.first[slots]
        whole &= ~self.pace.is_stale(slots)
        slots, numbers = slots[whole], numbers[whole]
        return self._reports(slots, numbers, self.lanes.received_ns[slots]) if len(slots) else None

    def estimate(self, slots: Ints, centres: Ints) -> tuple[Results, Windows]:
        windows = self.tape.windows(slots, centres - self._before)
        scale, bias, floor_rms = self._gauges[slots].transpose(1, 0, 2)
        windows.values[:] *= scale[..., None]
        if bias.any():
            windows.values[:] += bias[..., None]
        return self.pipeline.run(windows, centres, floor_rms), windows

    def read(self, slot: int, start: int, stop: int) -> Floats:
        """Scaled samples shaped (channels, samples); NaN where unusable or not on the tape."""
        counts, marks = self.tape.read(slot, start, stop)
        scale, bias, _ = self._gauges[slot]
        values: Floats = counts * scale[:, None] + bias[:, None]
        if marks.any():
            values[unpack_marks(marks.T, len(values)).T & Mark.UNUSABLE.value != 0] = np.nan
        lanes = self.lanes
        kept = self.history + self.depths.chunk
        values[:, : max(0, max(lanes.first[slot], lanes.head[slot] - kept) - start)] = np.nan
        values[:, max(0, lanes.settled[slot] + 1 - start) :] = np.nan
        return values

    def _emit(self, due: Ints, counts: Ints) -> None:
        lanes = self.lanes
        slots = due.repeat(counts)
        numbers = (lanes.next_report[due] - counts.cumsum() + counts).repeat(counts)
        numbers += np.arange(len(slots))
        lanes.next_report[due] += counts
        lanes.reports[due] += counts
        last = numbers * self.step + self._after
        received_ns = self.tape.received_ns[slots, last % self.tape.capacity]
        timely = self.pace.timely(slots)
        slots, numbers, received_ns = slots[timely], numbers[timely], received_ns[timely]
        for start in range(0, len(slots), self._round):
            rows = slice(start, start + self._round)
            self._output.append(self._reports(slots[rows], numbers[rows], received_ns[rows]))

    def _reports(self, slots: Ints, numbers: Ints, received_ns: Ints) -> Reports:
        results, windows = self.estimate(slots, numbers * self.step)
        for slot in set(slots[results.foreign].tolist()):
            self.members[slot].on_foreign_signal()
        return Reports(
            [self._infos[slot] for slot in slots.tolist()],
            self.recipe.sampling.reporting_rate_hz,
            numbers,
            results.phasors,
            results.marks,
            results.frequency_hz,
            results.rocof_hz_s,
            np.minimum(windows.synch.min(axis=1), self.lanes.most_synch[slots]),
            received_ns,
            results.offset,
            results.time_constant_s,
        )
