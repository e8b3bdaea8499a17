"""The size and time constant of a DC offset, from two means of the same window."""

import numpy as np

from estimators.base import Floats, Phasors, Sampling

_FASTEST_DECAY_PER_CYCLE = 10
# A time constant is reported only if the two means differ by more than this share of the
# fundamental's peak plus this multiple of the noise.
_LEAST_FALL = 0.002
_LEAST_FALL_OVER_NOISE = 6
# The frequencies at which noise is measured, as shares of the sample rate. They are far above the
# low harmonics.
_NOISE_PROBES = np.array([0.31, 0.37, 0.43, 0.49])


class OffsetMeter:
    """Finds the offset's decay from the ratio of an early and a late mean of the window.

    A filter changes an exponential's size but not its decay. Each mean spans one cycle, which
    cancels every harmonic. If the window is long enough, each is the average of two such means half
    a cycle apart, which also cancels an off-nominal fundamental.
    """

    def __init__(self, sampling: Sampling, window_samples: int) -> None:
        cycle = sampling.samples_per_cycle
        mean = np.full(cycle, 1 / cycle)
        if window_samples >= 2 * cycle - 1:
            mean = (np.pad(mean, (0, cycle // 2)) + np.pad(mean, (cycle // 2, 0))) / 2
        shift = window_samples - len(mean)
        early, late = np.pad(mean, (0, shift)), np.pad(mean, (shift, 0))
        tones = np.exp(2j * np.pi * np.outer(np.arange(window_samples), _NOISE_PROBES))
        probes = np.hanning(window_samples)[:, None] * tones
        probes *= np.linalg.norm(early - late) / np.linalg.norm(probes[:, 0]) / len(_NOISE_PROBES)
        self.taps: Phasors = np.column_stack([early + 1j * late, _LEAST_FALL_OVER_NOISE * probes])
        """Shaped (window, filters). The caller applies these, and gives the outputs to `finish`."""

        decays_per_sample = np.linspace(_FASTEST_DECAY_PER_CYCLE / cycle, 0, 401)
        self._ratios = np.exp(-decays_per_sample * shift)
        self._gains = np.exp(-np.outer(decays_per_sample, np.arange(len(mean)))) @ mean
        self._shift_s = shift / sampling.sample_rate_hz

    def finish(self, outputs: Phasors, phasor: Phasors) -> tuple[Floats, Floats]:
        """The offset at the first sample, and its time constant in seconds or NaN."""
        early, late = outputs[..., 0].real, outputs[..., 0].imag
        least_fall = np.abs(outputs[..., 1:]).sum(axis=-1) + _LEAST_FALL * np.abs(phasor)
        with np.errstate(all="ignore"):
            ratio = late / early
            seen = (np.abs(early - late) > least_fall) & (ratio > self._ratios[0]) & (ratio < 1)
            ratio = np.where(seen, ratio, 1)
            time_constant_s = np.where(seen, -self._shift_s / np.log(ratio), np.nan)
        return early / np.interp(ratio, self._ratios, self._gains), time_constant_s
