"""The four-sample method (reference 17 of Lu's paper), rebuilt from Lu's one-line account."""

from estimators.base import Estimate, Estimator, Floats, Sampling
from estimators.design.decay import Decay
from estimators.design.filters import FilterBank
from estimators.design.fourier import dft_taps, require_multiple, sample_turn


class FourSample(Estimator):
    """Finds the offset from two pairs of samples half a cycle apart, where odd harmonics cancel."""

    name = "four-sample"
    advice = "A baseline. Exact on a clean signal; noise and even harmonics ruin it."
    finds_offset = True

    def __init__(self, sampling: Sampling) -> None:
        super().__init__(sampling)
        self.window_samples = require_multiple(self.name, sampling, 2)
        self._dft = FilterBank(dft_taps(sampling)[:, None])
        self._turn = sample_turn(sampling)
        self._decay = Decay(sampling)

    def estimate(self, windows: Floats, frequency_hz: Floats | None = None) -> Estimate:
        half = self.window_samples // 2
        earlier_pair = windows[..., 0] + windows[..., half]
        later_pair = windows[..., 1] + windows[..., half + 1]
        decay = self._decay.plausible(later_pair, earlier_pair)
        half_cycle_decay = decay**half
        leakage = earlier_pair * (1 - half_cycle_decay) / half / (1 - decay * self._turn)
        phasor = self._dft(windows)[..., 0] - leakage
        return self._decay.with_offset(phasor, earlier_pair / (1 + half_cycle_decay), decay)
