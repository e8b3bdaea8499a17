"""Shares the event loop between reports and work that can wait."""

import asyncio
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

REST_FOR_WORK = 4
"""So the work of one pacer takes at most a fifth of the loop's time."""
_LEAST_REST_S, _MOST_REST_S = 0.001, 0.05


class Pacer:
    """Gives turns one at a time, in order, with a rest after each in which reports go out."""

    def __init__(self) -> None:
        self._lock = asyncio.Lock()
        self._rested_at = 0.0

    @asynccontextmanager
    async def turn(self) -> AsyncIterator[None]:
        """The body is to take about a millisecond, and must not await."""
        async with self._lock:
            await asyncio.sleep(max(0.0, self._rested_at - time.monotonic()))
            started_s = time.thread_time()
            try:
                yield
            finally:
                rest_s = REST_FOR_WORK * (time.thread_time() - started_s)
                self._rested_at = time.monotonic() + min(max(rest_s, _LEAST_REST_S), _MOST_REST_S)
