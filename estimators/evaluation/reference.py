"""A slow but accurate estimator: the reference for TVE when a stream has no known truth."""

import numpy as np

from estimators.base import Floats, Phasors, Sampling
from estimators.design.filters import (
    FilterBank,
    from_centre,
    require_samples,
    shifted_taps,
    tone_response,
)
from estimators.methods.robust_p import robust_p_taps

_FEWEST_CYCLES = 6
_MOST_PLACES = 33
# The RMS misfit, as a share of the phasor, above which the window holds a disturbance or noise.
_LARGEST_MISFIT = 0.002
_DEVIATIONS = np.linspace(-0.12, 0.12, 121)


class Reference:
    """Fits a parabola to offset-free phasors taken all along a window of six cycles or more.

    Each phasor is first corrected for the filter's droop and negative-frequency image at the
    stream's frequency, and rotated to the window's centre. A step, a fault's inception, noise or a
    dead channel makes the fit poor, and the result is then NaN.
    """

    name = "long-fit"

    def __init__(self, sampling: Sampling, longer_than_samples: int) -> None:
        require_samples("the TVE reference", sampling)
        cycle = sampling.samples_per_cycle
        taps = robust_p_taps(sampling)[:, 0]
        room = max(_FEWEST_CYCLES * cycle, 2 * longer_than_samples) - len(taps)
        hop = max(cycle // 4, -(-room // (_MOST_PLACES - 1)))
        shifts = range(0, 2 * hop * -(-room // (2 * hop)) + 1, hop)
        columns = shifted_taps(taps, shifts, sampling)
        self.window_samples = len(columns)
        self._filters = FilterBank(columns)
        self._nominal_hz = sampling.nominal_hz

        self._tones_hz = sampling.nominal_hz * (1 + _DEVIATIONS)
        self._gains = tone_response(taps, sampling, self._tones_hz)
        self._image_gains = tone_response(taps, sampling, -self._tones_hz)
        centres = np.array(shifts) + (len(taps) - 1) / 2
        self._image_turns = np.exp(-2j * sampling.radians_per_sample * centres)

        self._times_s = from_centre(len(shifts)) * hop / sampling.sample_rate_hz
        parabola = np.vander(self._times_s / self._times_s[-1], 3, increasing=True)
        fit = np.linalg.pinv(parabola)
        self._at_centre = fit[0]
        self._misfit = np.eye(len(shifts)) - parabola @ fit

    def estimate(self, windows: Floats, frequency_hz: Floats) -> Phasors:
        """Phasors as in `Estimate.phasor`, shaped (...), from windows shaped (..., window_samples).

        `frequency_hz` broadcasts to (...). NaN where it is unknown or over 12 % off nominal, and
        where the window spans a disturbance or holds little but noise.
        """
        frequency_hz = np.asarray(frequency_hz)[..., None]
        gain = np.interp(frequency_hz, self._tones_hz, self._gains, np.nan, np.nan)
        image = np.interp(frequency_hz, self._tones_hz, self._image_gains) * self._image_turns
        with np.errstate(all="ignore"):
            seen = self._filters(windows)
            track = (gain.conj() * seen - image * seen.conj()) / (abs(gain) ** 2 - abs(image) ** 2)
            track *= np.exp(-2j * np.pi * (frequency_hz - self._nominal_hz) * self._times_s)
            phasor = track @ self._at_centre
            misfit = np.abs(track @ self._misfit / phasor[..., None])
            steady = np.mean(misfit**2, axis=-1) < _LARGEST_MISFIT**2
            # Reject a DC-only channel, whose small leakage through the filter is as steady as a
            # real phasor.
            steady &= np.abs(phasor) > 0.05 * np.abs(windows).max(axis=-1)
        return np.where(steady, phasor, np.nan)
