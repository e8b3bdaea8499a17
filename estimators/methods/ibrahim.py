"""Ibrahim and Rezk, "A New Frequency Domain Filter for Precise Phasor Computation of Electrical
Power Current".
"""

import numpy as np

from estimators.base import Sampling
from estimators.design.fourier import quadrature_taps, require_multiple
from estimators.design.linear import LinearEstimator

# The intervals of equation (2), in twentieths of a cycle.
_ADDED = ((0, 5), (15, 20), (0, 3), (17, 20), (0, 4), (16, 20), (0, 2), (18, 20))
_SUBTRACTED = ((5, 13), (7, 15), (8, 12), (6, 14))


class Ibrahim(LinearEstimator):
    """A staircase cosine made of four square waves, applied twice, a quarter cycle apart.

    Each tap is the staircase's integral over one sample interval, scaled for unit gain at the
    fundamental. The paper's plain sums (13) with its gain (15) are 3.9 % out on a pure sine at N =
    80.
    """

    name = "ibrahim"
    advice = "A fixed filter of 1.25 cycles that bears noise well. Up to 6 % out on a fast offset."

    def __init__(self, sampling: Sampling) -> None:
        cycle = require_multiple(self.name, sampling, 4)
        edges = (np.arange(cycle + 2) - 0.5) * 20 / cycle
        weights = np.zeros(cycle + 1)
        for sign, intervals in ((1, _ADDED), (-1, _SUBTRACTED)):
            for start, end in intervals:
                weights += sign * np.diff(np.clip(edges, start, end))
        gain = weights @ np.cos(sampling.radians_per_sample * np.arange(cycle + 1))
        super().__init__(sampling, quadrature_taps(weights / gain, sampling))
