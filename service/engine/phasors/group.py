"""Streams that share a recipe: one tape, one pipeline, and reports made for all in one call."""

from collections.abc import Callable
from dataclasses import replace
from typing import Protocol

import numpy as np

from estimators.base import Floats
from protocols.frames import NS_PER_S, Ints
from service.engine.buffer.cursors import Cursors, ReorderLimits
from service.engine.buffer.in_order import take_in_order
from service.engine.buffer.ring import SampleBuffer, Windows, grown
from service.engine.buffer.samples import SampleBatch, unpack_quality
from service.engine.phasors.pipeline import EstimationSpec, Pipeline, Results
from service.engine.timing.delay import BrokerDelay
from service.engine.timing.smp_cnt import backdated_ns
from service.engine.timing.timebase import OUTAGE_S, SILENT_S
from service.model import Quality, Reports, StreamInfo

HISTORY_S = 0.5
"""At least this much of each stream stays readable."""
_ROUND_BYTES = 2 << 20
"""The windows of one round of reports fit the processor's cache."""


class GroupedStream(Protocol):
    """A stream, as its bank sees it."""

    def feed(self, batch: SampleBatch) -> None: ...
    def on_off_nominal_signal(self) -> None: ...
    def close_gaps(self) -> None: ...
    def request_reacquisition(self, *batches: SampleBatch, trusts_hints: bool) -> None: ...


