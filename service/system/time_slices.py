"""Shares the event loop between reports and work that can wait."""

import asyncio
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

REST_FOR_WORK = 4
"""Rest four times as long as the work took, so the work has at most a fifth of the loop's time."""
SLICE_S = 0.0006
"""A task takes turns without resting up to this total, because on a busy loop each wait is long."""
_LEAST_REST_S, _MOST_REST_S = 0.001, 0.05


class TimeSlices:
    """Gives tasks slices one at a time, in order, with a rest between in which reports go out."""

    def __init__(self) -> None:
        self._queue = asyncio.Lock()
        self._holder: object = None
        self._worked_s = self._rested_at = 0.0

    @asynccontextmanager
    async def turn(self) -> AsyncIterator[None]:
        """The body is to take at most about a millisecond, and must not await."""
        task = asyncio.current_task()
        if task is not self._holder or self._worked_s >= SLICE_S:
            async with self._queue:
                await asyncio.sleep(max(0.0, self._rested_at - time.monotonic()))
                self._holder, self._worked_s = task, 0.0
        started_s = time.thread_time()
        try:
            yield
        finally:
            self._worked_s += time.thread_time() - started_s
            rest_s = min(max(REST_FOR_WORK * self._worked_s, _LEAST_REST_S), _MOST_REST_S)
            self._rested_at = time.monotonic() + rest_s
