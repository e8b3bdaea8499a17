"""Covariance models of the disturbances in a fault waveform, and the best filter against them.

Time is in cycles and sizes are standard deviations, as shares of the fundamental's peak.
"""

import numpy as np

from estimators.base import Floats, Sampling
from estimators.design.filters import from_centre

_HIGHEST_HARMONIC = 25
_EVEN_HARMONIC_SHARE = 0.3
_FREQUENCY_SPREAD = 0.005
_RINGING_ORDERS = np.arange(5, 35.1, 0.25)
_RINGING_DECAY_CYCLES = 0.5
_WANDER_CYCLES = 0.25


class Disturbances:
    """Covariances of unit size, each shaped (window, window), to be scaled and added."""

    def __init__(self, sampling: Sampling, window_samples: int) -> None:
        self._samples_per_cycle = sampling.samples_per_cycle
        samples = np.arange(window_samples)
        self._cycles = samples / sampling.samples_per_cycle
        self._lags = np.abs(samples[:, None] - samples)

    def fundamental(self, order: int = 0) -> Floats:
        """Cosine and -sine, shaped (window, 2): their weights are the phasor's two parts.

        With `order` 1, the weights are the phasor's change per cycle, about the window's centre.
        """
        angles = 2 * np.pi * self._cycles
        envelope = (from_centre(len(angles)) / self._samples_per_cycle) ** order
        columns: Floats = np.column_stack([np.cos(angles), -np.sin(angles)]) * envelope[:, None]
        return columns

    def exponentials(self, time_constants_cycles: Floats) -> Floats:
        """Decays that start at 1, shaped (window, time constants)."""
        return np.exp(-self._cycles[:, None] / time_constants_cycles)

    def noise(self) -> Floats:
        return np.eye(len(self._cycles))

    def harmonics(self) -> Floats:
        """Harmonics of peak 3/order (less for even orders), at slightly uncertain frequencies."""
        orders = np.arange(2, min(_HIGHEST_HARMONIC, self._samples_per_cycle // 2) + 1)
        peaks = 3 / orders * np.where(orders % 2, 1, _EVEN_HARMONIC_SHARE)
        angles = 2 * np.pi * np.outer(self._cycles, orders)
        by_lag = np.cos(angles) * np.exp(-((_FREQUENCY_SPREAD * angles) ** 2) / 2) @ peaks**2 / 2
        covariance: Floats = by_lag[self._lags]
        return covariance

    def drift(self) -> Floats:
        """A phasor that changes steadily, by unit size each cycle, as happens off nominal."""
        columns = self.fundamental(order=1)
        return columns @ columns.T

    def wander(self) -> Floats:
        """Slow, irregular change, such as that from an arc or a transformer near saturation."""
        lags = self._cycles / _WANDER_CYCLES
        covariance: Floats = ((1 + lags) * np.exp(-lags))[self._lags]
        return covariance

    def ringing(self) -> Floats:
        """A line's travelling waves: tones between the harmonics, which die away."""
        # The anti-aliasing filter has removed the tones above half the sample rate.
        orders = _RINGING_ORDERS[self._samples_per_cycle >= 2 * _RINGING_ORDERS]
        tones = np.cos(2 * np.pi * np.outer(self._cycles, orders)).sum(axis=1) / len(
            _RINGING_ORDERS
        )
        envelope = np.exp(-self._cycles / _RINGING_DECAY_CYCLES)
        covariance: Floats = tones[self._lags] * np.outer(envelope, envelope)
        return covariance

    def offsets(self, time_constants_cycles: Floats) -> Floats:
        """One decaying DC offset, equally likely to have any of these time constants."""
        columns = self.exponentials(time_constants_cycles)
        return columns @ columns.T / len(time_constants_cycles)


def best_taps(columns: Floats, covariance: Floats) -> Floats:
    """Generalised least squares: the taps that estimate each column's weight with least error.

    `columns` and the result are shaped (window, columns), and `covariance` (window, window).
    """
    whitened = np.linalg.solve(covariance, columns)
    return whitened @ np.linalg.inv(columns.T @ whitened)