class StreamGroup:
    def __init__(
        self,
        estimation: EstimationSpec,
        reorder_ms: float,
        output: list[Reports],
        reject: Callable[[str, int], None],
    ) -> None:
        self.estimation = estimation
        self.pipeline = Pipeline(estimation)
        self.rate_hz = rate_hz = estimation.sampling.sample_rate_hz
        self.step = rate_hz // estimation.sampling.reporting_rate_hz
        window = self.pipeline.window_samples
        self._before, self._after = window // 2, (window - 1) // 2
        self.limits = ReorderLimits(
            reorder=max(4, round(reorder_ms * rate_hz / 1000)),
            confirm=estimation.sampling.samples_per_cycle,
            chunk=rate_hz // 4,
        )
        self.history = max(
            round(HISTORY_S * rate_hz), 2 * self.pipeline.longest_samples + window + self.step
        )
        # Room for a chunk that is not yet reported and one being written, each with its holes.
        capacity = self.history + 2 * self.limits.chunk + 4 * self.limits.reorder
        self.buffer = SampleBuffer(len(estimation.kinds), capacity, window)
        self.slot_bytes = SampleBuffer.slot_bytes(len(estimation.kinds), capacity, window)
        self.cursors = Cursors()
        self.delay = BrokerDelay(self.cursors, rate_hz)
        self.streams: dict[int, GroupedStream] = {}
        self._watchers: list[tuple[int, Callable[[], None]]] = []
        self._infos: dict[int, StreamInfo] = {}
        self._gauges: Floats = np.zeros((0, 3, len(estimation.kinds)))
        """For each slot: the channels' scales, biases and floors."""
        self._round = max(1, _ROUND_BYTES // (8 * len(estimation.kinds) * window))
        self._output, self._reject = output, reject

    def add(self, stream: GroupedStream, info: StreamInfo, least_counts: float) -> int:
        """Gives a stream a slot. A signal of no more than `least_counts` is noise."""
        slots = len(self._gauges)
        slot = next(slot for slot in range(slots + 1) if slot not in self.streams)
        if slot == slots:
            slots = max(1, 2 * slots)
            self._gauges = grown(self._gauges, slots)
            for part in (self.buffer, self.cursors, self.delay):
                part.grow(slots)
        measured = info.channels[: len(self.estimation.kinds)]
        gauges = [(c.scale, c.bias, least_counts * abs(c.scale)) for c in measured]
        self._gauges[slot] = np.transpose(gauges)
        self.streams[slot], self._infos[slot] = stream, info
        return slot

    def watch(self, slot: int, watcher: Callable[[], None]) -> None:
        """`watcher` is called before the slot's settled samples can be overwritten."""
        self._watchers.append((slot, watcher))

    def remove(self, slot: int) -> None:
        del self.streams[slot], self._infos[slot]
        self._watchers = [entry for entry in self._watchers if entry[0] != slot]
        self.cursors.clear(slot)

    def begin(self, slot: int, index: int, floor: int | None) -> None:
        """Starts a run. Unless time has gone back a long way, reports go on from `floor`."""
        cursors = self.cursors
        first = -(-(index + self.pipeline.shortest_samples // 2) // self.step)
        if floor is not None and (floor - first) * self.step < SILENT_S * self.rate_hz:
            first = max(first, floor)
        cursors.next_report[slot] = first
        cursors.first[slot] = index
        cursors.head[slot] = cursors.settled[slot] = index - 1
        cursors.outage_ns[slot] = OUTAGE_S * NS_PER_S
        cursors.active[slot] = True
        self.delay.reset(slot)

    def ingest(self, slots: Ints, batch: SampleBatch) -> None:
        chunk = self.limits.chunk
        if len(batch) > chunk and (most := int(np.bincount(slots).max())) > chunk:
            batch = self.backdated(slots, batch)
            size = len(batch) // (most // chunk + 1) + 1
            for start in range(0, len(batch), size):
                self.ingest(slots[start : start + size], batch[start : start + size])
            return
        refused, duplicates = take_in_order(
            self.cursors, self.buffer, self.limits, self.rate_hz, slots, batch
        )
        if duplicates:
            self._reject("duplicate", duplicates)
        for slot in refused.tolist():
            self.streams[slot].feed(batch[np.flatnonzero(slots == slot)])
        self.report()

    def backdated(self, slots: Ints, batch: SampleBatch) -> SampleBatch:
        """A long message from a broker tells only when its last sample arrived."""
        cursors, counts = self.cursors, np.bincount(slots)
        for slot in np.flatnonzero(
            (counts > self.limits.chunk) & ~cursors.wire_timestamps[: len(counts)]
        ):
            own, arrival_ns = slots == slot, batch.arrival_ns.copy()
            arrival_ns[own] = backdated_ns(
                batch.counter[own], arrival_ns[own], cursors.modulus[slot], self.rate_hz
            )
            batch = replace(batch, arrival_ns=arrival_ns)
        return batch

    def report(self) -> None:
        """Makes every report whose samples have all settled."""
        cursors = self.cursors
        counts = (cursors.settled - self._after) // self.step + 1 - cursors.next_report
        due = np.flatnonzero((counts > 0) & cursors.active)
        if len(due):
            self._emit(due, counts[due])
        for _, watcher in self._watchers:
            watcher()

    def flush(self, slot: int, *, discontinuity: bool) -> None:
        """Makes the reports that wait for samples which may never come.

        At a seam, those with a window cut short are made too, as invalid ones.
        """
        self.report()
        cursors, head = self.cursors, int(self.cursors.head[slot])
        shortest = self.pipeline.shortest_samples
        last = head + shortest // 2 if discontinuity else head - (shortest - 1) // 2
        count = last // self.step + 1 - cursors.next_report[slot]
        if count > 0:
            synch, received_ns = self.buffer.synch(slot, head), cursors.received_ns[slot]
            self.buffer.blank(slot, head + 1, last + 1 + self._after, synch, received_ns)
            self._emit(np.array([slot]), np.array([count]))

    def latest(self, slots: Ints) -> Reports | None:
        """The newest report of each of these streams that has one, made again."""
        numbers = (self.cursors.settled[slots] - self._after) // self.step
        whole = numbers * self.step - self._before >= self.cursors.first[slots]
        whole &= ~self.delay.is_stale(slots)
        slots, numbers = slots[whole], numbers[whole]
        return (
            self._reports(slots, numbers, self.cursors.received_ns[slots]) if len(slots) else None
        )

    def estimate(self, slots: Ints, centres: Ints) -> tuple[Results, Windows]:
        windows = self.buffer.windows(slots, centres - self._before)
        scale, bias, floor_rms = self._gauges[slots].transpose(1, 0, 2)
        windows.values[:] *= scale[..., None]
        if bias.any():
            windows.values[:] += bias[..., None]
        return self.pipeline.run(windows, centres, floor_rms), windows

    def read(self, slot: int, start: int, stop: int) -> Floats:
        """Scaled samples shaped (channels, samples); NaN where unusable or not on the tape."""
        counts, quality = self.buffer.read(slot, start, stop)
        scale, bias, _ = self._gauges[slot]
        values: Floats = counts * scale[:, None] + bias[:, None]
        if quality.any():
            values[unpack_quality(quality.T, len(values)).T & Quality.UNUSABLE.value != 0] = np.nan
        cursors = self.cursors
        kept = self.history + self.limits.chunk
        values[:, : max(0, max(cursors.first[slot], cursors.head[slot] - kept) - start)] = np.nan
        values[:, max(0, cursors.settled[slot] + 1 - start) :] = np.nan
        return values

    def _emit(self, due: Ints, counts: Ints) -> None:
        cursors = self.cursors
        slots = due.repeat(counts)
        numbers = (cursors.next_report[due] - counts.cumsum() + counts).repeat(counts)
        numbers += np.arange(len(slots))
        cursors.next_report[due] += counts
        cursors.reports[due] += counts
        last = numbers * self.step + self._after
        received_ns = self.buffer.received_ns[slots, last % self.buffer.capacity]
        timely = self.delay.timely(slots)
        slots, numbers, received_ns = slots[timely], numbers[timely], received_ns[timely]
        for start in range(0, len(slots), self._round):
            rows = slice(start, start + self._round)
            self._output.append(self._reports(slots[rows], numbers[rows], received_ns[rows]))

    def _reports(self, slots: Ints, numbers: Ints, received_ns: Ints) -> Reports:
        results, windows = self.estimate(slots, numbers * self.step)
        for slot in set(slots[results.off_nominal].tolist()):
            self.streams[slot].on_off_nominal_signal()
        return Reports(
            [self._infos[slot] for slot in slots.tolist()],
            self.estimation.sampling.reporting_rate_hz,
            numbers,
            results.phasors,
            results.quality,
            results.frequency_hz,
            results.rocof_hz_s,
            np.minimum(windows.synch.min(axis=1), self.cursors.most_synch[slots]),
            received_ns,
            results.offset,
            results.time_constant_s,
        )
