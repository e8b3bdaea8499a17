"""The full-cycle and half-cycle Fourier filters."""

from estimators.base import Sampling
from estimators.design.fourier import dft_taps, half_dft_taps, require_multiple
from estimators.design.linear import LinearEstimator


class Dft(LinearEstimator):
    """The DFT over one cycle. It stops every harmonic and a constant, but not a decay."""

    name = "dft"
    advice = "The usual relay filter, as a baseline. A DC offset costs it up to 20 %."

    def __init__(self, sampling: Sampling) -> None:
        require_multiple(self.name, sampling)
        super().__init__(sampling, dft_taps(sampling))


class HalfDft(LinearEstimator):
    """The DFT over half a cycle. It stops the odd harmonics only."""

    name = "half-dft"
    advice = "A baseline, fast but for voltages only: a DC offset can double its magnitude."

    def __init__(self, sampling: Sampling) -> None:
        require_multiple(self.name, sampling, 2)
        super().__init__(sampling, half_dft_taps(sampling))
