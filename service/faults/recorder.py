"""A sink that keeps the samples of each stream's last fault."""

import asyncio
import logging
from collections import defaultdict, deque
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import count

import numpy as np

from estimators.base import EstimatorError, Floats, Sampling
from service.config.line import LineSettings
from service.engine.distance.feed import distance_channels
from service.engine.phasors.pipeline import design
from service.engine.streams.stream import Stream
from service.faults.trigger import Trigger, fault_currents
from service.model import Event, Reports, StreamInfo
from service.system.logs import LimitedLog
from service.system.time_slices import TimeSlices

ESTIMATORS = ("dft", "robust")
CYCLES_BEFORE, CYCLES_AFTER = 5, 11
"""The cycles recorded before and after the trigger.

The sample buffer must still hold them all after the wait for a report and for the next scan.
"""
HOLD_OFF_S = 1.0
MAX_RECORD_BYTES = 32 << 20
"""The limit for all records together. Beyond it, the oldest records are dropped."""
MAX_RECORDS = 256
MAX_WAITING = 4096
"""The most batches of reports that may wait for a scan. Beyond it, the oldest are dropped."""
_SCAN_EVERY_S = 0.04
_ROWS_AT_ONCE = 512
_VALUES_AT_ONCE = 40_000
_DISTANCE_EVENTS = ("pickup", "trip", "dropout")
_MOST_EVENTS = 8


@dataclass(slots=True, eq=False)
class Record:
    """The samples around one fault. `first_index` is the first one's index in time."""

    number: int
    info: StreamInfo
    sampling: Sampling
    line: LineSettings | None
    trigger_s: float
    first_index: int
    names: list[str]
    samples: Floats
    """Shaped (names, samples). If `line` is set, the last six rows feed the distance element."""
    currents: int
    """The number of leading rows that are the currents watched by the trigger."""
    events: list[Event]
    study: str | None = None


@dataclass(slots=True)
class _Pending:
    time_s: float
    events: list[Event] = field(default_factory=list)


class FaultRecorder:
    """Records each stream's last fault.

    `offer` only queues the reports, so that ingest is not delayed. `run` scans them and copies the
    samples, in short time slices.
    """

    def __init__(self, streams: Mapping[str, Stream]) -> None:
        self.records: dict[str, Record] = {}
        """The last fault by stream name, oldest first."""
        self._streams = streams
        self._waiting: deque[Reports] = deque(maxlen=MAX_WAITING)
        self._configured: Sequence[StreamInfo] | None = None
        self._triggers: dict[int, Trigger] = {}
        self._pending: dict[str, _Pending] = {}
        self._designed: set[Sampling] = set()
        self._numbers = count(1)
        self._slices = TimeSlices()
        self._log = LimitedLog(logging.getLogger(__name__))

    def configure(self, streams: Sequence[StreamInfo]) -> None:
        self._configured = streams
        # Designing an estimator takes tens of milliseconds, so do it now, while the stream is being
        # acquired, and not during a fault.
        readers = (stream.reader for stream in self._streams.values())
        samplings = {reader.sampling for reader in readers if reader}
        for sampling in samplings - self._designed:
            with suppress(EstimatorError):
                for name in ESTIMATORS:
                    design(name, sampling)
        self._designed = samplings

    def offer(self, reports: Reports) -> None:
        self._waiting.append(reports)

    def event(self, event: Event) -> None:
        """Keeps distance events.

        A pickup triggers a record even if the current has hardly risen.
        """
        if event.type not in _DISTANCE_EVENTS:
            return
        if event.type == "pickup":
            self._note(event.stream, event.time_s)
        pending = self._pending.get(event.stream)
        if pending and len(pending.events) < _MOST_EVENTS:
            pending.events.append(event)

    async def run(self) -> None:
        while True:
            await asyncio.sleep(_SCAN_EVERY_S)
            try:
                await self.step()
            except Exception:
                self._log.defect()

    async def step(self) -> None:
        """Scans the queued reports, and records each fault whose samples have all arrived."""
        left = len(self._waiting)
        while left > 0:
            async with self._slices.turn():
                left -= self._scan()
        due = deque(name for name in self._pending if self._is_due(name))
        while due:
            async with self._slices.turn():
                values = 0
                while due and values < _VALUES_AT_ONCE:
                    name = due.popleft()
                    values += self._record(name, self._pending.pop(name))

    def _scan(self) -> int:
        if self._configured is not None:
            widths = defaultdict(list)
            for info in self._configured:
                widths[len(info.channels)].append(info)
            self._triggers = {w: Trigger(s, self._triggers.get(w)) for w, s in widths.items()}
            self._configured = None
        taken, rows, batches = defaultdict(list), 0, 0
        while self._waiting and rows < _ROWS_AT_ONCE:
            reports = self._waiting.popleft()
            taken[reports.phasors.shape[1]].append(reports)
            rows, batches = rows + len(reports), batches + 1
        for width in taken.keys() & self._triggers.keys():
            for name, time_s in self._triggers[width].scan(taken[width]):
                self._note(name, time_s)
        return batches

    def _note(self, name: str, time_s: float) -> None:
        last = self.records.get(name)
        if not (last and 0 <= time_s - last.trigger_s < HOLD_OFF_S):
            self._pending.setdefault(name, _Pending(time_s))

    def _is_due(self, name: str) -> bool:
        stream = self._streams.get(name)
        if not (stream and (reader := stream.reader)) or stream.silent:
            return True
        since_s = (reader.stop - 1) / reader.sampling.sample_rate_hz - self._pending[name].time_s
        return not -HOLD_OFF_S < since_s < CYCLES_AFTER / reader.sampling.nominal_hz

    def _record(self, name: str, pending: _Pending) -> int:
        """Copies a fault's samples into a record. Returns the number of values read."""
        stream = self._streams.get(name)
        if not (stream and (reader := stream.reader) and stream.info and stream.channel_map):
            return 0
        info, sampling = stream.info, reader.sampling
        line = stream.channel_map.line if stream.id == stream.sender.sv_id else None
        currents = fault_currents(info)
        places = currents + (distance_channels(reader.estimation) if line else [])
        trigger = round(pending.time_s * sampling.sample_rate_hz)
        start = trigger - CYCLES_BEFORE * sampling.samples_per_cycle
        values = reader.values(start, trigger + CYCLES_AFTER * sampling.samples_per_cycle)
        if np.isfinite(values[currents]).any():
            self.records.pop(name, None)
            self.records[name] = Record(
                next(self._numbers),
                info,
                sampling,
                line,
                pending.time_s,
                start,
                [info.channels[place].name for place in places],
                values[places],
                len(currents),
                pending.events,
            )
            self._make_room()
        return values.size

    def _make_room(self) -> None:
        records = self.records
        size = sum(record.samples.nbytes for record in records.values())
        while len(records) > MAX_RECORDS or size > MAX_RECORD_BYTES:
            size -= records.pop(next(iter(records))).samples.nbytes
