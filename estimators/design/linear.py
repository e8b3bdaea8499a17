"""Estimators that are one fixed filter."""

from estimators.base import Estimate, Estimator, Floats, Phasors, Sampling
from estimators.design.filters import FilterBank


class LinearEstimator(Estimator):
    """The phasor is the dot product of the window and `taps`, which a subclass designs."""

    def __init__(self, sampling: Sampling, taps: Phasors) -> None:
        super().__init__(sampling)
        self.window_samples = len(taps)
        self._filter = FilterBank(taps[:, None])

    def estimate(self, windows: Floats, frequency_hz: Floats | None = None) -> Estimate:
        return Estimate(self._filter(windows)[..., 0])
