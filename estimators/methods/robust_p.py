"""Our class P estimator, which also rejects a decaying DC offset."""

import numpy as np

from estimators.base import Estimate, Estimator, Floats, Phasors, Sampling
from estimators.design.disturbances import Disturbances, best_taps
from estimators.design.filters import FilterBank, require_samples, tone_response
from estimators.design.offset_meter import OffsetMeter

_NOISE, _HARMONICS, _RINGING, _OFFSET = 0.003, 0.03, 0.05, 0.7
_TIME_CONSTANTS_CYCLES = np.geomspace(0.45, 15, 32)
_CORRECTED_DEVIATIONS = np.linspace(-0.1, 0.1, 81)


def robust_p_taps(sampling: Sampling) -> Phasors:
    """Taps shaped (2N - 1, 2): one filter for the phasor, and one for its change per cycle."""
    model = Disturbances(sampling, 2 * sampling.samples_per_cycle - 1)
    covariance = (
        _NOISE**2 * model.noise()
        + _HARMONICS**2 * model.harmonics()
        + _RINGING**2 * model.ringing()
        + _OFFSET**2 * model.offsets(_TIME_CONSTANTS_CYCLES)
    )
    columns = np.column_stack([model.fundamental(), model.fundamental(order=1)])
    return np.ascontiguousarray(best_taps(columns, covariance)).view(np.complex128)


class RobustP(Estimator):
    """The best linear filter of two cycles against offsets, harmonics, ringing and noise.

    Off nominal the filter's gain droops. A second filter, which rejects the same disturbances,
    measures how fast the channel's own phasor rotates, and that rate selects the correction. The
    stream's measured frequency is not used: it comes from a longer window, and is least accurate
    just when a fault begins.
    """

    name = "robust-p"
    advice = "The default. Meets class P, and stays right through a fault's DC offset."
    finds_offset = True

    def __init__(self, sampling: Sampling) -> None:
        super().__init__(sampling)
        require_samples(self.name, sampling)
        taps = robust_p_taps(sampling)
        self.window_samples = len(taps)
        self._offset_meter = OffsetMeter(sampling, self.window_samples)
        self._filters = FilterBank(np.column_stack([taps, self._offset_meter.taps]))
        self._phasor_filters = FilterBank(taps)
        tones_hz = sampling.nominal_hz * (1 + _CORRECTED_DEVIATIONS)
        gain, change = (tone_response(column, sampling, tones_hz) for column in taps.T)
        self._rotation_rates = (change / gain).imag
        self._corrections = 1 / gain

    def estimate(self, windows: Floats, frequency_hz: Floats | None = None) -> Estimate:
        outputs = self._filters(windows)
        phasor = self._corrected(outputs)
        return Estimate(phasor, *self._offset_meter.finish(outputs[..., 2:], phasor))

    def phasor(self, windows: Floats) -> Phasors:
        """`estimate`'s phasor alone, at a third of the cost."""
        return self._corrected(self._phasor_filters(windows))

    def _corrected(self, outputs: Phasors) -> Phasors:
        phasor, change = outputs[..., 0], outputs[..., 1]
        with np.errstate(all="ignore"):
            rotation_rate = (change / phasor).imag
        rotation_rate = np.where(np.isfinite(rotation_rate), rotation_rate, 0)
        corrected: Phasors = phasor * np.interp(
            rotation_rate, self._rotation_rates, self._corrections
        )
        return corrected
