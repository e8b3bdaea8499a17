"""Guo, Kezunovic and Chen, "Simplified Algorithms for Removal of the Effect of Exponentially
Decaying DC-Offset on the Fourier Algorithm".

The paper's sine and cosine parts s and c make the phasor c - js. Where it prints coth, read cot.
Its recursive form is left out: that saves work only if a phasor is wanted at every sample.
"""

import math

import numpy as np

from estimators.base import Estimate, Estimator, EstimatorError, Floats, Phasors, Sampling
from estimators.design.decay import Decay
from estimators.design.filters import FilterBank
from estimators.design.fourier import dft_taps, require_multiple
from estimators.design.linear import LinearEstimator


def trapezoid_taps(sampling: Sampling, harmonic: int = 1) -> Phasors:
    """The paper's Fourier algorithm, (4) and (5): a cycle and a sample, the ends at half weight."""
    highest = (sampling.samples_per_cycle - 1) // 2
    if not 1 <= harmonic <= highest:
        raise EstimatorError(
            f"at {sampling.samples_per_cycle} samples a cycle, harmonic must be from 1 to "
            f"{highest}, not {harmonic}"
        )
    taps = np.pad(dft_taps(sampling, harmonic), (0, 1))
    taps[0] = taps[-1] = taps[0] / 2
    return taps


def _partial_sums(cycle: int) -> Floats:
    """The taps of PS0, PS1 and PS2: every other sample of a cycle, from sample 0, 1 and 2."""
    taps = np.zeros((3, cycle + 1))
    for first in range(3):
        taps[first, first : first + cycle - 1 : 2] = 1
    return taps


class Guo(Estimator):
    """Finds the offset's decay as the ratio of two partial sums, and removes its leakage.

    Equations (16), (21) and (22). Exact for one exponential plus harmonics.
    """

    name = "guo"
    advice = "Exact on a clean signal, for any harmonic. Noise of 0.3 % costs it 4 %."
    finds_offset = True

    def __init__(self, sampling: Sampling, *, harmonic: int = 1) -> None:
        super().__init__(sampling)
        cycle = require_multiple(self.name, sampling, 2)
        self.harmonic = harmonic
        self.window_samples = cycle + 1
        even, odd, later_even = _partial_sums(cycle)
        self._filters = FilterBank(
            np.column_stack([trapezoid_taps(sampling, harmonic), odd + 1j * later_even, even + odd])
        )
        self._decay = Decay(sampling)

    def estimate(self, windows: Floats, frequency_hz: Floats | None = None) -> Estimate:
        outputs = self._filters(windows)
        fourier, odd_sum, even_sum = outputs[..., 0], outputs[..., 1].real, outputs[..., 1].imag
        angle = self.harmonic * self.sampling.radians_per_sample
        r = self._decay.plausible(even_sum, odd_sum)
        common = (r**2 - 1) / (r**2 - 2 * r * math.cos(angle) + 1) * odd_sum
        correction = ((1 - r**2) / r - 2j * math.sin(angle)) * common
        phasor = fourier + correction / self.sampling.samples_per_cycle
        return self._decay.with_cycle_sum(phasor, outputs[..., 2].real, r)


class GuoSim1(LinearEstimator):
    """Models the offset as a straight line, sloped by two partial sums. Equation (30)."""

    name = "guo-sim1"
    advice = "A fixed filter. Up to 5 % out on a fast offset, and noisier than guo-sim3."

    def __init__(self, sampling: Sampling, *, harmonic: int = 1) -> None:
        cycle = require_multiple(self.name, sampling, 2)
        fourier = trapezoid_taps(sampling, harmonic)
        _, odd, later_even = _partial_sums(cycle)
        sine = 2 / cycle / math.tan(math.pi * harmonic / cycle) * (later_even - odd)
        super().__init__(sampling, fourier - 1j * sine)
        self.harmonic = harmonic


class GuoSim2(LinearEstimator):
    """Models the offset as a parabola, from three partial sums. Equations (38) and (39)."""

    name = "guo-sim2"
    advice = "For study only: at 80 samples a cycle, noise of 0.3 % becomes errors of 100 %."

    def __init__(self, sampling: Sampling, *, harmonic: int = 1) -> None:
        cycle = require_multiple(self.name, sampling, 2)
        fourier = trapezoid_taps(sampling, harmonic)
        even, odd, later_even = _partial_sums(cycle)
        half_angle = math.pi * harmonic / cycle
        sine = (later_even - even) / cycle / math.tan(half_angle)
        cosine = -(later_even - 2 * odd + even) / cycle / math.sin(half_angle) ** 2
        super().__init__(sampling, fourier + cosine - 1j * sine)
        self.harmonic = harmonic


class GuoSim3(LinearEstimator):
    """Models the offset as the straight line between the window's ends. Equation (44)."""

    name = "guo-sim3"
    advice = "A fixed filter for currents: it amplifies ringing. 5 % out on a fast offset."

    def __init__(self, sampling: Sampling, *, harmonic: int = 1) -> None:
        cycle = require_multiple(self.name, sampling)
        fourier = trapezoid_taps(sampling, harmonic)
        sine = np.zeros(cycle + 1)
        sine[[0, -1]] = np.array([-1, 1]) / cycle / math.tan(math.pi * harmonic / cycle)
        super().__init__(sampling, fourier - 1j * sine)
        self.harmonic = harmonic
