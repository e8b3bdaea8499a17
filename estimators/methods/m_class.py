"""The standard's reference estimator for class M."""

from estimators.base import Estimate, Estimator, Floats, Sampling
from estimators.design.filters import (
    FilterBank,
    demodulating_taps,
    m_class_weights,
    require_samples,
)


class MClass(Estimator):
    """A long low-pass filter that stops whatever the reporting rate would alias.

    IEC/IEEE 60255-118-1:2018, Annex D, with the orders scaled to the sample rate.
    """

    name = "m-class"
    advice = "The standard's class M filter: for measurement, where delay matters less than noise."
    performance_class = "M"

    def __init__(self, sampling: Sampling) -> None:
        super().__init__(sampling)
        require_samples(self.name, sampling)
        taps = demodulating_taps(m_class_weights(sampling), sampling)
        self.window_samples = len(taps)
        self._filter = FilterBank(taps[:, None])

    def estimate(self, windows: Floats, frequency_hz: Floats | None = None) -> Estimate:
        return Estimate(self._filter(windows)[..., 0])
