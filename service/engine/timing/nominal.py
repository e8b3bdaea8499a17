"""Tells 50 Hz from 60 Hz by the signal."""

import numpy as np

from estimators.base import Flags, Floats, Sampling
from estimators.design.filters import FilterBank
from protocols.frames import Ints

NOMINALS_HZ = (50, 60)
_SCAN_HZ = np.arange(40.5, 70)
_FEWEST_CYCLES = 1.9
_LIVE_SHARE = 0.6
_TONE_SHARE = 0.9
_LEAST_USABLE_SHARE = 0.6
_DEVIATIONS_HZ = np.arange(-30, 41, 2.0)
FAR_HZ = 7.0
"""Past this from the nominal frequency, no phasor is valid. Class M ends at 5 Hz."""


def nominal_of(values: Floats, positions: Ints, rate_hz: int) -> int | None:
    """From samples shaped (samples, channels); None if no channel is mostly a mains sinusoid."""
    if len(values) < 8 or np.ptp(positions) < _FEWEST_CYCLES * rate_hz / max(NOMINALS_HZ):
        return None
    varying = values - values.mean(axis=0)
    power = np.mean(varying**2, axis=0)
    carriers = np.exp(-2j * np.pi / rate_hz * np.outer(_SCAN_HZ, positions - positions[0]))
    tones = 2 * np.abs(carriers @ varying / len(values)) ** 2
    shares = np.divide(tones, power, out=np.zeros_like(tones), where=power > 0)
    live = shares.max(axis=0) > _LIVE_SHARE
    if not live.any():
        return None
    found_hz = _SCAN_HZ[shares[:, live].sum(axis=1).argmax()]
    return min(NOMINALS_HZ, key=lambda nominal_hz: abs(nominal_hz - found_hz))


def usual_nominal(rate_hz: int) -> int:
    """For a dead line: 80 or 256 samples a cycle if the rate allows, else any whole number."""
    return max(
        NOMINALS_HZ, key=lambda nominal: (rate_hz / nominal in (80, 256), rate_hz % nominal == 0)
    )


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
