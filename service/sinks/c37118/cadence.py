"""Keeps a series of frames evenly spaced and in order, whatever the input does."""

import math

RESYNC_S = 0.5
"""Input that stays behind the frames already sent for this long is followed back in time."""
MAX_PATIENCE_S = 5.0
MAX_FILL_S = 1.0
"""A hole that is this much longer than the silence time is skipped, not filled."""
_NONE = range(0)


class Cadence:
    """Counts in report numbers. `now` is a monotonic time in seconds.

    When input stops, absent frames take over, but a little behind the pace that it had: input
    that was only held up, or that comes back, then finds its timestamps still unused.
    """

    def __init__(self, rate_hz: int, silence_s: float, number: int, now: float) -> None:
        """`number` is a guess at the present, which holds until the first report."""
        self.rate_hz = rate_hz
        self.next = number + 1
        self.newest = number
        self.steps_back = 0
        self.newest_at = self._heard_at = now
        self._patience_s = silence_s
        self._max_fill = math.ceil((silence_s + MAX_FILL_S) * rate_hz)
        self._behind_since = math.inf
        self._guessing = True
        self._started = False
        self._filling = False

    def admit(self, number: int, now: float) -> bool:
        """Whether a report may still go out. If it is time to step back for it, this does."""
        if self._guessing:
            self._guessing = False
            self.newest = number
            if number < self.next or not self._started:
                self.next, self._started = number, False
        if number < self.next:
            if self._started:
                self._fall_behind(number, now)
            else:
                self.next = number
        self._heard_at, self._filling = now, False
        if number >= self.newest:
            self.newest, self.newest_at = number, now
        if number < self.next:
            return False
        self._behind_since = math.inf
        return True

    def advance(self, number: int) -> range:
        """Moves past `number`. Returns the frames before it that must go out as absent."""
        first, self.next, self._started = self.next, number + 1, True
        return range(first, number) if 0 < number - first <= self._max_fill else _NONE

    def overdue(self, now: float) -> int | None:
        """The latest frame that has waited long enough for silent input, if one is unsent."""
        if now - self._heard_at < self._patience_s + 1 / self.rate_hz:
            return None
        self._filling, self._behind_since = True, math.inf
        number = self.newest + math.floor((now - self.newest_at - self._patience_s) * self.rate_hz)
        return number if number >= self.next else None

    def _fall_behind(self, number: int, now: float) -> None:
        if self._filling and number == self.newest + 1:
            # It was a pause between bursts, not silence. Sit out the next one.
            pause_s = min(2 * (now - self.newest_at), MAX_PATIENCE_S)
            self._patience_s = max(self._patience_s, pause_s)
        self._behind_since = min(self._behind_since, now)
        if now - self._behind_since >= RESYNC_S:
            self.next = self.newest = number
            self.steps_back += 1
