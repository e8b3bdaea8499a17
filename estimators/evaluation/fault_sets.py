"""Thousands of random fault currents whose phasor is known, to score an estimator on.

x = cos(ωt+φ) - cos φ·((1+c)·exp(-t/τ) - c·exp(-t/τ₂)) + harmonics + noise, from the inception on.
"""

from dataclasses import dataclass

import numpy as np

from estimators.base import Estimator, Floats, Phasors, Sampling
from estimators.evaluation.measures import slide, tve

CASES = 2000
PERCENTILE = 99

_HARMONIC_ORDERS = np.array([2, 3, 5, 7, 11, 13])
_EVEN_HARMONIC_SHARE = 0.3
_TRANSFORMER_TIME_CONSTANTS_CYCLES = (10, 50)


@dataclass(frozen=True, slots=True)
class Conditions:
    """The disturbances in a fault set. Sizes are shares of the fundamental's peak."""

    time_constants_cycles: tuple[float, float] = (0.5, 5)
    """τ is log-uniform between these."""
    noise: float = 0
    """The standard deviation of white noise."""
    frequency_error_hz: float = 0
    """The frequency is uniform within this much of nominal."""
    transformer_offset: float = 0
    """The largest c: a current transformer's own slow transient."""
    third_harmonic: float = 0
    """The largest third harmonic. Others fall as 1/order, and even ones are 0.3 of that."""


FAULT_SETS = {
    "clean": Conditions(),
    "noisy": Conditions(noise=0.003),
    "field": Conditions(
        noise=0.003, frequency_error_hz=0.5, transformer_offset=0.2, third_harmonic=0.05
    ),
}


class FaultSet:
    """Random fault currents. A seed gives the same cases, however many samples are asked for."""

    def __init__(
        self, conditions: Conditions, sampling: Sampling, cases: int = CASES, seed: int = 0
    ) -> None:
        self._sampling, self._noise, self._seed = sampling, conditions.noise, seed
        random = np.random.default_rng([seed, 0])
        each = (cases, 1)
        self._angles = random.uniform(0, 2 * np.pi, each)
        self._time_constants = _log_uniform(conditions.time_constants_cycles, random.random(each))
        self._slow_time_constants = _log_uniform(
            _TRANSFORMER_TIME_CONSTANTS_CYCLES, random.random(each)
        )
        self._slow_shares = conditions.transformer_offset * random.random(each)
        errors_hz = conditions.frequency_error_hz * random.uniform(-1, 1, each)
        self._deviations = errors_hz / sampling.nominal_hz
        self._harmonics = []
        for order in _HARMONIC_ORDERS[sampling.samples_per_cycle > 2 * _HARMONIC_ORDERS]:
            share = 3 / order * (1 if order % 2 else _EVEN_HARMONIC_SHARE)
            sizes = conditions.third_harmonic * share * random.random(each)
            if sizes.any():
                self._harmonics.append((order, sizes, random.uniform(0, 2 * np.pi, each)))
        self._longest: Floats = np.empty((cases, 0))

    def samples(self, count: int) -> Floats:
        """Each case's first `count` samples, shaped (cases, count)."""
        if count > self._longest.shape[1]:
            self._longest = self._generate(count)
        return self._longest[:, :count]

    def truth(self, window_samples: int, windows: int) -> Phasors:
        """What `slide` should give for the first `windows` windows, shaped (cases, windows)."""
        centres = np.arange(windows) + (window_samples - 1) / 2
        drift = self._deviations * self._sampling.radians_per_sample * centres
        truth: Phasors = np.exp(1j * (self._angles + drift))
        return truth

    def errors(self, method: Estimator, cycles: int = 1) -> Floats:
        """TVE in the first `cycles` of windows wholly after inception, shaped (cases, windows)."""
        length, windows = method.window_samples, cycles * self._sampling.samples_per_cycle
        return tve(slide(method, self.samples(length + windows - 1)), self.truth(length, windows))

    def score(self, method: Estimator) -> float:
        """The 99th percentile of TVE, as a ratio, over all the cases' first cycle of windows."""
        return float(np.percentile(self.errors(method), PERCENTILE))

    def _generate(self, count: int) -> Floats:
        cycles = np.arange(count) / self._sampling.samples_per_cycle
        turned = 2 * np.pi * (1 + self._deviations) * cycles
        offset = (1 + self._slow_shares) * np.exp(-cycles / self._time_constants)
        offset -= self._slow_shares * np.exp(-cycles / self._slow_time_constants)
        samples: Floats = np.cos(turned + self._angles) - np.cos(self._angles) * offset
        for order, sizes, angles in self._harmonics:
            samples += sizes * np.cos(order * turned + angles)
        if self._noise:
            random = np.random.default_rng([self._seed, 1])
            samples += random.normal(0, self._noise, samples.shape[::-1]).T
        return samples


def _log_uniform(limits: tuple[float, float], uniform: Floats) -> Floats:
    least, most = limits
    return least * (most / least) ** uniform
