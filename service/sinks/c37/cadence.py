"""Keeps a series of frames evenly spaced and in order, whatever the input does."""

import math

RESYNC_S = 0.5
"""Input that stays behind the frames already sent for this long is followed back in time."""
MAX_PATIENCE_S = 5.0
MAX_FILL_S = 1.0
"""A hole that is this much longer than the silence time is skipped, not filled."""


class Cadence:
    """Counts in report numbers. `now` is a monotonic time in seconds.

    When input stops, absent frames take over, but a little behind the pace that it had: input
    that was only held up, or that comes back, then finds its timestamps still unused.
    """

    def __init__(self, rate_hz: int, silence_s: float, number: int, now: float) -> None:
        """`number` is a guess at the present, which holds until the first report."""
        self.rate_hz = rate_hz
        self.next = number - math.ceil(silence_s * rate_hz)
        self.newest = number
        self._newest_at = now
        self._guessing = True
        self._patience_s = silence_s
        self._max_fill = math.ceil((silence_s + MAX_FILL_S) * rate_hz)
        self._filled = False
        self._behind_since = math.inf

    def admit(self, number: int, now: float) -> bool:
        """Whether a report may still go out. If it is time to step back for it, this does."""
        if self._guessing:
            self._guessing = False
            if not (self._filled and number >= self.next):
                self.next = number
            self.newest = number
        elif number < self.next:
            if self._filled and number == self.newest + 1:
                # It was a pause between bursts, not silence. Sit out the next one.
                pause_s = min(2 * (now - self._newest_at), MAX_PATIENCE_S)
                self._patience_s = max(self._patience_s, pause_s)
            self._behind_since = min(self._behind_since, now)
            if now - self._behind_since < RESYNC_S:
                self._hear(number, now)
                return False
            self.next = self.newest = number
        self._behind_since = math.inf
        self._hear(number, now)
        return True

    def _hear(self, number: int, now: float) -> None:
        self._filled = False
        if number >= self.newest:
            self.newest, self._newest_at = number, now

    def advance(self, number: int) -> range:
        """Moves past `number`. Returns the frames before it that must go out as absent."""
        first = self.next if number - self.next <= self._max_fill else number
        self.next = number + 1
        return range(first, number)

    def overdue(self, now: float) -> int | None:
        """The latest frame that has waited long enough for silent input, if one is unsent."""
        number = self.newest + math.floor((now - self._newest_at - self._patience_s) * self.rate_hz)
        if number < self.next:
            return None
        self._filled = True
        return number
