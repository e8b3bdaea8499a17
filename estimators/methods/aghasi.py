"""Aghasi and Jalilian, "Removal of Decaying DC Component in Current Signal Using a Novel
Estimation Algorithm".
"""

import numpy as np

from estimators.base import Estimate, Estimator, Floats, Sampling
from estimators.design.decay import Decay
from estimators.design.filters import FilterBank
from estimators.design.fourier import dft_taps, require_multiple, sample_turn


class Aghasi(Estimator):
    """Removes a decaying DC offset found from two one-cycle sums, a sample apart.

    Equations (2) to (9). Exact for one exponential plus harmonics. The time constant is -Δt/ln E:
    the paper's first-order form (7) is half a sample too long.
    """

    name = "aghasi"
    advice = "The best of the papers' methods. A current transformer's own offset costs it 5 %."
    finds_offset = True

    def __init__(self, sampling: Sampling) -> None:
        super().__init__(sampling)
        cycle = require_multiple(self.name, sampling)
        self.window_samples = cycle + 1
        sums = np.pad(np.ones(cycle), (0, 1)) + 1j * np.pad(np.ones(cycle), (1, 0))
        self._filters = FilterBank(np.column_stack([sums, np.pad(dft_taps(sampling), (1, 0))]))
        self._turn = sample_turn(sampling)
        self._decay = Decay(sampling)

    def estimate(self, windows: Floats, frequency_hz: Floats | None = None) -> Estimate:
        outputs = self._filters(windows)
        earlier_sum, later_sum, dft = outputs[..., 0].real, outputs[..., 0].imag, outputs[..., 1]
        decay = self._decay.plausible(later_sum, earlier_sum)
        scale = 2 / self.sampling.samples_per_cycle
        leakage = scale * later_sum * (1 - decay) / (1 - decay * self._turn)
        return self._decay.with_cycle_sum(self._turn * (dft - leakage), earlier_sum, decay)
