"""Progress of a long run, on standard error."""

import sys
import time
from collections.abc import Iterator, Sequence
from typing import TypeVar

from rich.console import Console
from rich.progress import track

_SECONDS_BETWEEN_LINES = 2.0

_Step = TypeVar("_Step")


def with_progress(steps: Sequence[_Step], what: str) -> Iterator[_Step]:
    """Yields `steps`, under a bar on a terminal. A log gets a line every few seconds instead."""
    if sys.stderr.isatty():
        yield from track(steps, what, console=Console(stderr=True), transient=True)
        return
    last_line_s = time.monotonic()
    for done, step in enumerate(steps):
        if time.monotonic() - last_line_s >= _SECONDS_BETWEEN_LINES:
            print(f"{what}: {done} of {len(steps)}", file=sys.stderr, flush=True)
            last_line_s = time.monotonic()
        yield step
