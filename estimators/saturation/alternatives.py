"""Step 3: how well the window is explained with a healthy CT.

The load before a fault and the zero after a breaker opens both look like a collapsed secondary
current, and harmonic load looks like mild saturation. So each gets a linear fit of its own, which
the fit with a saturating core has to beat.
"""

from typing import NamedTuple

import numpy as np

from estimators.base import Floats
from estimators.design.shapes import tone
from estimators.saturation.window import Averager, Points, explained_by

# Usual sizes, over the window's largest sample, of the terms in time to the power 0, 1, 2 and 3.
_PHASOR_CHANGE = {1: 0.1, 2: 0.01}
_NEW_OFFSET = (1, 0.3, 0.1, 0.03)
_LOAD_HARMONIC, _LOAD_ORDERS = 0.1, (2, 3, 5, 7)


class Misfits(NamedTuple):
    """Mean squares, in units of the noise's variance. One for each window."""

    switching: Floats
    """A new fundamental and offset begin at whichever point fits best."""
    harmonics: Floats
    """The low harmonics are large, at any angle."""


class Alternatives:
    def __init__(self, averager: Averager) -> None:
        cycles = averager.cycles
        changes = [size * tone(cycles) * cycles[:, None] ** n for n, size in _PHASOR_CHANGE.items()]
        steady = np.column_stack([averager.fault_current, *changes])
        harmonics = [_LOAD_HARMONIC * tone(cycles, order) for order in _LOAD_ORDERS]
        self._steady = explained_by(steady)
        self._harmonics = explained_by(np.column_stack([steady, *harmonics]))

        # `explained_by` is triangular, so its last columns hold what the switching adds to the fit.
        additions = []
        for start in cycles[1:]:
            since = (cycles - start)[:, None]
            offset = since ** np.arange(len(_NEW_OFFSET)) * _NEW_OFFSET
            after = np.column_stack([tone(cycles), offset]) * (since >= 0)
            additions.append(explained_by(np.column_stack([steady, after]))[:, steady.shape[1] :])
        self._switchings = np.concatenate(additions, axis=1)
        self._starts = len(additions)

    def __call__(self, points: Points) -> Misfits:
        current = points.current
        total = _sum_of_squares(current)
        added = (current @ self._switchings).reshape(len(current), self._starts, -1)
        switching = _sum_of_squares(current @ self._steady) + _sum_of_squares(added).max(axis=1)
        harmonics = _sum_of_squares(current @ self._harmonics)
        unit = current.shape[1] * points.noise[:, 0] ** 2
        return Misfits((total - switching) / unit, (total - harmonics) / unit)


def _sum_of_squares(values: Floats) -> Floats:
    squares: Floats = np.vecdot(values, values)
    return squares
