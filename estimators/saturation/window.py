"""Step 2: a window as about 27 points a cycle, whatever the sampling, and its integral.

The burden's voltage is proportional to the secondary current, and the core's flux is the integral
of that voltage. So the samples give the flux, but for its scale and its value at the start.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from estimators.base import Floats, Phasors, Sampling
from estimators.design.filters import from_centre
from estimators.design.shapes import offset_shapes, tone

LEAST_NOISE = 0.004
"""No point is trusted to less than this share of the window's largest sample."""

_POINTS_PER_CYCLE = 27
_NOISE_SAMPLES_PER_CYCLE = 80
# White noise's standard deviation, over the median size of its third differences.
_NOISE_PER_DIFFERENCE = 1 / (0.6745 * np.sqrt(20))

# What a fault current usually holds, as standard deviations over the window's largest sample.
USUAL_FUNDAMENTAL = 3.0
_USUAL_OFFSET = 0.7
_USUAL_HARMONICS = {2: 0.003, 3: 0.012, 5: 0.008, 7: 0.006}


class Points(NamedTuple):
    """One row for each window, over that window's largest sample."""

    current: Floats
    integral: Floats
    """Of the current, over the nominal angle in radians."""
    noise: Floats
    """The standard deviation of a sample's noise, shaped (windows, 1)."""
    scale: Floats
    """The largest sample, shaped (windows,)."""

    def take(self, rows: NDArray[np.intp]) -> "Points":
        return Points(*(field[rows] for field in self))


class Averager:
    """Makes `Points` of windows, and holds the model of a fault current at those points."""

    def __init__(self, sampling: Sampling) -> None:
        cycle = sampling.samples_per_cycle
        length, block = 2 * cycle - 1, max(1, round(cycle / _POINTS_PER_CYCLE))
        blocks = (np.arange(length) - length % block // 2) // block
        means = (blocks[:, None] == np.arange(length // block)) / block
        integrals = (np.cumsum(means[::-1], axis=0)[::-1] - means / 2) * sampling.radians_per_sample
        self._means, self._integrals = means, integrals
        self._noise_step = max(1, cycle // _NOISE_SAMPLES_PER_CYCLE)
        droop = np.cos(from_centre(block) * sampling.radians_per_sample).mean()
        self._to_first_sample = np.exp(-1j * sampling.radians_per_sample * (cycle - 1)) / droop

        self.cycles: Floats = from_centre(length) / cycle @ means
        """The time of each point, from the window's centre."""
        self.without_harmonics: Floats = np.column_stack(
            [USUAL_FUNDAMENTAL * tone(self.cycles), _USUAL_OFFSET * offset_shapes(self.cycles)]
        )
        harmonics = [size * tone(self.cycles, order) for order, size in _USUAL_HARMONICS.items()]
        self.fault_current: Floats = np.column_stack([self.without_harmonics, *harmonics])
        """Columns for the fundamental, the offset and harmonics, each at its usual size."""

    def __call__(self, windows: Floats) -> Points:
        """`windows` are shaped (windows, samples), finite, and not all zero."""
        scale = np.abs(windows).max(axis=1)
        windows = windows / scale[:, None]
        # The median ignores the few large differences at the edges of saturation.
        differences = np.abs(np.diff(windows[:, :: self._noise_step], 3))
        middle = differences.shape[1] // 2
        noise = _NOISE_PER_DIFFERENCE * np.partition(differences, middle)[:, middle, None]
        noise = np.maximum(noise, LEAST_NOISE)
        return Points(windows @ self._means, windows @ self._integrals, noise, scale)

    def as_estimate(self, phasor: Phasors, points: Points) -> Phasors:
        """A phasor of the points, at the centre, in the convention of `Estimate.phasor`."""
        converted: Phasors = phasor * points.scale * self._to_first_sample
        return converted


def explained_by(columns: Floats) -> Floats:
    """U such that a fit of `columns` to x leaves the sum of squares |x|² - |xU|².

    Each column is at its usual size, and a weight that is larger than 1 counts as misfit too.
    """
    normal = columns.T @ columns + LEAST_NOISE**2 * np.eye(columns.shape[1])
    basis: Floats = np.linalg.solve(np.linalg.cholesky(normal), columns.T).T
    return basis
