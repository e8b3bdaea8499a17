"""Runs a coroutine on the fastest event loop there is, until it ends or we are told to stop."""

import asyncio
import signal
import time
from collections.abc import Callable, Coroutine
from contextlib import suppress
from typing import Any

_TIMER_SLACK_NS, _LONGEST_STOP_NS = 100_000, 2_500_000


def run_until_signal(work: Coroutine[Any, Any, None]) -> None:
    """SIGTERM and SIGINT cancel `work`, once, and are no error."""
    with asyncio.Runner(loop_factory=_loop_factory()) as runner, suppress(KeyboardInterrupt):
        runner.run(_cancellable(work))


async def sleep_until(monotonic_ns: int) -> None:
    """Sleeps to within about 0.1 ms, and always lets other tasks run first.

    The event loop's timers count whole milliseconds, so the rest is slept with the loop stopped.
    """
    whole_ms = (monotonic_ns - time.monotonic_ns() - _TIMER_SLACK_NS) // 1_000_000
    await asyncio.sleep(max(whole_ms, 0) / 1000)
    if 0 < (rest_ns := monotonic_ns - time.monotonic_ns()) < _LONGEST_STOP_NS:
        time.sleep(rest_ns / 1e9)  # noqa: ASYNC251


async def _cancellable(work: Coroutine[Any, Any, None]) -> None:
    task = asyncio.create_task(work)

    def stop() -> None:
        if not task.cancelling():
            task.cancel()

    for number in (signal.SIGTERM, signal.SIGINT):
        with suppress(NotImplementedError):  # Windows, where Ctrl-C still works.
            asyncio.get_running_loop().add_signal_handler(number, stop)
    with suppress(asyncio.CancelledError):
        await task


def _loop_factory() -> Callable[[], asyncio.AbstractEventLoop]:
    try:
        import uvloop
    except ImportError:
        return asyncio.SelectorEventLoop
    return uvloop.new_event_loop
