"""Our one-cycle estimator: fits many models to the window, and averages them by likelihood."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from estimators.base import Estimate, Estimator, EstimatorError, Floats, Sampling
from estimators.design.disturbances import Disturbances, best_taps
from estimators.design.filters import require_samples

MOST_CYCLES = 3
MOST_WINDOW_SAMPLES = 1025
"""Memory and CPU time grow as the square of the window's length."""

_TIME_CONSTANTS_CYCLES = np.geomspace(0.2, 15, 32)
_SLOW_TIME_CONSTANT_CYCLES = np.array([15.0])
_NOISE_SAMPLES_PER_CYCLE = 80
# Each window is normalised by its fundamental's peak, but by no less than this share of its largest
# sample.
_LEAST_SIZE = 0.05
# A time constant is reported only if the offset, and its fall over half the window, exceed these
# shares of the fundamental's peak.
_LEAST_VISIBLE_OFFSET, _LEAST_VISIBLE_FALL = 0.05, 0.01


@dataclass(frozen=True, slots=True)
class _Condition:
    """One model of a waveform: each disturbance's size, as a share of the fundamental's peak."""

    noise: float
    slow_offset: float
    harmonics: float = 0
    ringing: float = 0
    drift: float = 0
    wander: float = 0
    main_offset: float = 0.7

    def covariance(self, model: Disturbances, sampling: Sampling) -> Floats:
        """The covariance of all disturbances but the main offset, shaped (window, window)."""
        # Scaled so that the noise density is the same at every sample rate.
        noise = self.noise**2 * sampling.samples_per_cycle / _NOISE_SAMPLES_PER_CYCLE
        return (
            noise * model.noise()
            + self.slow_offset**2 * model.offsets(_SLOW_TIME_CONSTANT_CYCLES)
            + self.harmonics**2 * model.harmonics()
            + self.ringing**2 * model.ringing()
            + self.drift**2 * model.drift()
            + self.wander**2 * model.wander()
        )


_CONDITIONS = (
    # A quiet line that rings a little, and one that rings a lot.
    _Condition(0.0003, 0.05, harmonics=0.0002, ringing=0.012),
    _Condition(0.002, 0.06, ringing=0.07),
    # Noisy signals, in order of rising distortion.
    _Condition(0.003, 0.025, harmonics=0.001, ringing=0.003, drift=0.001, wander=0.005),
    _Condition(0.002, 0.015, harmonics=0.005, ringing=0.003, drift=0.001, wander=0.006),
    _Condition(0.002, 0.025, harmonics=0.004, ringing=0.01, wander=0.02),
    _Condition(0.004, 0.05, harmonics=0.03, ringing=0.003, drift=0.012, wander=0.04),
    # No fault. Without these, an off-nominal fundamental would be mistaken for an offset.
    _Condition(0.001, 0, harmonics=0.001, drift=0.1, main_offset=0.0001),
    _Condition(0.001, 0, harmonics=0.01, drift=0.1, main_offset=0.0001),
)


class _Design(NamedTuple):
    """The matrices of one condition, or of all conditions stacked along a first axis.

    L is the window's length and T the number of time constants. The four results are the phasor's
    real and imaginary parts, and the offset at the window's start and middle.
    """

    misfit: Floats
    """(L, L). Q: the inverse covariance, with the fundamental projected out."""
    matches: Floats
    """(L, T). Q times each exponential."""
    precisions: Floats
    """(T,). The inverse variance of each exponential's estimated size."""
    log_priors: Floats
    """(T,). Twice the log of the factor of each likelihood that is the same for all windows."""
    taps: Floats
    """(L, 4). The taps that give the four results if there is no main offset."""
    corrections: Floats
    """(T, 4). What each exponential of unit size adds to the four results."""


