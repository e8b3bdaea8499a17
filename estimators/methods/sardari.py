"""Sardari, Mozafari and Shayanfar, "Fast DC Offset Removal for Accurate Phasor Estimation using
Half-Cycle Data Window".
"""

import numpy as np

from estimators.base import Estimate, Estimator, EstimatorError, Floats, Sampling
from estimators.design.decay import Decay
from estimators.design.filters import FilterBank
from estimators.design.fourier import half_dft_taps, require_multiple, sample_turn

# The paper claims time constants down to 1 ms.
_SHORTEST_TIME_CONSTANT_CYCLES = 0.04


class Sardari(Estimator):
    """Finds the offset with a second half-cycle DFT, at an odd harmonic `m` assumed absent.

    Equations (4) to (11). Exact for one exponential plus odd harmonics other than `m`.
    """

    name = "sardari"
    advice = "Exact in half a cycle on a clean signal. Noise or a 13th harmonic ruins it."
    finds_offset = True

    def __init__(self, sampling: Sampling, *, m: int = 13) -> None:
        super().__init__(sampling)
        cycle = require_multiple(self.name, sampling, 2)
        self.window_samples = cycle // 2
        allowed = range(3, self.window_samples, 2)
        if m not in allowed:
            raise EstimatorError(
                f"at {cycle} samples a cycle, sardari's m must be odd and from 3 to {allowed[-1]}, "
                f"not {m}: try sardari:m={min(allowed[-1], 13)}"
            )
        self._filters = FilterBank(
            np.column_stack([half_dft_taps(sampling), half_dft_taps(sampling, m)])
        )
        self._turn, self._probe_turn = sample_turn(sampling), sample_turn(sampling, m)
        self._decay = Decay(sampling, _SHORTEST_TIME_CONSTANT_CYCLES)

    def estimate(self, windows: Floats, frequency_hz: Floats | None = None) -> Estimate:
        outputs = self._filters(windows)
        half_dft, probe = outputs[..., 0], outputs[..., 1]
        # Equation (10), whose R and I are -Im and Re of the probe.
        decay = self._decay.plausible(probe.imag, (probe * self._probe_turn).imag)
        size = (probe * (1 - decay * self._probe_turn)).real
        phasor = half_dft - size / (1 - decay * self._turn)
        offset = size * self.window_samples / 2 / (1 + decay**self.window_samples)
        return self._decay.with_offset(phasor, offset, decay)
