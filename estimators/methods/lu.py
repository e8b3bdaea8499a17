"""Lu, Liu, Wang and Xing, "Generalized Phasor Estimation Method Based on DFT with DC Offset
Mitigation".
"""

import numpy as np

from estimators.base import Estimate, Estimator, EstimatorError, Floats, Phasors, Sampling
from estimators.design.decay import Decay
from estimators.design.filters import FilterBank
from estimators.design.fourier import dft_taps, require_multiple, sample_turn
from estimators.methods.kang import Kang

# Enough for the fastest decay to converge to rounding error, with any k. The count is fixed so that
# a window's result does not depend on the other windows in its batch.
_ITERATIONS = 8
# With fewer samples in a set, the fundamental's negative-frequency image aliases onto it.
_FEWEST_IN_A_SET = 3


class Lu(Estimator):
    """Splits the DFT into `k` interleaved sets, and fits the offset's decay to their differences.

    Equations (13) to (25), with equal weights. Exact for one exponential plus harmonics other than
    those of order jN/k ± 1. With k = 2 nothing is left to fit: the method is `kang`.
    """

    name = "lu"
    advice = "Exact in one cycle on a clean signal. Noise of 0.3 % costs it 11 % at k = 4."
    finds_offset = True

    def __init__(self, sampling: Sampling, *, k: int = 4) -> None:
        super().__init__(sampling)
        self.window_samples = cycle = require_multiple(self.name, sampling)
        allowed = [sets for sets in range(2, cycle // _FEWEST_IN_A_SET + 1) if cycle % sets == 0]
        if k not in allowed:
            remedy = f"choose k from {str(allowed)[1:-1]}" if allowed else "try aghasi"
            raise EstimatorError(f"lu cannot split {cycle} samples a cycle into {k} sets: {remedy}")
        self._kang = Kang(sampling) if k == 2 else None
        self._sets = k
        self._turn = sample_turn(sampling)
        self._decay = Decay(sampling)

        dft = dft_taps(sampling)
        sets = dft[:, None] * (np.arange(cycle)[:, None] % k == np.arange(k))
        differences = sets[:, :-1] - sets[:, -1:]
        self._filters = FilterBank(np.column_stack([dft, np.ones(cycle), differences]))

        # Equation (19) is h(E) = model @ E**powers, with one row for each m from 1 to k - 2.
        self._powers = -np.arange(k - 1)
        model = self._turn**self._powers * (-self._powers <= np.arange(k - 2, 0, -1)[:, None])
        self._model_conjugate = model.conj()
        self._gram = (model.conj().T @ model).real

    def estimate(self, windows: Floats, frequency_hz: Floats | None = None) -> Estimate:
        if self._kang is not None:
            return self._kang.estimate(windows)
        outputs = self._filters(windows)
        dft, differences = outputs[..., 0], outputs[..., 2:]
        decay = self._fit_decay(differences)
        z = decay * self._turn
        last = z ** (self._sets - 1)
        size = (differences[..., 0] * (1 - last * z) / (1 - last)).real
        return self._decay.with_fall(dft - size / (1 - z), outputs[..., 1].real, size)

    def _fit_decay(self, differences: Phasors) -> Floats:
        """Solves equation (24) for E by Gauss-Newton, from E = 1, clamping E at each step."""
        with np.errstate(all="ignore"):
            measured = (differences[..., :-1] / differences[..., -1:] @ self._model_conjugate).real
            decay = np.ones(differences.shape[:-1])
            for _ in range(_ITERATIONS):
                terms = decay[..., None] ** self._powers
                slopes = terms * self._powers / decay[..., None]
                gradient = np.vecdot(slopes, measured - terms @ self._gram)
                curvature = np.vecdot(slopes, slopes @ self._gram)
                decay = self._decay.plausible(decay * curvature + gradient, curvature)
        return decay
