"""The scheduling priority of this process."""

import os
import sys
from contextlib import suppress

from service.errors import UserError

_BACKGROUND_NICENESS = 5
"""A quarter of a contested core. Much less, and a busy host would starve the process."""


def use_realtime_priority(priority: int) -> None:
    """Runs this thread before all ordinary ones. Its later threads and children stay ordinary."""
    if sys.platform != "linux":
        raise UserError("real-time priority needs Linux: leave out --realtime-priority")
    try:
        os.sched_setscheduler(0, os.SCHED_FIFO | os.SCHED_RESET_ON_FORK, os.sched_param(priority))
    except OSError as error:
        raise UserError(
            f"real-time priority {priority} is not permitted ({error.strerror}): give the process "
            f"CAP_SYS_NICE or an rtprio limit of at least {priority}, or leave out "
            "--realtime-priority. In a container, its cgroup must allow real-time tasks too"
        ) from None


def use_background_priority() -> None:
    """Yields to ordinary processes, and never preempts one on waking."""
    if sys.platform == "linux":
        with suppress(OSError):
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
            os.nice(_BACKGROUND_NICENESS)
