"""Tells 50 Hz from 60 Hz by the signal."""

from collections.abc import Sequence

import numpy as np

from estimators.base import Flags, Floats, Sampling
from estimators.design.filters import FilterBank

NOMINALS_HZ = (50, 60)
_LOWEST_HZ = 10
_SHORTEST_S = 1.9 / max(NOMINALS_HZ)
_TONE_SHARE = 0.9
_LEAST_USABLE_SHARE = 0.6
_DEVIATIONS_HZ = np.arange(-30, 41, 2.0)
FAR_HZ = 7.0
"""Past this from the nominal frequency, no phasor is valid. Class M ends at 5 Hz."""


def tones_hz(values: Floats, step_s: float, shortest_s: float = _SHORTEST_S) -> list[float]:
    """The frequency of each channel that is mostly one sinusoid.

    `values` is shaped (channels, samples), evenly spaced by `step_s`, with NaN where unknown. A
    channel with less than `shortest_s` of known samples is left out.
    """
    found = (_tone_hz(channel, step_s, shortest_s) for channel in values)
    return [tone for tone in found if tone is not None]


def nominal_of(tones: Sequence[float], within_hz: float, likely_hz: int | None) -> int | None:
    """The nominal frequency that most tones are near, if any. Ties go to `likely_hz`."""
    votes = {n: sum(abs(tone - n) < within_hz for tone in tones) for n in NOMINALS_HZ}
    best = max(votes, key=lambda nominal_hz: (votes[nominal_hz], nominal_hz == likely_hz))
    return best if votes[best] else None


def usual_nominal(rate_hz: int) -> int:
    """For a dead line: 80 or 256 samples a cycle if the rate allows, else any whole number."""
    return max(
        NOMINALS_HZ, key=lambda nominal: (rate_hz / nominal in (80, 256), rate_hz % nominal == 0)
    )


def _tone_hz(values: Floats, step_s: float, shortest_s: float) -> float | None:
    known = values[~np.isnan(values)]
    if len(known) * step_s < shortest_s or known.min() == known.max():
        return None
    # Padded, so that a short record's peak is placed to about a hertz.
    size = 1 << int(max(len(values), min(1 / step_s, 16 * len(values)))).bit_length()
    power = np.abs(np.fft.rfft(np.nan_to_num(values - known.mean()), size)) ** 2
    frequencies_hz = np.fft.rfftfreq(size, step_s)
    peak_hz = float(frequencies_hz[np.argmax(power * (frequencies_hz >= _LOWEST_HZ))])
    # A fault of a few cycles spreads its tone this wide.
    near = np.abs(frequencies_hz - peak_hz) <= max(8, 1 / (len(known) * step_s))
    is_tone = peak_hz > 1.5 * _LOWEST_HZ and power[near].sum() > 0.5 * power.sum()
    return peak_hz if is_tone else None


class OffNominalDetector:
    """Finds windows of three cycles that hold a sinusoid far from the nominal frequency.

    Harmonics are left alone: the estimators reject them, and so are right.
    """

    def __init__(self, sampling: Sampling) -> None:
        self.window_samples = 3 * sampling.samples_per_cycle - 3
        tones_hz = sampling.nominal_hz + _DEVIATIONS_HZ
        turns = np.outer(np.arange(self.window_samples), tones_hz / sampling.sample_rate_hz)
        self._filters = FilterBank(np.exp(-2j * np.pi * turns).astype(np.complex128))

    def __call__(self, windows: Floats, usable: Flags) -> Flags:
        """Shaped (rows,). Both arguments are shaped (rows, channels, window_samples)."""
        counts = usable.sum(axis=-1, keepdims=True)
        usable = usable & (counts >= _LEAST_USABLE_SHARE * self.window_samples)
        counts = np.maximum(counts, 1)
        varying = (windows - np.vecdot(windows, usable)[..., None] / counts) * usable
        energy = np.vecdot(varying, varying)
        # Only the largest channel counts: a small one may ring at any frequency.
        largest = np.arange(len(windows)), energy.argmax(axis=1)
        tones = 2 * np.abs(self._filters(varying[largest])) ** 2 / counts[largest]
        far = np.abs(_DEVIATIONS_HZ[tones.argmax(axis=1)]) > FAR_HZ
        found: Flags = far & (tones.max(axis=1) > _TONE_SHARE * energy[largest])
        return found
