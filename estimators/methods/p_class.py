"""The standard's reference estimator for class P."""

import numpy as np

from estimators.base import Estimate, Estimator, Floats, Sampling
from estimators.design.filters import (
    FilterBank,
    demodulating_taps,
    p_class_weights,
    require_samples,
)

_DROOP_FACTOR = 1.625
# The droop correction is capped at this share of nominal. Beyond it the formula no longer matches
# the filter, and the measured frequency probably comes from a transient.
_LARGEST_DEVIATION = 0.1


class PClass(Estimator):
    """A triangular filter of two cycles, its droop off nominal corrected by the measured frequency.

    IEC/IEEE 60255-118-1:2018, Annex D.
    """

    name = "p-class"
    advice = "The standard's class P filter: to match other PMUs. A DC offset costs it about 2 %."

    def __init__(self, sampling: Sampling) -> None:
        super().__init__(sampling)
        require_samples(self.name, sampling)
        taps = demodulating_taps(p_class_weights(sampling), sampling)
        self.window_samples = len(taps)
        self._filter = FilterBank(taps[:, None])

    def estimate(self, windows: Floats, frequency_hz: Floats | None = None) -> Estimate:
        phasor = self._filter(windows)[..., 0]
        if frequency_hz is None:
            return Estimate(phasor)
        deviation = np.abs(frequency_hz / self.sampling.nominal_hz - 1)
        deviation = np.fmax(np.minimum(deviation, _LARGEST_DEVIATION), 0)  # fmax turns NaN to 0
        return Estimate(phasor / np.cos(np.pi / 2 * _DROOP_FACTOR * deviation))
