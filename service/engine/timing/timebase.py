"""Which second a sample belongs to. smpCnt says only where in the second it lies."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from estimators.base import Floats
from protocols.frames import Ints

OUTAGE_S = 0.75
SILENT_S = 2.0
REFR_TM_TOLERANCE_S = 0.75
FREE_RUNNING_MODULUS = 1 << 16
_JITTER_S = 0.1


@dataclass(frozen=True, slots=True)
class Timing:
    sample_rate_hz: int
    nominal_hz: int
    modulus: int
    """The counter runs from 0 to one less than this."""
    rate_from: str = "config"
    nominal_from: str = "config"

    @property
    def tells_time(self) -> bool:
        return self.modulus == self.sample_rate_hz

    def index_near(self, counter: int, time_s: float) -> int:
        """A counter that does not tell the time still gives the angle within a cycle."""
        period = self.modulus if self.tells_time else self.sample_rate_hz // self.nominal_hz
        return nearest(counter, period, time_s * self.sample_rate_hz)


class Jump(NamedTuple):
    """From a stream's head to the first sample after a break."""

    head: int
    steps: int
    """The difference of their counters."""
    counter: int
    arrival_s: float
    pause_s: float
    refr_tm_s: float | None
    lag_s: float
    """How long after its time the head arrived."""
    first_lag_s: float
    queued: bool
    """A broker's queue may be all that delayed it."""
    resynchronised: bool
    """The sender has just gained a better clock, so its count says nothing of the time passed."""


def refr_tm_times_s(refr_tm_s: Floats, counter: Ints, rate_hz: int) -> Floats:
    """Some senders put only the whole second in refrTm."""
    return np.where(
        refr_tm_s == np.floor(refr_tm_s), refr_tm_s + counter % rate_hz / rate_hz, refr_tm_s
    )


def nearest(counter: int, period: int, target: float) -> int:
    return counter + period * round((target - counter) / period)


def counted_index(timing: Timing, jump: Jump) -> int:
    """The next index that has this counter."""
    return jump.head + (jump.steps - 1) % timing.modulus + 1


def likely_index(timing: Timing, jump: Jump) -> int:
    rate_hz = timing.sample_rate_hz
    if jump.refr_tm_s is not None:
        return timing.index_near(jump.counter, jump.refr_tm_s)
    paced = jump.head + jump.pause_s * rate_hz
    after_loss = nearest(jump.head + jump.steps, timing.modulus, paced)
    real_time = abs(jump.lag_s - jump.first_lag_s) < _JITTER_S
    by_arrival = timing.index_near(jump.counter, jump.arrival_s)
    # In a backlog, pauses say nothing. Too early a second shows as a lag, and is put right.
    paused = abs(jump.pause_s) > OUTAGE_S
    if jump.queued and (paused or not real_time):
        return min(counted_index(timing, jump), by_arrival)
    if jump.resynchronised:
        return by_arrival
    if abs(after_loss - paced) < _JITTER_S * rate_hz:
        return after_loss
    if paused or real_time:
        return by_arrival
    return counted_index(timing, jump)
