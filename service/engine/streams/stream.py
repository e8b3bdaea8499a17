"""One sender's life: acquiring, locked in a bank, silent, or with a problem."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from estimators.base import EstimatorError
from protocols.frames import NS_PER_S
from service.engine.buffer.reorder import Sequencer
from service.engine.buffer.samples import Burst
from service.engine.context import Workshop
from service.engine.distance.feed import RelayTap
from service.engine.phasors.group import Bank
from service.engine.streams.channels import Plan, PlanError
from service.engine.streams.definitions import BlockSender, Sender, describe
from service.engine.timing.acquisition import TOO_FEW_SAMPLES, Acquisition, Clues, TimingError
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
        self, stream_id: str, sender: Sender, shop: Workshop, enrol: Callable[["Stream"], int]
    ) -> None:
        """`enrol` is called at each lock. It may change `id`, and returns the IDCODE."""
        self.id, self.sender = stream_id, sender
        self.plan: Plan | None = None
        self.timing: Timing | None = None
        self.info: StreamInfo | None = None
        self.problem: str | None = None
        self.silent = self.stamped = False
        self.set_aside = False
        """Its frames are dropped, to keep up with the other streams."""
        self.bank: Bank | None = None
        self.slot = 0
        self.first_arrival_ns: int | None = None
        self.held_back_until_s = -np.inf
        """Reports up to this time waited for the lock, or for samples that never came."""
        self.acquisition: Acquisition | None = None
        self.diverted: list[Burst] | None = None
        """Not None once it must lock on anew: what has come since."""
        self.past: Counter[str] = Counter()
        self.last_run: Run | None = None
        """From before it, or the sender that it replaces, lost its lock."""

        self._shop, self._enrol = shop, enrol
        self._sequencer: Sequencer | None = None
        self._arrival_ns = self._received_ns = self._guess_again_ns = 0
        self._retry_ns: int | None = None
        self._hasty = shop.live
        self._maybe_backlog = self._ignores_stated = False

    @property
    def state(self) -> State:
        if self.problem:
            return "problem"
        return "silent" if self.silent else "live" if self.bank else "acquiring"

    @property
    def arrival_ns(self) -> int:
        return int(self.bank.lanes.arrival_ns[self.slot]) if self.bank else self._arrival_ns

    @property
    def received_ns(self) -> int:
        return int(self.bank.lanes.received_ns[self.slot]) if self.bank else self._received_ns

    @property
    def synch(self) -> int:
        """The smpSynch that its newest report can claim."""
        if self.bank is None:
            return SMP_SYNCH_NONE
        newest = self.bank.tape.synch(self.slot, int(self.bank.lanes.head[self.slot]))
        return min(newest, int(self.bank.lanes.most_synch[self.slot]))

    def count(self, name: str) -> int:
        own = int(getattr(self.bank.lanes, name)[self.slot]) if self.bank else 0
        return self.past[name] + own

    def acquire(self, burst: Burst) -> None:
        """Takes the samples of a stream that is not in a bank."""
        if self.first_arrival_ns is None:
            self.first_arrival_ns = int(burst.arrival_ns[0])
        returned = burst.arrival_ns[0] - self._arrival_ns > SILENT_S * NS_PER_S
        self._arrival_ns, self._received_ns = int(burst.arrival_ns[-1]), int(burst.received_ns[-1])
        if self._retry_ns is not None and self._arrival_ns < self._retry_ns and not returned:
            self._shop.reject("unusable", burst.frames)
            return
        self._retry_ns = None
        try:
            if self.acquisition is None:
                self.plan = self._shop.catalog.plan(self.sender)
                self.acquisition = Acquisition(self._clues())
            if timing := self.acquisition.add(burst):
                self._lock(self.acquisition, timing)
        except (PlanError, TimingError, EstimatorError) as error:
            self._fail(str(error), self.acquisition.held() if self.acquisition else burst)

    def conclude(self) -> None:
        """Locks on with what is there."""
        if acquisition := self.acquisition:
            try:
                self._lock(acquisition, acquisition.conclude())
            except (PlanError, TimingError, EstimatorError) as error:
                self._fail(str(error), acquisition.held())

    def feed(self, burst: Burst) -> None:
        """Takes, from its bank, samples that are not in plain order."""
        if self.diverted is not None:
            self.diverted.append(burst)
        elif self._sequencer and (rest := self._sequencer.feed(burst)):
            paused = rest.arrival_ns[0] - self.arrival_ns > SILENT_S * NS_PER_S
            assert self.bank
            self._ignores_stated = self._sequencer.stated_stands_still
            self._maybe_backlog = not np.isnan(self.bank.lanes.usual_lag_s[self.slot])
            self.divert(rest, hasty=self._shop.live and paused)

    def on_foreign_signal(self) -> None:
        assert self.timing
        if self.timing.nominal_from == "guess" and self.arrival_ns >= self._guess_again_ns:
            self._guess_again_ns = self.arrival_ns + _RETRY_NS
            self.divert(hasty=True)
        elif self.diverted is None:
            self._shop.warn(
                "nominal",
                f"{self.id}: the signal is far from the nominal {self.timing.nominal_hz} Hz, so "
                "its phasors are invalid; check the nominal frequency and the sample rate",
            )

    def divert(self, *bursts: Burst, hasty: bool) -> None:
        """It keeps its slot until `relock`, as its bank may be in the middle of a batch."""
        if self.bank:
            self.diverted = [*(self.diverted or ()), *bursts]
            self._hasty = hasty
            self.bank.lanes.orderly[self.slot] = False
            self._shop.rerouted = True

    def relock(self) -> None:
        bursts = self.diverted
        self.release(seam=True)
        if bursts:
            self.acquire(Burst.join(bursts))

    def close_holes(self) -> None:
        if self._sequencer:
            self._sequencer.settle()

    def flush(self, *, seam: bool = False) -> None:
        """Gives up waiting for more samples."""
        if self.bank and self._sequencer:
            self._sequencer.drop_strays()
            self._sequencer.settle()
            self.bank.flush(self.slot, seam=seam)
            self.held_back_until_s = self.bank.lanes.head[self.slot] / self.bank.rate_hz

    def release(self, *, seam: bool = False) -> None:
        """Leaves its bank."""
        self.flush(seam=seam)
        if bank := self.bank:
            self._arrival_ns, self._received_ns = self.arrival_ns, self.received_ns
            self.past = Counter({name: self.count(name) for name in COUNTS})
            head, number = bank.lanes.head[self.slot], bank.lanes.next_report[self.slot]
            self.last_run = Run(bank.rate_hz, int(head), int(number) * bank.step)
            self._shop.leave(bank, self.slot)
        self.bank = self._sequencer = self.diverted = None

    def announce(self, kind: str, **details: object) -> None:
        self._shop.events.append(Event(self.id, kind, self.received_ns / NS_PER_S, details))

    def _clues(self) -> Clues:
        clues = self._shop.catalog.clues(self.sender)
        hasty = self._hasty or isinstance(self.sender, BlockSender)
        expected = self.timing or self._shop.expected.get(self.sender.sv_id)
        return replace(clues, expected=expected, hasty=hasty)

    def _lock(self, acquisition: Acquisition, timing: Timing) -> None:
        assert self.plan
        shop, before, self.timing = self._shop, self.timing, timing
        recipe = shop.catalog.recipe(self.plan, timing.sample_rate_hz, timing.nominal_hz)
        idcode = self._enrol(self)
        bank = shop.bank_for(recipe)
        info = describe(self.id, idcode, self.plan, recipe, bank.pipeline, self.sender.simulated)
        shop.check_against_listing(info)
        line = self.plan.line if self.id == self.sender.sv_id else None
        tap = RelayTap(self.id, line, recipe) if line else None

        if info != self.info:
            self.info = info
            shop.revision += 1
        stated = isinstance(self.sender, BlockSender)
        shop.banks[recipe] = self.bank = bank
        self.slot = slot = bank.add(self, self.info, 0.0 if stated else _NOISE_COUNTS)
        self.acquisition = self.problem = None
        self._sequencer = Sequencer(
            bank, slot, timing, trusts_stated=stated, reject=shop.reject, on_jump=self._on_jump
        )
        held = acquisition.held()
        start = int(np.argmax(held.counter < timing.modulus))
        shop.reject("out_of_sequence", held[:start].frames)
        held = held[start:]
        last = self.last_run
        floor = last and -(-last.next_centre * info.reporting_rate_hz // last.rate_hz)
        bank.lanes.stamped[slot], bank.lanes.modulus[slot] = self.stamped, timing.modulus
        held = bank.backdated(np.full(len(held), slot), held)
        self._sequencer.stated_stands_still = self._ignores_stated
        self._sequencer.start(held, floor)
        if self._sequencer.stated_stands_still:
            shop.warn("refrTm", f"{self.id}: its refrTm stands still, so arrival gives the second")
        if last and last.rate_hz == bank.rate_hz:
            bank.lanes.missing[slot] = max(0, bank.lanes.head[slot] - last.head)
        if self._maybe_backlog or (shop.arrivals_doubtful and not self.stamped):
            bank.pace.doubt(slot)
            self._maybe_backlog = False
        if tap:
            bank.watch(slot, partial(tap.catch_up, bank, slot, shop.events.append))
        if shop.watcher:
            bank.watch(slot, partial(shop.watcher, self))
        if timing != before and len(held) >= TOO_FEW_SAMPLES:
            for doubt in shop.catalog.doubts(self.sender, timing):
                shop.warn("doubt", f"{self.id}: {doubt}")
        self.announce("locked", sample_rate_hz=timing.sample_rate_hz, nominal_hz=timing.nominal_hz)
        bank.ingest(np.full(len(held), slot), held)
        if held.received_ns[-1] > held.received_ns[0]:
            self.held_back_until_s = bank.lanes.head[slot] / bank.rate_hz - info.window_s / 2

    def _on_jump(self, head: int, index: int) -> None:
        self.announce("jump", samples=index - head - 1)
        if index <= head:
            self._shop.warn(
                "jump",
                f"{self.id}: its time has gone back by {head + 1 - index} samples; reports of the "
                f"last {SILENT_S:g} s are not made twice",
            )

    def _fail(self, problem: str, lost: Burst) -> None:
        self._shop.reject("unusable", lost.frames)
        self.acquisition = None
        self._retry_ns = self._arrival_ns + _RETRY_NS
        if problem != self.problem:
            self.problem = problem
            self._shop.warn("problem", f"{self.id} is not estimated: {problem}")
            self.announce("problem", reason=problem)
