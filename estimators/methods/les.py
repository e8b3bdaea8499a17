"""Least error squares, the baseline of Guo's paper."""

import numpy as np

from estimators.base import EstimatorError, Sampling
from estimators.design.fourier import require_multiple
from estimators.design.linear import LinearEstimator


class Les(LinearEstimator):
    """Fits a constant, a ramp and the harmonics up to `harmonics` to a cycle and a sample."""

    name = "les"
    advice = "A least-squares baseline. Harmonics above its parameter `harmonics` leak into it."

    def __init__(self, sampling: Sampling, *, harmonics: int = 1) -> None:
        cycle = require_multiple(self.name, sampling)
        highest = (cycle - 1) // 2
        if not 1 <= harmonics <= highest:
            raise EstimatorError(
                f"at {cycle} samples a cycle, les's harmonics must be from 1 to {highest}, "
                f"not {harmonics}"
            )
        cycles = np.arange(cycle + 1) / cycle
        angles = 2 * np.pi * np.outer(cycles, np.arange(1, harmonics + 1))
        columns = np.column_stack([np.cos(angles), -np.sin(angles), np.ones(cycle + 1), cycles])
        fit = np.linalg.pinv(columns)
        super().__init__(sampling, fit[0] + 1j * fit[harmonics])
