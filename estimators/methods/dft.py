"""The full-cycle and half-cycle Fourier filters."""

from estimators.base import Sampling
from estimators.design.fourier import dft_taps, half_dft_taps, require_multiple
from estimators.design.linear import LinearEstimator


class Dft(LinearEstimator):
    """The one-cycle DFT. It rejects harmonics and a constant, but not a decaying offset."""

    name = "dft"
    advice = "The usual relay filter, as a baseline. A DC offset costs it up to 20 %."

    def __init__(self, sampling: Sampling) -> None:
        require_multiple(self.name, sampling)
        super().__init__(sampling, dft_taps(sampling))


class HalfDft(LinearEstimator):
    """The half-cycle DFT. It rejects only the odd harmonics."""

    name = "half-dft"
    advice = "A baseline, fast but for voltages only: a DC offset can double its magnitude."

    def __init__(self, sampling: Sampling) -> None:
        require_multiple(self.name, sampling, 2)
        super().__init__(sampling, half_dft_taps(sampling))
