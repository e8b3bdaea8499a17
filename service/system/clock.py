"""The service's Unix time, which does not jump with a passing step of the host's clock."""

import time

from protocols.frames import NS_PER_S

STEP_NS = NS_PER_S // 50
ADOPT_AFTER_NS = 10 * NS_PER_S
_LEAP_ADOPTED_AFTER_NS = NS_PER_S // 2
"""A step of just one second is a leap second, which the host will not take back."""
_DISPUTES_SECOND_NS = NS_PER_S // 2


class Clock:
    """Follows the host's clock as it drifts. A step is adopted only once it has lasted."""

    def __init__(self) -> None:
        self._offset_ns = time.time_ns() - time.monotonic_ns()
        self._stepped_at_ns: int | None = None
        self.unadopted_step_ns = 0
        """While the host's clock is in another second than ours, how far it is ahead; else 0."""

    def now_ns(self) -> int:
        return time.monotonic_ns() + self._offset_ns

    def host_ahead_ns(self) -> int:
        """How far the host's clock is ahead of ours."""
        while True:
            before, host, after = self.now_ns(), time.time_ns(), self.now_ns()
            # If we were held up between the readings, they say nothing.
            if after - before < STEP_NS // 100:
                return host - (before + after) // 2

    def follow(self) -> int:
        """To be called often. Returns the step that was adopted just now, else 0."""
        ahead_ns, now_ns = self.host_ahead_ns(), self.now_ns()
        stepped = abs(ahead_ns) >= STEP_NS
        self.unadopted_step_ns = 0
        if stepped:
            self._stepped_at_ns = self._stepped_at_ns or now_ns
            is_leap = abs(abs(ahead_ns) - NS_PER_S) < STEP_NS
            wait_ns = min(_LEAP_ADOPTED_AFTER_NS, ADOPT_AFTER_NS) if is_leap else ADOPT_AFTER_NS
            if now_ns - self._stepped_at_ns < wait_ns:
                self.unadopted_step_ns = ahead_ns if abs(ahead_ns) >= _DISPUTES_SECOND_NS else 0
                return 0
        self._offset_ns += ahead_ns
        self._stepped_at_ns = None
        return ahead_ns if stepped else 0
