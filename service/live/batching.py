"""Decides how long input may be held, so that the engine runs when a report is due.

The engine costs much the same for a batch of any size. So the sources hold their frames until one
can complete a report, and for at most MOST_HOLD_NS, which bounds the delay of the distance element.
With many streams, most of the frames are handed over a little earlier, so that only the last few
are still to be decoded when the reports are due.
"""

import time

from protocols.frames import NS_PER_S
from service.engine import Engine

MOST_HOLD_NS = NS_PER_S // 50
_MARGIN_NS = 200_000
"""A frame may come this much sooner than any before it."""
_MANY_STREAMS = 24
_EARLY_NS_PER_STREAM, _LEAST_EARLY_NS, _MOST_EARLY_NS = 30_000, 3_000_000, 7_000_000


def hold_until_ns(engine: Engine, now_ns: int) -> int:
    """The monotonic time until which to hold input, after a batch that ended at `now_ns`."""
    wait_ns = engine.next_due_ns(now_ns) - _MARGIN_NS - now_ns
    if (streams := len(engine.streams)) >= _MANY_STREAMS:
        early_ns = min(max(streams * _EARLY_NS_PER_STREAM, _LEAST_EARLY_NS), _MOST_EARLY_NS)
        if wait_ns > early_ns + _LEAST_EARLY_NS:
            wait_ns -= early_ns
    return time.monotonic_ns() + min(wait_ns, MOST_HOLD_NS)
