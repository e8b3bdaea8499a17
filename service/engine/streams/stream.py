"""One sender's life: acquiring, locked in a bank, silent, or with a problem."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from estimators.base import EstimatorError
from protocols.frames import NS_PER_S
from service.engine.buffer.reorder import Reorderer
from service.engine.buffer.samples import SampleBatch
from service.engine.context import EngineContext
from service.engine.distance.feed import DistanceFeed
from service.engine.phasors.group import StreamGroup
from service.engine.reader import Reader
from service.engine.streams.channels import ChannelMap, UnusableStreamError
from service.engine.streams.definitions import BlockSender, Sender, describe
from service.engine.timing.acquisition import TOO_FEW_SAMPLES, Acquisition, RateHints, TimingError
from service.engine.timing.timebase import SILENT_S, Timing
from service.model import SMP_SYNCH_NONE, Event, StreamInfo

State = Literal["acquiring", "live", "silent", "problem"]
COUNTS = ("samples", "missing", "filled", "reports")
_RETRY_NS = 10 * NS_PER_S
_NOISE_COUNTS = 2.0


class Run(NamedTuple):
    rate_hz: int
    head: int
    next_centre: int
    """The index of the first report that was not made."""


class Stream:
    def __init__(
        self,
        stream_id: str,
        sender: Sender,
        context: EngineContext,
        enrol: Callable[["Stream"], int],
    ) -> None:
        """`enrol` is called at each lock. It may change `id`, and returns the IDCODE."""
        self.id, self.sender = stream_id, sender
        self.channel_map: ChannelMap | None = None
        self.timing: Timing | None = None
        self.info: StreamInfo | None = None
        self.problem: str | None = None
        self.silent = self.wire_timestamps = False
        self.set_aside = False
        """Its frames are dropped, to keep up with the other streams."""
        self.group: StreamGroup | None = None
        self.slot = 0
        self.first_arrival_ns: int | None = None
        self.held_back_until_s = -np.inf
        """Reports up to this time waited for the lock, or for samples that never came."""
        self.acquisition: Acquisition | None = None
        self.pending: list[SampleBatch] | None = None
        """Not None once it must lock on anew: what has come since."""
        self.past: Counter[str] = Counter()
        self.last_run: Run | None = None
        """From before it, or the sender that it replaces, lost its lock."""

        self._context, self._enrol = context, enrol
        self._reorderer: Reorderer | None = None
        self._arrival_ns = self._received_ns = self._guess_again_ns = 0
        self._retry_ns: int | None = None
        self._trusts_hints = context.live
        self._maybe_backlog = self._ignores_refr_tm = False

    @property
    def state(self) -> State:
        if self.problem:
            return "problem"
        return "silent" if self.silent else "live" if self.group else "acquiring"

    @property
    def reader(self) -> Reader | None:
        """None until the stream is acquired."""
        return Reader(self.group, self.slot) if self.group else None

    @property
    def arrival_ns(self) -> int:
        return int(self.group.cursors.arrival_ns[self.slot]) if self.group else self._arrival_ns

    @property
    def received_ns(self) -> int:
        return int(self.group.cursors.received_ns[self.slot]) if self.group else self._received_ns

    @property
    def synch(self) -> int:
        """The smpSynch that its newest report can claim."""
        if self.group is None:
            return SMP_SYNCH_NONE
        newest = self.group.buffer.synch(self.slot, int(self.group.cursors.head[self.slot]))
        return min(newest, int(self.group.cursors.most_synch[self.slot]))

    def count(self, name: str) -> int:
        own = int(getattr(self.group.cursors, name)[self.slot]) if self.group else 0
        return self.past[name] + own

    def acquire(self, batch: SampleBatch) -> None:
        """Takes the samples of a stream that is not in a bank."""
        if self.first_arrival_ns is None:
            self.first_arrival_ns = int(batch.arrival_ns[0])
        returned = batch.arrival_ns[0] - self._arrival_ns > SILENT_S * NS_PER_S
        self._arrival_ns, self._received_ns = int(batch.arrival_ns[-1]), int(batch.received_ns[-1])
        if self._retry_ns is not None and self._arrival_ns < self._retry_ns and not returned:
            self._context.reject("unusable", batch.frames)
            return
        self._retry_ns = None
        try:
            if self.acquisition is None:
                self.channel_map = self._context.definitions.channel_map(self.sender)
                self.acquisition = Acquisition(self._hints())
            if timing := self.acquisition.add(batch):
                self._start(self.acquisition, timing)
        except (UnusableStreamError, TimingError, EstimatorError) as error:
            self._fail(str(error), self.acquisition.held() if self.acquisition else batch)

    def conclude(self) -> None:
        """Locks on with what is there."""
        if acquisition := self.acquisition:
            try:
                self._start(acquisition, acquisition.conclude())
            except (UnusableStreamError, TimingError, EstimatorError) as error:
                self._fail(str(error), acquisition.held())

    def feed(self, batch: SampleBatch) -> None:
        """Takes, from its bank, samples that are not in plain order."""
        if self.pending is not None:
            self.pending.append(batch)
        elif self._reorderer and (rest := self._reorderer.feed(batch)):
            paused = rest.arrival_ns[0] - self.arrival_ns > SILENT_S * NS_PER_S
            assert self.group
            self._ignores_refr_tm = self._reorderer.refr_tm_stands_still
            self._maybe_backlog = not np.isnan(self.group.cursors.usual_lag_s[self.slot])
            self.request_reacquisition(rest, trusts_hints=self._context.live and paused)

    def on_off_nominal_signal(self) -> None:
        assert self.timing
        if self.timing.nominal_from == "guess" and self.arrival_ns >= self._guess_again_ns:
            self._guess_again_ns = self.arrival_ns + _RETRY_NS
            self.request_reacquisition(trusts_hints=True)
        elif self.pending is None:
            self._context.warn(
                f"{self.id}: the signal is far from the nominal {self.timing.nominal_hz} Hz, so "
                "its phasors are invalid; check the nominal frequency and the sample rate",
                kind="nominal",
            )

    def request_reacquisition(self, *batches: SampleBatch, trusts_hints: bool) -> None:
        """It keeps its slot until `reacquire`, as its bank may be in the middle of a batch."""
        if self.group:
            self.pending = [*(self.pending or ()), *batches]
            self._trusts_hints = trusts_hints
            self.group.cursors.in_order[self.slot] = False
            self._context.rerouted = True

    def reacquire(self) -> None:
        batches = self.pending
        self.release(discontinuity=True)
        if batches:
            self.acquire(SampleBatch.join(batches))

    def close_gaps(self) -> None:
        if self._reorderer:
            self._reorderer.settle()

    def flush(self, *, discontinuity: bool = False) -> None:
        """Gives up waiting for more samples."""
        if self.group and self._reorderer:
            self._reorderer.drop_outliers()
            self._reorderer.settle()
            self.group.flush(self.slot, discontinuity=discontinuity)
            self.held_back_until_s = self.group.cursors.head[self.slot] / self.group.rate_hz

    def release(self, *, discontinuity: bool = False) -> None:
        """Leaves its bank."""
        self.flush(discontinuity=discontinuity)
        if group := self.group:
            self._arrival_ns, self._received_ns = self.arrival_ns, self.received_ns
            self.past = Counter({name: self.count(name) for name in COUNTS})
            head, number = group.cursors.head[self.slot], group.cursors.next_report[self.slot]
            self.last_run = Run(group.rate_hz, int(head), int(number) * group.step)
            self._context.groups.free(group, self.slot)
            self._context.rerouted = True
        self.group = self._reorderer = self.pending = None

    def announce(self, kind: str, **details: object) -> None:
        self._context.events.append(Event(self.id, kind, self.received_ns / NS_PER_S, details))

    def _hints(self) -> RateHints:
        hints = self._context.definitions.hints(self.sender)
        trusts_hints = self._trusts_hints or isinstance(self.sender, BlockSender)
        expected = self.timing or self._context.expected.get(self.sender.sv_id)
        return replace(hints, expected=expected, trusts_hints=trusts_hints)

    def _start(self, acquisition: Acquisition, timing: Timing) -> None:
        assert self.channel_map
        context, before, self.timing = self._context, self.timing, timing
        estimation = context.definitions.estimation(
            self.channel_map, timing.sample_rate_hz, timing.nominal_hz
        )
        idcode = self._enrol(self)
        group = context.groups.with_room_for(estimation)
        info = describe(
            self.id, idcode, self.channel_map, estimation, group.pipeline, self.sender.simulated
        )
        context.definitions.check_against_announced(info)
        line = self.channel_map.line if self.id == self.sender.sv_id else None
        distance = DistanceFeed(self.id, line, estimation) if line else None

        if info != self.info:
            self.info = info
            context.revision += 1
        has_refr_tm = isinstance(self.sender, BlockSender)
        context.groups.keep(group)
        self.group = group
        self.slot = slot = group.add(self, self.info, 0.0 if has_refr_tm else _NOISE_COUNTS)
        self.acquisition = self.problem = None
        self._reorderer = Reorderer(
            group,
            slot,
            timing,
            self_timed=has_refr_tm,
            reject=context.reject,
            on_jump=self._on_jump,
        )
        held = acquisition.held()
        start = int(np.argmax(held.counter < timing.modulus))
        context.reject("out_of_sequence", held[:start].frames)
        held = held[start:]
        last = self.last_run
        floor = last and -(-last.next_centre * info.reporting_rate_hz // last.rate_hz)
        group.cursors.wire_timestamps[slot], group.cursors.modulus[slot] = (
            self.wire_timestamps,
            timing.modulus,
        )
        held = group.backdated(np.full(len(held), slot), held)
        self._reorderer.refr_tm_stands_still = self._ignores_refr_tm
        self._reorderer.start(held, floor)
        if self._reorderer.refr_tm_stands_still:
            context.warn(
                f"{self.id}: its refrTm stands still, so arrival gives the second", kind="refrTm"
            )
        if last and last.rate_hz == group.rate_hz:
            group.cursors.missing[slot] = max(0, group.cursors.head[slot] - last.head)
        if self._maybe_backlog or (context.arrivals_doubtful and not self.wire_timestamps):
            group.delay.doubt(slot)
            self._maybe_backlog = False
        if distance:
            group.watch(
                slot, partial(distance.catch_up, Reader(group, slot), context.events.append)
            )
        if context.watcher:
            group.watch(slot, partial(context.watcher, self))
        if timing != before and len(held) >= TOO_FEW_SAMPLES:
            for doubt in context.definitions.doubts(self.sender, timing):
                context.warn(f"{self.id}: {doubt}", kind="doubt")
        self.announce("locked", sample_rate_hz=timing.sample_rate_hz, nominal_hz=timing.nominal_hz)
        group.ingest(np.full(len(held), slot), held)
        if held.received_ns[-1] > held.received_ns[0]:
            self.held_back_until_s = group.cursors.head[slot] / group.rate_hz - info.window_s / 2

    def _on_jump(self, head: int, index: int) -> None:
        self.announce("jump", samples=index - head - 1)
        if index <= head:
            self._context.warn(
                f"{self.id}: its time has gone back by {head + 1 - index} samples; reports of the "
                f"last {SILENT_S:g} s are not made twice",
                kind="jump",
            )

    def _fail(self, problem: str, lost: SampleBatch) -> None:
        self._context.reject("unusable", lost.frames)
        self.acquisition = None
        self._retry_ns = self._arrival_ns + _RETRY_NS
        if problem != self.problem:
            self.problem = problem
            self._context.warn(f"{self.id} is not estimated: {problem}", kind="problem")
            self.announce("problem", reason=problem)
