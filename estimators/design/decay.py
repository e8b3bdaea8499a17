"""What the methods that find the offset's decay E share: its guard, and the offset they report."""

import numpy as np

from estimators.base import Estimate, Floats, Phasors, Sampling

# Below this share of the fundamental's peak, an offset's decay is a ratio of noise to noise.
_LEAST_VISIBLE_OFFSET = 0.02
_ROUNDING = 1e-9


class Decay:
    """The decay per sample, E, of an offset that a power system can have.

    Its time constant is `shortest_cycles` or more. A wider range lets more noise through.
    """

    def __init__(self, sampling: Sampling, shortest_cycles: float = 0.1) -> None:
        self._sampling = sampling
        self.fastest = float(np.exp(-1 / (shortest_cycles * sampling.samples_per_cycle)))

    def plausible(self, numerator: Floats, denominator: Floats) -> Floats:
        """Their ratio, held between the fastest decay and none. 0/0, a healthy signal, is none."""
        with np.errstate(all="ignore"):
            return np.maximum(np.fmin(numerator / denominator, 1), self.fastest)

    def with_offset(self, phasor: Phasors, offset: Floats, decay: Floats) -> Estimate:
        """Adds the time constant, unless the guard chose the decay or there is hardly an offset."""
        seen = (self.fastest < decay) & (decay < 1 - _ROUNDING)
        seen &= np.abs(offset) > _LEAST_VISIBLE_OFFSET * np.abs(phasor)
        time_constant_s = -1 / self._sampling.sample_rate_hz / np.log(np.where(seen, decay, np.nan))
        return Estimate(phasor, offset, time_constant_s)

    def with_cycle_sum(self, phasor: Phasors, cycle_sum: Floats, decay: Floats) -> Estimate:
        """As `with_offset`, from the sum of the window's first cycle, which is the offset's alone.

        The offset's leakage into a DFT would not do: it vanishes as the decay slows.
        """
        exponent = np.minimum(np.log(decay), -(_ROUNDING**2))  # E = 1 would give 0/0
        share = np.expm1(exponent) / np.expm1(self._sampling.samples_per_cycle * exponent)
        return self.with_offset(phasor, cycle_sum * share, decay)

    def with_fall(self, phasor: Phasors, cycle_sum: Floats, size: Floats) -> Estimate:
        """As `with_cycle_sum`, for a method whose leakage has the `size` (2/N)·A·(1 - Eᴺ).

        The offset falls by 1 - E of the cycle's sum in a cycle. That is the method's own E on a
        clean signal, and unlike it, does not turn to noise as the decay slows.
        """
        fall = size * self._sampling.samples_per_cycle / 2
        return self.with_cycle_sum(phasor, cycle_sum, self.plausible(cycle_sum - fall, cycle_sum))
