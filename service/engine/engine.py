"""Routes each batch to the streams' banks, and keeps the books."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from estimators.base import EstimatorError, Flags
from protocols.errors import DecodeError
from protocols.frames import NS_PER_S, FrameBatch, Ints
from protocols.scl import SclStream
from protocols.sv import BatchDecoder, Publisher
from service.config import Settings
from service.engine.bank import Bank
from service.engine.burst import Burst
from service.engine.catalog import BlockSender, Catalog, Sender
from service.engine.mains import usual_nominal
from service.engine.pipeline import Pipeline
from service.engine.plan import PlanError
from service.engine.roster import Roster, is_fleeting
from service.engine.stream import Stream
from service.engine.timebase import SILENT_S, Timing
from service.engine.workshop import Warn, Workshop
from service.model import Event, Reports, SampleBlock, StreamInfo

TICK_NS = NS_PER_S // 10
HOLE_WAIT_NS = NS_PER_S // 20
"""How long an open hole waits when nothing else arrives."""
_SLOT_BITS = 16
_UNROUTED, _OTHER_SHARD, _SET_ASIDE = -1, -2, -3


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
        self._publishers: list[Publisher] = []
        self._routes: Ints = np.zeros(0, np.int64)
        """For each publisher: its bank's place in `_routed`, then its slot."""
        self._routed: list[Bank] = []
        self._sharded = settings.shard is not None
        self._any_set_aside = False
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
        choosy = self._sharded or self._any_set_aside
        for samples in self._decoder.decode(batch, self._wanted if choosy else None):
            burst = Burst.of_samples(samples, received_ns)
            routes = self._current_routes()[samples.publisher]
            for place, rows in _groups(routes >> _SLOT_BITS):
                if place != _UNROUTED:
                    self._routed[place].ingest(routes[rows] & (1 << _SLOT_BITS) - 1, burst[rows])
            if len(unrouted := np.flatnonzero(routes == _UNROUTED)):
                groups = list(_groups(samples.publisher[unrouted]))
                for number, rows in sorted(groups, key=lambda group: unrouted[group[1]][0]):
                    self._deliver(self._publishers[number], burst[unrouted[rows]], stamped, number)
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

    def carry_only(self, count: int | None) -> None:
        """Under overload, sets aside the frames of all but the first `count` streams.

        Listed streams come first, then those that came earliest. None carries all.
        """
        listed = self._shop.catalog.listed
        ranked = sorted(self.streams.values(), key=lambda stream: stream.id not in listed)
        heard = [stream for stream in ranked if stream.set_aside or not stream.silent]
        for rank, stream in enumerate(heard):
            stream.set_aside = count is not None and rank >= count
            if stream.set_aside:
                # It was late when it left, so the length of its pause would not tell its second.
                stream.divert(hasty=True)
        self._any_set_aside = count is not None and len(heard) > count
        self._routes = np.where(self._routes == _SET_ASIDE, _UNROUTED, self._routes)
        for number, publisher in enumerate(self._publishers[: len(self._routes)]):
            if (owner := self._roster.by_sender.get(publisher)) and owner.set_aside:
                self._routes[number] = _SET_ASIDE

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

    def _deliver(self, sender: Sender, burst: Burst, stamped: bool, number: int = -1) -> None:
        self._relock_diverted()
        stream = self._roster.by_sender.get(sender)
        admitted = stream or self._roster.admit(sender, int(burst.received_ns[0]))
        if isinstance(admitted, str):
            self._shop.reject(admitted, burst.frames)
            return
        stream = admitted
        stream.stamped = stamped
        if not (bank := stream.bank):
            stream.acquire(burst)
            return
        bank.ingest(np.full(len(burst), stream.slot), burst)
        if number >= 0:
            if bank not in self._routed:
                self._routed.append(bank)
            self._routes[number] = self._routed.index(bank) << _SLOT_BITS | stream.slot

    def _wanted(self, numbers: Ints) -> Flags:
        routes = self._current_routes()[numbers]
        self._shop.reject("other_shard", int(np.count_nonzero(routes == _OTHER_SHARD)))
        self._shop.reject("overload", int(np.count_nonzero(routes == _SET_ASIDE)))
        wanted: Flags = routes >= _UNROUTED
        return wanted

    def _current_routes(self) -> Ints:
        publishers = self._decoder.publishers
        if publishers is not self._publishers:
            self._publishers, self._routes, self._routed = publishers, self._routes[:0], []
        if new := publishers[len(self._routes) :]:
            owns = self._shop.catalog.settings.owns
            routes = [_UNROUTED if owns(publisher.sv_id) else _OTHER_SHARD for publisher in new]
            self._routes = np.append(self._routes, routes)
        return self._routes

    def _relock_diverted(self) -> None:
        while self._shop.rerouted:
            self._shop.rerouted = False
            for stream in list(self.streams.values()):
                if stream.diverted is not None:
                    stream.relock()
            # Only the routes of streams that have left their slots are forgotten.
            for number in np.flatnonzero(self._routes >= 0).tolist():
                place, slot = divmod(int(self._routes[number]), 1 << _SLOT_BITS)
                owner = self._roster.by_sender.get(self._publishers[number])
                if not (owner and owner.bank is self._routed[place] and owner.slot == slot):
                    self._routes[number] = _UNROUTED
            if any(not bank.members for bank in self._routed):
                self._routes, self._routed = np.minimum(self._routes, _UNROUTED), []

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


def _groups(keys: Ints) -> Iterator[tuple[int, slice | Ints]]:
    """Each key, with its places in order."""
    if (keys == keys[0]).all():
        yield int(keys[0]), slice(None)
        return
    order = keys.argsort(kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(keys[order])) + 1):
        yield int(keys[rows[0]]), rows
