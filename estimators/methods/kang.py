"""Kang, Lee, Nam, Crossley and Kang's method, as section II.A of Lu's paper gives it."""

import numpy as np

from estimators.base import Estimate, Estimator, Floats, Sampling
from estimators.design.decay import Decay
from estimators.design.filters import FilterBank
from estimators.design.fourier import dft_taps, require_multiple, sample_turn


class Kang(Estimator):
    """Finds the offset in the difference between the DFT's even and odd samples.

    Lu's equations (7) to (12). Exact for one exponential plus harmonics below N/2 - 1.
    """

    name = "kang"
    advice = "Exact in one cycle on a clean signal. Noise of 0.3 % costs it 14 %."
    finds_offset = True

    def __init__(self, sampling: Sampling) -> None:
        super().__init__(sampling)
        self.window_samples = cycle = require_multiple(self.name, sampling, 2)
        dft = dft_taps(sampling)
        self._filters = FilterBank(
            np.column_stack([dft, dft * (-1.0) ** np.arange(cycle), np.ones(cycle)])
        )
        self._turn = sample_turn(sampling)
        self._decay = Decay(sampling)

    def estimate(self, windows: Floats, frequency_hz: Floats | None = None) -> Estimate:
        outputs = self._filters(windows)
        dft, difference = outputs[..., 0], outputs[..., 1]
        decay = self._decay.plausible(difference.imag, -(difference * self._turn).imag)
        size = (difference * (1 + decay * self._turn)).real
        phasor = dft - size / (1 - decay * self._turn)
        return self._decay.with_fall(phasor, outputs[..., 2].real, size)
