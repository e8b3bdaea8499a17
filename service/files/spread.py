"""The mean and the extremes of values that come in pieces."""

import math

from estimators.base import Floats


class Spread:
    def __init__(self) -> None:
        self._count = 0
        self._mean = self._squared_deviations = 0.0
        self._least, self._most = math.inf, -math.inf

    def add(self, values: Floats) -> None:
        if not len(values):
            return
        # Chan's update, which keeps a small deviation exact beside a large mean.
        step, share = float(values.mean()) - self._mean, len(values) / (self._count + len(values))
        self._squared_deviations += float(values.var()) * len(values)
        self._squared_deviations += step**2 * self._count * share
        self._mean += step * share
        self._count += len(values)
        self._least = min(self._least, float(values.min()))
        self._most = max(self._most, float(values.max()))

    def facts(self) -> dict[str, float] | None:
        """None if there were no values."""
        if not self._count:
            return None
        deviation = math.sqrt(self._squared_deviations / self._count)
        return {"mean": self._mean, "std": deviation, "min": self._least, "max": self._most}
