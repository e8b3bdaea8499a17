"""A capture or a scenario, played into the service at its own pace."""

import asyncio
import logging

import numpy as np

from service.errors import UserError
from service.replay.schedule import Schedule
from service.sources.base import Intake
from service.system.text import printable

logger = logging.getLogger(__name__)

_LEAST_SLEEP_S = 0.002


class ReplaySource:
    def __init__(self, schedule: Schedule, intake: Intake) -> None:
        self._schedule, self._intake = schedule, intake

    async def run(self) -> None:
        intake = self._intake
        try:
            with self._schedule as schedule:
                while not schedule.ended:
                    await asyncio.sleep(max(schedule.wait_s(), _LEAST_SLEEP_S))
                    for truth in schedule.take_truths():
                        intake.truth(truth)
                    if batch := schedule.take():
                        intake.frames(batch, np.full(len(batch), intake.now_ns()))
        except (UserError, OSError) as error:
            logger.warning("%s", printable(str(error)))
        logger.info("the capture has ended; the service runs on")
