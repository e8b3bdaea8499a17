"""Tells 50 Hz from 60 Hz by the signal."""

import numpy as np

from estimators.base import Flags, Floats, Sampling
from estimators.filters import FilterBank
from protocols.frames import Ints

NOMINALS_HZ = (50, 60)
_SCAN_HZ = np.arange(40.5, 70)
_FEWEST_CYCLES = 1.9
_LIVE_SHARE = 0.6
_FOREIGN_SHARE = 0.9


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


class ForeignMains:
    """Finds windows of three cycles that hold the other nominal frequency."""

    def __init__(self, sampling: Sampling) -> None:
        self.window_samples = 3 * sampling.samples_per_cycle - 3
        other_hz = sum(NOMINALS_HZ) - sampling.nominal_hz
        turns = other_hz / sampling.sample_rate_hz * np.arange(self.window_samples)
        taps = np.exp(-2j * np.pi * turns).astype(np.complex128) / self.window_samples
        self._filter = FilterBank(taps[:, None])

    def __call__(self, windows: Floats, usable: Flags) -> Flags:
        """Shaped (rows,), from windows shaped (rows, channels, window_samples)."""
        varying = windows - windows.mean(axis=-1, keepdims=True)
        tones = 2 * np.abs(self._filter(varying)[..., 0]) ** 2
        pure = tones > _FOREIGN_SHARE * np.mean(varying**2, axis=-1)
        # A lone small channel may ring at any frequency after a breaker opens.
        strong = usable & (tones > 0) & (tones >= np.where(usable, tones, 0).max(axis=1)[:, None])
        found: Flags = (pure & strong).any(axis=1)
        return found
