"""Our one-cycle estimator: many explanations of the window, averaged by how well each fits."""

from dataclasses import dataclass

import numpy as np

from estimators.base import Estimate, Estimator, EstimatorError, Floats, Sampling
from estimators.disturbances import Disturbances, best_taps
from estimators.filters import require_samples

_TIME_CONSTANTS_CYCLES = np.geomspace(0.2, 15, 32)
_OFFSET = 0.7
_SLOW_OFFSET_CYCLES = np.array([15.0])


@dataclass(frozen=True, slots=True)
class _Condition:
    noise: float
    harmonics: float
    slow_offset: float
    ringing: float


_CONDITIONS = (
    _Condition(0.003, 0.03, 0.1, 0),
    _Condition(0.0005, 0.001, 0.01, 0),
    _Condition(0.0005, 0.001, 0.01, 0.006),
    _Condition(0.001, 0.001, 0.02, 0.04),
)


class Robust(Estimator):
    """Generalised least squares for each condition and time constant, weighted by likelihood."""

    name = "robust"
    advice = "For protection: one cycle, and steady under noise, harmonics and a DC offset."
    finds_offset = True

    def __init__(self, sampling: Sampling, *, cycles: float = 1.0) -> None:
        super().__init__(sampling)
        require_samples(self.name, sampling)
        if not 1 <= cycles <= 3:
            raise EstimatorError(f"robust's cycles must be from 1 to 3, not {cycles:g}")
        self.window_samples = round(cycles * sampling.samples_per_cycle) + 1
        model = Disturbances(sampling, self.window_samples)
        fundamental, decays = model.fundamental(), model.exponentials(_TIME_CONSTANTS_CYCLES)
        parts = []
        for c in _CONDITIONS:
            covariance = (
                c.noise**2 * model.noise()
                + c.harmonics**2 * model.harmonics()
                + c.slow_offset**2 * model.offsets(_SLOW_OFFSET_CYCLES)
                + c.ringing**2 * model.ringing()
                + model.frequency_error()
            )
            taps = best_taps(fundamental, covariance)
            inverse = np.linalg.inv(covariance)
            misfit = inverse - inverse @ fundamental @ taps.T
            q = np.sum(decays * (misfit @ decays), axis=0) + _OFFSET**-2
            prior = -np.log(q) - np.linalg.slogdet(covariance)[1]
            prior -= np.linalg.slogdet(fundamental.T @ inverse @ fundamental)[1]
            g = taps @ [1, 1j]
            parts.append((g, misfit, misfit @ decays, q, prior, g @ decays))
        self._g, self._misfit, self._s, self._q, self._prior, self._leak = map(
            np.array, zip(*parts, strict=True)
        )
        self._plain = np.linalg.pinv(fundamental).T

    def estimate(self, windows: Floats, frequency_hz: Floats | None = None) -> Estimate:
        shape = windows.shape[:-1]
        x = windows.reshape(-1, self.window_samples)
        peak = np.abs(x).max(axis=1)
        peak[peak == 0] = 1
        x = x / peak[:, None]
        size = np.maximum(np.linalg.norm(x @ self._plain, axis=1), 0.05)
        x /= size[:, None]
        s = x @ self._s
        offsets = s / self._q[:, None]
        log = s * offsets + self._prior[:, None] - np.vecdot(x @ self._misfit, x)[..., None]
        weights = np.exp((log - log.max(axis=(0, 2))[:, None]) / 2)
        weights /= weights.sum(axis=(0, 2))[:, None]
        each = (self._g @ x.T)[..., None] - offsets * self._leak[:, None]
        scale = size * peak
        phasor = (weights * each).sum(axis=(0, 2)) * scale
        offset = (weights * offsets).sum(axis=(0, 2)) * scale
        cycles = np.exp(weights.sum(axis=0) @ np.log(_TIME_CONSTANTS_CYCLES))
        seconds = np.where(np.abs(offset) > 0.05 * scale, cycles / self.sampling.nominal_hz, np.nan)
        return Estimate(phasor.reshape(shape), offset.reshape(shape), seconds.reshape(shape))
