"""Benmouyal's digital mimic filter ahead of a DFT, as (15) and (16) of Sardari's paper."""

import numpy as np

from estimators.base import EstimatorError, Phasors, Sampling
from estimators.design.fourier import dft_taps, half_dft_taps, require_multiple, sample_turn
from estimators.design.linear import LinearEstimator


def _behind_mimic(taps: Phasors, sampling: Sampling, time_constant_ms: float) -> Phasors:
    """Taps equal to the mimic filter y[n] = (1+τ)x[n+1] - τx[n] followed by `taps`.

    The result is divided by the mimic filter's gain at the fundamental. τ is in samples.
    """
    if time_constant_ms <= 0:
        raise EstimatorError(f"time_constant_ms must be above 0, not {time_constant_ms:g}")
    tau = time_constant_ms / 1e3 * sampling.sample_rate_hz
    gain = (1 + tau) / sample_turn(sampling) - tau
    return ((1 + tau) * np.pad(taps, (1, 0)) - tau * np.pad(taps, (0, 1))) / gain


class MimicDft(LinearEstimator):
    """Cancels an offset of one set time constant, and weakens others, ahead of a one-cycle DFT."""

    name = "mimic-dft"
    advice = "For currents, if you know the line's time_constant_ms. It amplifies ringing."

    def __init__(self, sampling: Sampling, *, time_constant_ms: float = 50.0) -> None:
        require_multiple(self.name, sampling)
        super().__init__(sampling, _behind_mimic(dft_taps(sampling), sampling, time_constant_ms))


class MimicHalfDft(LinearEstimator):
    """The mimic filter of `MimicDft`, ahead of a half-cycle DFT."""

    name = "mimic-half-dft"
    advice = "The safest in half a cycle for currents, yet a wrong time constant costs it 13 %."

    def __init__(self, sampling: Sampling, *, time_constant_ms: float = 50.0) -> None:
        require_multiple(self.name, sampling, 2)
        taps = _behind_mimic(half_dft_taps(sampling), sampling, time_constant_ms)
        super().__init__(sampling, taps)
