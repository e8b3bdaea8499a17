"""Shared by the methods that estimate E, the factor by which a DC offset decays each sample.

`Decay` clamps E to a physical range, and turns it into the offset and time constant to report.
"""

import numpy as np

from estimators.base import Estimate, Floats, Phasors, Sampling

# The decay of an offset below this share of the fundamental's peak is lost in noise.
_LEAST_VISIBLE_OFFSET = 0.02
_ROUNDING = 1e-9


class Decay:
    """The range of E, the decay per sample, that a power system's DC offset can have.

    The time constant is `shortest_cycles` or more. A wider range would let more noise through.
    """

    def __init__(self, sampling: Sampling, shortest_cycles: float = 0.1) -> None:
        self._sampling = sampling
        self.fastest = float(np.exp(-1 / (shortest_cycles * sampling.samples_per_cycle)))

    def plausible(self, numerator: Floats, denominator: Floats) -> Floats:
        """E = numerator / denominator, clamped between the fastest decay and 1 (no decay).

        A signal with no offset gives 0/0, which counts as 1.
        """
        with np.errstate(all="ignore"):
            return np.maximum(np.fmin(numerator / denominator, 1), self.fastest)

    def with_offset(self, phasor: Phasors, offset: Floats, decay: Floats) -> Estimate:
        """The estimate with its time constant, which is NaN if E was clamped or the offset tiny."""
        seen = (self.fastest < decay) & (decay < 1 - _ROUNDING)
        seen &= np.abs(offset) > _LEAST_VISIBLE_OFFSET * np.abs(phasor)
        time_constant_s = -1 / self._sampling.sample_rate_hz / np.log(np.where(seen, decay, np.nan))
        return Estimate(phasor, offset, time_constant_s)

    def with_cycle_sum(self, phasor: Phasors, cycle_sum: Floats, decay: Floats) -> Estimate:
        """As `with_offset`, with the offset found from the sum of the window's first cycle.

        The fundamental and harmonics cancel in that sum. The offset's leakage into the DFT would be
        a poor measure, because the leakage vanishes as the decay slows.
        """
        exponent = np.minimum(np.log(decay), -(_ROUNDING**2))  # E = 1 would give 0/0
        share = np.expm1(exponent) / np.expm1(self._sampling.samples_per_cycle * exponent)
        return self.with_offset(phasor, cycle_sum * share, decay)

    def with_fall(self, phasor: Phasors, cycle_sum: Floats, size: Floats) -> Estimate:
        """As `with_cycle_sum`, for a method that finds the leakage's `size`, (2/N)·A·(1 - Eᴺ).

        In one cycle the offset falls by A·(1 - Eᴺ), which equals (1 - E)·`cycle_sum`. E is taken
        from that equation: on a clean signal it is the method's own E, and it is less noisy when
        the decay is slow.
        """
        fall = size * self._sampling.samples_per_cycle / 2
        return self.with_cycle_sum(phasor, cycle_sum, self.plausible(cycle_sum - fall, cycle_sum))
