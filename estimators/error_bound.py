"""A TVE that `robust-p`'s error stays under, found from the window alone.

`robust-p` is exact, or nearly, for a steady or turning fundamental, a decaying offset and
harmonics. Whatever else the window holds is therefore the measure of its error. One matrix product
finds the signs of that, each as a share of the fundamental:

- Growth: the change of the fundamental's size in a cycle. A fault's start or end gives much.
- The second harmonic. A power system has little, and a CT that saturates one way has much.
- Interharmonics, halfway between harmonics: all that does not repeat each cycle, noise too.
- The mean, which matters only where a converter's zero error dwarfs the fundamental.

Their weighted root sum of squares is the bound. The weights come from simulation, not from proof.

>>> bound = ErrorBound(Sampling(samples_per_cycle=80))
>>> load = np.cos(2 * np.pi * np.arange(bound.window_samples) / 80)
>>> round(float(bound(load)), 4)
0.0007
"""

from typing import NamedTuple

import numpy as np

from estimators.base import Floats, Phasors, Sampling
from estimators.design.filters import FilterBank, from_centre, require_samples
from estimators.design.shapes import offset_shapes, tone

LARGEST_BOUND = 100.0
"""Given where the true phasor may be zero, so that TVE has no limit. It keeps the bound finite."""

# The places along the last axis of `Distortion.shares`. The real part of CHANGE is the growth.
FUNDAMENTAL, CHANGE, SECOND, THIRD, FIFTH, MEAN = range(6)
INTERHARMONICS, HIGH_HARMONICS = slice(6, 10), slice(10, 14)
PLACES = 14

_INTERHARMONIC_ORDERS = (2.5, 3.5, 4.5, 5.5)
_HIGHEST_ORDER = 13
_LEAST_BOUND = 0.0007
_GROWTH_WEIGHT, _SECOND_WEIGHT, _INTERHARMONIC_WEIGHT, _MEAN_WEIGHT = 0.9, 4.0, 1.0, 0.002


class Distortion(NamedTuple):
    """What the matrix product finds in windows shaped (..., window_samples)."""

    bound: Floats
    """Shaped (...): a ratio like TVE. NaN for a window that is all zero or holds a NaN."""
    fundamental: Phasors
    """Shaped (...): peak, at the window's centre."""
    shares: Phasors
    """Shaped (..., PLACES): each component over the fundamental."""
    squares: Floats
    """Shaped (..., 2·PLACES): the squares of the shares' real and imaginary parts, in turn."""


class ErrorBound:
    """Designed once for a sampling. It keeps no state, and takes `robust-p`'s windows."""

    def __init__(self, sampling: Sampling) -> None:
        require_samples("the error bound", sampling)
        self.window_samples = 2 * sampling.samples_per_cycle - 1
        self._filters = FilterBank(_taps(sampling.samples_per_cycle))
        weights = np.zeros((PLACES, 2))
        weights[FUNDAMENTAL] = _LEAST_BOUND
        weights[CHANGE, 0] = _GROWTH_WEIGHT
        weights[SECOND] = _SECOND_WEIGHT
        weights[INTERHARMONICS] = _INTERHARMONIC_WEIGHT
        weights[MEAN] = _MEAN_WEIGHT
        self._weights = weights.ravel() ** 2

    def __call__(self, windows: Floats) -> Floats:
        """`Distortion.bound` alone."""
        return self.measure(windows).bound

    def measure(self, windows: Floats) -> Distortion:
        """The bound, with what the saturation screen needs from the same product."""
        with np.errstate(all="ignore"):
            found = self._filters(windows)
            shares = found * (1 / found[..., :1])
            squares = np.square(shares.view(np.float64))
            bound = as_tve(np.sqrt(squares @ self._weights))
        return Distortion(bound, found[..., FUNDAMENTAL], shares, squares)


def as_tve(error: Floats) -> Floats:
    """The largest TVE if the error is this share of the estimate: TVE is a share of the truth."""
    error = np.minimum(error, LARGEST_BOUND / (1 + LARGEST_BOUND))
    return error / (1 - error)


def bound_of_other(phasor: Phasors, reference: Phasors, reference_bound: Floats) -> Floats:
    """The bound of any estimator's phasor, from `robust-p`'s phasor and bound for the same instant.

    By the triangle inequality it holds whenever the reference's bound does. It is never the smaller
    of the two, so it overstates the error of an estimator that is better than `robust-p`.
    """
    with np.errstate(all="ignore"):
        apart = np.abs(phasor / reference - 1)
        bound: Floats = np.minimum(reference_bound + apart * (1 + reference_bound), LARGEST_BOUND)
    return bound


def _taps(samples_per_cycle: int) -> Phasors:
    """A column for each place. A component that the sampling cannot hold has a column of zeros."""
    length = 2 * samples_per_cycle - 1
    cycles = from_centre(length) / samples_per_cycle
    orders = range(2, min(_HIGHEST_ORDER + 1, samples_per_cycle // 2))
    harmonics = [tone(cycles, order) for order in orders]
    model = np.column_stack(
        [tone(cycles), tone(cycles) * cycles[:, None], *harmonics, offset_shapes(cycles)]
    )
    fit = np.linalg.pinv(model)
    pairs = fit[: 2 * orders.stop].T.reshape(length, -1, 2)

    # Beyond the fundamental and its change, a harmonic's pair of columns stands at its order.
    taps = np.zeros((length, PLACES, 2))
    for place, pair in ((FUNDAMENTAL, 0), (CHANGE, 1), (SECOND, 2), (THIRD, 3), (FIFTH, 5)):
        if pair < orders.stop:
            taps[:, place] = pairs[:, pair]
    high = [order for order in orders[-4:] if order > 5]
    taps[:, HIGH_HARMONICS][:, : len(high)] = pairs[:, high]
    taps[:, MEAN, 0] = 1 / length

    # Interharmonics are measured in what the fit leaves, so that they do not disturb the fit.
    between = [order for order in _INTERHARMONIC_ORDERS if order < orders.stop]
    probes = np.column_stack([tone(cycles, order) for order in between])
    probes = np.linalg.qr(probes - model @ (fit @ probes))[0] * np.sqrt(2 / length)
    taps[:, INTERHARMONICS][:, : len(between)] = probes.reshape(length, -1, 2)
    return taps.view(np.complex128)[..., 0]