class Robust(Estimator):
    """Generalised least squares for each condition and time constant, weighted by likelihood.

    The papers' methods divide one small sum by another to find the decay, and noise or a second
    offset upsets the ratio. Here nothing is divided by a measurement, and nothing iterates.
    """

    name = "robust"
    advice = "For protection: one cycle, and steady under noise, harmonics and a DC offset."
    finds_offset = True

    def __init__(self, sampling: Sampling, *, cycles: float = 1.0) -> None:
        super().__init__(sampling)
        require_samples(self.name, sampling)
        if not 1 <= cycles <= MOST_CYCLES:
            raise EstimatorError(f"robust's cycles must be from 1 to {MOST_CYCLES}, not {cycles:g}")
        self.window_samples = round(cycles * sampling.samples_per_cycle) + 1
        if self.window_samples > MOST_WINDOW_SAMPLES:
            raise EstimatorError(
                f"robust serves a window of up to {MOST_WINDOW_SAMPLES} samples, not "
                f"{self.window_samples}: use fewer cycles, a lower sample rate, or robust-p"
            )
        model = Disturbances(sampling, self.window_samples)
        designs = [_design(condition, model, sampling) for condition in _CONDITIONS]
        self._designs = _Design(*map(np.array, zip(*designs, strict=True)))
        self._plain_taps = np.linalg.pinv(model.fundamental()).T
        self._middle_s = self.window_samples // 2 / sampling.sample_rate_hz

    def estimate(self, windows: Floats, frequency_hz: Floats | None = None) -> Estimate:
        samples = windows.reshape(-1, self.window_samples)
        plain = np.hypot(*(samples @ self._plain_taps).T)
        sizes = np.maximum(plain, _LEAST_SIZE * np.abs(samples).max(axis=1))
        results = self._average(samples / np.where(sizes > 0, sizes, 1)[:, None])
        real, imaginary, first, middle = results.T.reshape(4, *windows.shape[:-1])

        seen = (np.abs(first) > _LEAST_VISIBLE_OFFSET) & (first * middle > 0)
        seen &= np.abs(first) - np.abs(middle) > _LEAST_VISIBLE_FALL
        time_constant_s = self._middle_s / np.log(first / np.where(seen, middle, np.nan))
        sizes = sizes.reshape(windows.shape[:-1])
        return Estimate((real + 1j * imaginary) * sizes, first * sizes, time_constant_s)

    def _average(self, samples: Floats) -> Floats:
        """The four results of `_Design`, shaped (windows, 4), averaged over all the models.

        `samples` is shaped (windows, L). Intermediate arrays are (conditions, windows, ...).
        """
        design = self._designs
        matches = samples @ design.matches
        offsets = matches / design.precisions[:, None]
        misfits = np.vecdot(samples @ design.misfit, samples)
        log_weights = matches * offsets + design.log_priors[:, None] - misfits[..., None]
        weights = np.exp((log_weights - log_weights.max(axis=(0, 2))[:, None]) / 2)
        shares = weights.sum(axis=2, keepdims=True)
        results = shares * (samples @ design.taps) + (weights * offsets) @ design.corrections
        average: Floats = results.sum(axis=0) / shares.sum(axis=0)
        return average


def _design(condition: _Condition, model: Disturbances, sampling: Sampling) -> _Design:
    fundamental, decays = model.fundamental(), model.exponentials(_TIME_CONSTANTS_CYCLES)
    covariance = condition.covariance(model, sampling)
    phasor_taps = best_taps(fundamental, covariance)
    inverse = np.linalg.inv(covariance)
    misfit = inverse - inverse @ fundamental @ phasor_taps.T
    matches = misfit @ decays
    precisions = np.sum(decays * matches, axis=0) + condition.main_offset**-2
    spread = np.linalg.slogdet(covariance)[1]
    spread += np.linalg.slogdet(fundamental.T @ inverse @ fundamental)[1]

    # The offset that we report is the main one and the slow one together.
    places = [0, len(decays) // 2]
    slow = condition.slow_offset**2 * model.offsets(_SLOW_TIME_CONSTANT_CYCLES)[:, places]
    taps = np.column_stack([phasor_taps, misfit @ slow])
    corrections = np.pad(decays[places].T, ((0, 0), (2, 0))) - decays.T @ taps
    log_priors = -np.log(precisions * condition.main_offset**2) - spread
    return _Design(misfit, matches, precisions, log_priors, taps, corrections)
