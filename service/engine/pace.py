"""Tells a backlog from an outage, for streams that reach us through a broker.

Their arrival times say when the broker let go of a frame, not when it was sent. So once such a
stream has kept a steady lag, we count on from there whatever the arrival times, and shed the
reports that come far behind that lag. A backlog drains and the lag returns. If, after a pause, the
lag stays whole seconds longer instead, the stream was away, and its second is chosen again.
"""

import numpy as np

from estimators.base import Flags, Floats
from protocols.frames import NS_PER_S, Ints
from service.engine.lanes import NEVER, Lanes
from service.engine.tape import grown
from service.engine.timebase import OUTAGE_S

STALE_S = 0.5
_STEADY_FOR_S = 0.35
_STEADY_WITHIN_S = 0.04
_LONGEST_BACKLOG_S = 3.0


class Pace:
    def __init__(self, lanes: Lanes, rate_hz: int) -> None:
        self._lanes, self._rate_hz = lanes, rate_hz
        self._times: Floats = np.zeros((0, 4))
        self._paused: Flags = np.zeros(0, np.bool_)
        self.shed = 0

    def grow(self, slots: int) -> None:
        self._times, self._paused = grown(self._times, slots), grown(self._paused, slots)

    def reset(self, slot: int) -> None:
        self._times[slot] = self._lanes.usual_lag_s[slot] = np.nan
        self._paused[slot] = False

    def timely(self, slots: Ints, indices: Ints, received_ns: Ints) -> Flags:
        lag_s = received_ns / NS_PER_S - indices / self._rate_hz
        stale: Flags = lag_s - self._lanes.usual_lag_s[slots] > STALE_S
        self.shed += int(np.count_nonzero(stale))
        return ~stale

    def tick(self) -> list[int]:
        """To be called about ten times a second. Returns the slots whose second is wrong."""
        lanes = self._lanes
        seen_s, anchor_s, anchor_lag_s, late_since_s = self._times.T
        now_s = lanes.arrival_ns / NS_PER_S
        heard = lanes.active & ~lanes.stamped & (now_s != seen_s)
        lag_s = now_s - lanes.head / self._rate_hz
        self._paused |= heard & (now_s - seen_s > OUTAGE_S) & ~lanes.stated
        seen_s[heard] = now_s[heard]

        moved = heard & ~(np.abs(lag_s - anchor_lag_s) < _STEADY_WITHIN_S)
        steady = heard & ~moved & (now_s - anchor_s >= _STEADY_FOR_S)
        anew = moved | steady
        anchor_s[anew], anchor_lag_s[anew] = now_s[anew], lag_s[anew]

        late = lag_s - lanes.usual_lag_s > STALE_S
        late_since_s[:] = np.where(late, np.fmin(late_since_s, now_s), np.nan)
        hopeless = heard & (now_s - late_since_s > _LONGEST_BACKLOG_S)
        wrong = (steady | hopeless) & late & self._paused
        self._paused &= ~(steady | hopeless)
        lanes.usual_lag_s[steady] = lag_s[steady]
        lanes.outage_ns[steady] = NEVER
        lanes.usual_lag_s[hopeless] = np.nan
        lanes.outage_ns[hopeless] = OUTAGE_S * NS_PER_S
        return [int(slot) for slot in np.flatnonzero(wrong)]
