"""The cosine filter of many distance relays."""

from estimators.base import Sampling
from estimators.design.fourier import dft_taps, quadrature_taps, require_multiple
from estimators.design.linear import LinearEstimator


class Cosine(LinearEstimator):
    """Applies the DFT's cosine filter twice, a quarter cycle apart.

    The cosine filter lets far less DC offset through than the sine filter does.
    """

    name = "cosine"
    advice = "The classic relay filter of 1.25 cycles. Bears noise; up to 7 % out on a fast offset."

    def __init__(self, sampling: Sampling) -> None:
        require_multiple(self.name, sampling, 4)
        super().__init__(sampling, quadrature_taps(dft_taps(sampling).real, sampling))
