"""Tells a backlog from an outage, for streams that reach us through a broker.

Their arrival times say when the broker let go of a frame, not when it was sent. So once such a
stream has kept a steady lag, we count on from there whatever the arrival times, and shed the
reports that come far behind that lag. A backlog drains and the lag returns. If, after a pause, the
lag stays whole seconds longer instead, the stream was away, and its second is chosen again. So it
is if the stream settles ahead of the clock, as when it was locked on to from a backlog.
"""

import numpy as np

from estimators.base import Flags, Floats
from protocols.frames import NS_PER_S, Ints
from service.engine.buffer.cursors import NEVER, Cursors
from service.engine.buffer.ring import grown
from service.engine.timing.timebase import OUTAGE_S, SILENT_S
from service.model import SMP_SYNCH_NONE

STALE_S = 0.5
_STEADY_FOR_S = 0.35
_STEADY_WITHIN_S = 0.04
_DRIFT, _MOST_JITTER_S = 0.05, 0.25
_LONGEST_BACKLOG_S = 3.0
_LONGEST_MESSAGE_S = 0.3


class BrokerDelay:
    def __init__(self, cursors: Cursors, rate_hz: int) -> None:
        self._cursors, self._rate_hz = cursors, rate_hz
        self._times: Floats = np.zeros((0, 4))
        self._paused: Flags = np.zeros(0, np.bool_)
        self._withheld: dict[int, int] = {}
        """For each slot in doubt, the synchronisation that it may claim afterwards."""
        self.shed = 0

    def grow(self, slots: int) -> None:
        self._times, self._paused = grown(self._times, slots), grown(self._paused, slots)

    def reset(self, slot: int) -> None:
        self._times[slot] = self._cursors.usual_lag_s[slot] = np.nan
        self._paused[slot] = False
        self._withheld.pop(slot, None)

    def doubt(self, slot: int) -> None:
        """Its second may have been chosen from a backlog: unsynchronised until its lag settles."""
        if not self._cursors.has_refr_tm[slot]:
            self._withheld[slot] = int(self._cursors.most_synch[slot])
            self._cursors.most_synch[slot] = SMP_SYNCH_NONE

    def timely(self, slots: Ints) -> Flags:
        """Which reports are worth making. The others are counted as shed."""
        stale = self.is_stale(slots)
        self.shed += int(np.count_nonzero(stale))
        return ~stale

    def is_stale(self, slots: Ints) -> Flags:
        cursors = self._cursors
        lag_s = cursors.arrival_ns[slots] / NS_PER_S - cursors.head[slots] / self._rate_hz
        stale: Flags = lag_s - cursors.usual_lag_s[slots] > STALE_S
        return stale

    def behind_s(self, now_ns: int) -> float | None:
        """By how much the least delayed stream has fallen behind its usual lag, or its first."""
        cursors = self._cursors
        heard = (
            cursors.active
            & ~cursors.wire_timestamps
            & (now_ns - cursors.arrival_ns < SILENT_S * NS_PER_S)
        )
        normal_s = np.where(np.isnan(cursors.usual_lag_s), cursors.first_lag_s, cursors.usual_lag_s)
        behind_s = now_ns / NS_PER_S - cursors.head / self._rate_hz - normal_s
        return float(behind_s[heard].min()) if heard.any() else None

    def tick(self, *, backlog: bool = False) -> list[int]:
        """To be called about ten times a second. Returns the slots whose second is wrong."""
        cursors = self._cursors
        seen_s, anchor_s, anchor_lag_s, late_since_s = self._times.T
        now_s = cursors.arrival_ns / NS_PER_S
        heard = cursors.active & ~cursors.wire_timestamps & (now_s != seen_s)
        lag_s = now_s - cursors.head / self._rate_hz
        # A broker whose queue is full drops messages, which may add up to whole seconds.
        self._paused |= heard & ((now_s - seen_s > OUTAGE_S) | backlog) & ~cursors.has_refr_tm
        frequent = now_s - seen_s < _LONGEST_MESSAGE_S
        seen_s[heard] = now_s[heard]
        if backlog:
            # No lag is usual now, however long it lasts.
            swamped = (
                heard & np.isnan(cursors.usual_lag_s) & (lag_s - cursors.first_lag_s > STALE_S)
            )
            cursors.usual_lag_s[swamped] = cursors.first_lag_s[swamped]
            anchor_lag_s[:] = late_since_s[:] = np.nan
            return []

        moved = heard & ~(np.abs(lag_s - anchor_lag_s) < _STEADY_WITHIN_S)
        steady = heard & ~moved & (now_s - anchor_s >= _STEADY_FOR_S)
        # On a link that jitters, no short stretch is steady, but the whole run may be.
        run_s = (cursors.head - cursors.first) / self._rate_hz
        allowed_s = np.minimum(_STEADY_WITHIN_S + _DRIFT * run_s, _MOST_JITTER_S)
        in_step = (run_s >= _STEADY_FOR_S) & (np.abs(lag_s - cursors.first_lag_s) < allowed_s)
        steady |= heard & frequent & in_step & np.isnan(cursors.usual_lag_s)
        anew = moved | steady
        anchor_s[anew], anchor_lag_s[anew] = now_s[anew], lag_s[anew]

        late = lag_s - cursors.usual_lag_s > STALE_S
        late_since_s[:] = np.where(late, np.fmin(late_since_s, now_s), np.nan)
        hopeless = heard & (now_s - late_since_s > _LONGEST_BACKLOG_S)
        wrong = (steady | hopeless) & late & self._paused
        early = (lag_s < -STALE_S) & (lag_s < cursors.first_lag_s - _LONGEST_MESSAGE_S)
        wrong |= steady & early & frequent & ~cursors.has_refr_tm
        self._paused &= ~(steady | hopeless)
        # A stream in the wrong second keeps its usual lag, so that its last reports are shed too.
        steady, hopeless = steady & ~wrong, hopeless & ~wrong
        cursors.usual_lag_s[steady] = lag_s[steady]
        for slot in [slot for slot in self._withheld if steady[slot]]:
            cursors.most_synch[slot] = self._withheld.pop(slot)
        cursors.outage_ns[steady] = NEVER
        cursors.usual_lag_s[hopeless] = np.nan
        cursors.outage_ns[hopeless] = OUTAGE_S * NS_PER_S
        return [int(slot) for slot in np.flatnonzero(wrong)]
