"""One stream's place in the station frame, and what its reports show of its clock.

A stream's *offset* is the time of a report's last sample, less the monotonic time at which the
report arrived. The offset of a healthy stream is constant but for jitter. More delay lowers it.
Less delay raises it, and so does a step of the stream's clock; only the step also breaks the run
of reports.
"""

import math
from dataclasses import dataclass

from protocols.c37118 import Pmu

AGREE_S = 0.1
"""Offsets that differ by less than this can be explained by delay alone."""
JUMP_S = 0.015
"""The least rise of the offset that counts as a step of the clock."""
_PERIOD_S = 0.5


@dataclass(eq=False, slots=True)
class Member:
    pmu: Pmu
    alive_at: float
    """When the stream was last heard, by the aligner's count of time with input."""
    number: int = -1
    """The latest report, or -1."""
    synchronised: bool = False
    sets_pace: bool = False
    """The stream's reports start a frame's wait. Other streams' reports are only put in place."""
    wait_s: float = 0.0

    # Only for an unsynchronised stream.
    shift: int = 0
    """Added to the report numbers, to place the reports by arrival."""
    in_step_at: float = -math.inf

    # Only for a synchronised stream.
    offset_s: float = -math.inf
    """The offset of the latest report."""
    best_offset_s: float = -math.inf
    """The highest offset of the last 0.5 to 1 s of reports, which is free of jitter."""
    accepted_offset_s: float = -math.inf
    """The highest offset at which the stream's clock was accepted."""
    usual_lead_s: float = 0.0
    """The most by which the stream has led the slowest on-time stream, without a jump."""
    on_time: bool = False
    """The stream's reports are going out in the station frame."""
    jumped: bool = False
    """The offset rose across a break in the reports, and no other stream has done the same."""
    ahead_s: float = 0.0
    """How far the stream's clock is ahead of the station's time; 0 if the clock is accepted."""
    _broken: bool = False
    _period: int = -1
    _period_best_s: float = -math.inf
    _earlier_best_s: tuple[float, float] = (math.inf, math.inf)
    """The best offset when the last period began, and when this one did."""

    @property
    def delay_s(self) -> float:
        return self.pmu.group_delay_us / 1e6

    @property
    def fell_behind(self) -> bool:
        return self.offset_s < self.accepted_offset_s - AGREE_S

    @property
    def faster_than_real_time(self) -> bool:
        """As in a fast replay, or while a backlog drains."""
        return self.best_offset_s > min(self._earlier_best_s) + AGREE_S

    def hear(self, number: int, synchronised: bool, blank: bool) -> None:
        """Notes one report. `blank` means that it has no valid phasor."""
        if synchronised and number <= self.number and self.synchronised:
            self._period = -1  # The clock stepped back, so the earlier offsets say nothing.
        self._broken |= blank or number != self.number + 1 or not synchronised
        self.number, self.synchronised = number, synchronised

    def measure(self, rate_hz: int, now: float, *, blank: bool) -> bool:
        """Takes the latest report's offset. Returns whether the clocks must be judged again."""
        self.offset_s = offset_s = self.number / rate_hz + self.delay_s - now
        period = int(now / _PERIOD_S)
        if self._period < 0:
            self._period, self._broken = period, blank
            self._period_best_s = self.best_offset_s = offset_s
            self._earlier_best_s = (offset_s, offset_s)
            return True
        rose = offset_s > self.best_offset_s + JUMP_S
        self.jumped |= rose and self._broken
        self._broken = blank
        if blank and not self.jumped and offset_s > self.best_offset_s:
            # A step can come as several blank reports. Measure all from before the first.
            return False
        if period != self._period:
            self._earlier_best_s = (self._earlier_best_s[1], self.best_offset_s)
            self._period, self.best_offset_s = period, self._period_best_s
            self._period_best_s = offset_s
        elif offset_s > self._period_best_s:
            self._period_best_s = offset_s
        if offset_s > self.best_offset_s:
            self.best_offset_s = offset_s
        return rose
