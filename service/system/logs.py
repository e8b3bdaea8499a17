"""Warnings that bad input can repeat thousands of times a second."""

import logging
import time
from collections.abc import Callable

from service.system.text import printable

QUIET_S = 10.0
MOST_OF_A_KIND = 4


class LimitedLog:
    """Logs each kind of warning at most once in QUIET_S, and says how many it held back."""

    def __init__(self, logger: logging.Logger, clock: Callable[[], float] = time.monotonic) -> None:
        self._logger = logger
        self._clock = clock
        self._kinds: dict[str, tuple[float, int]] = {}

    def warn(self, message: str, /, *, kind: str = "") -> None:
        self._log(logging.WARNING, kind, message)

    def inform(self, message: str, /, *, kind: str = "") -> None:
        self._log(logging.INFO, kind, message)

    def defect(self) -> None:
        """Logs the exception that is being handled."""
        self._log(logging.ERROR, "defect", "a defect in svpmu; please report it", trace=True)

    def _log(self, level: int, kind: str, message: str, *, trace: bool = False) -> None:
        now = self._clock()
        quiet_until, held = self._kinds.get(kind, (now, 0))
        if now < quiet_until:
            self._kinds[kind] = (quiet_until, held + 1)
            return
        self._kinds[kind] = (now + QUIET_S, 0)
        more = f" (and {held} more like it)" if held else ""
        self._logger.log(level, "%s%s", printable(message), more, exc_info=trace)


class OnceLog:
    """For a file: says each thing once, and at most MOST_OF_A_KIND things of one kind."""

    def __init__(self) -> None:
        self._said: dict[str, set[str]] = {}

    def warn(self, message: str, /, *, kind: str = "") -> None:
        """A warning of no kind is from a reader that does not repeat itself, and is not limited."""
        said = self._said.setdefault(kind, set()) if kind else set()
        if message not in said and len(said) <= MOST_OF_A_KIND:
            said.add(message)
            more = " (more like it are not shown)" if len(said) > MOST_OF_A_KIND else ""
            logging.getLogger(__name__).warning("%s%s", printable(message), more)
