"""Takes each batch to its streams, ends the waits that run out, and keeps the books."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from estimators.base import EstimatorError
from protocols.errors import DecodeError
from protocols.frames import NS_PER_S, FrameBatch, Ints
from protocols.scl import SclStream
from protocols.sv import BatchDecoder
from service.config import Settings
from service.engine.buffer.samples import Burst
from service.engine.context import Warn, Workshop
from service.engine.phasors.pipeline import Pipeline
from service.engine.streams.channels import PlanError
from service.engine.streams.definitions import BlockSender, Catalog, Sender
from service.engine.streams.routes import Routes
from service.engine.streams.stream import Stream
from service.engine.streams.table import Roster, is_fleeting
from service.engine.timing.nominal import usual_nominal
from service.engine.timing.timebase import SILENT_S, Timing
from service.model import Event, Reports, SampleBlock, StreamInfo

TICK_NS = NS_PER_S // 10
HOLE_WAIT_NS = NS_PER_S // 20
"""How long an open hole waits when nothing else arrives."""


class Engine:
    """A `live` engine fixes the layout of listed streams, and locks on as early as it can."""

    def __init__(
        self,
        settings: Settings,
        scl: Sequence[SclStream] = (),
        warn: Warn = lambda kind, message: None,
        *,
        live: bool = False,
    ) -> None:
        self._shop = Workshop(Catalog(settings, scl), warn, live=live)
        self._roster = Roster(self._shop)
        self._decoder = BatchDecoder(self._on_reject, lambda message: warn("length", message))
        self._routes = Routes(self._decoder, self._roster, self._shop)
        self._ticked_ns = 0
        self.frames = 0

    @property
    def streams(self) -> Mapping[str, Stream]:
        return self._roster.by_id

    @property
    def listed(self) -> list[StreamInfo]:
        return list(self._shop.listing.values())

    @property
    def revision(self) -> int:
        """Rises when `infos` changes."""
        return self._shop.revision

    @property
    def rejected(self) -> Counter[str]:
        """Frames, by reason. A block of samples counts as a frame."""
        return self._shop.rejected

    @property
    def retired(self) -> Counter[str]:
        return self._roster.retired

    @property
    def shed(self) -> int:
        """Reports that were due, but too stale to be worth making."""
        return self._shop.shed_before + sum(bank.pace.shed for bank in self._shop.banks.values())

    def infos(self) -> list[StreamInfo]:
        return [stream.info for stream in self.streams.values() if stream.info]

    def watch(self, watcher: Callable[[Stream], None]) -> None:
        """Has `watcher` called whenever samples of a stream may have settled, before they go."""
        self._shop.watcher = watcher

    def expect(self, sv_id: str, timing: Timing) -> None:
        """Lets a stream lock on before its counter wraps, if its pace agrees."""
        self._shop.expected[sv_id] = timing

    def ingest(
        self, batch: FrameBatch, received_ns: Ints | None = None, *, stamped: bool = True
    ) -> list[Reports]:
        """Returns the reports that are now due.

        `received_ns` is the service's time for each frame, where that is not its arrival time.
        `stamped` says that arrival times were taken at the wire, and not behind a broker.
        """
        self.frames += len(batch)
        routes = self._routes
        for samples in self._decoder.decode(batch, routes.wanted if routes.choosy else None):
            burst = Burst.of_samples(samples, received_ns)
            routed, others = routes.split(samples.publisher)
            for bank, slots, rows in routed:
                bank.ingest(slots, burst[rows])
            for number, own in others:
                stream = self._deliver(routes.publisher(number), burst[own], stamped)
                if stream and stream.bank:
                    routes.learn(number, stream.bank, stream.slot)
            if others:
                self._roster.bound_memory()
            self._relock_diverted()
        return self._take_output()

    def ingest_block(self, block: SampleBlock) -> list[Reports]:
        self.frames += 1
        if block.values.shape[1]:
            self._deliver(BlockSender.of(block), Burst.of_block(block), stamped=False)
            self._roster.bound_memory()
            self._relock_diverted()
        return self._take_output()

    def can_serve(self, block: SampleBlock) -> bool:
        """Whether the estimators and the reporting rate suit this block's sample rate."""
        catalog, sender = self._shop.catalog, BlockSender.of(block)
        try:
            nominal_hz = catalog.clues(sender).nominal_hz or usual_nominal(block.sample_rate_hz)
            Pipeline(catalog.recipe(catalog.plan(sender), block.sample_rate_hz, nominal_hz))
        except (PlanError, EstimatorError):
            return False
        return True

    def heard(self) -> list[Stream]:
        """Those that send, by the newest input: after a stall of ours, all seem silent."""
        streams = self.streams.values()
        since_ns = max((s.received_ns for s in streams), default=0) - SILENT_S * NS_PER_S
        return [stream for stream in streams if stream.set_aside or stream.received_ns >= since_ns]

    def carry_only(self, count: int | None) -> None:
        """Under overload, sets aside the frames of all but the first `count` streams.

        Listed streams come first, then those that came earliest. None carries all.
        """
        listed = self._shop.catalog.listed
        for rank, stream in enumerate(sorted(self.heard(), key=lambda s: s.id not in listed)):
            stream.set_aside = count is not None and rank >= count
            if stream.set_aside:
                # It was late when it left, so the length of its pause would not tell its second.
                stream.divert(hasty=True)
        self._routes.revise()

    def doubt_arrivals(self, doubtful: bool) -> None:
        """While so, a stream from a broker that locks on cannot be sure of its second."""
        self._shop.arrivals_doubtful = doubtful

    def count_lost(self, reason: str, frames: int) -> None:
        """Books frames that were received but never got here."""
        self.frames += frames
        self._shop.reject(reason, frames)

    def behind_ns(self, now_ns: int) -> int:
        """How much later than usual the most punctual stream from a broker is."""
        each = (bank.pace.behind_s(now_ns) for bank in self._shop.banks.values())
        return max(0, int(NS_PER_S * min((s for s in each if s is not None), default=0)))

    def advance(self, now_ns: int, *, backlog: bool = False) -> list[Reports]:
        """Ends the waits that have run out. To be called every few tens of milliseconds.

        `backlog` says that the broker has input waiting for us.
        """
        for bank in self._shop.banks.values():
            lanes = bank.lanes
            waited = (lanes.settled < lanes.head) & (now_ns - lanes.received_ns > HOLE_WAIT_NS)
            for slot in np.flatnonzero(waited).tolist():
                bank.members[slot].close_holes()
                bank.report()
        if abs(now_ns - self._ticked_ns) >= TICK_NS:
            self._ticked_ns = now_ns
            for bank in self._shop.banks.values():
                for slot in bank.pace.tick(backlog=backlog):
                    bank.members[slot].divert(hasty=True)
            for stream in list(self.streams.values()):
                silent = now_ns - stream.received_ns > SILENT_S * NS_PER_S
                if silent != stream.silent and self.streams.get(stream.id) is stream:
                    self._change_silence(stream, silent)
        self._relock_diverted()
        return self._take_output()

    def relock(self) -> list[Reports]:
        """Makes every stream choose its second again, as after a step of the clock."""
        for stream in list(self.streams.values()):
            stream.conclude()
            stream.divert(hasty=True)
        self._relock_diverted()
        return self._take_output()

    def finish(self) -> list[Reports]:
        """The input has ended: returns all reports whose estimator has its window."""
        while waiting := [s for s in self.streams.values() if s.acquisition]:
            for stream in waiting:
                stream.conclude()
            self._relock_diverted()
        for stream in self.streams.values():
            stream.flush()
        return self._take_output()

    def take_events(self) -> list[Event]:
        events = list(self._shop.events)
        self._shop.events.clear()
        return events

    def _deliver(self, sender: Sender, burst: Burst, stamped: bool) -> Stream | None:
        """The way for samples that have no route yet. Returns their stream, if it is let in."""
        self._relock_diverted()
        known = self._roster.by_sender.get(sender)
        stream = known or self._roster.admit(sender, int(burst.received_ns[0]))
        if isinstance(stream, str):
            self._shop.reject(stream, burst.frames)
            return None
        stream.stamped = stamped
        if stream.bank:
            stream.bank.ingest(np.full(len(burst), stream.slot), burst)
        else:
            stream.acquire(burst)
        return stream

    def _relock_diverted(self) -> None:
        while self._shop.rerouted:
            self._shop.rerouted = False
            for stream in list(self.streams.values()):
                if stream.diverted is not None:
                    stream.relock()
            self._routes.revise()

    def _change_silence(self, stream: Stream, silent: bool) -> None:
        if silent and is_fleeting(stream):
            self._roster.retire(stream)
            return
        if silent:
            stream.conclude()
            stream.flush()
            # What comes after a guess may show it to be wrong.
            if stream.timing and stream.timing.rate_from == "guess":
                stream.divert(hasty=True)
        stream.silent = silent
        stream.announce("silent" if silent else "returned")

    def _take_output(self) -> list[Reports]:
        reports = self._shop.output.copy()
        self._shop.output.clear()
        return reports

    def _on_reject(self, error: DecodeError, frames: int) -> None:
        self._shop.reject(error.reason, frames)
        if error.reason != "not_sv":
            self._shop.warn(error.reason, f"a frame is rejected: {error}")
